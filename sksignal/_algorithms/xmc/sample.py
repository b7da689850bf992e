"""The simulated paths that XMC learns from, standardised and laid out by time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from sksignal._core.diffuse import StandIn
from sksignal._core.paths import Paths
from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._core.simulation import draw_paths
from sksignal._utils.memory import check_memory
from sksignal._utils.random import derive_seed, make_rng
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers
from sksignal.learners._scaling import robust_scale

VALIDATION_SHARE = 0.1
_BATCH_CELLS = 2_000_000
_KEPT_BYTES = 3e8
Target = Callable[[Paths], Any] | list[int] | None


class Draws(NamedTuple):
    """Arrays of shape (n_steps, n_paths, dim); the last paths are for validation."""

    states: Array
    observations: Array
    targets: Array

    @property
    def n_steps(self) -> int:
        """The length of the paths."""
        return len(self.targets)

    def paths(self, validation: bool) -> range:
        """Return the numbers of the training or of the validation paths."""
        n = self.targets.shape[1]
        cut = n - int(np.ceil(VALIDATION_SHARE * n))
        return range(cut, n) if validation else range(cut)

    def at(self, what: str, t: int, paths: slice) -> Array:
        """Return one time's values; ``"pairs"`` are the state and the next one."""
        if what == "pairs":
            return np.hstack([self.states[t, paths], self.states[t + 1, paths]])
        return self.of(what)[t, paths]

    def of(self, what: str) -> Array:
        """Return what is regressed when ``what`` is requested."""
        return self.targets if what == "states" else self.observations


