"""Learned densities of a state, given the window and perhaps the next state."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.windowed.design import Design, Table
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._algorithms.xmc.windowed.groups import Group, Kind
from sksignal._algorithms.xmc.windowed.windows import Window
from sksignal._utils.workers import Workers
from sksignal.learners import Density
from sksignal.learners._base import seeded
from sksignal.learners._protocol import rows_per_path, warm_started

#: The fits at this many successive times form a run, which is one task, and each starts
#: from the fit before it. Longer runs would have fewer cold starts, but leave fewer
#: tasks for the workers.
_RUN_LENGTH = 16


def state_design(filter: WindowedEngine, size: int, given_next_state: bool) -> Design:
    """Return the design of x_t given C_t, as in equation 6 of the smoother paper."""
    window = Window(size, lead=0)
    return Design(
        filter.data,
        window,
        of="states",
        steady_state=filter.steady_state_for(window),
        seed=filter.seed,
        joint=False,
        for_density=True,
        given_next_state=given_next_state,
    )


def _fit_in_turn(jobs: Iterable[tuple[Density, Table]]) -> Iterator[Density]:
    """Fit each density to its table, starting from the one before."""
    fitted = None
    for density, table in jobs:
        fitted = warm_started(density, fitted).fit(*table)
        yield fitted


def _fit_run(jobs: list[tuple[Density, Table]]) -> list[Density]:
    """Fit the densities of one run, as a task for a worker."""
    return list(_fit_in_turn(jobs))


@dataclass
class StateDensities:
    """Equation 5 of the smoother paper, solved for each group when first needed.

    Attributes
    ----------
    keep : bool
        If False, each density is fitted anew at every use, and then freed.
    """

    design: Design
    density: Density
    keep: bool
    workers: Workers
    fitted: Cache[Group, Density] = field(default_factory=Cache)

    def prepare(self, groups: Sequence[Group]) -> None:
        """Fit the densities of ``groups``, if they are to be kept."""
        if self.keep:
            self.fitted.fill(groups, self._fit)

    def each(self, groups: Sequence[Group]) -> Iterator[Density]:
        """Yield the density of each of ``groups``, which run backward in time."""
        if self.keep:
            self.prepare(groups)
            yield from (self.fitted[group] for group in groups)
            return
        for run, wanted in groupby(groups, self._run_of):
            fits = zip(run, _fit_in_turn(self._jobs(run)), strict=True)
            reached = None
            for group in wanted:
                while reached != group:
                    reached, density = next(fits)
                yield density

    def _fit(self, groups: list[Group]) -> dict[Group, Density]:
        runs = list(dict.fromkeys(map(self._run_of, groups)))
        tasks = ((list(self._jobs(run)),) for run in runs)
        results = self.workers.map(_fit_run, tasks, len(runs), "Densities")
        fitted: dict[Group, Density] = {}
        for run, densities in zip(runs, results, strict=True):
            fitted.update(zip(run, densities, strict=True))
        return fitted

    def _run_of(self, group: Group) -> tuple[Group, ...]:
        """Return the groups that are fitted in turn with this one, latest first."""
        if not (self.design.given_next_state and group.kind == Kind.USUAL):
            return (group,)
        last = self.design.data.n_steps - 2  # The last row that has a next state.
        if not group.times or group.times[0] > last:
            return (group,)
        first = group.times[0] // _RUN_LENGTH * _RUN_LENGTH
        times = range(first, min(first + _RUN_LENGTH, last + 1))
        return tuple(Group(Kind.USUAL, (t,)) for t in reversed(times))

    def _jobs(self, run: Sequence[Group]) -> Iterator[tuple[Density, Table]]:
        """Yield an unfitted density and its table, for each group of a run."""
        for group in run:
            n_rows = self.design.n_rows(group, rows_per_path(self.density))
            (table,) = self.design.tables(group, n_rows)
            yield seeded(self.density, self.design.seed_for(group)), table
