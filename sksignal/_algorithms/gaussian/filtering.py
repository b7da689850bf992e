"""The extended and unscented filters: one pass, under either rule of linearisation."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import (
    Engine,
    Request,
    Result,
    gaussian_quantiles,
    simulate_ahead,
)
from sksignal._algorithms.gaussian.belief import Belief, Line, predict, update
from sksignal._algorithms.gaussian.linearise import DERIVATIVES, Lineariser, Rule
from sksignal._algorithms.gaussian.observe import UNIDENTIFIED, Observer
from sksignal._algorithms.gaussian.suitability import first_belief
from sksignal._algorithms.lost import Suspicion, Watch
from sksignal._core.components import component_map
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._utils.angles import wrapped
from sksignal._utils.errors import RowError
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array

_REMEDY_IF_LOST = (
    "Use ParticleFilter, or EnsembleKalmanFilter on many states. If they warn too, raise "
    "the model's noise."
)
#: The check's draws change no estimate, so they need no seed of the user's.
_WATCH_SEED = 0
#: With a larger deviation, an angle's sigma points reach a third of the way round.
_WIDEST_ANGLE = 1.2
_WIDE_ANGLE = (
    "the angle in state {} is so uncertain that no Gaussian stands for it, and the filter "
    "may settle on a wrong direction. Give it a narrower first law, or use ParticleFilter."
)


class Carry(NamedTuple):
    """The last filtered law, and the evidence so far that the filter is lost."""

    belief: Belief
    suspicion: Suspicion


class GaussianFilter(Engine):
    """Carries one Gaussian law, through laws that are made linear at each row.

    Parameters
    ----------
    sigma_points : (alpha, beta, kappa) or None
        Those of the unscented rule. None is the extended rule, of derivatives.
    max_steps : int
        The most linearisations of one observation.
    """

    exact_innovations = True

    def __init__(
        self,
        process: Process,
        sigma_points: tuple[float, float, float | None] | None = (1.0, 2.0, None),
        max_steps: int = 50,
    ) -> None:
        self.process, self.sigma_points, self.max_steps = (
            process,
            sigma_points,
            max_steps,
        )
        self.rule = DERIVATIVES
        if sigma_points is not None:
            self.rule = Rule.unscented(process.n_states, *sigma_points)
        self.initial = first_belief(process)
        self.transition = Lineariser(process, "transition")
        self.observation = Lineariser(process, "observation")

    def run(self, carry: Carry | None, rows: Rows, request: Request) -> Result:
        forward = Pass(self, carry, rows)

        def reported() -> Iterable[Belief]:
            """Yield each row's law, given the rows up to ``horizon`` before it."""
            ahead = forward.belief
            for i in range(min(request.horizon, len(rows))):
                ahead = forward.predicted(ahead, i)
                yield ahead
            for i in range(len(rows)):
                ahead = forward.take(i, forward.belief)
                if i + request.horizon < len(rows):
                    for later in range(i + 1, i + request.horizon + 1):
                        ahead = forward.predicted(ahead, later)
                    yield ahead

        with np.errstate(all="ignore"):
            return forward.complete(self.summarise(reported(), rows, request))

    def log_densities(self, rows: Rows) -> Array:
        """Return the log predictive density of each row of a whole series."""
        forward = Pass(self, None, rows, watched=False)
        with np.errstate(all="ignore"):
            for i in range(len(rows)):
                forward.take(i, forward.belief)
        return forward.log_density

    def draw_ahead(
        self, carry: Carry | None, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        if carry is None:
            x = self.process.initial()[0].sample(rng, n_draws)
        else:
            x = carry.belief.draw(rng, n_draws)
        try:
            return simulate_ahead(self.process, x, rows, rng)
        except ValueError as error:
            raise ValueError(
                "Joint draws start from the filter's Gaussian state, and one of them lies "
                f"outside a law's domain. Use ParticleFilter. The law said: {error}"
            ) from error

    def summarise(
        self, states: Iterable[Belief], rows: Rows, request: Request
    ) -> Result:
        """Return what is requested of the law of each row's state."""
        n, dim = len(rows), self.process.n_states
        if request.of == "observations":
            dim = self.process.n_observations
            states = (self._observations(x, rows, i) for i, x in enumerate(states))
        elif request.of == "components":
            matrices, offsets, _ = component_map(self.process, rows)
            dim = matrices.shape[1]
            states = (
                _mapped(x, matrices[i % len(matrices)], offsets[i % len(offsets)])
                for i, x in enumerate(states)
            )
        result = Result(np.empty((n, dim)))
        if request.spread or request.levels:
            result.std = np.empty((n, dim))
        if request.covariance:
            check_memory(8.0 * n * dim * dim, "The covariances", "Pass fewer rows.")
            result.covariance = np.empty((n, dim, dim))
        for i, belief in enumerate(states):
            result.mean[i] = belief.mean
            if result.std is not None:
                result.std[i] = belief.std()
            if result.covariance is not None:
                result.covariance[i] = belief.covariance()
        if not (is_finite := np.isfinite(result.mean).all(axis=1)).all():
            raise RowError(
                rows.start + int(is_finite.argmin()),
                "the estimate is not finite. The dynamics may explode.",
            )
        result.mean = wrapped(result.mean, self.process.circular(request.of))
        if request.levels and result.std is not None:
            result.quantiles = gaussian_quantiles(
                result.mean, result.std, request.levels
            )
            if request.of == "observations":
                self._keep_in_support(result.quantiles)
        return result

    def _observations(self, state: Belief, rows: Rows, i: int) -> Belief:
        """Return the law of a fresh draw of the ``i``-th row."""
        if (line := self.observation.exact_line(state, rows, i)) is not None:
            return predict(state, line)
        law = predict(state, self.observation.line(state, rows.step(i), self.rule))
        if not state.is_diffuse:
            return law
        unknown = np.diag(self.observation.bends(state, rows.step(i)))
        return law._replace(flat=np.hstack([law.flat, unknown]))

    def _keep_in_support(self, quantiles: Array) -> None:
        for j, support in enumerate(self.process.supports):
            column = quantiles[:, j].clip(support.low, support.high)
            quantiles[:, j] = column.round() if support.integer else column


def _mapped(state: Belief, matrix: Array, offset: Array) -> Belief:
    no_noise = np.empty((len(matrix), 0))
    line = Line.through(state, np.array(matrix), matrix @ state.mean + offset, no_noise)
    return predict(state, line)


class Pass:
    """The steps of one pass, with its likelihood, its doubts and its last filtered law."""

    def __init__(
        self,
        engine: GaussianFilter,
        carry: Carry | None,
        rows: Rows,
        watched: bool = True,
    ) -> None:
        self._engine, self._rows = engine, rows
        self._m = engine.process.n_states
        self._observed = rows.observed.tolist()
        self._values = np.array(rows.values, dtype=float, order="C")
        self._observer = Observer(
            engine.observation, engine.rule, engine.max_steps, self._warn
        )
        self.belief, suspicion = carry or (engine.initial, Suspicion())
        self._watch = Watch(engine.process, _WATCH_SEED, suspicion, _REMEDY_IF_LOST)
        self._watched = watched
        self._doubt: RowError | None = None
        self.has_drawn_transition = False
        self.log_density = np.zeros(len(rows))
        self._innovations = np.full(rows.values.shape, np.nan)

    def _warn(self, t: int, reason: str) -> None:
        self._doubt = self._doubt or RowError(t, reason)

    def predicted(self, belief: Belief, i: int) -> Belief:
        """Move a belief into the ``i``-th row. The first law is already at the first."""
        rows, law = self._rows, self._engine.transition
        if rows.start + i == 0:
            return belief
        if (line := law.exact_line(belief.head(self._m), rows, i)) is not None:
            return predict(belief, line)
        self.has_drawn_transition = True
        return self._predicted_by_drawn_line(belief, i)

    def _predicted_by_drawn_line(self, belief: Belief, i: int) -> Belief:
        return predict(belief, self._transition_line(belief.head(self._m), i))

    def _transition_line(self, state: Belief, i: int) -> Line:
        """Draw the line into the ``i``-th row, over the law of the state before it."""
        law, step = self._engine.transition, self._rows.step(i)
        line = law.line(state, step, self._engine.rule)
        if state.is_diffuse and law.bends(state, step).any():
            self._warn(self._rows.start + i, UNIDENTIFIED.format(law.name))
        return line

    def take(self, i: int, previous: Belief) -> Belief:
        """Predict and observe the ``i``-th row; ``previous`` begins with ``self.belief``."""
        belief = self.predicted(previous, i)
        if self._observed[i]:
            belief = self._observe(i, belief)
        self.belief = belief.head(self._m)
        return belief

    def _observe(self, i: int, belief: Belief) -> Belief:
        rows, y, t = self._rows, self._values[i], self._rows.start + i
        line = self._engine.observation.exact_line(belief.head(self._m), rows, i)
        if line is None:
            updated = self._observer.update(belief, y, rows.step(i))
        else:
            updated = update(belief, line, y)
        if not updated.log_density > -np.inf:
            raise RowError(
                t,
                "the observation is impossible under the model: it has no noise there and "
                "differs from its prediction, or the dynamics explode. Give it some noise.",
            )
        self.log_density[i] = updated.log_density
        self._innovations[i] = updated.innovations
        for j in self._engine.process.circular("states") if self._watched else ():
            if _WIDEST_ANGLE < updated.belief.std()[j] < np.inf:
                self._warn(t, _WIDE_ANGLE.format(j))
        can_look = self._watched and t > 0 and not self.belief.is_diffuse
        if can_look and self._watch.is_due(t, updated.log_density):
            self._watch.look(rows, i, self.belief.draw)
        return updated.belief

    @property
    def warning(self) -> RowError | None:
        """The warning of a lost filter or, failing that, the first doubt of an update."""
        return self._watch.warning or self._doubt

    def complete(self, result: Result) -> Result:
        """Return ``result`` with all that was noted."""
        result.log_density = self.log_density
        result.diagnostics = {"innovation": self._innovations}
        result.carry = Carry(self.belief, self._watch.suspicion)
        result.warning = self.warning
        return result
