"""Running an engine on the caller's series: where each begins, and what it skips."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._core.clock import time_steps
from sksignal._core.paths import Paths
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._series.calendar import Calendar
from sksignal._series.columns import Schema
from sksignal._series.outputs import finish_output, request_for
from sksignal._series.tables import Panel, Series, read_panel
from sksignal._utils.errors import RowError, warn
from sksignal._utils.memory import check_memory
from sksignal._utils.storage import Record
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers
from sksignal.distributions._base import Support


@dataclass(slots=True)
class Position:
    """The end of what has been filtered.

    Under a horizon the ``carry`` stays that many rows behind, and the rows since are
    ``pending``: the next pass repeats them, so no engine needs a memory of its own.
    """

    carry: Any = None
    pending: Rows | None = None
    t: int = 0
    calendar: Calendar | None = None


@dataclass(slots=True)
class Pass:
    """The rows to run for one series, which are the last of them."""

    series: Series
    origin: Position
    rows: Rows

    @property
    def n_before(self) -> int:
        """The number of pending and skipped rows that lead up to the series."""
        return len(self.rows) - len(self.series.values)

    def describe(self, error: RowError) -> str:
        """Word an engine's complaint with the caller's label for its row."""
        i = error.t - self.rows.start - self.n_before
        if not 0 <= i < len(self.series.values):
            return str(error)
        return f"At {self.series.label(i)}, {error.reason}"


@dataclass
class Runner:
    """All that a fitted estimator needs to answer a call.

    Attributes
    ----------
    record : dict
        What a file holds of the engine. It is taken once, at the end of ``fit``, so
        that whatever the engine computes and caches later is never stored.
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

    def read(self, X: Any) -> Panel:
        """Read and check the series in ``X``."""
        panel = read_panel(X, self.schema)
        panel.check_support(self.supports)
        return panel

    def enter(self, X: Any, fresh: bool = False) -> tuple[Panel, list[Pass]]:
        """Read ``X`` and plan a pass over each of its series."""
        panel = self.read(X)
        fresh = fresh or isinstance(X, Paths)
        return panel, [
            self.plan(series, Position() if fresh else self.origin(series))
            for series in panel.series
        ]

    def origin(self, series: Series) -> Position:
        """Return the end of the fitted series if this one continues it."""
        if (end := self.origins.get(series.key)) is None:
            return Position()
        if series.times is not None and end.calendar is not None:
            continues = end.calendar.precedes(series.times[0])
        else:
            continues = self.carry_state is True
        return end if continues else Position()

    def plan(self, series: Series, origin: Position) -> Pass:
        """Lead up to ``series`` with the pending rows and any skipped times."""
        values, exog, times = series.values, series.exog, series.times
        if origin.calendar is None or times is None:
            dt = time_steps(times, self.schema.time_unit)
        else:
            end = origin.calendar.end
            gap = origin.calendar.skipped(times[0])
            if len(gap):
                values = np.vstack(
                    [np.full((len(gap), values.shape[1]), np.nan), values]
                )
                exog = None if exog is None else self._bridge(exog, len(gap))
            dt = time_steps(end.append([gap, times]), self.schema.time_unit)
            dt = None if dt is None else dt[1:]
        rows = Rows(values, origin.t, dt, exog)
        if origin.pending is not None:
            rows = origin.pending.followed_by(rows)
        return Pass(series, origin, rows)

    def _bridge(self, exog: Any, n: int) -> Any:
        if self.process is not None and "exog" in self.process.reads["transition"]:
            raise ValueError(
                f"X begins {n} rows after the fitted series ends, and the transition "
                f"needs the inputs {list(self.schema.inputs)} of those rows. Include "
                "them, with NaN observations."
            )
        return np.vstack([np.repeat(exog[:1], n, axis=0), exog])

    def run(self, passes: list[Pass], request: Request) -> list[Result]:
        """Return each series' result, for its own rows."""
        n_cells = sum(len(one.rows) for one in passes) * len(self.state_names)
        check_memory(
            16.0 * n_cells * (1 + len(request.levels)),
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
        for one, result in zip(passes, results, strict=True):
            if result.warning is not None:
                warn(one.describe(result.warning))
                break
        return [
            result[one.n_before :] if one.n_before else result
            for one, result in zip(passes, results, strict=True)
        ]

    def transform(self, passes: list[Pass], outputs: tuple[str, ...]) -> list[Array]:
        """Return each series' outputs, side by side."""
        self.warn_if_uninformed(passes)
        parts = [
            [
                finish_output(kind, result, one.series.values)
                for one, result in zip(
                    passes,
                    self.run(passes, request_for(kind, self.horizon)),
                    strict=True,
                )
            ]
            for kind in outputs
        ]
        return (
            parts[0]
            if len(parts) == 1
            else list(map(np.hstack, zip(*parts, strict=True)))
        )

    def observation_names(self, panel: Panel) -> list[Any]:
        """Return the labels of the observed columns."""
        unlabelled = panel.labels is None and all(
            isinstance(c, int) for c in panel.observed
        )
        return list(self.schema.observed) or [
            f"y{c}" if unlabelled else c for c in panel.observed
        ]

    def finish(self, one: Pass, horizon: int | None = None) -> Position:
        """Return the position after a pass."""
        rows, carry, times = one.rows, one.origin.carry, one.series.times
        horizon = self.horizon if horizon is None else horizon
        settled = max(len(rows) - horizon, 0)
        if settled:
            with labelled(one):
                carry = self.engine.advance(carry, rows[:settled])
        pending = None
        if horizon:
            pending = rows[settled:]
            pending.values = pending.values.copy()
        calendar = None if times is None else Calendar.of(times, one.origin.calendar)
        return Position(carry, pending, rows.stop, calendar)

    def warn_if_uninformed(self, passes: list[Pass]) -> None:
        """Warn where a diffuse state is reported before anything was seen of it."""
        if self.process is None or not (n_diffuse := self.process.diffuse.sum()):
            return
        for one in passes:
            if one.rows.start or one.n_before > self.horizon:
                continue
            usable = one.rows.values[: 1 if self.causal else None]
            n_seen = (~np.isnan(usable)).any(axis=0).sum()
            if n_seen < min(n_diffuse, usable.shape[1]) or one.n_before < self.horizon:
                warn(
                    f"The estimate at {one.series.label(0)} comes before any "
                    "observation of a diffuse state: its mean is arbitrary and its std "
                    "infinite. Drop such rows, or give the model a proper initial law."
                )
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
