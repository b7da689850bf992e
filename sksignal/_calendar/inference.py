"""Finding the grid of some times, though some of its times are absent.

Each candidate grid is weighed by Bayes' rule. If a grid has ``N`` times from the first
row to the last, of which ``n`` are present, and every share of absent ones is equally
likely, then the chance of this very pattern is

    1 / ((N - 1) * binomial(N - 2, n - 2)).

The likeliest candidate says which times are absent. Those that are nearly as likely are
kept too, and a future time is named only if all of them agree on it.
"""

from collections.abc import Sequence
from math import lgamma, log
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from sksignal._calendar.candidates import Candidate, candidate_grids
from sksignal._calendar.grids import DAY, Grid, OffsetGrid
from sksignal._calendar.times import DATED, describe_kind, elapsed, in_zone_of
from sksignal._utils.typing import Array

#: The odds that rule a grid out. Five weekdays around a weekend give odds of 15 for
#: business days against all days.
_DECISIVE_ODDS = 12.0
#: The odds at which a series leaves the grid of the others in its panel.
_ODDS_AGAINST_PANEL = 1000.0
#: A series with more times than this needs no evidence from the others.
_TIMES_TO_STAND_ALONE = 32
#: Two series share evidence if their shortest distances between rows differ by less than
#: this factor. It admits one day against the three of a weekend, but not against a week.
_ALIKE_WITHIN = 5.0
#: Where times are absent, this many rows must each lie one step after the row before, or
#: no future time is named.
_STEPS_TO_SEE = 3
#: Any dates lie on a fine enough grid. It is theirs only if this share of its times is
#: present, or this share of the rows is one step after another.
_LEAST_SHARE = 0.25


class Grids(NamedTuple):
    """What some times say of their grid.

    Attributes
    ----------
    plausible : tuple of Grid
        The best first. Empty if the times have no grid.
    can_extend : bool
        False if there are too few times to name any future one.
    """

    plausible: tuple[Grid, ...] = ()
    can_extend: bool = True


def find_grids(
    times: pd.Index, peers: Sequence[pd.Index] = (), periods: tuple[float, ...] = ()
) -> Grids:
    """Return the grids of ``times``, which its ``peers`` in a panel probably share.

    ``periods`` are the lengths of the model's seasons, which are evidence too.
    """
    alone = _weigh([times], periods)
    if len(times) > _TIMES_TO_STAND_ALONE:
        return alone
    others = _similar_peers(times, peers)
    if not others or not (shared := _weigh([times, *others], periods)).plausible:
        return alone
    if alone.plausible:
        own, common = (
            _log_chance(g.plausible[0].steps(times)) for g in (alone, shared)
        )
        if own - common > log(_ODDS_AGAINST_PANEL):
            return alone
    return shared


def _similar_peers(times: pd.Index, peers: Sequence[pd.Index]) -> list[pd.Index]:
    """Return the peers whose shortest distance between rows is like that of ``times``."""
    others = [
        in_zone_of(peer, times)
        for peer in peers
        if describe_kind(peer) == describe_kind(times) and not peer.equals(times)
    ]
    others = [peer for peer in others if len(peer) > 1]
    gaps = [_least_distance(peer) for peer in others]
    if len(times) == 1:
        # Nothing says which of several unlike grids a lone time is on.
        return others if gaps and max(gaps) < _ALIKE_WITHIN * min(gaps) else []
    own = _least_distance(times)
    return [
        peer
        for peer, gap in zip(others, gaps, strict=True)
        if max(gap, own) < _ALIKE_WITHIN * min(gap, own)
    ]


def _least_distance(times: pd.Index) -> float:
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        return float(np.diff(elapsed(times)).min() / DAY)
    return float(np.diff(times.asi8 if isinstance(times, DATED) else times).min())


def is_dense(steps: Array) -> bool:
    """Tell whether rows that lie these steps apart fill enough of their grid to show it."""
    return not len(steps) or bool(
        np.mean(steps == 1) >= _LEAST_SHARE
        or (len(steps) + 1) / (steps.sum() + 1) > _LEAST_SHARE
    )


def _log_chance(steps: Array | None) -> float:
    """Return the log of the chance in the module's docstring."""
    assert steps is not None
    n_steps, span = len(steps), int(steps.sum())
    if not n_steps:
        return 0.0
    return lgamma(n_steps) + lgamma(span - n_steps + 1) - lgamma(span + 1)


def _weigh(members: list[pd.Index], periods: tuple[float, ...]) -> Grids:
    """Weigh each candidate on all the ``members``, and return the first member's grids."""
    weighed: list[tuple[float, Candidate, Array]] = []
    for candidate in candidate_grids(members, periods):
        grids = [candidate.grid, *(candidate.grid.through(m) for m in members[1:])]
        steps = [grid.steps(m) for grid, m in zip(grids, members, strict=True)]
        found = [one for one in steps if one is not None]
        if len(found) == len(steps) and is_dense(np.concatenate(found)):
            score = log(candidate.weight) + sum(map(_log_chance, found))
            weighed.append((score, candidate, np.concatenate(found)))
    if not weighed:
        return _grids_from_pandas(members[0])
    weighed.sort(key=lambda entry: -entry[0])
    top, best, best_steps = weighed[0]
    # A slot that was closed in every cycle so far may well be closed in the next.
    kept = [
        candidate
        for score, candidate, _ in weighed
        if score > top - log(_DECISIVE_ODDS) or _has_more_closed_slots(candidate, best)
    ]
    can_extend = np.sum(best_steps == 1) >= min(len(best_steps), _STEPS_TO_SEE)
    if len(best_steps) == 1:  # A single distance may be any multiple of the true step.
        can_extend &= all(candidate.is_finest for candidate in kept)
    return Grids(tuple(c.grid for c in kept), bool(can_extend))


def _has_more_closed_slots(candidate: Candidate, best: Candidate) -> bool:
    """Tell whether a candidate has the slots of the ``best``, with fewer of them open."""
    grid = candidate.grid
    return (
        type(grid) is type(best.grid)
        and grid.spacing == best.grid.spacing
        and np.mean(grid.is_open) < np.mean(best.grid.is_open)
    )


def _grids_from_pandas(times: pd.Index) -> Grids:
    """Return any other frequency that pandas knows, if no time of it is absent."""
    if isinstance(times, pd.DatetimeIndex) and len(times) > 2:
        frequency = pd.infer_freq(times)
        grid = frequency and OffsetGrid(to_offset(frequency))
        if grid and grid.steps(times) is not None:
            return Grids((grid,))
    return Grids()
