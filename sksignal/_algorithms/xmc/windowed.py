"""Passing regressions on windows over a series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.xmc.densities import Predictive
from sksignal._algorithms.xmc.design import Design
from sksignal._algorithms.xmc.linear import Line, LinearRegressions
from sksignal._algorithms.xmc.regressions import LearnedRegressions
from sksignal._algorithms.xmc.sample import Sample
from sksignal._algorithms.xmc.windows import Views, Window
from sksignal._core.rows import Rows
from sksignal._utils.typing import Array
from sksignal.learners import Learner

_CHUNK_CELLS = 4_000_000


class Recent(NamedTuple):
    """The positions of the last observed rows, and their values."""

    positions: Array
    values: Array


class History(NamedTuple):
    """The observed rows of series that share their gaps, after the carried ones.

    ``values`` has shape (n_series, len(positions) + 1, p): its last row is NaN, for
    empty slots to point at.
    """

    positions: Array
    values: Array
    rows: Rows

    @classmethod
    def of(cls, series: Sequence[tuple[Recent | None, Rows]]) -> "History":
        """Stack series whose gaps and carried positions are the same."""
        carry, first = series[0]
        observed, blank = first.observed, np.full((1, first.values.shape[1]), np.nan)
        positions = first.start + np.flatnonzero(observed)
        if carry is not None:
            positions = np.concatenate([carry.positions, positions])
        values = [
            np.concatenate(
                [
                    blank[:0] if past is None else past.values,
                    rows.values[observed],
                    blank,
                ]
            )
            for past, rows in series
        ]
        return cls(positions, np.stack(values), first)

    def chunks(self, window: Window) -> Iterator[tuple[slice, Views, Array]]:
        """Yield some rows at a time: their views, and values (n_series, n, size, p)."""
        n_series, _, p = self.values.shape
        step = max(_CHUNK_CELLS // (n_series * window.size * p), 1)
        seen, rows = ~np.isnan(self.values[0, :-1]), self.rows
        for start in range(0, len(rows), step):
            t = np.arange(rows.start + start, min(rows.start + start + step, rows.stop))
            views = Views.of(window, seen, self.positions, t, rows.stop)
            slots = window.slots(self.positions, t)
            yield slice(start, start + step), views, self.values[:, slots]

    def recent(self, series: int, size: int) -> Recent:
        """Return what one series carries forward."""
        return Recent(
            self.positions[-size:].copy(), self.values[series, -size - 1 : -1].copy()
        )


@dataclass
class WindowedEngine(Engine):
    """Algorithm 1 of Moussa, Blasques and Koopman (2025), on standardised values.

    Attributes
    ----------
    learner : Learner or None
        None for least squares.
    window : Window
        That of the estimator's own output.
    """

    sample: Sample
    learner: Learner | None
    window: Window
    steady_state: int | None
    seed: int
    _regressions: dict[tuple[str, int], Any] = field(default_factory=dict)
    _steady: Line | None = None
    _predictive: Predictive | None = None

    def first_steady(self, window: Window) -> int | None:
        """Return when ``window`` looks back as far as the own does in the steady state."""
        if self.steady_state is None:
            return None
        return int(
            max(max(self.steady_state + self.window.usual[0], 0) - window.usual[0], 0)
        )

    def regressions(self, of: str, lead: int) -> Any:
        """Return the regressions of ``of`` on the rows up to ``lead`` ahead."""
        if (of, lead) not in self._regressions:
            window = Window(self.window.size, lead)
            start = self.first_steady(window)
            sample, what = self.sample, of
            if of == "observations" and lead >= 0:  # A row would only predict itself.
                sample, what = sample.denoising(), "states"
            if self.learner is None:
                fitted: Any = LinearRegressions(sample, window, what, start)
            else:
                design = Design(
                    sample, window, what, start, self.learner._joint, self.seed
                )
                fitted = LearnedRegressions(design, self.learner)
            self._regressions.setdefault((of, lead), fitted)
        return self._regressions[of, lead]

    def prepare(self) -> None:
        """Fit what the estimator's own output needs on a series without gaps."""
        regressions = self.regressions("states", self.window.lead)
        regressions.prepare()
        if (
            self.learner is None
            and self.steady_state is not None
            and not self.window.lead
        ):
            t = np.array([self.steady_state])
            views = Views.plain(self.window, t, t + 1, self.sample.n_observations)
            self._steady = regressions.line(views, 0)

    def run(self, carry: Recent | None, rows: Rows, request: Request) -> Result:
        plain = request.point and not request.levels and request.of == "states"
        if plain and len(rows) == 1 and (result := self._step(carry, rows)):
            return result
        return self.run_many([(carry, rows)], request)[0]

    def _step(self, carry: Recent | None, rows: Rows) -> Result | None:
        """Filter one more row in the steady state, without the general machinery."""
        size, t = self.window.size, rows.start
        if self._steady is None or carry is None or t < (self.steady_state or 0):
            return None
        if len(carry.positions) < size or carry.positions[0] != t - size:
            return None
        values = np.concatenate([carry.values[1:], rows.values])
        mean = values.reshape(1, -1) @ self._steady.slopes + self._steady.intercept
        if np.isnan(mean[0, 0]):
            return None
        return Result(mean, carry=Recent(carry.positions + 1, values))

    def advance(self, carry: Recent | None, rows: Rows) -> Recent:
        return History.of([(carry, rows)]).recent(0, self.window.size)

    def forecast(self, carry: Recent | None, rows: Rows, request: Request) -> Result:
        return self._pass([(carry, rows)], request, -1)[0]

    def run_many(
        self, series: Sequence[tuple[Recent | None, Rows]], request: Request
    ) -> list[Result]:
        lead = -request.horizon if self.window.lead <= 0 else self.window.lead
        if request.likelihood and lead == 0:
            lead = (
                self.window.lead
            )  # A score needs no estimates beyond the fitted ones.
        alike: dict[Any, list[int]] = {}
        for i, (carry, rows) in enumerate(series):
            past = (
                None
                if carry is None
                else (carry.positions.tobytes(), np.isnan(carry.values).tobytes())
            )
            alike.setdefault(
                (rows.start, np.isnan(rows.values).tobytes(), past), []
            ).append(i)
        results: dict[int, Result] = {}
        for members in alike.values():
            found = self._pass([series[i] for i in members], request, lead)
            results |= dict(zip(members, found, strict=True))
        return [results[i] for i in range(len(series))]

    def _pass(
        self, series: Sequence[tuple[Recent | None, Rows]], request: Request, lead: int
    ) -> list[Result]:
        history, regressions = History.of(series), self.regressions(request.of, lead)
        chunks = history.chunks(Window(self.window.size, lead))
        parts = [
            regressions.predict(views, values, request) for _, views, values in chunks
        ]
        whole = Result.joined(parts, axis=1)
        if request.likelihood:
            y = np.stack([rows.values for _, rows in series])
            whole.log_density = self._log_density(history, y)
        results = [whole[i] for i in range(len(series))]
        for i, result in enumerate(results):
            result.carry = history.recent(i, self.window.size)
        return results

    def _log_density(self, history: History, y: Array) -> Array:
        """Return the one-step predictive log densities, shape (n_series, n)."""
        window, result = Window(self.window.size, -1), np.zeros(y.shape[:2])
        if self._predictive is None:
            start = self.first_steady(window)
            self._predictive = Predictive.of(
                self.sample, window, start, self.learner is None, self.seed
            )
        for part, views, values in history.chunks(window):
            result[:, part] = self._predictive.log_density(views, values, y[:, part])
        return result
