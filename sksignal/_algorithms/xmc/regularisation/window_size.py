"""Choosing the window size W."""

import numpy as np

from sksignal._algorithms.xmc.regularisation.validation import TRIAL_ROWS, Validation
from sksignal._algorithms.xmc.settings import Settings
from sksignal._algorithms.xmc.simulation.screening import MAX_COLUMNS
from sksignal._algorithms.xmc.simulation.sizing import MAX_POOLED_STEPS, lengthened
from sksignal._algorithms.xmc.windowed.least_squares import LinearRegressions
from sksignal._algorithms.xmc.windowed.moments import (
    Span,
    affordable_rows,
    pooled_times,
)
from sksignal._algorithms.xmc.windowed.windows import EMPTY, Window
from sksignal._utils.errors import warn
from sksignal.learners import Learner
from sksignal.learners._protocol import cheaper

#: The most covariates that are tried, to bound the cost. However many columns there are,
#: least squares may still try a few rows.
_MAX_LINEAR_COVARIATES = 800
_MIN_LINEAR_ROWS = 4
_MAX_LEARNED_COVARIATES = 128
#: The ratio between the sizes tried. Least squares try them all on one matrix, and can
#: afford a fine grid; a learner needs a fit for each.
_LINEAR_RATIO = 1.2
_LEARNED_RATIO = 2.0
#: The most sizes on a grid, which at the finer ratio reach past every limit above.
_N_SIZES = 40
#: A shorter window is preferred while its relative loss is within this of the best.
_LINEAR_TOLERANCE = 1e-4
#: Smaller standardised losses are rounding, and count as equal.
_ROUNDING = 1e-14
#: Added to offsets so that, of two rows equally far, the earlier comes first.
_EARLIER_FIRST = 0.25
#: Doubling stops unless it brings the loss below this share of the best so far. A
#: smaller gain is not worth twice the features.
_REQUIRED_GAIN = 0.997
#: The final fit has more rows than the trials, and can use a window this much longer.
_FINAL_STRETCH = 1.5
#: A window over this share of the longest allowed may have been held back by the limit.
_NEAR_LIMIT = 0.8
#: Fewer paths than this are not lengthened: a longer window would mostly fit noise.
_MIN_PATHS_TO_LENGTHEN = 10_000
#: The window is warned of as too short if its last third takes the loss below this
#: share. Windows under this many rows are exempt, since their rows always gain that
#: much.
_STILL_FALLING = 0.9
_MIN_WARNED_WINDOW = 12


def _sizes(largest: int, ratio: float) -> list[int]:
    """Return distinct sizes from 1 to ``largest``, on a geometric grid."""
    sizes = np.round(ratio ** np.arange(_N_SIZES)).clip(max=largest)
    return np.unique(sizes).astype(int).tolist()


def linear_window(validation: Validation) -> int:
    """Return the shortest window size at which least squares do as well as at any."""
    data = validation.data
    paths = data.paths()
    n_columns = data.n_observations
    affordable = max(_MAX_LINEAR_COVARIATES // n_columns, _MIN_LINEAR_ROWS)
    widest = Window(min(validation.max_window, affordable), validation.lead)
    if data.time_invariant:
        offsets = widest.usual
        n_rows = affordable_rows(widest.size * n_columns)
        times = pooled_times(paths, widest.back, widest.ahead, n_rows)
    else:
        times = validation.times[-1:]
        offsets = widest.gapless_offsets(np.array(times), paths.n_steps)[0]
        offsets = offsets[offsets != EMPTY]
    span = Span(times, tuple(offsets.tolist()))
    linear = LinearRegressions(data, widest, "states", steady_state=None)
    training = linear.moments(paths, span, paths.training)
    held_out = linear.moments(paths, span, paths.validation)

    nearest = np.argsort(np.abs(offsets + _EARLIER_FIRST), kind="stable")
    sizes = _sizes(widest.size, _LINEAR_RATIO)
    losses = []
    for size in sizes:
        cells = (nearest[:size, None] * n_columns + np.arange(n_columns)).ravel()
        fit = training.regress(cells, data.n_responses("states"))
        losses.append(held_out.loss(cells, fit).clip(_ROUNDING))
    # Each target counts against its own best, so that a noisy one does not decide.
    relative = np.mean(losses / np.min(losses, axis=0), axis=1)
    return sizes[np.argmax(relative <= relative.min() + _LINEAR_TOLERANCE)]


def unconfined_linear_window(
    validation: Validation, settings: Settings
) -> tuple[Validation, int]:
    """Choose the linear window, doubling the paths' length for as long as that limits it.

    Returns the validation on the final paths, and the window's size.
    """
    size = linear_window(validation)
    while _can_lengthen(validation, size):
        validation = validation.on(lengthened(validation.data, settings))
        size = linear_window(validation)
    if _is_cut_short(validation, size):
        remedy = (
            "Set a longer window" if validation.data.simulator else "Fit longer paths"
        )
        warn(
            f"The error still falls at the longest window that fits, {size} rows, so "
            f"older rows are being ignored. {remedy}, or use the Kalman methods."
        )
    return validation, size


def _can_lengthen(validation: Validation, size: int) -> bool:
    """Tell whether the paths' length limits the window, and can be doubled."""
    data = validation.data
    return (
        size > _NEAR_LIMIT * validation.max_window
        and 2 * data.n_steps < MAX_POOLED_STEPS
        and data.time_invariant
        and data.simulator is not None
        and data.n_paths >= _MIN_PATHS_TO_LENGTHEN
    )


def _is_cut_short(validation: Validation, size: int) -> bool:
    """Tell whether the window is near its limit, and the loss is still falling there."""
    if not validation.data.time_invariant:
        return False
    if size < max(_NEAR_LIMIT * validation.max_window, _MIN_WARNED_WINDOW):
        return False
    without_last_third = validation.linear_loss(2 * size // 3)
    return validation.linear_loss(size) < _STILL_FALLING * without_last_third


def learned_window(validation: Validation, learner: Learner) -> int:
    """Return a learner's window size, doubling it for as long as a small fit gains."""
    data = validation.data
    stand_in = cheaper(learner)
    affordable = _MAX_LEARNED_COVARIATES // min(data.n_observations, MAX_COLUMNS)
    sizes = _sizes(min(validation.max_window, affordable), _LEARNED_RATIO)
    losses: dict[int, float] = {}
    for size in sizes[1:] or sizes:  # A single row is tried only if no more fit.
        best_so_far = min(losses.values(), default=np.inf)
        losses[size] = validation.learned_loss(stand_in, size, TRIAL_ROWS)
        if losses[size] > _REQUIRED_GAIN * best_so_far:
            break
    size = min(losses, key=losses.__getitem__)
    if data.time_invariant or data.n_paths > TRIAL_ROWS:
        return min(int(_FINAL_STRETCH * size), validation.max_window)
    return size
