"""The extended and unscented filters: one pass, under either rule of linearisation."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import (
    Engine,
    Request,
    Result,
    gaussian_quantiles,
    simulate_ahead,
)
from sksignal._algorithms.divergence import Cusum, DivergenceCheck
from sksignal._algorithms.gaussian.belief import (
    Belief,
    Linearisation,
    Update,
    predict,
    update,
)
from sksignal._algorithms.gaussian.linearise import DERIVATIVES, Lineariser, Rule
from sksignal._algorithms.gaussian.observe import UNIDENTIFIED, Observer
from sksignal._algorithms.gaussian.shape import has_shape_to_check, update_error
from sksignal._algorithms.gaussian.suitability import first_belief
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
#: The draws of the check for divergence change no estimate, so a fixed seed serves.
_CHECK_SEED = 0
#: With a larger deviation, an angle's sigma points reach a third of the way round.
_WIDEST_ANGLE = 1.2
_WIDE_ANGLE = (
    "the angle in state {} is so uncertain that no Gaussian stands for it, and the filter "
    "may settle on a wrong direction. Give it a narrower first law, or use ParticleFilter."
)
#: An update may miss Bayes' rule by this many deviations. An 80% band then covers 74%.
_TOLERATED_ERROR = 0.5
_MISSHAPEN = (
    "the observation's law is too far from Gaussian for its mean and variance to stand for "
    "it, as under skewed noise or at an outlier. Its density puts a state {:.1f} standard "
    "deviations from the estimate. Use ParticleFilter or ParticleSmoother."
)


class Carry(NamedTuple):
    """The last filtered law, and the evidence so far that the filter is lost."""

    belief: Belief
    cusum: Cusum


class GaussianFilter(Engine):
    """Carries one Gaussian law, through laws that are made linear at each row.

    Parameters
    ----------
    sigma_points : (alpha, beta, kappa) or None
        The parameters of the unscented rule, or None for the extended filter's
        derivatives.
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
        self.process = process
        self.sigma_points = sigma_points
        self.max_steps = max_steps
        self.rule = DERIVATIVES
        if sigma_points is not None:
            self.rule = Rule.unscented(process.n_states, *sigma_points)
        self.initial = first_belief(process)
        self.transition = Lineariser(process, "transition")
        self.observation = Lineariser(process, "observation")

    @cached_property
    def checks_shape(self) -> bool:
        """Whether updates are compared with the observation's density."""
        return has_shape_to_check(self.process)

    def run(self, carry: Carry | None, rows: Rows, request: Request) -> Result:
        forward = Pass(self, carry, rows)

        def reported() -> Iterable[Belief]:
            """Yield each row's law, given the rows up to ``horizon`` before it."""
            ahead = forward.belief
            for i in range(min(request.horizon, len(rows))):
                ahead = forward.predicted(ahead, i)
                yield ahead
            for i in range(len(rows)):
                ahead = forward.filter_row(i, forward.belief)
                if i + request.horizon < len(rows):
                    for later in range(i + 1, i + request.horizon + 1):
                        ahead = forward.predicted(ahead, later)
                    yield ahead

        with np.errstate(all="ignore"):
            return forward.complete(self.summarise(reported(), rows, request))

    def log_densities(self, rows: Rows) -> Array:
        """Return the log predictive density of each row of a whole series."""
        forward = Pass(self, None, rows, monitored=False)
        with np.errstate(all="ignore"):
            for i in range(len(rows)):
                forward.filter_row(i, forward.belief)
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
        n = len(rows)
        dim = self.process.n_states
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
        if (linear := self.observation.exact(state, rows, i)) is not None:
            return predict(state, linear)
        law = predict(state, self.observation.linearise(state, rows.step(i), self.rule))
        if not state.is_diffuse:
            return law
        unknown = np.diag(self.observation.nonlinear_in_diffuse(state, rows.step(i)))
        return law._replace(diffuse_basis=np.hstack([law.diffuse_basis, unknown]))

    def _keep_in_support(self, quantiles: Array) -> None:
        """Clip the ``quantiles`` to each column's range, and round counts, in place."""
        for j, support in enumerate(self.process.supports):
            column = quantiles[:, j].clip(support.low, support.high)
            quantiles[:, j] = column.round() if support.integer else column


def _mapped(state: Belief, matrix: Array, offset: Array) -> Belief:
    """Return the law of ``matrix @ state + offset``."""
    no_noise = np.empty((len(matrix), 0))
    mean = matrix @ state.mean + offset
    linear = Linearisation.of_matrix(state, np.array(matrix), mean, no_noise)
    return predict(state, linear)


