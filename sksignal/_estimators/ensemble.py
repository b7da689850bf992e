"""The ensemble Kalman filter."""

from collections.abc import Sequence
from typing import Any

from sksignal._algorithms.particle.ensemble import EnsembleFilter
from sksignal._estimators.base import Filter, Prepared, Source
from sksignal._estimators.particle import prepare_particles, require_additive_noise
from sksignal._utils.typing import Seed
from sksignal.models import StateSpaceModel


class EnsembleKalmanFilter(Filter):
    """The stochastic ensemble Kalman filter, for additive Gaussian observation noise.

    It has no weights to collapse, but its update is linear: on a model that is not
    linear and Gaussian, it stays biased however large the ensemble.

    Parameters
    ----------
    model : StateSpaceModel, optional
        With no model, ``fit(X)`` estimates one local level per column.
    n_particles : int, default=10_000
        The size of the ensemble.
    horizon, quantiles, output, carry_state, random_state, n_jobs
        As in :class:`ParticleFilter`.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    See Also
    --------
    PresmoothedParticleFilter : For the same models, and keeps non-Gaussian shapes.
    KalmanFilter : Exact for a linear Gaussian model.

    References
    ----------
    Burgers, van Leeuwen and Evensen (1998), "Analysis scheme in the ensemble Kalman
    filter".

    Examples
    --------
    >>> from sksignal import EnsembleKalmanFilter
    >>> from sksignal.models import LocalLevel
    >>> model = LocalLevel(1.0, 1.0, initial_mean=0.0, initial_std=1.0)
    >>> EnsembleKalmanFilter(random_state=0).fit(model).transform([1, 2, 4]).round(1).T
    array([[0.5, 1.4, 3. ]])
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        n_particles: int = 10_000,
        horizon: int = 0,
        quantiles: Any = None,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.horizon = horizon
        self.quantiles = quantiles
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _prepare(self, source: Source) -> Prepared:
        setup = prepare_particles(self, source)
        require_additive_noise(setup.process, type(self).__name__)
        return setup.build(EnsembleFilter)
