"""Which patterns share a nonlinear regression, and which ones it is trained on."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.simulation.screening import MAX_COLUMNS
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.windowed.gaps import random_patterns
from sksignal._algorithms.xmc.windowed.windows import Window, WindowPatterns, group_rows
from sksignal._utils.typing import Array

#: A joint learner has an indicator feature for each time, so one fit serves at most
#: this many times.
_TIMES_PER_JOINT_FIT = 128
#: The number of random patterns of gaps in a group. Each costs a least squares solve,
#: so a group gets the smaller number if it has one time only, or many columns.
_MANY_GAP_PATTERNS, _FEW_GAP_PATTERNS = 1024, 256
#: Pooled gaps are placed at n_steps * uniform ** power. A power under 1 favours late
#: times, which stand for most rows of a long series.
_LATE_TIME_POWER = 0.6
#: A pooled regression leaves out the first rows of the paths, one part in this many,
#: since they still depend on the initial law.
_BURN_IN_ONE_IN = 4
#: For a smoother, this many early ends of the series are drawn for each time, and for
#: at least this many times, so that every distance to the end is likely to occur.
_ENDS_PER_TIME = 4
_MIN_END_TIMES = 64
#: Series shorter than the window are rare, and get one pattern for this many others.
_SHORT_ONE_IN = 4


class Kind(IntEnum):
    """The kinds of pattern. Their numbers enter the seeds."""

    #: Full windows without gaps.
    USUAL = 0
    #: Rows near the ends of a series without gaps.
    EDGE = 1
    #: All others.
    GAPS = 2


class Group(NamedTuple):
    """The patterns that share a regression.

    Attributes
    ----------
    times : tuple of int
        The times it serves; empty where a time-invariant model is pooled over all.
    """

    kind: Kind
    times: tuple[int, ...] = ()

    @property
    def seed_keys(self) -> tuple[int, ...]:
        """The keys that give this group random numbers of its own."""
        return int(self.kind), *self.times[:1]


class Grouping(NamedTuple):
    """Sorts patterns into groups.

    Attributes
    ----------
    joint : bool
        Whether one regression serves many times of a model that changes with time.
    """

    data: TrainingSet
    window: Window
    steady_state: int | None
    joint: bool

    def split(self, patterns: WindowPatterns) -> list[tuple[Group, Array]]:
        """Return each group that ``patterns`` fall in, with the indices of its patterns."""
        t = patterns.t
        n_steps = self.data.n_steps
        usual = (patterns.offsets == self.window.usual).all(axis=1)
        if self.steady_state is not None:
            usual &= t >= self.steady_state
        else:
            # Each time has its own regression, so a pattern is also usual if the paths
            # have it at that time. Near the end, the series must then end where they do.
            simulated = self.window.gapless_offsets(t, np.maximum(n_steps, t + 1))
            usual |= (patterns.offsets == simulated).all(axis=1)
        kinds = np.where(
            patterns.gapless, np.where(usual, Kind.USUAL, Kind.EDGE), Kind.GAPS
        )
        if self.steady_state is not None:
            return [(Group(Kind(kinds[rows[0]])), rows) for rows in group_rows(kinds)]

        step = _TIMES_PER_JOINT_FIT if self.joint else 1
        firsts = np.where(t < n_steps, t // step * step, t)
        groups = []
        for rows in group_rows(kinds, firsts):
            first = int(firsts[rows[0]])
            stop = min(first + step, max(n_steps, first + 1))
            groups.append(
                (Group(Kind(kinds[rows[0]]), tuple(range(first, stop))), rows)
            )
        return groups

    def training_patterns(
        self, group: Group, n_steps: int, rng: np.random.Generator
    ) -> WindowPatterns:
        """Return the patterns that a group is trained on, in paths of ``n_steps`` rows."""
        times = np.array(group.times, dtype=int)
        if group.kind == Kind.GAPS:
            return self._with_gaps(times, n_steps, rng)
        if group.kind == Kind.USUAL:
            if not group.times:
                times = rng.permutation(self._steady_times(n_steps))
            ends = np.maximum(self.data.n_steps, times + 1)
        elif group.times:
            times, ends = self._early_ends(times, n_steps, rng)
        else:
            times, ends = self._both_edges(n_steps, rng)
        return WindowPatterns.without_gaps(
            self.window, times, ends, self.data.n_observations
        )

    def _with_gaps(
        self, times: Array, n_steps: int, rng: np.random.Generator
    ) -> WindowPatterns:
        """Draw patterns with gaps at ``times``, or at random times if none are given."""
        n_columns = self.data.n_observations
        few = len(times) == 1 or n_columns > MAX_COLUMNS
        count = _FEW_GAP_PATTERNS if few else _MANY_GAP_PATTERNS
        if not len(times):
            times = (n_steps * rng.random(count) ** _LATE_TIME_POWER).astype(int)
        times = np.resize(times, count)
        return random_patterns(self.window, times, n_steps, n_columns, rng)

    def _steady_times(self, n_steps: int) -> Array:
        """Return the times over which the usual regression is pooled."""
        last = n_steps - 1 - self.window.ahead
        first = max(self.steady_state or 0, n_steps // _BURN_IN_ONE_IN)
        return np.arange(min(first, last), last + 1)

    def _early_ends(
        self, times: Array, n_steps: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return times and ends for series that stop before the paths do."""
        times = np.resize(times, max(len(times), _MIN_END_TIMES) * _ENDS_PER_TIME)
        reach = min(self.window.size, self.window.lead)
        ends = times + 1 + rng.integers(reach, size=len(times))
        return times, np.minimum(ends, n_steps)

    def _both_edges(
        self, n_steps: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return times and ends for the rows before and after the steady state."""
        early = np.arange(min(self.steady_state or 0, n_steps))
        late = np.arange(n_steps - self.window.ahead, n_steps)
        times = np.append(early, late)
        ends = np.full(len(times), n_steps)
        if self.window.lead > 0:
            longest = min(self.window.size, n_steps)
            short = rng.integers(1, longest + 1, size=len(times) // _SHORT_ONE_IN + 1)
            times = np.append(times, rng.integers(short))
            ends = np.append(ends, short)
        order = rng.permutation(len(times))
        return times[order], ends[order]
