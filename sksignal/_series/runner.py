"""Running an engine on the caller's series: where each begins, and what is asked of it."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result, Subject
from sksignal._algorithms.xmc.prediction import XMCEngine
from sksignal._calendar.times import describe_kind, is_default, shown
from sksignal._core.components import component_names
from sksignal._core.paths import Paths
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._series.columns import Schema
from sksignal._series.outputs import finish_output, request_for, without_repeats
from sksignal._series.passes import Pass, Position, Skips, lay_out
from sksignal._series.tables import Panel, Series, read_panel
from sksignal._utils.angles import NO_COLUMNS
from sksignal._utils.errors import RowError, warn
from sksignal._utils.memory import check_memory
from sksignal._utils.storage import Record
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers
from sksignal.distributions._base import Support, circular_columns

#: The memory allowed for each estimate and quantile: a float, and its copy in the output.
_BYTES_PER_ESTIMATE = 16.0


@dataclass
class Runner:
    """All that a fitted estimator needs to answer a call.

    Attributes
    ----------
    engine : Engine
    record : dict
        What a file holds of the engine. It is taken once, at the end of ``fit``, so
        that whatever the engine computes and caches later is never stored.
    process : Process or None
        The model, if the estimator has one.
    schema : Schema
    supports : list of Support
        The values that each observed column can take.
    state_names : list of str
    causal : bool
        Whether an estimate never uses a later row.
    horizon, carry_state, workers, outputs
        The estimator's arguments, as they were at ``fit``.
    origins : dict
        Where each fitted series ends, by its key.
    """

    engine: Engine
    record: Record
    process: Process | None
    schema: Schema
    supports: list[Support]
    state_names: list[str]
    causal: bool
    horizon: int
    carry_state: bool | str
    workers: Workers
    outputs: tuple[str, ...]
    origins: dict[Hashable, Position] = field(default_factory=dict)

    @property
    def n_lags(self) -> int:
        """How many rows back the model's laws read."""
        return 0 if self.process is None else self.process.n_lags

    @property
    def reads_dt(self) -> bool:
        """Whether any of the model's laws reads ``step.dt``."""
        process = self.process
        return process is not None and any("dt" in r for r in process.reads.values())

    def circular(self, of: Subject) -> Array:
        """Return the positions of the angles among the states or the observed columns."""
        if of == "observations":
            return circular_columns(self.supports)
        if of == "states" and isinstance(self.engine, XMCEngine):
            # Under a target, the estimated columns are not the model's states.
            return self.engine.data.standardiser.targets.circular
        return NO_COLUMNS if self.process is None else self.process.circular(of)

    def read(self, X: Any) -> Panel:
        """Read and check the series in ``X``."""
        panel = read_panel(X, self.schema)
        panel.check_support(self.supports)
        return panel

    def enter(self, X: Any, fresh: bool = False) -> tuple[Panel, list[Pass]]:
        """Read ``X`` and plan a pass over each of its series.

        Under ``fresh``, no series continues the fitted one.
        """
        panel = self.read(X)
        if fresh or isinstance(X, Paths):
            return panel, [self.plan(series, Position()) for series in panel.series]
        has_index = panel.given_index is not None
        return panel, [
            self.plan(series, self.origin(series, has_index), "between")
            for series in panel.series
        ]

    def origin(self, series: Series, has_index: bool) -> Position:
        """Return the end of the fitted series if this one continues it, or else the start."""
        if (end := self.origins.get(series.key)) is None:
            return Position()
        calendar, times = end.calendar, series.times
        if calendar is None or not has_index:
            return end if self.carry_state is True else Position()
        if calendar.can_compare(times):
            return end if calendar.precedes(times) else Position()
        if times is None and self.carry_state is True:
            return end
        warn(
            f"X is indexed by {describe_kind(times)}, and the fitted series by "
            f"{describe_kind(calendar.times)}, so X is filtered afresh. To continue the "
            "fitted series, convert the index; to start afresh without this warning, "
            "set carry_state=False."
        )
        return Position()

    def continued(self, X: Any) -> "Runner":
        """Return the runner whose fitted series go on with the rows of ``X``."""
        origins = dict(self.origins)
        for series in self.read(X).series:
            end = origins.get(series.key, Position())
            origins[series.key] = self.finish(self.plan(_following(series, end), end))
        return replace(self, origins=origins)

    def plan(self, series: Series, origin: Position, skips: Skips = "none") -> Pass:
        """Return the pass that takes ``series`` in after ``origin``, once it is checked."""
        one = lay_out(series, origin, self.schema.clock, skips)
        self._check_absent_inputs(one)
        self._warn_if_steps_are_ignored(one.rows)
        return one

    def _check_absent_inputs(self, one: Pass) -> None:
        """Refuse absent times at which the transition would need inputs."""
        n_absent = (
            len(one.rows) - len(one.series.values) - len(one.origin.pending or ())
        )
        moves_by_inputs = self.engine.predicts_from_inputs or (
            self.process is not None and "exog" in self.process.reads["transition"]
        )
        if n_absent and moves_by_inputs and self.schema.inputs:
            raise ValueError(
                f"{n_absent} times are absent before or among the rows, and the transition "
                f"needs the inputs {list(self.schema.inputs)} at those times. Include "
                "their rows, with NaN observations; in a forecast, ask for every step."
            )

    def _warn_if_steps_are_ignored(self, rows: Rows) -> None:
        """Warn where the rows are not one ``time_unit`` apart, and no law reads how far."""
        if self.process is None or rows.dt is None or self.reads_dt:
            return
        steps = rows.dt[1:] if rows.start == 0 else rows.dt
        if self.process.has_laws and not np.allclose(steps, 1):
            warn(
                f"The laws of {self.process.name} never read step.dt, so time_unit has "
                "no effect and each row is one step. Use step.dt in the transition, or "
                "add the absent times with X.asfreq(...)."
            )

    def run(self, passes: list[Pass], request: Request) -> list[Result]:
        """Return each series' result, for its own rows."""
        self._check_horizon(request)
        n_cells = sum(len(one.rows) for one in passes) * len(self.state_names)
        check_memory(
            _BYTES_PER_ESTIMATE * n_cells * (1 + len(request.levels)),
            "The estimates",
            "Pass fewer rows at a time, or ask for fewer quantiles.",
        )
        results = None
        if len(passes) > 1:
            jobs = [(one.origin.carry, one.rows) for one in passes]
            results = self.engine.run_many(jobs, request)
        if results is None:
            tasks = ((self.engine, one, request) for one in passes)
            workers = self.workers if len(passes) > 1 else Workers()
            results = list(workers.map(_run, tasks, len(passes), "Series"))
        warn_of_first(passes, results)
        return [one.select(result) for one, result in zip(passes, results, strict=True)]

    def _check_horizon(self, request: Request) -> None:
        """Refuse to let the laws read an observation that the horizon hides."""
        if request.horizon < 2 or not self.n_lags or self.engine.draws_past:
            return
        assert self.process is not None
        if request.of == "observations" or "past" in self.process.reads["transition"]:
            raise ValueError(
                f"horizon={request.horizon} hides observations that {self.process.name} "
                f"reads through step.past, and {self.schema.owner} cannot integrate them "
                "out. Use horizon=1, or ParticleFilter or XMCFilter, which draw them."
            )

    def transform(self, passes: list[Pass], outputs: tuple[str, ...]) -> list[Array]:
        """Return each series' outputs, side by side."""
        self.warn_if_uninformed(passes)
        circular = self.circular("observations")
        by_series: list[list[Array]] = [[] for _ in passes]
        for kind in outputs:
            results = self.run(passes, request_for(kind, self.horizon))
            for parts, one, result in zip(by_series, passes, results, strict=True):
                parts.append(finish_output(kind, result, one.series.values, circular))
        return [
            parts[0] if len(parts) == 1 else np.hstack(parts) for parts in by_series
        ]

    def names_of(self, of: Subject, panel: Panel) -> list[Any]:
        """Return the labels of the states, the components or the observed columns."""
        if of == "states":
            return self.state_names
        if of == "components":
            return without_repeats(component_names(self.process))
        return list(self.schema.observed) or panel.observed_names

    def finish(self, one: Pass, horizon: int | None = None) -> Position:
        """Return the position after a pass, whose carry stays ``horizon`` rows behind."""
        rows, carry = one.rows, one.origin.carry
        horizon = self.horizon if horizon is None else horizon
        settled = max(len(rows) - horizon, 0)
        if settled:
            with labelled(one):
                carry = self.engine.advance(carry, rows[:settled])
        pending = None
        if horizon:
            pending = rows[settled:]
            pending.values = pending.values.copy()
            pending.before = rows[:settled].last(self.n_lags)
        return Position(
            carry=carry,
            pending=pending,
            t=rows.stop,
            calendar=one.calendar and one.calendar.shortened(),
            given=one.given,
            recent=rows.last(self.n_lags),
        )

    def warn_if_uninformed(self, passes: list[Pass]) -> None:
        """Warn where a diffuse state is reported before anything was seen of it."""
        if self.process is None or not (n_diffuse := self.process.diffuse.sum()):
            return
        for one in passes:
            if one.rows.start or one.n_before > self.horizon:
                continue
            # A filter's first estimate rests on the first row, and a smoother's on all.
            usable = one.rows.values[: 1 if self.causal else None]
            n_seen = (~np.isnan(usable)).any(axis=0).sum()
            if n_seen < min(n_diffuse, usable.shape[1]) or one.n_before < self.horizon:
                warn(
                    f"The estimate at {one.series.label(0)} comes before any "
                    "observation of a diffuse state: its mean is arbitrary and its std "
                    "infinite. Drop such rows, or give the model a proper initial law."
                )
                return


