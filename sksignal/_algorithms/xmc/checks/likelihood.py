"""Validating the learned predictive density."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import Request
from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.checks.passes import pass_over
from sksignal._algorithms.xmc.checks.references import (
    ORDER,
    by_autoregression,
    by_particles,
)
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._core.rows import Rows
from sksignal._utils.errors import warn
from sksignal._utils.typing import Array

#: The density is validated on about this many rows, from at least this many paths.
_ROWS = 4000
_MIN_PATHS = 20
#: The density fails if its mean logarithm is below that of a reference density by this
#: much per row, plus this many standard errors.
_SHORTFALL = 0.1
_STANDARD_ERRORS = 3.0
#: A reference that is lower by this much per row has lost track of that path. The
#: difference is clipped there, so that one such path cannot hide what the others show.
_LOST = 1.0
#: The lowest log densities, this share of all, are about exponentially distributed.
#: That law gives the floor below which a row from the model falls with this chance.
_TAIL_SHARE = 0.02
_TAIL_CHANCE = 1e-6

_REMEDY = "Use the likelihood of ParticleFilter, if the model has a density"


class LikelihoodCheck(NamedTuple):
    """What the validation paths show of the log densities of standardised rows.

    Attributes
    ----------
    shortfall : float
        A lower bound on how much too low they are per row; 0 if they pass.
    floor : float
        A row with a lower log density is unlike any that was simulated.
    """

    shortfall: float
    floor: float

    def warn(self, log_density: Array, rows: Rows) -> None:
        """Warn if the density failed, or if it cannot be trusted at one of ``rows``."""
        if self.shortfall:
            warn(
                "XMC's likelihood failed its validation: on simulated paths it is too "
                f"low by at least {self.shortfall:.2g} per row. {_REMEDY}, or another "
                "learner."
            )
            return
        # In a gap and just after it, the density is wider than any that was validated.
        is_whole = np.asarray(~np.isnan(rows.values).any(axis=1))
        is_comparable = is_whole & np.append(True, is_whole[:-1])
        if (is_rare := is_comparable & (log_density < self.floor)).any():
            warn(
                f"The row at position {rows.start + is_rare.argmax()} is far less likely "
                "than any that XMC's likelihood was validated on, so its log density may "
                f"be off by several units. {_REMEDY}."
            )


def check_likelihood(engine: ChainEngine | WindowedEngine) -> LikelihoodCheck:
    """Judge the density on validation paths.

    No density has a higher mean logarithm than the true one (Gibbs's inequality). So
    one that a Gaussian autoregression or a small particle filter beats is too low by at
    least the difference.
    """
    paths = engine.data.paths()
    is_gaussian = isinstance(engine, WindowedEngine) and engine.density().gaussian
    if is_gaussian or paths.n_steps <= ORDER or len(paths.validation) < 2:
        # Least squares with Gaussian errors need no check, even in the tails. Very short
        # or very few paths allow none.
        return LikelihoodCheck(0.0, -np.inf)
    numbers = paths.validation[: max(_ROWS // paths.n_steps, _MIN_PATHS)]
    y = paths.observations[:, numbers.start : numbers.stop]
    request = Request(horizon=max(-engine.lead, 0), likelihood=True)
    results = pass_over(engine, y, request)
    learned = np.array([result.log_density for result in results]).T

    references = by_autoregression(engine.data, y), by_particles(engine.data, y)
    shortfall = max(
        _shortfall(learned[ORDER:], other) for other in references if other is not None
    )

    threshold = np.quantile(learned, _TAIL_SHARE)
    scale = (threshold - learned[learned <= threshold]).mean()
    # Counts have few values, whose tail may show no spread. A Gaussian's scale is 1.
    floor = threshold - max(scale, 1.0) * np.log(_TAIL_SHARE / _TAIL_CHANCE)
    return LikelihoodCheck(shortfall, float(floor))


def _shortfall(learned: Array, reference: Array) -> float:
    """Return how much higher the reference is per row, or 0 if that may be chance.

    Both arrays hold log densities, of shape (n_rows, n_paths).
    """
    by_path = (reference - learned).mean(axis=0).clip(-_LOST)
    noise = _STANDARD_ERRORS * by_path.std() / np.sqrt(len(by_path))
    return float(by_path.mean()) if by_path.mean() > _SHORTFALL + noise else 0.0
