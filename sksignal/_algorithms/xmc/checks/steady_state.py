"""Confirming a steady state on paths that are longer than those it was found on."""

import numpy as np

from sksignal._algorithms.base import Request
from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.checks.passes import pass_over, unseen_paths
from sksignal._algorithms.xmc.simulation.traits import starts_as_it_ends
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array

#: The paths are this many times as long as those of the fit.
_STRETCH = 3
#: They hold about this many rows, in a number of paths within these limits.
_ROWS = 20_000
_MIN_PATHS, _MAX_PATHS = 80, 300
#: The error has grown if its mean size is this many times that at the fitted rows, by
#: this many standard errors.
_GROWTH = 1.5
_STANDARD_ERRORS = 3.0
#: A learner forgets if earlier estimates explain this share of its squared error.
_FORGOTTEN = 0.5
#: Errors with under this share of the late errors' variance are too small to matter.
_MATERIAL = 0.1
#: Forgetting is tested at this many rows, each with this many earlier estimates.
_N_TESTED_ROWS = 12
_N_EARLIER = 6
#: Smaller standardised errors are the rounding of a state that is known.
_ROUNDING = 1e-5


def first_unsteady_row(
    engine: ChainEngine | WindowedEngine,
    times: tuple[int, ...],
    horizon: int,
    chose_window: bool,
) -> int | None:
    """Return the row from which the steady state fails; None if it is confirmed.

    It fails if the error grows beyond that at the fitted ``times``. If XMC chose the
    window, it also fails once the estimates lose information that earlier ones had.
    """
    data = engine.data
    if not data.time_invariant or starts_as_it_ends(data.paths()):
        return None  # From a stationary start, longer paths hold nothing new.
    length = _STRETCH * data.n_steps
    n_paths = int(np.clip(_ROWS // length, _MIN_PATHS, _MAX_PATHS))
    try:
        paths = unseen_paths(data, length, n_paths)
    except RowError:
        return data.n_steps  # Longer paths explode.
    results = pass_over(engine, paths.observations, Request(horizon=horizon))
    estimates = np.stack([result.mean for result in results], axis=1)
    errors = data.standardiser.targets.nearest(paths.targets, estimates) - estimates
    if chose_window:
        # The chain has no window, but forgets as its mass leaks between coarse cells.
        memory = engine.window.size if isinstance(engine, WindowedEngine) else 1
        forgetting = _first_forgetting_row(estimates, errors, memory, data.n_steps)
        if forgetting is not None:
            return min(forgetting, data.n_steps)
    # The last rows are judged as far from the end as the fitted ones were.
    fitted = np.array(times)
    late = fitted + paths.n_steps - data.n_steps
    return data.n_steps if _has_grown(errors[fitted], errors[late]) else None


def _has_grown(before: Array, after: Array) -> bool:
    """Tell whether the mean absolute error of any target has grown significantly.

    Both arrays hold errors on the same paths, of shape (n_times, n_paths, n_targets).
    """
    excess = np.abs(after).mean(axis=0) - _GROWTH * np.abs(before).mean(axis=0)
    noise = _STANDARD_ERRORS * excess.std(axis=0) / np.sqrt(len(excess))
    return not (excess.mean(axis=0) <= noise + _ROUNDING).all()


def _first_forgetting_row(
    estimates: Array, errors: Array, memory: int, n_steps: int
) -> int | None:
    """Return the row from which the estimates may forget, or None if they never do.

    An optimal estimate's error is uncorrelated with all that was known before. So at a
    few rows beyond the learner's ``memory``, the error is regressed on earlier
    estimates. The result is the row after the last that passed this test.
    """
    passed = memory
    floors = _MATERIAL * errors[len(errors) // 2 :].var(axis=1).mean(axis=0)
    floors += _ROUNDING**2
    spaced = np.linspace(memory, len(errors) - 1, _N_TESTED_ROWS).astype(int)
    tested = np.union1d(spaced, n_steps - 1)
    for row in tested[(tested >= memory) & (tested < len(errors))].tolist():
        earlier = np.unique(np.geomspace(1, row, _N_EARLIER).astype(int))
        known = estimates[[*earlier - 1, row]]
        for j, floor in enumerate(floors):
            if _explained_share(known[..., j].T, errors[row, :, j], floor) > _FORGOTTEN:
                return passed
        passed = row + 1
    return None


def _explained_share(X: Array, errors: Array, floor: float) -> float:
    """Return the R-squared of ``errors`` on ``X``, out of sample.

    Each half of the paths is predicted from the other, and the smaller result is taken.
    ``floor`` is added to both variances, so that tiny errors count as unexplained.
    """
    X = np.column_stack([np.ones(len(X)), X])
    halves = slice(0, None, 2), slice(1, None, 2)
    shares = []
    for fitted, judged in (halves, halves[::-1]):
        coefficients = np.linalg.lstsq(X[fitted], errors[fitted], rcond=None)[0]
        left = np.mean((errors[judged] - X[judged] @ coefficients) ** 2)
        shares.append(1 - (left + floor) / (errors[judged].var() + floor))
    return float(min(shares))
