"""The paths that one fit learns from."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.inputs import Inputs
from sksignal._algorithms.xmc.simulation.scaling import Scale, Standardiser
from sksignal._algorithms.xmc.simulation.screening import screen
from sksignal._algorithms.xmc.simulation.sources import (
    GivenPaths,
    SimulatedPaths,
    Simulator,
)
from sksignal._algorithms.xmc.simulation.targets import (
    Target,
    apply_target,
    components,
    observation_draws,
    observation_means,
)
from sksignal._algorithms.xmc.simulation.traits import Traits, count_spacing
from sksignal._core.process import Process
from sksignal._utils.typing import Array

#: When a time-invariant model needs longer paths, fewer are drawn, so that they take no
#: more memory. But with fewer than this many, their regressions would be too noisy.
_MIN_LONG_PATHS = 2000
#: A time-varying model needs all its paths at every time. To save memory, they are
#: lengthened by only one part in this many at once.
_GROW_ONE_IN = 4
#: A scale need only be roughly right, so it is taken from this many paths.
_SCALE_PATHS = 500

NO_OBSERVATION_LAW = (
    "Denoised observations need a model with an observation law. Without one, "
    "XMCFilter(horizon=1) gives the one-step predictions."
)


@dataclass
class TrainingSet:
    """A source of paths, and the number and length of the paths taken from it.

    Attributes
    ----------
    n_steps, n_paths : int
        T and N in the papers.
    process : Process or None
        The model, where it is known.
    dt : float
        The step between rows, in the model's ``time_unit``.
    """

    source: SimulatedPaths | GivenPaths
    traits: Traits
    n_steps: int
    n_paths: int
    process: Process | None
    dt: float
    _screened: Cache[str, list[Array]] = field(default_factory=Cache)

    @property
    def standardiser(self) -> Standardiser:
        """The target and the scales."""
        return self.source.standardiser

    @property
    def simulator(self) -> Simulator | None:
        """The simulator of the paths, or None if the user gave them."""
        if isinstance(self.source, GivenPaths):
            return None
        return self.source.simulator

    @property
    def inputs(self) -> Inputs | None:
        """The typical inputs and uneven steps, where there are any."""
        return None if self.simulator is None else self.simulator.inputs

    @property
    def time_invariant(self) -> bool:
        """Whether regressions may be pooled over time and reused."""
        return self.traits.time_invariant

    @property
    def n_states(self) -> int:
        """The number of the model's own states."""
        return len(self.standardiser.states.unit)

    @property
    def n_observations(self) -> int:
        """The number of observed columns."""
        return len(self.standardiser.observations.unit)

    def n_responses(self, of: str) -> int:
        """Return the number of columns that are regressed."""
        if of == "pairs":
            return 2 * self.n_states
        return len(self.standardiser.scale_of(of).unit)

    @cached_property
    def count_spacing(self) -> Array:
        """The standardised spacing of each column of counts; 0 for the others."""
        return count_spacing(self.paths().observations, self.standardiser.observations)

    def as_observations(self, z: Array) -> Array:
        """Return standardised draws (..., p) in the data's units.

        Counts are rounded, and every column is kept within the support of its law.
        """
        y = self.standardiser.observations.undo(z)
        y = np.where(self.count_spacing > 0, y.round(), y)
        for j, support in enumerate(self.process.supports if self.process else ()):
            low, high = support.low, support.high
            if support.open:
                low, high = np.nextafter(low, high), np.nextafter(high, low)
            y[..., j] = y[..., j].clip(low, high)
        return y

    def screened_columns(self, of: str) -> list[Array]:
        """Return, for each response, the few observed columns to regress it on."""
        return self._screened.get(of, lambda: screen(self.paths(), of))

    def length_for(self, n_rows: int) -> int:
        """Return the length of the paths that are used for a series of ``n_rows`` rows."""
        if n_rows > self.n_steps and self.simulator is None:
            raise ValueError(
                f"This needs paths of {n_rows} rows, and the fitted ones have "
                f"n_steps={self.n_steps}. Fit longer paths, or the model itself."
            )
        length = self.n_steps
        while length < n_rows:
            length += length if self.time_invariant else length // _GROW_ONE_IN + 1
        return length

    def paths(self, n_rows: int = 0) -> PathArrays:
        """Return paths of at least ``n_rows`` rows; by default the main ones."""
        length = self.length_for(n_rows)
        n_paths = self.n_paths
        if self.time_invariant:
            fewest = min(n_paths, _MIN_LONG_PATHS)
            n_paths = max(n_paths * self.n_steps // length, fewest)
        return self.source.get(length, n_paths, self.traits.lookahead)

    def resized(self, n_steps: int, n_paths: int) -> "TrainingSet":
        """Return a training set of another size, with an empty cache of paths."""
        return replace(
            self,
            source=replace(self.source),
            n_steps=n_steps,
            n_paths=n_paths,
            _screened=Cache(),
        )

    def unpooled(self) -> "TrainingSet":
        """Return the same paths, marked so that each time gets its own regression."""
        return replace(self, traits=self.traits._replace(time_invariant=False))

    def denoising(self, with_noise: bool = False) -> "TrainingSet":
        """Return the same paths with E[y_t | x_t], or a new draw of y_t, as targets."""
        if self.process is None or not self.process.has_laws:
            raise ValueError(NO_OBSERVATION_LAW)
        target = observation_draws if with_noise else observation_means
        return self.retargeted(
            partial(target, self.process), self.standardiser.observations
        )

    def of_components(self) -> "TrainingSet":
        """Return the same paths with the model's components as their targets."""
        assert self.process is not None
        target = partial(components, self.process)
        paths = self.paths()
        states = self.standardiser.states.undo(paths.states[:, :_SCALE_PATHS])
        y = self.standardiser.observations.undo(paths.observations[:, :_SCALE_PATHS])
        return self.retargeted(target, Scale.of(apply_target(target, states, y)))

    def retargeted(self, target: Target, scale: Scale) -> "TrainingSet":
        """Return the same paths with another target, of a known scale."""
        standardiser = replace(self.standardiser, target=target, targets=scale)
        return replace(
            self,
            source=self.source.retargeted(standardiser),
            traits=self.traits._replace(lookahead=0),
            _screened=Cache(),
        )
