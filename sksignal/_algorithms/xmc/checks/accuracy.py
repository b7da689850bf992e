"""The loss of a finished learner, and the coverage of its intervals."""

from dataclasses import replace

import numpy as np

from sksignal._algorithms.base import Request
from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.checks.passes import as_series, pass_over, unseen_paths
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._algorithms.xmc.windowed.history import History
from sksignal._algorithms.xmc.windowed.learned import LearnedRegressions
from sksignal._utils.typing import Array

#: The ends of the 80% interval.
_LEVELS = (0.1, 0.9)
#: About this many rows are passed over, in a number of paths within these limits. The
#: coverage is then good to one or two points.
_ROWS = 10_000
_MIN_PATHS, _MAX_PATHS = 50, 200
#: A learner's intervals need a forest for each target, which costs too much beyond this
#: many targets.
_MAX_TARGETS = 8


def loss_and_coverage(
    engine: ChainEngine | WindowedEngine, times: tuple[int, ...], horizon: int
) -> tuple[float, float]:
    """Return the mean squared error at ``times``, and the coverage of the 80% intervals.

    The coverage is NaN if it was not measured.
    """
    data = engine.data
    at = np.array(times)
    n_paths = int(np.clip(_ROWS // data.n_steps, _MIN_PATHS, _MAX_PATHS))
    paths = unseen_paths(data, data.n_steps, n_paths)
    truth = paths.targets[at].swapaxes(0, 1)
    request = Request(horizon=horizon, levels=_LEVELS)
    band: Array | None
    if isinstance(engine, ChainEngine):
        results = [
            found[at] for found in pass_over(engine, paths.observations, request)
        ]
        mean = np.stack([found.mean for found in results])
        band = np.array([found.quantiles for found in results])
    else:
        regressions = engine.regressions("states", engine.lead)
        if isinstance(regressions, LearnedRegressions):
            # The forests of errors are not kept, so that a stored fit stays small. Given
            # paths have no rows to spare: those forests learn from the validation ones.
            regressions = replace(regressions, spreads=Cache())
            if data.simulator is None or truth.shape[2] > _MAX_TARGETS:
                request = Request()
        history = History.of(as_series(paths.observations))
        judged = history._replace(rows=history.rows[times[0] :])
        patterns, values = judged.windows(engine.window)
        at -= times[0]
        found = regressions.predict(patterns.take(at), values[:, at], request)
        mean, band = found.mean, found.quantiles
    truth = data.standardiser.targets.nearest(truth, mean)
    loss = float(np.mean((mean - truth) ** 2))
    if band is None:
        return loss, np.nan
    return loss, float(np.mean((band[..., 0] <= truth) & (truth <= band[..., 1])))
