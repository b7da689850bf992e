"""The Extremum Monte Carlo simulation smoother."""

from typing import NamedTuple

from sksignal._algorithms.xmc.checks.findings import check
from sksignal._algorithms.xmc.prediction import XMCEngine
from sksignal._algorithms.xmc.regularisation.choice import Choice
from sksignal._algorithms.xmc.regularisation.validation import Validation
from sksignal._algorithms.xmc.settings import Settings
from sksignal._algorithms.xmc.simulation.sizing import (
    Problem,
    is_linear_gaussian,
    simulate,
)
from sksignal._algorithms.xmc.smoothing.choice import choose_sampler
from sksignal._algorithms.xmc.smoothing.engine import PathEngine
from sksignal._algorithms.xmc.smoothing.limits import StateLimits
from sksignal._algorithms.xmc.smoothing.samplers import DensitySampler
from sksignal._utils.workers import Workers


class Sampling(NamedTuple):
    """The arguments that only ``XMCSmoother`` has."""

    n_draws: int
    importance: bool
    low_memory: bool


def simulation_smoother(
    problem: Problem, settings: Settings, sampling: Sampling, workers: Workers
) -> tuple[PathEngine, Choice]:
    """Run Algorithm 2 of Moussa (2025).

    Paths are drawn from prod_t f_t(x_t | C_t), where over the training paths i

        f_t = argmin_f sum_i L(x_t^(i), C_t^(i), f)                      (equation 5)
        C_T = y_{s:T},  C_t = (y_{s:t}, x_{t+1}) for t < T               (equation 6)

    with s = max(t - W + 1, 1), and f a conditional density.

    Returns
    -------
    engine : PathEngine
        Its ``sample`` draws paths, and its ``run`` summarises them.
    choice : Choice
        The learner, the window and the steady state that were chosen.
    """
    # 1. Simulate N paths of the states and the observations.
    data = simulate(problem, settings, workers)

    # 2a. Split them into a training and a validation sample.
    validation = Validation(data, settings.lead, settings.seed, workers)

    # 2b. Regularise: choose the kind of density, and tune it at T and at T - 1.
    sampler, choice = choose_sampler(validation, settings, keep=not sampling.low_memory)

    # 2c. Estimate f_t for t = T, ..., 1. The chain was counted when it was tried, and
    # least squares are solved as they are needed.
    if isinstance(sampler, DensitySampler):
        sampler.prepare()

    # Beyond the paper: check the filter. Learned densities draw paths without it, so
    # its accuracy is not measured for them.
    uses_filter = not isinstance(sampler, DensitySampler)
    choice, findings = check(choice, validation, settings, measure_accuracy=uses_filter)

    # Also find the limits that every path obeys. A linear Gaussian state has none, and
    # those found under one run of inputs need not hold under another.
    limits = None
    if not is_linear_gaussian(data) and data.inputs is None:
        limits = StateLimits.of(choice.engine.data)

    # 3. Sample backward, with C_t from the data and from the draws of x_{t+1}.
    engine = PathEngine(
        filter=XMCEngine.of(choice, "mean", findings),
        sampler=sampler,
        n_draws=sampling.n_draws,
        importance=sampling.importance,
        seed=settings.seed,
        limits=limits,
    )
    return engine, choice
