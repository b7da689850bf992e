"""An autoregressive state under any observation family."""

from typing import Any

import numpy as np

from sksignal._core.rows import Step
from sksignal._parameters.free import Domain
from sksignal._parameters.protocol import check_values, has_parameters
from sksignal._utils.angles import nearest
from sksignal._utils.checks import check_real
from sksignal._utils.typing import Array
from sksignal.distributions import Law, StudentT
from sksignal.distributions._base import Support, circular_columns
from sksignal.families import Family
from sksignal.families._names import as_family
from sksignal.families._protocol import law_at, traits, typical_state
from sksignal.models._volatility import AutoregressiveState

#: The search starts from a persistent state, whose innovations are a share of its
#: spread. The rest of the spread is left to the observation noise.
_START_PERSISTENCE = 0.85
_START_INNOVATION_SHARE = 0.4
#: The spread assumed of a state inside a link such as exp(), which has no units.
_LINKED_SPREAD = 0.6


class LatentAR(AutoregressiveState):
    """A stationary AR(1) state, observed through a family.

    ::

        x[t] = mean + persistence * (x[t-1] - mean) + sigma * N(0, 1)
        y[t] ~ family(x[t])

    Parameters
    ----------
    family : str or Family, optional
        The law of the observation, from :mod:`sksignal.families`. By default it is
        ``"gaussian_location"``. Its own parameters are reached as ``family__df`` and so on.
    mean, persistence : float, optional
        The mean of the state and its autocorrelation. Each is estimated if None.
    sigma : float, optional
        The standard deviation of the state's innovations. Estimated if None.
    df : float, optional
        If set, the innovations are Student's t with these degrees of freedom, above 2,
        and their standard deviation is still ``sigma``. The first state is Gaussian either
        way.

    See Also
    --------
    Structural : A trend, a season or inputs under the same families.
    StochasticVolatility : The special case of Gaussian returns.
    sksignal.ImplicitScoreFilter : Tracks such a state without simulation.

    References
    ----------
    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    >>> from sksignal.models import LatentAR
    >>> model = LatentAR("poisson", mean=1.0, persistence=0.95, sigma=0.2)
    >>> model.simulate(n_steps=100, random_state=0).shape
    (1, 100, 1)
    """

    def __init__(
        self,
        family: Any = None,
        mean: Any = None,
        persistence: Any = None,
        sigma: Any = None,
        df: Any = None,
    ) -> None:
        super().__init__(mean, persistence, sigma)
        self._family = as_family(family)
        # A name is replaced by its family where that has parameters to set.
        self.family = self._family if has_parameters(self._family) else family
        self.df = df

    def initial(self) -> Law:
        check_values(self._family)
        if self.df is not None:
            check_real("df", self.df, 2, closed=False)
        return super().initial()

    def transition(self, x: Array, step: Step) -> Law:
        law = super().transition(x, step)
        if self.df is None:
            return law
        return StudentT(self.df, law.mean, self.sigma * np.sqrt(1 - 2 / self.df))

    def observation(self, x: Array, step: Step) -> Law:
        return law_at(self._family, x)

    def _autoregression(self) -> tuple[float, float]:
        # An inherited shortcut would be ignored, since this class overrides transition.
        return self.persistence, self.mean

    def _state_family(self) -> Any:
        return self.family

    def _domain(self, name: str) -> Domain | None:
        if name == "df" and self.df is not None:
            return Support(2, open=True)
        return super()._domain(name)

    def _starts(self, values: Array) -> dict[str, Any]:
        spread = _LINKED_SPREAD
        if traits(self._family).is_location:
            spread = float(np.nanstd(_near_centre(self._family, values))) or 1.0
        own = {
            "mean": typical_state(self._family, values),
            "persistence": _START_PERSISTENCE,
            "sigma": _START_INNOVATION_SHARE * spread,
        }
        return super()._starts(values) | own


def _near_centre(family: Family, values: Array) -> Array:
    """Return a location's observations, with any angles within pi of their mean."""
    circular = circular_columns([traits(family).support])
    return nearest(values, np.array([typical_state(family, values)]), circular)
