"""Finding the row from which one regression serves all later rows."""

from dataclasses import replace
from typing import NamedTuple

from sksignal._algorithms.xmc.regularisation.validation import TRIAL_ROWS, Validation
from sksignal._algorithms.xmc.simulation.traits import starts_as_it_ends
from sksignal._algorithms.xmc.windowed.windows import Window
from sksignal.learners import Learner

#: The test is made over this many consecutive times: at one, it could pass by chance.
_RUN = 3


class _Search(NamedTuple):
    """How the first steady row t is sought.

    Attributes
    ----------
    tolerance : float
        1 + c_ss in equation 7.
    stop_divisor : int
        The search stops at n_steps / stop_divisor, where the pooled rows begin.
    step_divisor : int
        After a failure, t grows by 1 + t / step_divisor.
    """

    tolerance: float
    stop_divisor: int
    step_divisor: int


#: Least squares are cheap and precise, so their search is fine and strict. A learner's
#: trials are costly and noisy, so its search doubles t and has a wider tolerance.
_LINEAR = _Search(tolerance=1.002, stop_divisor=2, step_divisor=8)
_LEARNED = _Search(tolerance=1.02, stop_divisor=4, step_divisor=1)


def find_steady_state(
    validation: Validation, learner: Learner | None, window: Window
) -> int:
    """Return the first time at which the pooled regression matches that time's own.

    The test is that of equation 7 in the filter paper:

        loss of the pooled regression at t <= (1 + c_ss) loss of the regression for t.
    """
    data = validation.data
    t = window.back
    stationary = not data.traits.nonstationary
    if learner is not None and stationary and starts_as_it_ends(data.paths()):
        return t  # The test would pass, at the price of several fits.

    def loss(validation: Validation) -> float:
        if learner is None:
            return validation.linear_loss(window.size)
        return validation.learned_loss(learner, window.size, TRIAL_ROWS)

    search = _LINEAR if learner is None else _LEARNED
    stop = min(data.n_steps - _RUN - window.ahead, data.n_steps // search.stop_divisor)
    while t < stop:
        pooled = replace(validation, at_times=tuple(range(t, t + _RUN)))
        if loss(pooled) <= loss(pooled.on(data.unpooled())) * search.tolerance:
            break
        t += 1 + t // search.step_divisor
    return t
