"""A model's laws, with a point of the parameters for each particle or path.

Most laws are NumPy expressions, which take an array with a value for each row in the
place of a number. One call then serves all the points. Whether a law does so, and in
which shape, is found by comparing it with calls at one point at a time. A law that
does not is called once for each group of rows that share a point.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import ks_2samp

from sksignal._core.diffuse import noise_scale
from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._estimation.objective import MODEL_FAILURES
from sksignal._estimation.problem import Problem
from sksignal._parameters.protocol import with_values
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._foreign import as_law
from sksignal.distributions._protocol import dimension, per_row

#: The parameters that are passed as arrays. True means that a scalar parameter becomes
#: a column (n, 1), to go with ``x``, and False that it stays flat (n,), to go with
#: ``x[:, 0]``.
Layout = dict[str, bool]

_METHODS = ("initial", "transition", "observation")
#: A layout is checked on this many more rows than any law has columns, so that no shape
#: is ambiguous.
_SPARE_ROWS = 5
#: The check uses two points at this distance from the start: far enough to tell their
#: draws apart, and near enough that the model accepts them.
_CHECKED_MOVE = 0.3
#: Two results agree to this relative error, which allows for rounding.
_AGREEMENT = 1e-8
#: A sampler that uses a varying count of random numbers cannot be compared draw by
#: draw. This many of its draws at each point go into a Kolmogorov-Smirnov test, at a
#: level that a right layout practically never fails.
_COMPARED_DRAWS = 400
_LEAST_P_VALUE = 1e-6


class _Call(NamedTuple):
    """A call of one of the model's methods; ``past`` is (n_lags, n, n_observations)."""

    method: str
    x: Array
    step: Step
    past: Array | None = None

    def part(self, rows: Array) -> "_Call":
        past = None if self.past is None else self.past[:, rows]
        return _Call(self.method, self.x[rows], self.step, past)

    def law(self, process: Process) -> Law:
        if self.method == "initial":
            # Looking for diffuse states draws a single row, which arrays do not allow.
            given = as_law(process.model.initial(), f"{process.name}.initial()")
            law = process.initial()[0] if process.diffuse.any() else given
            fits = dimension(law) == process.n_states
            return law if fits else per_row(law, len(self.x))
        step = self.step if self.past is None else self.step.after(self.past)
        return getattr(process, self.method)(self.x, step)  # type: ignore[no-any-return]


