"""The laws that a model's ``initial``, ``transition`` and ``observation`` return.

Parameters broadcast to ``(n, dim)``, with one row for each of the ``n`` states and one
column for each variable. Frozen univariate ``scipy.stats`` laws are accepted wherever
these laws are, but take much longer to construct.
"""

from sksignal.distributions._base import Law
from sksignal.distributions._categorical import Categorical, Constant, Multinomial
from sksignal.distributions._circular import VonMises, WrappedNormal
from sksignal.distributions._composite import Independent, Mixture
from sksignal.distributions._continuous import (
    Beta,
    Exponential,
    Gamma,
    Laplace,
    LogNormal,
    Normal,
    StudentT,
    Uniform,
    Weibull,
)
from sksignal.distributions._discrete import (
    Bernoulli,
    Binomial,
    NegativeBinomial,
    Poisson,
)
from sksignal.distributions._foreign import Simulator
from sksignal.distributions._gaussian import Diffuse, LinearNormal, MultivariateNormal
from sksignal.distributions._stable import Stable

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Constant",
    "Diffuse",
    "Exponential",
    "Gamma",
    "Independent",
    "Laplace",
    "Law",
    "LinearNormal",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Simulator",
    "Stable",
    "StudentT",
    "Uniform",
    "VonMises",
    "Weibull",
    "WrappedNormal",
]
