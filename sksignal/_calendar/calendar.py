"""The calendar of a series: where it ends, and what is known of its grid."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sksignal._calendar.frequencies import grid_of_index
from sksignal._calendar.grids import Grid
from sksignal._calendar.inference import Grids, find_grids
from sksignal._calendar.times import describe_kind, in_zone_of
from sksignal._utils.typing import Array

#: This many times settle a grid, and are all that a calendar keeps of a longer series.
TIMES_KEPT = 256
#: A series takes evidence from this many others of its panel, the longest.
_PEERS_KEPT = 8
#: pandas needs this many dates to tell business days from days.
_DATES_TO_NAME_A_FREQUENCY = 6


def choose_peers(members: Sequence[pd.Index]) -> tuple[pd.Index, ...]:
    """Return the last times of the longest series of a panel, without repeats."""
    if len(members) < 2:
        return ()
    peers: list[pd.Index] = []
    for times in sorted(members, key=len, reverse=True):
        recent = times[-TIMES_KEPT:]
        if not any(recent.equals(peer) for peer in peers):
            peers.append(recent)
        if len(peers) == _PEERS_KEPT:
            break
    return tuple(peers)


@dataclass(frozen=True, eq=False)
class Calendar:
    """The times of a series so far. Its grid is looked for only when it is needed.

    Attributes
    ----------
    times : pandas Index
        The times, or the last of them.
    peers : tuple of pandas Index
        The times of other series in the same panel, which probably share the grid.
    periods : tuple of float
        The lengths of the model's seasons.
    settled : tuple of Grid
        The grids that were declared, or that earlier times have settled. They hold for
        as long as the times are on them.
    frequency : pandas offset or None
        The ``freq`` of the first index, which future dates are given where it fits.
    was_regular : bool
        Whether no time was absent before ``times``.
    """

    times: pd.Index
    peers: tuple[pd.Index, ...] = ()
    periods: tuple[float, ...] = ()
    settled: tuple[Grid, ...] = ()
    frequency: Any = None
    was_regular: bool = True

    @cached_property
    def grids(self) -> Grids:
        """The grids that the times may be on."""
        if holding := [g for g in self.settled if g.steps(self.times) is not None]:
            return Grids(tuple(holding))
        if declared := grid_of_index(self.times, self.periods):
            return Grids((declared,))
        return find_grids(self.times, self.peers, self.periods)

    @property
    def grid(self) -> Grid | None:
        """The likeliest grid, if there is any."""
        return next(iter(self.grids.plausible), None)

    @cached_property
    def steps(self) -> Array | None:
        """The steps of that grid from each time to the next."""
        return None if self.grid is None else self.grid.steps(self.times)

    @property
    def is_regular(self) -> bool:
        """Whether there is a grid, and none of its times is absent."""
        steps = self.steps
        return self.was_regular and steps is not None and bool((steps == 1).all())

    def can_compare(self, times: pd.Index | None) -> bool:
        """Tell whether ``times`` are of the same kind as these."""
        return describe_kind(times) == describe_kind(self.times)

    def precedes(self, times: pd.Index) -> bool:
        """Tell whether ``times``, which can be compared, begin after the end."""
        return bool(times[0] > self.times[-1])

    def extended(self, times: pd.Index, peers: tuple[pd.Index, ...] = ()) -> Self:
        """Return the calendar once the later ``times`` are added, in this time zone."""
        times = in_zone_of(times, self.times)
        # Each part's own freq or range is lost in joining them.
        declared = grid_of_index(self.times, self.periods)
        joined = self.times.append(times).rename(self.times.name or times.name)
        if isinstance(joined, pd.DatetimeIndex | pd.TimedeltaIndex):
            joined = type(joined)(joined, freq=None)
        elif isinstance(joined, pd.RangeIndex):
            joined = pd.Index(joined.to_numpy(), name=joined.name)
        later = grid_of_index(times, self.periods) if len(times) > 2 else None
        grid = declared or later
        settled = self.settled or ((grid,) if grid else ())
        return replace(self, times=joined, peers=self.peers or peers, settled=settled)

    def shortened(self) -> Self:
        """Return the calendar with only its last times, and the grids that all have settled."""
        if len(self.times) <= TIMES_KEPT:
            return self
        recent = self.times[-TIMES_KEPT:].copy(deep=True)
        if grid_of_index(self.times, self.periods) and not self.settled:
            return replace(self, times=recent, peers=())
        return replace(
            self,
            times=recent,
            peers=(),
            settled=self.grids.plausible,
            was_regular=self.is_regular,
        )

    def following(self, n: int) -> pd.Index | None:
        """Return the next ``n`` times; None unless all plausible grids agree on them."""
        if self.grid is None or not self.grids.can_extend:
            return None
        last = self.times[-1:]
        best = self.grid.after(last, max(n, _DATES_TO_NAME_A_FREQUENCY))
        for other in self.grids.plausible[1:]:
            if not np.all(other.after(last, n) == best[:n]):
                return None
        return self._labelled(best)[:n]

    def _labelled(self, times: pd.Index) -> pd.Index:
        """Give future times the name, the resolution and the ``freq`` of the past."""
        times = times.rename(self.times.name)
        if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
            return times
        times = times.as_unit(self.times.unit)
        for frequency in filter(None, [self.frequency, "infer"]):
            # Checking a frequency fails in several ways across a change of the clocks.
            with suppress(Exception):
                return type(times)(times, freq=frequency)
        return times
