"""The families of one state, by name."""

from typing import Any

from sksignal.families._base import Family, FromFunction
from sksignal.families._dispersion import (
    GaussianCorrelation,
    GaussianVolatility,
    TCorrelation,
    TVolatility,
)
from sksignal.families._location import EGB2Location, GaussianLocation, TLocation
from sksignal.families._positive import (
    Exponential,
    Gamma,
    Logistic,
    NegativeBinomial,
    Poisson,
    PoissonQuadratic,
    Weibull,
)

NAMES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "exponential": Exponential,
    "gamma": Gamma,
    "weibull": Weibull,
    "gaussian_volatility": GaussianVolatility,
    "t_volatility": TVolatility,
    "gaussian_correlation": GaussianCorrelation,
    "t_correlation": TCorrelation,
    "gaussian_location": GaussianLocation,
    "t_location": TLocation,
    "egb2_location": EGB2Location,
    "poisson_quadratic": PoissonQuadratic,
    "logistic": Logistic,
}


def as_family(family: Any) -> Family:
    """Return the family that a name, a log density or None stands for."""
    if isinstance(family, Family):
        return family
    if family is None or (isinstance(family, str) and family in NAMES):
        return NAMES[family or "gaussian_location"]()
    if callable(family) and not isinstance(family, type):
        return FromFunction(family)
    raise ValueError(
        "family must be an instance of Family, a function log_density(y, x), or one of "
        f"{', '.join(map(repr, NAMES))}; got {family!r}."
    )
