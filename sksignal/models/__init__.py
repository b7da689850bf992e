"""The built-in models. A parameter left None is estimated from the data."""

from sksignal._core.model import StateSpaceModel
from sksignal._core.paths import Paths
from sksignal._parameters.free import Free
from sksignal.models._arima import ARIMA
from sksignal.models._cev import CEV
from sksignal.models._cycle import Cycle
from sksignal.models._factor import DynamicFactor
from sksignal.models._growth import NonlinearGrowth
from sksignal.models._latent import LatentAR
from sksignal.models._linear import LinearGaussian
from sksignal.models._local_level import LocalLevel
from sksignal.models._multivariate_volatility import MultivariateStochasticVolatility
from sksignal.models._neoclassical import NeoclassicalGrowth
from sksignal.models._parts import AutoRegressive, Level, Regression, Seasonal, Trend
from sksignal.models._structural import Structural
from sksignal.models._switching import MarkovSwitching
from sksignal.models._trend import IntegratedRandomWalk
from sksignal.models._volatility import StableStochasticVolatility, StochasticVolatility

__all__ = [
    "ARIMA",
    "CEV",
    "AutoRegressive",
    "Cycle",
    "DynamicFactor",
    "Free",
    "IntegratedRandomWalk",
    "LatentAR",
    "Level",
    "LinearGaussian",
    "LocalLevel",
    "MarkovSwitching",
    "MultivariateStochasticVolatility",
    "NeoclassicalGrowth",
    "NonlinearGrowth",
    "Paths",
    "Regression",
    "Seasonal",
    "StableStochasticVolatility",
    "StateSpaceModel",
    "StochasticVolatility",
    "Structural",
    "Trend",
]
