"""Extract hidden signals from noisy time series, with the scikit-learn interface."""

from sksignal import datasets, distributions, learners, models
from sksignal._estimation.estimate import estimate
from sksignal._estimation.result import Estimation
from sksignal._estimators.kalman import KalmanFilter, KalmanSmoother
from sksignal._estimators.particle import ParticleFilter, ParticleSmoother
from sksignal._estimators.presmoothed import (
    EnsembleKalmanFilter,
    PresmoothedParticleFilter,
)
from sksignal._estimators.stream import Stream
from sksignal._estimators.xmc import XMCFilter, XMCRegressionSmoother
from sksignal._series.posterior import Forecast, Posterior
from sksignal.models import Free, Paths, StateSpaceModel

__version__ = "0.1.0"

__all__ = [
    "EnsembleKalmanFilter",
    "Estimation",
    "Forecast",
    "Free",
    "KalmanFilter",
    "KalmanSmoother",
    "ParticleFilter",
    "ParticleSmoother",
    "Paths",
    "Posterior",
    "PresmoothedParticleFilter",
    "StateSpaceModel",
    "Stream",
    "XMCFilter",
    "XMCRegressionSmoother",
    "datasets",
    "distributions",
    "estimate",
    "learners",
    "models",
]