class Batches:
    """Samples and evaluates a problem's laws at ``points`` of shape (n, k).

    Row ``i`` of the states ``x`` goes with row ``i`` of the points. Where the model
    refuses a point or a state, the draw is NaN and the log density minus infinity. A
    row that is NaN stays so. ``past`` gives each row its own earlier observations, in
    the shape (n_lags, n, n_observations), oldest first.

    Attributes
    ----------
    broadcasts : bool
        Whether each law takes all the points in one call. If not, the cost is a call for
        each distinct point, and the caller should let many rows share one.
    """

    def __init__(self, problem: Problem) -> None:
        self.process = problem.process
        self.parameters = problem.parameters
        self._layouts: dict[str, Layout | None] = dict.fromkeys(_METHODS)
        if self.process.has_laws and len(self.parameters):
            # Outside its intended shapes, a user's law may fail in any way.
            with suppress(Exception), np.errstate(all="ignore"):
                for method, calls in self._example_calls(problem.series[0]).items():
                    self._layouts[method] = self._find_layout(calls)
        self.broadcasts = not self.process.simulates_itself and all(
            layout is not None for layout in self._layouts.values()
        )

    @property
    def broadcasts_at_rows(self) -> bool:
        """Whether the two laws that are called at every row take all points at once."""
        return None not in (self._layouts["transition"], self._layouts["observation"])

    def sample_initial(self, points: Array, rng: np.random.Generator) -> Array:
        """Draw first states (n, n_states), with the diffuse ones at zero."""
        call = _Call("initial", np.empty((len(points), 0)), Step(0))
        return self._sample(call, points, rng, self.process.n_states)

    def sample_transition(
        self,
        points: Array,
        x: Array,
        step: Step,
        rng: np.random.Generator,
        past: Array | None = None,
    ) -> Array:
        """Draw the states (n, n_states) at ``step``, given the previous ones."""
        call = _Call("transition", x, step, past)
        return self._sample(call, points, rng, self.process.n_states)

    def sample_observation(
        self,
        points: Array,
        x: Array,
        step: Step,
        rng: np.random.Generator,
        past: Array | None = None,
    ) -> Array:
        """Draw the observations (n, n_observations) at ``step``, given its states."""
        call = _Call("observation", x, step, past)
        return self._sample(call, points, rng, self.process.n_observations)

    def observation_logpdf(
        self, points: Array, x: Array, step: Step, y: Array, past: Array | None = None
    ) -> Array:
        """Return the log density (n,) of the row ``y``, without its missing cells."""
        call = _Call("observation", x, step, past)
        values = self._evaluate(call, points, lambda law, _: law.logpdf(y)[:, None], 1)
        return np.where(np.isnan(values[:, 0]), -np.inf, values[:, 0])

    def simulate(
        self, points: Array, rows: Rows, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw a path at each point, with the time steps and the inputs of ``rows``.

        Returns the states and the observations, each (n, n_steps, dim), without gaps. A
        path is NaN from the row at which it fails. Diffuse states start where the first
        values of ``rows`` put them.
        """
        process = self.process
        n = len(points)
        states = np.full((len(rows), n, process.n_states), np.nan)
        observations = np.full((len(rows), n, process.n_observations), np.nan)
        if process.simulates_itself:
            inputs = {} if rows.exog is None else {"exog": rows.exog}
            for group in _groups(points):
                seed = int(rng.integers(2**31 - 1))
                with suppress(*MODEL_FAILURES), np.errstate(all="ignore"):
                    model = self.parameters.build(points[group[0]])
                    paths = model.simulate(len(rows), len(group), seed, **inputs)
                    states[:, group] = paths.states.swapaxes(0, 1)
                    observations[:, group] = paths.observations.swapaxes(0, 1)
            return states.swapaxes(0, 1), observations.swapaxes(0, 1)

        x = self.sample_initial(points, rng)
        if process.diffuse.any():
            x = x + noise_scale(process, rows)[0]
        for i in range(len(rows)):
            step, past = rows.step(i), None
            if process.n_lags and i:
                past = observations[max(i - process.n_lags, 0) : i]
            if i:
                x = self.sample_transition(points, x, step, rng, past)
            states[i] = x
            observations[i] = self.sample_observation(points, x, step, rng, past)
        return states.swapaxes(0, 1), observations.swapaxes(0, 1)

    def _sample(
        self, call: _Call, points: Array, rng: np.random.Generator, dim: int
    ) -> Array:
        draws = self._evaluate(call, points, lambda law, n: law.sample(rng, n), dim)
        draws[np.isinf(draws)] = np.nan
        return draws

    def _evaluate(
        self, call: _Call, points: Array, use: Callable[[Law, int], Array], width: int
    ) -> Array:
        """Return ``use(law, n_rows)`` for all rows, (n, width), NaN where that fails."""
        result = np.full((len(points), width), np.nan)
        layout = self._layouts[call.method]

        def fill(rows: Array) -> None:
            own = points[rows]
            if layout is None or (own == own[0]).all():
                with suppress(*MODEL_FAILURES):
                    law = call.part(rows).law(self._at_one(own[0]))
                    result[rows] = use(law, len(rows))
                return
            try:
                law = call.part(rows).law(self._at_many(own, layout))
                result[rows] = use(law, len(rows))
            except (*MODEL_FAILURES, TypeError, IndexError):
                # Bisection isolates the rows that fail, down to calls at a single point.
                for half in np.array_split(rows, 2):
                    fill(half)

        is_finite = np.isfinite(call.x).all(axis=1)
        if call.past is not None:
            is_finite &= np.isfinite(call.past).all(axis=(0, 2))
        usable = np.flatnonzero(is_finite)
        if len(usable):
            groups = _groups(points[usable]) if layout is None else [slice(None)]
            with np.errstate(all="ignore"):
                for group in groups:
                    fill(usable[group])
        return result

    def _at_one(self, point: Array) -> Process:
        return self.process.at(self.parameters.build(point))

    def _at_many(self, points: Array, layout: Layout) -> Process:
        values = self.parameters.values_at(points)
        arrays = {
            name: values[name][:, None] if as_column else values[name]
            for name, as_column in layout.items()
        }
        model: Any = self.process.model
        return self.process.at(with_values(model, **arrays))

    def _example_calls(self, rows: Rows) -> dict[str, list[_Call]]:
        """Return calls of each method, at the start, middle and end of the series."""
        process = self.process
        rng = np.random.default_rng(0)
        sizes = [len(self.parameters), process.n_states, process.n_observations]
        n = max(sizes) + _SPARE_ROWS
        x = process.initial()[0].sample(rng, n)
        x = x + process.diffuse * rng.random(x.shape)
        past = None
        if process.n_lags:
            law = process.observation(x, process.example_step())
            past = np.array([law.sample(rng, n) for _ in range(process.n_lags)])
        calls: dict[str, list[_Call]] = {method: [] for method in _METHODS}
        calls["initial"].append(_Call("initial", x, Step(0)))
        for i in sorted({min(1, len(rows) - 1), len(rows) // 2, len(rows) - 1}):
            move = _Call("transition", x, rows.step(i), past)
            x = move.law(process).sample(rng, n)
            calls["transition"].append(move)
            calls["observation"].append(_Call("observation", x, rows.step(i), past))
        return calls

    def _find_layout(self, calls: list[_Call]) -> Layout | None:
        """Find a shape for each parameter alone, then check them all together."""
        layout: Layout = {}
        start = np.zeros((1, len(self.parameters)))
        for name, values in self.parameters.values_at(start).items():
            shapes = (True, False) if values.ndim == 1 else (False,)
            fitting = (c for c in shapes if self._agrees(calls, {name: c}))
            if (as_column := next(fitting, None)) is None:
                return None
            layout[name] = as_column
        return layout if len(layout) == 1 or self._agrees(calls, layout) else None

    def _agrees(self, calls: list[_Call], layout: Layout) -> bool:
        """Tell whether arrays in ``layout`` give the laws that numbers give."""
        varied = [label.split("[")[0] in layout for label in self.parameters.labels]
        two_points = _CHECKED_MOVE * np.outer([-1, 1], varied)
        with suppress(Exception):
            return all(self._agrees_at(call, layout, two_points) for call in calls)
        return False

    def _agrees_at(self, call: _Call, layout: Layout, two_points: Array) -> bool:
        n = len(call.x)

        def draws(process: Process, call: _Call = call) -> Array:
            return call.law(process).sample(np.random.default_rng(0), len(call.x))

        # An array that repeats one value must give exactly the draws of that value.
        apart = [self._at_one(point) for point in two_points]
        expected = [draws(process) for process in apart]
        for point, own in zip(two_points, expected, strict=True):
            if not _same(draws(self._at_many(np.tile(point, (n, 1)), layout)), own):
                return False

        # When the two values alternate, each row must follow its own.
        turns = np.arange(n) % 2
        together = self._at_many(two_points[turns], layout)
        values = np.where(turns[:, None], expected[1], expected[0])
        if call.method == "observation" and self.process.has_density("observation"):
            first, second = (call.law(process).logpdf(values) for process in apart)
            found = call.law(together).logpdf(values)
            if not _same(found, np.where(turns, second, first)):
                return False
        if _same(draws(together), values):
            return True

        # The draws differ, perhaps only in their random numbers: compare their laws.
        turns = np.arange(2 * _COMPARED_DRAWS) % 2
        repeated = call.part(np.zeros(len(turns), dtype=int))
        mixed = draws(self._at_many(two_points[turns], layout), repeated)
        tests = (
            ks_2samp(mixed[turn::2], draws(process, repeated), method="asymp")
            for turn, process in enumerate(apart)
        )
        return all(np.min(test.pvalue) > _LEAST_P_VALUE for test in tests)


def _same(found: Array, expected: Array) -> bool:
    if found.shape != expected.shape:
        return False
    size = np.abs(expected[np.isfinite(expected)]).mean()
    return np.allclose(found, expected, _AGREEMENT, _AGREEMENT * size, equal_nan=True)


def _groups(points: Array) -> list[Array]:
    """Return the rows of each distinct point."""
    labels = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