def _following(series: Series, end: Position) -> Series:
    """Return ``series`` with times after ``end``, or refuse one that cannot follow it."""
    calendar, times = end.calendar, series.times
    if calendar is None:
        return series
    if times is None or is_default(times):
        # Such rows say only that they are the next.
        if (times := calendar.following(len(series.values))) is None:
            raise ValueError(
                "The fitted series has times, and they do not say which come next. Index "
                "the new rows by their times."
            )
        return replace(series, calendar=replace(calendar, times=times))
    if not calendar.can_compare(times):
        raise ValueError(
            f"X is indexed by {describe_kind(times)}, and the fitted series by "
            f"{describe_kind(calendar.times)}. Convert the index."
        )
    if not calendar.precedes(times):
        raise ValueError(
            f"partial_fit takes rows after the last one, {shown(calendar.times[-1:])}, "
            f"and X begins at {series.label(0)}. Pass only the new rows, or call fit."
        )
    return series


def warn_of_first(passes: list[Pass], results: list[Result]) -> None:
    """Give the warning of the first series that has one, so that a panel warns only once."""
    for one, result in zip(passes, results, strict=True):
        if result.warning is not None:
            warn(one.describe(result.warning))
            return


def _run(engine: Engine, one: Pass, request: Request) -> Result:
    with labelled(one):
        return engine.run(one.origin.carry, one.rows, request)


@contextmanager
def labelled(one: Pass) -> Iterator[None]:
    """Give an engine's ``RowError`` the caller's label for that row."""
    try:
        yield
    except RowError as error:
        raise ValueError(one.describe(error)) from None
