"""Positive values whose logarithm is Gaussian."""

from typing import Any, ClassVar

import numpy as np
from scipy import stats

import sksignal.distributions as laws
from sksignal._parameters.free import Domain
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import POSITIVE
from sksignal.families._built_in import BuiltIn
from sksignal.families._kernels import Cells
from sksignal.families._location import noise_start


class LogNormal(BuiltIn, name="log_normal", support="positive"):
    """Log-normal values with median ``exp(x)`` (``"log_normal"``).

    The score is the derivative times ``scale**2``, which makes it the error in logs::

        p(y) = exp(-((log(y) - x) / scale)**2 / 2) / (y scale sqrt(2 pi))
        score = log(y) - x

    Parameters
    ----------
    scale : float, optional
        The standard deviation of ``log(y)``. Estimated if None.

    See Also
    --------
    GeneralisedGamma : A wider family, which nears this one as ``shape`` grows.

    References
    ----------
    Harvey (2013), "Dynamic Models for Volatility and Heavy Tails".

    Examples
    --------
    >>> from sksignal.families import LogNormal
    >>> float(LogNormal(0.5).score(1.0, 2.0))
    -2.0
    """

    _second_cell = np.log
    _domains: ClassVar[dict[str, Domain]] = {"scale": POSITIVE}

    def __init__(self, scale: Any = None) -> None:
        self.scale = scale

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"scale": noise_start(np.log(values))}

    @property
    def _log_constant(self) -> float:
        return -LOG_2PI / 2 - np.log(self.scale)

    def log_density(self, y: Cells, x: float) -> float:
        _, log_y = y
        return self._log_constant - log_y - ((log_y - x) / self.scale) ** 2 / 2

    def derivatives(self, y: Cells, x: float) -> tuple[float, float]:
        _, log_y = y
        return log_y - x, 1.0

    def information(self, x: float) -> float:
        return 1.0

    def _implicit_update(
        self, y: Cells, prediction: float, rate: float, low: float, high: float
    ) -> float:
        # The root of x = p + rate (log(y) - x).
        _, log_y = y
        return prediction + rate / (1 + rate) * (log_y - prediction)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 1.0, 1.0

    def _score_scale(self) -> float:
        return self.scale**2

    def _built_in_law(self, x: Array) -> Law:
        return laws.LogNormal(x, self.scale)

    def _typical_state(self, values: Array) -> float:
        return float(np.nanmean(np.log(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.lognorm(self.scale, scale=np.exp(x))
