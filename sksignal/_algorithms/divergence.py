"""The check, shared by the approximate filters, that they have not lost the state.

A filter that has lost it is said to *diverge*. To test a row, states are drawn from the
filter's law at the row before, and moved and observed by the model. If the filter is
right, the real row is one more such draw. So its distance from the centre of the draws is
among the largest ``k`` of ``n`` with a chance of at most ``k / n``, whatever the laws. A
row that far out is *implausible*.

The evidence of divergence is Page's (1954) cumulative sum, "Continuous inspection
schemes", of the log likelihood ratio of each test's outcome::

    evidence = max(0, evidence + log(P(outcome | lost) / P(outcome | not lost)))

A row adds a bounded amount, so no single outlier can raise the alarm.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._utils.angles import nearest
from sksignal._utils.errors import RowError
from sksignal._utils.random import LaneGenerator
from sksignal._utils.typing import Array

#: With the real row, these draws make 100 rows.
_N_DRAWS = 99
#: The level of the test: the two farthest of those rows are implausible.
_CHANCE = 0.02
#: The chance of an implausible row that is assumed of a lost filter.
_CHANCE_IF_LOST = 0.7
#: What an implausible row, and a plausible one, add to the evidence.
_IF_IMPLAUSIBLE = math.log(_CHANCE_IF_LOST / _CHANCE)
_IF_PLAUSIBLE = math.log((1 - _CHANCE_IF_LOST) / (1 - _CHANCE))
#: Five implausible rows in a run pass this. A right filter does so at a row with a chance
#: of under exp(-15), which is 0.3% in 10,000 rows.
_ALARM = 15.0
#: A test costs as much as filtering several rows. So while there is no evidence, only
#: three kinds of row are tested. The first kind is this many rows at the start.
_FIRST_ROWS = 4
#: The second is one in this many later rows.
_ROUTINE = 32
#: The third is the second of two successive rows whose log densities lie this far below
#: their recent average.
_DIP = 2.0
#: That average gives this weight to each new row.
_AVERAGING = 0.1

DrawStates = Callable[[np.random.Generator, int], Array]


class Cusum(NamedTuple):
    """What the check carries from row to row, and from pass to pass.

    Stored files hold these fields under their names.

    Attributes
    ----------
    evidence : float
        The cumulative sum.
    since : int
        The row at which the evidence began to build.
    has_warned : bool
        Whether the alarm was raised since the evidence was last zero.
    usual : float
        The recent average of the log predictive densities.
    dipped : bool
        Whether the last observed row lay well below that average.
    """

    evidence: float = 0.0
    since: int = 0
    has_warned: bool = False
    usual: float = math.nan
    dipped: bool = False


class DivergenceCheck:
    """Runs the check over one pass. It has its own random numbers, and changes no estimate.

    Attributes
    ----------
    warning : RowError or None
        Set at the first alarm of the pass.
    """

    def __init__(self, process: Process, seed: int, cusum: Cusum, remedy: str) -> None:
        self._process = process
        self._generators = LaneGenerator(seed, "watch")
        self._remedy = remedy
        self._evidence = cusum.evidence
        self._since = cusum.since
        self._has_warned = cusum.has_warned
        self._usual = cusum.usual
        self._dipped = cusum.dipped
        self.warning: RowError | None = None

    @property
    def cusum(self) -> Cusum:
        """What a later pass is to start from."""
        return Cusum(
            self._evidence, self._since, self._has_warned, self._usual, self._dipped
        )

    def is_due(self, t: int, log_density: float) -> bool:
        """Note an observed row's log predictive density, and tell whether to test it."""
        dipped_before = self._dipped
        self._dipped = log_density < self._usual - _DIP
        if math.isnan(self._usual):
            self._usual = log_density
        self._usual += _AVERAGING * (log_density - self._usual)
        is_routine = t < _FIRST_ROWS or t % _ROUTINE == 0
        return self._evidence > 0 or is_routine or (self._dipped and dipped_before)

    def test(self, rows: Rows, i: int, draw_previous: DrawStates) -> None:
        """Test the ``i``-th row; ``draw_previous`` draws states of the row before it."""
        process = self._process
        t = rows.start + i
        y = rows.values[i]
        rng = self._generators.at(t)
        try:
            x = draw_previous(rng, _N_DRAWS)
            x = process.transition(x, rows.step(i)).sample(rng, _N_DRAWS)
            draws = process.observation(x, rows.step(i)).sample(rng, _N_DRAWS)
        except ValueError:
            return  # A drawn state left a law's domain, which says nothing of the row.
        draws = nearest(draws, y, process.circular("observations"))
        if not self._evidence:
            self._since = t
        step = _IF_IMPLAUSIBLE if _p_value(y, draws) <= _CHANCE else _IF_PLAUSIBLE
        # The cap lets a filter that has found the state again be cleared in a few rows.
        self._evidence = min(max(self._evidence + step, 0.0), _ALARM)
        if self._evidence == _ALARM and not self._has_warned:
            self.warning = self.warning or RowError(
                max(self._since, rows.start),
                "a run of observations begins that the filter's own predictions make "
                "implausible. Either it has lost the state, and its spreads are far too "
                f"small, or the model does not fit these rows. {self._remedy}",
            )
            self._has_warned = True
        elif not self._evidence:
            self._has_warned = False


def _p_value(y: Array, draws: Array) -> float:
    """Return the share of all rows that lie at least as far out as ``y``.

    The distance is Mahalanobis's. Its centre and covariance are those of ``y`` and the
    draws together, so that all the rows are treated alike.
    """
    if len(y) == 1:  # A faster way to the same answer.
        centre = (draws.sum() + y[0]) / (len(draws) + 1)
        if math.isfinite(centre):
            n_as_far = np.count_nonzero(np.abs(draws - centre) >= abs(y[0] - centre))
            return (n_as_far + 1) / (len(draws) + 1)
    seen = ~np.isnan(y)
    pooled = np.vstack([y[seen], draws[:, seen]])
    pooled = pooled[np.isfinite(pooled).all(axis=1)]
    n, p = pooled.shape
    pooled -= pooled.mean(axis=0)
    std = np.sqrt((pooled**2).mean(axis=0))
    z = pooled / np.where(std > 0, std, 1.0)
    distances = (z**2).sum(axis=1)
    if 1 < p < n:
        # The ridge is as large as the noise in the smallest eigenvalues.
        correlation = z.T @ z / n + np.sqrt(p / n) * np.eye(p)
        distances = (z * np.linalg.solve(correlation, z.T).T).sum(axis=1)
    return float(np.mean(distances >= distances[0]))