class Pass:
    """The steps of one pass, with its likelihood, its warnings and its last filtered law.

    ``monitored`` says whether to check for divergence, for very uncertain angles and for
    an observation that is far from Gaussian.
    """

    def __init__(
        self,
        engine: GaussianFilter,
        carry: Carry | None,
        rows: Rows,
        monitored: bool = True,
    ) -> None:
        self._engine = engine
        self._rows = rows
        self._m = engine.process.n_states
        self._observed = rows.observed.tolist()
        self._values = np.array(rows.values, dtype=float, order="C")
        self._observer = Observer(
            engine.observation, engine.rule, engine.max_steps, self._warn
        )
        self.belief, cusum = carry or (engine.initial, Cusum())
        self._divergence = DivergenceCheck(
            engine.process, _CHECK_SEED, cusum, _REMEDY_IF_LOST
        )
        self._monitored = monitored
        self._warning: RowError | None = None
        #: The warning of the first update that the observation's density contradicts. It
        #: is kept apart, since any other warning stops the smoother's iteration.
        self.shape_warning: RowError | None = None
        #: Whether the transition had to be linearised at some row.
        self.has_linearised = False
        self.log_density = np.zeros(len(rows))
        self._innovations = np.full(rows.values.shape, np.nan)

    def _warn(self, t: int, reason: str) -> None:
        self._warning = self._warning or RowError(t, reason)

    def predicted(self, belief: Belief, i: int) -> Belief:
        """Move a belief into the ``i``-th row. The first law is already at the first."""
        rows = self._rows
        law = self._engine.transition
        if rows.start + i == 0:
            return belief
        if (linear := law.exact(belief.head(self._m), rows, i)) is not None:
            return predict(belief, linear)
        self.has_linearised = True
        return self._predicted_approximately(belief, i)

    def _predicted_approximately(self, belief: Belief, i: int) -> Belief:
        return predict(belief, self._linearise_transition(belief.head(self._m), i))

    def _linearise_transition(self, state: Belief, i: int) -> Linearisation:
        """Linearise the transition into the ``i``-th row, over the ``state`` before it."""
        law = self._engine.transition
        step = self._rows.step(i)
        linear = law.linearise(state, step, self._engine.rule)
        if state.is_diffuse and law.nonlinear_in_diffuse(state, step).any():
            self._warn(self._rows.start + i, UNIDENTIFIED.format(law.name))
        return linear

    def filter_row(self, i: int, previous: Belief) -> Belief:
        """Predict and observe the ``i``-th row, and return its filtered law.

        ``previous`` is ``self.belief``, or its joint law with further variables.
        """
        belief = self.predicted(previous, i)
        if self._observed[i]:
            belief = self._observe(i, belief)
        self.belief = belief.head(self._m)
        return belief

    def _observe(self, i: int, belief: Belief) -> Belief:
        """Update the predicted ``belief`` by the ``i``-th row, and record the outcome."""
        rows = self._rows
        y = self._values[i]
        linear = self._engine.observation.exact(belief.head(self._m), rows, i)
        if linear is None:
            updated = self._observer.update(belief, y, rows.step(i))
        else:
            updated = update(belief, linear, y)
        if not updated.log_density > -np.inf:
            raise RowError(
                rows.start + i,
                "the observation is impossible under the model: it has no noise there and "
                "differs from its prediction, or the dynamics explode. Give it some noise.",
            )
        self.log_density[i] = updated.log_density
        self._innovations[i] = updated.innovations
        if self._monitored:
            self._monitor(i, updated)
            if self._engine.checks_shape and self.shape_warning is None:
                self._check_shape(i, belief, updated.belief)
        return updated.belief

    def _monitor(self, i: int, updated: Update) -> None:
        """Check the ``i``-th row for very uncertain angles, and for divergence."""
        t = self._rows.start + i
        for j in self._engine.process.circular("states"):
            if _WIDEST_ANGLE < updated.belief.std()[j] < np.inf:
                self._warn(t, _WIDE_ANGLE.format(j))
        can_test = t > 0 and not self.belief.is_diffuse
        if can_test and self._divergence.is_due(t, updated.log_density):
            self._divergence.test(self._rows, i, self.belief.draw)

    def _check_shape(self, i: int, predicted: Belief, filtered: Belief) -> None:
        """Compare the update by the ``i``-th row with Bayes' rule."""
        states = predicted.head(self._m), filtered.head(self._m)
        step = self._rows.step(i)
        error = update_error(self._engine.process, *states, self._values[i], step)
        if error > _TOLERATED_ERROR:
            t = self._rows.start + i
            self.shape_warning = RowError(t, _MISSHAPEN.format(error))

    @property
    def warning(self) -> RowError | None:
        """The warning of a lost filter or, failing that, the first one from an update."""
        return self._divergence.warning or self._warning

    def complete(self, result: Result) -> Result:
        """Add the likelihood, diagnostics, carry and warning to ``result``, and return it."""
        result.log_density = self.log_density
        result.diagnostics = {"innovation": self._innovations}
        result.carry = Carry(self.belief, self._divergence.cusum)
        result.warning = self.warning or self.shape_warning
        return result
