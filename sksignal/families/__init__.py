"""Observation families, each a log density with its score and curvature.

A family is the law of an observation ``y`` given a state ``x``. The score-driven filters,
``LatentAR`` and ``Structural`` take one as ``family=``, either as an object or by the
name in quotes that its description gives.
"""

from sksignal.families._asymmetric_laplace import AsymmetricLaplace
from sksignal.families._base import Family
from sksignal.families._beta import Beta
from sksignal.families._compiled import CompiledFamily
from sksignal.families._dispersion import (
    GaussianCorrelation,
    GaussianVolatility,
    TCorrelation,
    TVolatility,
)
from sksignal.families._generalised_gamma import GeneralisedGamma
from sksignal.families._location import EGB2Location, GaussianLocation, TLocation
from sksignal.families._log_normal import LogNormal
from sksignal.families._positive import (
    Exponential,
    Gamma,
    Logistic,
    NegativeBinomial,
    Poisson,
    PoissonQuadratic,
    Weibull,
)
from sksignal.families._skellam import Skellam
from sksignal.families._skewed_t import SkewedTVolatility
from sksignal.families._vector import LinearObservation, Regression, TLocationScale
from sksignal.families._von_mises import VonMises
from sksignal.families._zero_inflated import (
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)

__all__ = [
    "AsymmetricLaplace",
    "Beta",
    "CompiledFamily",
    "EGB2Location",
    "Exponential",
    "Family",
    "Gamma",
    "GaussianCorrelation",
    "GaussianLocation",
    "GaussianVolatility",
    "GeneralisedGamma",
    "LinearObservation",
    "LogNormal",
    "Logistic",
    "NegativeBinomial",
    "Poisson",
    "PoissonQuadratic",
    "Regression",
    "Skellam",
    "SkewedTVolatility",
    "TCorrelation",
    "TLocation",
    "TLocationScale",
    "TVolatility",
    "VonMises",
    "Weibull",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
]
