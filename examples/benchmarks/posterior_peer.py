"""The ``particles`` package's adaptive sampler, for an environment of its own.

It reads its task from standard input, and prints the draws and the CPU seconds, as JSON.
"""

import json
import sys
import time


def main():
    """Run particle marginal Metropolis-Hastings on the volatility model."""
    import numpy as np
    from particles import distributions, mcmc, state_space_models

    task = json.load(sys.stdin)
    names = {"mean": "mu", "persistence": "rho", "sigma": "sigma"}
    prior = distributions.StructDist(
        {
            "mu": distributions.Normal(0.0, 2.0),
            "rho": distributions.Beta(9.0, 1.0),
            "sigma": distributions.Gamma(2.0, 1 / 0.15),
        }
    )
    first = prior.rvs(size=1)
    for ours, theirs in names.items():
        first[theirs] = task["starts"][ours]

    def run(n_iterations):
        sampler = mcmc.PMMH(
            ssm_cls=state_space_models.StochVol,
            prior=prior,
            data=np.array(task["y"]),
            Nx=task["n_particles"],
            niter=n_iterations,
            theta0=first.copy(),  # It writes its proposals there.
        )
        sampler.run()
        return sampler.chain.theta

    run(3)  # Compiles.
    start = time.process_time()
    chain = run(task["n_iterations"])
    seconds = time.process_time() - start
    draws = {ours: chain[theirs].tolist() for ours, theirs in names.items()}
    print(json.dumps({"draws": draws, "seconds": seconds}))


if __name__ == "__main__":
    main()
