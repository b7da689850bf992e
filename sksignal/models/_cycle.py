"""The damped stochastic cycle, as a part of a structural model."""

import math
from typing import Any, ClassVar

import numpy as np

from sksignal._parameters.free import Domain, first_values
from sksignal._utils.checks import check_real
from sksignal.distributions._base import NON_NEGATIVE, UNIT, Support
from sksignal.models._blocks import (
    Block,
    diffuse_block,
    first_unit_vector,
    numbered_names,
)
from sksignal.models._parts import Part

#: The starts where the data suggest none: five years of quarters, and a cycle that keeps
#: an eighth of its amplitude over that period.
_START_PERIOD = 20.0
_START_DAMPING = 0.9


class Cycle(Part):
    """A damped stochastic cycle: a wave whose amplitude and phase drift.

    With the angle ``a = 2 pi / period``::

        cycle[t] = damping * ( cos(a) cycle[t-1] + sin(a) other[t-1]) + sigma * N(0, 1)
        other[t] = damping * (-sin(a) cycle[t-1] + cos(a) other[t-1]) + sigma * N(0, 1)

    The two states are named ``cycle`` and ``cycle_1``, and the first enters the signal.
    A damped cycle starts from its stationary law, of variance
    ``sigma**2 / (1 - damping**2)``. With ``damping=1`` it starts diffuse.

    Parameters
    ----------
    period : float, optional
        The number of rows in a typical cycle, at least 2. Estimated if None.
        ``Free(20, low=6, high=48)`` keeps the estimate within a band.
    damping : float, optional
        The share of the amplitude that is left after a row, between 0 and 1. Estimated if
        None.
    sigma : float, optional
        The standard deviation of the innovations. Estimated if None.

    See Also
    --------
    Seasonal : For a pattern that is tied to the calendar.
    Structural : The model that a sum of parts makes.

    References
    ----------
    Harvey (1989), "Forecasting, Structural Time Series Models and the Kalman Filter".

    Examples
    --------
    >>> from sksignal.models import Cycle, Structural, Trend
    >>> Structural(Trend() + Cycle()).state_names
    ['level', 'slope', 'cycle', 'cycle_1']
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "period": Support(2),
        "damping": UNIT,
        "sigma": NON_NEGATIVE,
    }

    def __init__(
        self, period: Any = None, damping: Any = None, sigma: Any = None
    ) -> None:
        self.period = period
        self.damping = damping
        self.sigma = sigma

    def _block(self, name: str) -> Block:
        angle = 2 * math.pi / self._number("period")
        damping = self._number("damping")
        cos = damping * math.cos(angle)
        sin = damping * math.sin(angle)
        matrix = np.array([[cos, sin], [-sin, cos]])
        cov = np.eye(2) * self._number("sigma") ** 2
        names = numbered_names(name, 2)
        if damping == 1:
            return diffuse_block(names, matrix, cov, first_unit_vector(2))
        stationary_cov = cov / (1 - damping**2)
        return Block(
            names, matrix, cov, first_unit_vector(2), (False, False), stationary_cov
        )

    def _given(self, name: str, *limits: float) -> float | None:
        """Return the checked value or start of a parameter, or None if it has neither."""
        value = getattr(self, name)
        if value is None:
            return None
        return check_real(f"Cycle: {name}", first_values(value).tolist(), *limits)

    def _starts_at(self, scale: float) -> dict[str, Any]:
        return {
            "period": _START_PERIOD,
            "damping": _START_DAMPING,
            "sigma": self._start_share * scale,
        }
