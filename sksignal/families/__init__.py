"""Observation families: a log density with its score and curvature.

The score-driven filters and ``LatentAR`` take one as ``family=``, by object or by name.
"""

from sksignal.families._base import Family
from sksignal.families._compiled import CompiledFamily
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
from sksignal.families._vector import LinearObservation, Regression, TLocationScale

__all__ = [
    "CompiledFamily",
    "EGB2Location",
    "Exponential",
    "Family",
    "Gamma",
    "GaussianCorrelation",
    "GaussianLocation",
    "GaussianVolatility",
    "LinearObservation",
    "Logistic",
    "NegativeBinomial",
    "Poisson",
    "PoissonQuadratic",
    "Regression",
    "TCorrelation",
    "TLocation",
    "TLocationScale",
    "TVolatility",
    "Weibull",
]
