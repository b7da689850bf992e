"""Extract hidden signals from noisy time series, with the scikit-learn interface."""

from sksignal import datasets, distributions, families, learners, models, plotting
from sksignal._algorithms.score.stability import Stability
from sksignal._estimation.estimate import estimate
from sksignal._estimation.result import Estimation
from sksignal._estimators.bootstrap import Bootstrap, bootstrap
from sksignal._estimators.ensemble import EnsembleKalmanFilter
from sksignal._estimators.gaussian import (
    ExtendedKalmanFilter,
    UnscentedKalmanFilter,
    UnscentedKalmanSmoother,
)
from sksignal._estimators.hmm import HiddenMarkovFilter, HiddenMarkovSmoother
from sksignal._estimators.kalman import KalmanFilter, KalmanSmoother
from sksignal._estimators.parameter_draws import ParameterDraws
from sksignal._estimators.particle import ParticleFilter, ParticleSmoother
from sksignal._estimators.presmoothed import PresmoothedParticleFilter
from sksignal._estimators.residuals import Residuals, check_residuals
from sksignal._estimators.sampling import sample_parameters
from sksignal._estimators.score import ExplicitScoreFilter, ImplicitScoreFilter
from sksignal._estimators.stream import Stream
from sksignal._estimators.xmc import XMCFilter, XMCRegressionSmoother
from sksignal._estimators.xmc_smoother import XMCSmoother
from sksignal._series.posterior import Forecast, Posterior
from sksignal._storage.format1 import addresses as _format_1
from sksignal.models import Free, Paths, StateSpaceModel

# Files of format 1 name classes that no longer exist, so pickle is given stand-ins.
_format_1.install()

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "EnsembleKalmanFilter",
    "Estimation",
    "ExplicitScoreFilter",
    "ExtendedKalmanFilter",
    "Forecast",
    "Free",
    "HiddenMarkovFilter",
    "HiddenMarkovSmoother",
    "ImplicitScoreFilter",
    "KalmanFilter",
    "KalmanSmoother",
    "ParameterDraws",
    "ParticleFilter",
    "ParticleSmoother",
    "Paths",
    "Posterior",
    "PresmoothedParticleFilter",
    "Residuals",
    "Stability",
    "StateSpaceModel",
    "Stream",
    "UnscentedKalmanFilter",
    "UnscentedKalmanSmoother",
    "XMCFilter",
    "XMCRegressionSmoother",
    "XMCSmoother",
    "bootstrap",
    "check_residuals",
    "datasets",
    "distributions",
    "estimate",
    "families",
    "learners",
    "models",
    "plotting",
    "sample_parameters",
]
