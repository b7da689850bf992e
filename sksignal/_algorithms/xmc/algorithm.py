"""The Extremum Monte Carlo filter, and its forecasts and regression smoother."""

from sksignal._algorithms.xmc.checks.findings import check
from sksignal._algorithms.xmc.prediction import XMCEngine
from sksignal._algorithms.xmc.regularisation.choice import Choice, regularise
from sksignal._algorithms.xmc.regularisation.validation import Validation
from sksignal._algorithms.xmc.settings import Settings
from sksignal._algorithms.xmc.simulation.sizing import (
    Problem,
    is_linear_gaussian,
    simulate,
)
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._utils.errors import warn
from sksignal._utils.workers import Workers


def extremum_monte_carlo(
    problem: Problem, settings: Settings, loss: str, workers: Workers
) -> tuple[XMCEngine, Choice]:
    """Run Algorithm 1 of Moussa, Blasques and Koopman (2025).

    The estimate of x_t is f_t(C_t), where over the training paths i

        f_t = argmin_f sum_i L(x_t^(i) - f(C_t^(i)))                     (equation 4)
        C_t = y_{s:t},  s = max(t - W + 1, 1)                            (equation 5)

    for a filter; ``settings.lead`` moves the window for a forecast or a smoother.

    It departs from the paper in two ways. A time-invariant model's regression is pooled
    over the steady state, rather than fitted at its first row. And L is always the
    squared error: for another ``loss``, the median or mode is read from quantiles.

    Returns
    -------
    engine : XMCEngine
        The fitted functions f_t, which its ``run`` evaluates on a series.
    choice : Choice
        The learner, the window and the steady state that were chosen.
    """
    # 1. Simulate N paths of the states and the observations.
    data = simulate(problem, settings, workers)

    # 2a. Split them into a training and a validation sample.
    validation = Validation(data, settings.lead, settings.seed, workers)

    # 2b. Regularise: at t*, choose the learner, W and the settings by validation loss.
    choice = regularise(validation, settings)

    if loss == "mode":
        _warn_of_rough_mode(choice)

    # 2c. Regress at all times. The chain and the recurrent learner were fitted in 2b.
    if isinstance(choice.engine, WindowedEngine):
        choice.engine.prepare()

    # Beyond the paper: check the result on paths that it has not seen.
    choice, findings = check(choice, validation, settings)

    # 3. Predict, by evaluating f_t at the data's own C_t.
    return XMCEngine.of(choice, loss, findings), choice


def _warn_of_rough_mode(choice: Choice) -> None:
    """Warn if the mode is to be read from the errors of a regression for the mean."""
    engine = choice.engine
    if isinstance(engine, WindowedEngine) and not is_linear_gaussian(engine.data):
        warn(
            f"The learner {choice.winner.name!r} gives only the rough shape of a law, so "
            "loss='mode' may miss the peak by half a standard deviation or more. Set "
            "learner='chain' for one or two states, and otherwise 'recurrent'."
        )