class Scale(NamedTuple):
    """The affine map that frees values of their units."""

    centre: Array
    unit: Array

    @classmethod
    def of(cls, draws: Array) -> "Scale":
        """Take it from (n_steps, n_paths, dim) draws."""
        flat = draws.reshape(-1, draws.shape[2])
        centre, unit = robust_scale(flat[:: len(flat) // 20_000 + 1])
        # Values around zero keep their sign and size, which carry volatility.
        return cls(np.where(np.abs(centre) > 0.25 * unit, centre, 0.0), unit)

    def apply(self, values: Array) -> Array:
        """Standardise, clipping what float32 arithmetic could not hold."""
        return ((values - self.centre) / self.unit).clip(-1e12, 1e12)


@dataclass(frozen=True)
class Simulation:
    """Draws a batch of paths from its number alone, wherever it runs."""

    process: Process
    wide: StandIn
    dt: float
    seed: int

    def __call__(self, n_steps: int, batch: int, n: int) -> tuple[Array, Array]:
        """Return states and observations of shape (n_steps, n, dim)."""
        width = self.process.n_states + self.process.n_observations
        check_memory(16.0 * n_steps * n * width, "A batch of paths", "Lower n_steps.")
        if self.process.simulates_itself:
            seed = derive_seed(self.seed, "paths", batch)
            paths = self.process.model.simulate(n_steps, n, seed)
            return paths.states.swapaxes(0, 1), paths.observations.swapaxes(0, 1)
        rows = Rows(np.empty((n_steps, 0)), 0, np.full(n_steps, self.dt))
        rng = make_rng(self.seed, "paths", batch)
        drawn = draw_paths(self.process, rows, self.wide, rng, n)
        if self.process.time_invariant and not drawn.time_invariant:
            raise ValueError(
                f"{self.process.name} reads step.t at some states only, so it changes "
                "with time. Set time_invariant = False on the model."
            )
        return drawn.states, drawn.observations


def apply_target(target: Target, states: Array, observations: Array) -> Array:
    """Return the targets of paths laid out by time, without trailing unknown rows."""
    if target is None:
        return states
    if not callable(target):
        return states[..., target]
    paths = Paths(states.swapaxes(0, 1), observations.swapaxes(0, 1))
    values = np.asarray(target(paths), dtype=float)
    if (
        values.ndim not in (2, 3)
        or len(values) != len(paths)
        or values.shape[1] > len(states)
    ):
        raise ValueError(
            "target must return an array of shape (n_paths, n_steps, n_targets), here "
            f"({len(paths)}, {len(states)}, ...); got {values.shape}."
        )
    values = np.atleast_3d(values).swapaxes(0, 1)
    while len(values) and np.isnan(values[-1]).any():
        values = values[:-1]
    if not len(values) or not np.isfinite(values).all():
        raise ValueError(
            "target must be finite at every row but the last few, where a function of "
            "the future may be NaN or absent. If it looks far ahead, raise n_steps."
        )
    return values


def _is_local(target: Target, states: Array, observations: Array) -> bool:
    """Tell whether a row's target is the same wherever its path begins and ends."""
    if not callable(target):
        return True
    whole = apply_target(target, states, observations)
    if len(whole) < 4:
        return True
    cut = len(whole) // 4
    part = apply_target(target, states[cut:-1], observations[cut:-1])
    expected = whole[cut + len(part) - 1]
    gap = np.abs(part[-1] - expected).mean(axis=0)
    return bool((gap <= 0.01 * expected.std(axis=0)).all())


def _wanders(states: Array) -> bool:
    """Tell whether some state keeps moving further away, with nothing pulling it back."""
    first, moves = states[0] - states[0].mean(axis=0), states[-1] - states[0]
    halfway, spread = (
        robust_scale(m)[1] for m in (states[len(states) // 2] - states[0], moves)
    )
    size = first.std(axis=0) + 1e-300
    # From a stationary start, the moves' correlation with it is -spread / (2 * size).
    pull = -(first * moves).mean(axis=0) / size / (moves.std(axis=0) + 1e-300)
    returns = pull > np.maximum(0.15, 0.3 * spread / size)
    return bool(((spread > 1.25 * halfway) & ~returns).any())


def _expected_observations(process: Process, paths: Paths) -> Array:
    """Return the observations' means given the states; fresh draws if those are unknown."""
    rng, values = np.random.default_rng(0), np.empty(paths.shape)
    for t in range(paths.shape[1]):
        law = process.observation(paths.states[:, t], Step(t))
        try:
            values[:, t] = law.mean
        except ValueError:
            values[:, t] = law.sample(rng, len(paths))
    return values


@dataclass
class Sample:
    """Paths that are drawn again, from the seed, whenever they are needed.

    Attributes
    ----------
    simulation : Simulation or None
        None where the paths were given. Those cannot be drawn again, and are kept.
    n_steps, n_paths : int
        The size of the main sample.
    invariant : bool
        Whether regressions may be pooled over time and reused.
    wanders : bool
        Whether the states spread out without bound.
    lookahead : int
        The rows beyond its own that a target needs.
    process : Process or None
        The model, where it is known.
    dt : float or None
        The step between rows, in the model's ``time_unit``, where it is known.
    screened : dict
        The columns chosen for each target, once they have been.
    """

    simulation: Simulation | None
    target: Target
    n_steps: int
    n_paths: int
    invariant: bool
    wanders: bool
    lookahead: int
    scales: dict[str, Scale]
    dtype: Any
    workers: Workers
    process: Process | None = None
    dt: float | None = None
    screened: dict[str, list[Array]] = field(default_factory=dict)
    _drawn: dict[int, Draws] = field(default_factory=dict)

    @classmethod
    def from_pilot(
        cls,
        states: Array,
        observations: Array,
        simulation: Simulation | None,
        target: Target,
        invariant: bool,
        workers: Workers,
    ) -> "Sample":
        """Take the scales and the character of the process from some paths."""
        targets = apply_target(target, states, observations)
        scales = {
            "markov": Scale.of(states),
            "states": Scale.of(targets),
            "observations": Scale.of(observations),
        }
        n_steps, n_paths = targets.shape[:2]
        change = robust_scale(states[-1] - states[max(len(states) - 2, 0)])[1]
        # Beside a level that is vast, float32 would round its changes away.
        fine = (change < 1e-3 * scales["markov"].unit).any()
        invariant = invariant and _is_local(target, states, observations)
        return cls(
            simulation, target, n_steps, n_paths, invariant,
            _wanders(states), len(states) - n_steps, scales,
            np.float64 if fine else np.float32, workers,
        )  # fmt: skip

    @classmethod
    def given(
        cls, paths: Paths, target: Target, pooled: bool, workers: Workers
    ) -> "Sample":
        """Wrap paths from outside."""
        if np.isnan(paths.observations).any() or len(paths) < 20:
            raise ValueError(
                "XMC learns from at least 20 paths with no missing cell; thousands are "
                f"better. Got {len(paths)}, with {np.isnan(paths.observations).sum()} NaN."
            )
        raw = paths.states.swapaxes(0, 1), paths.observations.swapaxes(0, 1)
        sample = cls.from_pilot(
            *raw, None, target, paths.time_invariant and pooled, workers
        )
        sample._drawn[sample.n_steps] = sample._standardise(*raw)
        return sample

    def resized(self, n_steps: int, n_paths: int) -> "Sample":
        """Return the sample with another size."""
        return replace(self, n_steps=n_steps, n_paths=n_paths, _drawn={})

    def denoising(self) -> "Sample":
        """Return this sample with the expected observations as its targets."""
        if (process := self.process) is None or not process.has_laws:
            raise ValueError(
                "Denoised observations need a model with an observation law."
            )
        scales = self.scales | {"states": self.scales["observations"]}
        target = partial(_expected_observations, process)
        sample = replace(
            self, target=target, lookahead=0, scales=scales, screened={}, _drawn={}
        )
        for length, (x, y, _) in self._drawn.items() if self.simulation is None else ():
            raw = (
                scales[k].centre + scales[k].unit * a
                for k, a in (("markov", x), ("observations", y))
            )
            sample._drawn[length] = sample._standardise(*raw)
        return sample

    def dim(self, what: str) -> int:
        """Return the number of columns that are regressed."""
        return (
            2 * self.dim("markov") if what == "pairs" else len(self.scales[what].unit)
        )

    @cached_property
    def lattices(self) -> Array:
        """The standardised spacing of each column of counts, and 0 for the others."""
        centre, unit = self.scales["observations"]
        y = centre + unit * self.draws().observations[-1, :2000]
        whole = (np.abs(y - y.round()) < 1e-3).all(axis=0) & (np.ptp(y, axis=0) > 0.5)
        return whole / unit

    @property
    def n_observations(self) -> int:
        """The number of observed columns."""
        return len(self.scales["observations"].unit)

    @property
    def width(self) -> int:
        """The number of values stored for each row of each path."""
        extra = 0 if self.target is None else len(self.scales["states"].unit)
        return len(self.scales["markov"].unit) + self.n_observations + extra

    def draws(self, n_steps: int = 0) -> Draws:
        """Return paths of at least ``n_steps`` rows; long ones come in fewer paths."""
        length = self.n_steps
        while length < n_steps:
            length += length if self.invariant else length // 4 + 1
        if (draws := self._drawn.get(length)) is None:
            if self.simulation is None:
                raise ValueError(
                    f"This needs paths of {n_steps} rows, and the fitted ones have "
                    f"n_steps={self.n_steps}. Fit longer paths, or the model itself."
                )
            n_paths = self.n_paths
            if self.invariant:
                n_paths = max(n_paths * self.n_steps // length, min(n_paths, 2000))
            draws = self._drawn[length] = self._simulate(length, n_paths)
        return draws

    def _simulate(self, n_steps: int, n_paths: int) -> Draws:
        size = 1.5 * n_steps * n_paths * self.width * np.dtype(self.dtype).itemsize
        check_memory(size, "The simulated paths", "Lower n_paths or n_steps.")
        batch = int(np.clip(_BATCH_CELLS // (n_steps * self.width), 500, 10_000))
        starts = range(0, n_paths, batch)
        recipe = self.resized(n_steps, n_paths)
        tasks = ((recipe, i, min(batch, n_paths - at)) for i, at in enumerate(starts))
        wholes: list[Array] = []
        batches = self.workers.map(Sample._draw_batch, tasks, len(starts), "Simulating")
        for at, parts in zip(starts, batches, strict=True):
            parts = parts[:2] if self.target is None else parts
            wholes = wholes or [
                np.empty((n_steps, n_paths, p.shape[2]), self.dtype) for p in parts
            ]
            for whole, part in zip(wholes, parts, strict=True):
                whole[:, at : at + batch] = part
        return Draws(wholes[0], wholes[1], wholes[0 if self.target is None else 2])

    def _draw_batch(self, batch: int, n: int) -> Draws:
        assert self.simulation is not None
        return self._standardise(
            *self.simulation(self.n_steps + self.lookahead, batch, n)
        )

    def _standardise(self, states: Array, observations: Array) -> Draws:
        def scaled(name: str, values: Array) -> Array:
            values = self.scales[name].apply(values[: self.n_steps])
            return np.ascontiguousarray(values, dtype=self.dtype)

        x, y = scaled("markov", states), scaled("observations", observations)
        if self.target is None:
            return Draws(x, y, x)
        return Draws(
            x, y, scaled("states", apply_target(self.target, states, observations))
        )

    def release(self) -> None:
        """Free the paths if they are large and can be drawn again."""
        held = sum(
            d.states.nbytes + d.observations.nbytes for d in list(self._drawn.values())
        )
        if self.simulation is not None and held > _KEPT_BYTES:
            self._drawn = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_drawn": {}} if self.simulation else {})
