"""Bayesian estimation of a model's parameters."""

from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sksignal._core.protocol import clock_of, warn_of_unused_parameters
from sksignal._estimation.estimate import check_model
from sksignal._estimation.posterior.chains import METHODS, draw_chains
from sksignal._estimation.problem import Options, Problem
from sksignal._estimators.parameter_draws import ParameterDraws
from sksignal._parameters.protocol import free_names
from sksignal._series.columns import Schema
from sksignal._series.passes import rows_of
from sksignal._series.tables import read_panel
from sksignal._utils.checks import check_choice, check_int, check_n_jobs
from sksignal._utils.errors import warn
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_seed
from sksignal._utils.typing import Seed
from sksignal._utils.workers import Workers
from sksignal.models import StateSpaceModel

#: Each half of a chain needs a few draws to have a variance and an autocorrelation.
_LEAST_DRAWS = 10
#: Beyond these, a mean's Monte Carlo error is over a tenth of the posterior's deviation.
_LARGEST_R_HAT = 1.05
_LEAST_EFFECTIVE_SIZE = 100
#: The memory allowed for each drawn value: eight floats, for its copies on both scales.
_BYTES_PER_DRAW = 64.0


def sample_parameters(
    model: StateSpaceModel,
    X: Any,
    n_draws: int = 2000,
    *,
    n_chains: int = 4,
    method: str = "auto",
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> ParameterDraws:
    """Draw from the posterior of a model's free parameters, by Metropolis-Hastings.

    It warns if a parameter's R-hat is over 1.05, which shows that the chains disagree, or
    if its effective number of draws is under 100.

    Parameters
    ----------
    model : StateSpaceModel
        Each of its free parameters must be a :class:`Free` with a ``prior``. The model is
        left unchanged.
    X : array-like of shape (n_steps, n_columns)
        A series, or many that share the parameters.
    n_draws : int, default=2000
        The number of draws that each chain keeps, after a warm-up.
    n_chains : int, default=4
        The number of independent chains.
    method : str, default="auto"
        The likelihood. ``"auto"`` takes the first of these that the model's laws allow.

        - ``"kalman"``: exact, for a linear Gaussian model.
        - ``"forward"``: exact, for a finite state.
        - ``"particle"``: a particle filter's unbiased estimate, for any observation
          density. The draws still have the exact posterior.
        - ``"learned"``: a network's approximation, for a model with no density.
        - ``"unscented"``: the unscented filter's approximation, for a nearly Gaussian
          model with too many states for particles.
    random_state : int, Generator or None, default=None
        The seed.
    n_jobs : int, optional
        How many chains run at once, through joblib. It does not change the draws.
    verbose : int, default=0
        If positive, show the progress.

    Returns
    -------
    ParameterDraws
        The draws, with their summary, their plots and the states that they imply.

    See Also
    --------
    estimate : Maximum likelihood, which ignores the priors.

    References
    ----------
    Haario, Saksman and Tamminen (2001), "An adaptive Metropolis algorithm".

    Andrieu, Doucet and Holenstein (2010), "Particle Markov chain Monte Carlo methods".

    Doucet, Pitt, Deligiannidis and Kohn (2015), "Efficient implementation of Markov chain
    Monte Carlo when using an unbiased likelihood estimator".

    Examples
    --------
    >>> from sksignal import Free, sample_parameters
    >>> from sksignal.datasets import load_nile
    >>> from sksignal.distributions import Gamma
    >>> from sksignal.models import LocalLevel
    >>> model = LocalLevel(40.0, sigma_obs=Free(100.0, prior=Gamma(2.0, 60.0)))
    >>> posterior = sample_parameters(model, load_nile(), 200, random_state=0)
    >>> float(posterior.draws["sigma_obs"].mean().round(-1))
    120.0
    """
    check_model(model)
    warn_of_unused_parameters(model)
    n_draws = check_int("n_draws", n_draws, _LEAST_DRAWS)
    n_chains = check_int("n_chains", n_chains)
    check_choice("method", method, ("auto", *METHODS))
    workers = Workers(check_n_jobs(n_jobs), verbose, prefer="processes")
    if not (names := free_names(model)):
        raise ValueError(
            f"{type(model).__name__} has no free parameter. Mark some with Free(start, "
            "prior=...)."
        )
    model = deepcopy(model)
    panel = read_panel(X, Schema.of(model, type(model).__name__))
    panel.check_observed()
    series = [rows_of(one, clock_of(model)) for one in panel.series]
    options = Options(seed=make_seed(random_state), workers=workers)
    problem = Problem(model, series, options)
    panel.check_support(problem.process.supports)
    parameters = problem.parameters
    n_bytes = _BYTES_PER_DRAW * n_chains * n_draws * len(parameters)
    check_memory(n_bytes, "The draws", "Lower n_draws.")

    found = draw_chains(problem, method, n_chains, n_draws)
    points = np.concatenate([chain.points for chain in found.chains])
    index = pd.MultiIndex.from_product(
        [range(n_chains), range(n_draws)], names=["chain", "draw"]
    )
    values = [parameters.whole_values(point) for point in points]
    result = ParameterDraws(
        draws=pd.DataFrame(
            map(parameters.free_values, points), index, parameters.labels
        ),
        model=model,
        method=found.method,
        acceptance=float(np.mean([chain.acceptance for chain in found.chains])),
        note=found.note,
        _values={name: np.array([one[name] for one in values]) for name in names},
        _seed=options.seed,
    )
    _warn_if_unmixed(result.summary())
    return result


def _warn_if_unmixed(summary: pd.DataFrame) -> None:
    disagree = summary["r_hat"] > _LARGEST_R_HAT
    are_few = summary["ess"] < _LEAST_EFFECTIVE_SIZE
    poor = summary[disagree | are_few]
    if len(poor):
        warn(
            f"The chains have not mixed for {', '.join(poor.index)}: R-hat is up to "
            f"{poor['r_hat'].max():.2f}, and the effective size as low as "
            f"{poor['ess'].min():.0f}. Raise n_draws. If the chains stay apart in plot(), "
            "the posterior has several modes or a ridge: tighten the priors.",
            ConvergenceWarning,
        )
