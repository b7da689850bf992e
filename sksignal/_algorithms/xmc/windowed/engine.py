"""The engine of the windowed learners, which evaluates their regressions on a series."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.windowed.design import Design
from sksignal._algorithms.xmc.windowed.history import History, RecentRows
from sksignal._algorithms.xmc.windowed.learned import LearnedRegressions
from sksignal._algorithms.xmc.windowed.least_squares import LinearRegressions
from sksignal._algorithms.xmc.windowed.moments import LeastSquaresFit
from sksignal._algorithms.xmc.windowed.predictive import PredictiveDensity
from sksignal._algorithms.xmc.windowed.windows import Window, WindowPatterns
from sksignal._core.rows import Rows
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers
from sksignal.learners import Learner
from sksignal.learners._protocol import fits_jointly

Regressions = LinearRegressions | LearnedRegressions
Series = tuple[RecentRows | None, Rows]


@dataclass
class WindowedEngine(Engine):
    """Evaluates f_t(C_t) on standardised values, and fits any f_t at its first use.

    Attributes
    ----------
    learner : Learner or None
        None for least squares.
    window : Window
        The window of the estimator's own output. Other requests change only its lead.
    steady_state : int or None
        The row from which regressions are pooled over time.
    steady_fit : LeastSquaresFit or None
        A linear filter's regression in the steady state, which a stream uses directly.
    fitted : Cache
        The regressions, by their responses and their window's lead.
    predictive : Cache
        The predictive density, by its window's size, once a likelihood has needed it.
    """

    data: TrainingSet
    learner: Learner | None
    window: Window
    steady_state: int | None
    seed: int
    workers: Workers
    steady_fit: LeastSquaresFit | None = None
    fitted: Cache[tuple[str, int], Regressions] = field(default_factory=Cache)
    predictive: Cache[int, PredictiveDensity] = field(default_factory=Cache)

    @property
    def lead(self) -> int:
        """How many rows after its own an estimate may use."""
        return self.window.lead

    def steady_state_for(self, window: Window) -> int | None:
        """Return the steady state's first row for another window.

        From there on, that window holds no row earlier than this engine's own does.
        """
        if self.steady_state is None:
            return None
        earliest_row = max(self.steady_state + self.window.usual[0], 0)
        return int(max(earliest_row - window.usual[0], 0))

    def regressions(self, of: str, lead: int) -> Regressions:
        """Return the regressions of ``of`` on the rows up to ``lead`` ahead.

        ``of`` is "states", "observations", or "redrawn" for a fresh draw of the
        observations.
        """
        return self.fitted.get((of, lead), lambda: self._new_regressions(of, lead))

    def _new_regressions(self, of: str, lead: int) -> Regressions:
        window = Window(self.window.size, lead)
        steady_state = self.steady_state_for(window)
        data = self.data
        if of != "states" and lead >= 0:
            # A row would only predict itself, so the target is its mean given the state
            # or, for a spread, a new draw of it.
            data = data.denoising(with_noise=of == "redrawn")
            of = "states"
        if self.learner is None:
            return LinearRegressions(data, window, of, steady_state)
        joint = fits_jointly(self.learner)
        design = Design(data, window, of, steady_state, self.seed, joint)
        return LearnedRegressions(design, self.learner, self.workers)

    def with_data(self, data: TrainingSet) -> "WindowedEngine":
        """Return this engine for ``data``, which has other targets of the same paths."""
        return replace(self, data=data, steady_fit=None, fitted=Cache())

    def predictive_design(self) -> Design:
        """Return the design for the law of each row, given the window before it."""
        window = Window(self.window.size, lead=-1)
        return Design(
            self.data,
            window,
            of="observations",
            steady_state=self.steady_state_for(window),
            seed=self.seed,
            joint=True,
            for_density=True,
        )

    def prepare(self) -> None:
        """Fit what the estimator's own output needs on a series without gaps."""
        regressions = self.regressions("states", self.lead)
        if isinstance(regressions, LearnedRegressions):
            regressions.prepare()
            return
        regressions.prepare(self.workers)
        if self.steady_state is not None and self.lead == 0:
            t = np.array([self.steady_state])
            patterns = WindowPatterns.without_gaps(
                self.window, t, t + 1, self.data.n_observations
            )
            self.steady_fit = regressions.fit(patterns, 0)

    def run(self, carry: RecentRows | None, rows: Rows, request: Request) -> Result:
        only_mean = request.point and not request.levels and request.of == "states"
        if only_mean and len(rows) == 1 and (result := self._steady_step(carry, rows)):
            return result
        return self.run_many([(carry, rows)], request)[0]

    def _steady_step(self, carry: RecentRows | None, rows: Rows) -> Result | None:
        """Filter one more row by ``steady_fit``, which is the fast path of a stream.

        Return None before the steady state, or if the window has a gap.
        """
        size = self.window.size
        t = rows.start
        if self.steady_fit is None or carry is None or t < (self.steady_state or 0):
            return None
        if len(carry.positions) < size or carry.positions[0] != t - size:
            return None
        values = np.concatenate([carry.values[1:], rows.values])
        mean = self.steady_fit.predict(values.reshape(1, -1))
        if np.isnan(mean[0, 0]):
            return None
        return Result(mean, carry=RecentRows(carry.positions + 1, values))

    def advance(self, carry: RecentRows | None, rows: Rows) -> RecentRows:
        return History.of([(carry, rows)]).recent(0, self.window.size)

    def forecast(
        self, carry: RecentRows | None, rows: Rows, request: Request
    ) -> Result:
        return self._pass([(carry, rows)], request, lead=-1)[0]

    def draw_ahead(
        self,
        carry: RecentRows | None,
        rows: Rows,
        rng: np.random.Generator,
        n_draws: int,
    ) -> Array:
        """Draw future rows (n_draws, n, p), each given the rows and draws before it."""
        density = self.density()
        positions, past = carry or (np.empty(0, int), rows.values[:0])
        values = np.tile(np.vstack([past, rows.values]), (n_draws, 1, 1))
        positions = np.append(positions, np.arange(rows.start, rows.stop))
        for i in range(len(rows)):
            at = len(past) + i
            first = max(at - self.window.size, 0)
            # The row itself is still blank, as the last of a history must be.
            history = History(
                positions[first:at], values[:, first : at + 1], rows[i : i + 1]
            )
            drawn = density.sample(*history.windows(density.design.window), rng)
            possible = self.data.as_observations(drawn)
            values[:, at] = self.data.standardiser.observations.apply(possible)
        return values[:, len(past) :]

    def run_many(self, series: Sequence[Series], request: Request) -> list[Result]:
        lead = -request.horizon if self.lead <= 0 else self.lead
        if request.likelihood and lead == 0:
            # The means are not used, so take those whose regressions are fitted already.
            lead = self.lead
        alike: dict[Any, list[int]] = {}
        for i, (carry, rows) in enumerate(series):
            alike.setdefault(_gaps_of(carry, rows), []).append(i)
        results: dict[int, Result] = {}
        for members in alike.values():
            found = self._pass([series[i] for i in members], request, lead)
            results |= dict(zip(members, found, strict=True))
        return [results[i] for i in range(len(series))]

    def _pass(
        self, series: Sequence[Series], request: Request, lead: int
    ) -> list[Result]:
        """Return the result for each of ``series``, whose gaps must be the same."""
        history = History.of(series)
        is_redrawn = (
            request.of == "observations"
            and lead >= 0
            and bool(request.spread or request.levels)
        )
        regressions = self.regressions("redrawn" if is_redrawn else request.of, lead)
        parts = [
            regressions.predict(patterns, values, request)
            for _, patterns, values in history.chunks(Window(self.window.size, lead))
        ]
        whole = Result.joined(parts, axis=1)
        if request.likelihood:
            y = np.stack([rows.values for _, rows in series])
            whole.log_density = self._log_density(history, y)
        results = [whole[i] for i in range(len(series))]
        for i, result in enumerate(results):
            result.carry = history.recent(i, self.window.size)
        return results

    def density(self) -> PredictiveDensity:
        """Return the law of each row given the window before it."""
        is_linear = self.learner is None
        return self.predictive.get(
            self.window.size,
            lambda: PredictiveDensity.of(self.predictive_design(), is_linear),
        )

    def _log_density(self, history: History, y: Array) -> Array:
        """Return the one-step predictive log densities, shape (n_series, n)."""
        density = self.density()
        result = np.zeros(y.shape[:2])
        for rows, patterns, values in history.chunks(density.design.window):
            result[:, rows] = density.log_density(patterns, values, y[:, rows])
        return result


def _gaps_of(carry: RecentRows | None, rows: Rows) -> tuple[Any, ...]:
    """Return a key that is equal for series that have the same patterns."""
    key = rows.start, np.isnan(rows.values).tobytes()
    if carry is None:
        return key
    return *key, carry.positions.tobytes(), np.isnan(carry.values).tobytes()
