"""What a pass records of each row, and the warnings that follow from that."""

from array import array
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from sksignal._algorithms.base import Result
from sksignal._algorithms.divergence import Cusum, DivergenceCheck
from sksignal._algorithms.particle.particles import Particles, pooled_size
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array

#: The weights have collapsed under this effective sample size, since one or two
#: particles can show no spread.
_COLLAPSED_SIZE = 3.0
#: The size must also be under this share of the particles, or a very small filter would
#: always get the warning.
_COLLAPSED_SHARE = 0.1
#: At the first observed row the cause is a wide first law, which the user can mend, so
#: the limits are stricter. The variance of 25 draws errs by about 30%.
_FEW_AT_START = 25.0
_SHARE_AT_START = 0.01
#: The distinct values of a state without noise are counted only once in this many rows,
#: since counting takes a sort.
_STATIC_CHECK = 32


class Recorded(Protocol):
    """What a record needs to know of its filter."""

    process: Process
    n_particles: int
    seed: int
    diagnostics: ClassVar[dict[str, float]]
    remedy: ClassVar[str]
    remedy_if_lost: ClassVar[str]


@dataclass(slots=True)
class Update:
    """The outcome of one row.

    Attributes
    ----------
    particles : Particles
        The filtered law of the state.
    log_density : float
        The estimate of ``log p(y[t] | y[:t])``.
    diagnostics : tuple of float
        The effective sample size before resampling, then the filter's own diagnostics.
    warning : RowError or None
        Why this row's estimate is unreliable, if the update knows it to be.
    """

    particles: Particles
    log_density: float
    diagnostics: tuple[float, ...]
    warning: RowError | None = None


class PassRecord:
    """Collects the likelihood and the diagnostics of a pass, and its last particles."""

    def __init__(self, engine: Recorded, carry: Particles | None, rows: Rows) -> None:
        self.engine = engine
        self.rows = rows
        self.start = rows.start
        self.observed = rows.observed.tolist()
        cusum = Cusum() if carry is None else carry.cusum
        self._divergence = DivergenceCheck(
            engine.process, engine.seed, cusum, engine.remedy_if_lost
        )
        self.names = ("effective_sample_size", *engine.diagnostics)
        self._log_densities = array("d")
        self._diagnostics = array("d")
        self.last = carry
        self.first_warning: RowError | None = None
        self._at_start: RowError | None = None

    @property
    def diagnostics(self) -> Array:
        """A row for each update so far, and a column for each of the ``names``."""
        return np.array(self._diagnostics).reshape(-1, len(self.names))

    def add(self, i: int, update: Update) -> None:
        """Record the update of the next row, which is the ``i``-th."""
        t = self.start + i
        previous = self.last
        self.last = update.particles
        self._log_densities.append(update.log_density)
        self._diagnostics.extend(update.diagnostics)
        if update.warning is not None:
            self.first_warning = self.first_warning or update.warning
            if previous is None or previous.diffuse:
                self._at_start = update.warning
        if (t + 1) % _STATIC_CHECK == 0 and self.first_warning is None:
            self.first_warning = self._impoverishment(t, update.particles)
        if previous is None or previous.diffuse or previous.past is not None:
            return
        if self.observed[i] and self._divergence.is_due(t, update.log_density):
            self._divergence.test(self.rows, i, previous.draw)

    def warning(self) -> RowError | None:
        """Return the most useful warning. A cause at the start comes before its effects."""
        if self._at_start is not None:
            return self._at_start
        return (
            self._divergence.warning
            or self._wide_start()
            or self._collapse()
            or self.first_warning
        )

    def _impoverishment(self, t: int, particles: Particles) -> RowError | None:
        """Return a warning if resampling has left few values of a state without noise."""
        for j in self.engine.process.noiseless_states:
            values, groups = np.unique(particles.x[:, j], return_inverse=True)
            size = pooled_size(groups, particles.weights)
            # A state that takes whole numbers may rightly have few values.
            if size < _COLLAPSED_SIZE and (values % 1).any() and not particles.diffuse:
                return RowError(
                    t,
                    f"state {j} has no noise, and resampling has left it about {size:.0f} "
                    "distinct values, so its spread is too small. Give it a little noise, "
                    "use PresmoothedParticleFilter or UnscentedKalmanFilter, or make it a "
                    "Free parameter.",
                )
        return None

    def _wide_start(self) -> RowError | None:
        """Return the warning that the first observed row left few particles, if it did."""
        if self.start or True not in self.observed:
            return None
        i = self.observed.index(True)
        n = self.engine.n_particles
        size = self.diagnostics[i, 0]
        if not size < min(_FEW_AT_START, _SHARE_AT_START * n):
            return None
        return RowError(
            i,
            f"the weights collapsed to an effective sample size of {size:.1f} out of "
            f"{n}, so the estimates from there on are unreliable. If the initial law is "
            f"far wider than this row allows, narrow it or use Diffuse. {self.engine.remedy}",
        )

    def _collapse(self) -> RowError | None:
        """Return the warning for the first row whose weights collapsed, if any."""
        n = self.engine.n_particles
        sizes = self.diagnostics[:, 0]
        collapsed = sizes < min(_COLLAPSED_SIZE, _COLLAPSED_SHARE * n)
        if not collapsed.any():
            return None
        i = int(collapsed.argmax())
        return RowError(
            self.start + i,
            f"the weights collapsed to an effective sample size of {sizes[i]:.1f} "
            f"out of {n}, so the estimates from there on are unreliable. "
            f"{self.engine.remedy}",
        )

    def complete(self, result: Result) -> Result:
        """Add the likelihood, diagnostics, carry and warning to ``result``, and return it."""
        result.log_density = np.array(self._log_densities)
        result.diagnostics = dict(zip(self.names, self.diagnostics.T, strict=True))
        result.carry = self.last and replace(self.last, cusum=self._divergence.cusum)
        result.warning = self.warning()
        return result
