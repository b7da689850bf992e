"""The ensemble Kalman filter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sksignal._algorithms.particle.ensemble import EnsembleFilter
from sksignal._core.process import Process
from sksignal._estimation.problem import OwnFilter
from sksignal._estimators.filter import Filter
from sksignal._estimators.particle import prepare_particles, require_gaussian_update
from sksignal._estimators.source import Prepared, Source
from sksignal._utils.checks import check_array, check_real
from sksignal._utils.typing import Array, Seed
from sksignal.models import StateSpaceModel

#: A polynomial taper, such as Gaspari and Cohn's, may round to just outside 0 and 1.
_ROUNDING = 1e-9


class EnsembleKalmanFilter(Filter):
    """The stochastic ensemble Kalman filter, for additive Gaussian observation noise.

    For observations ``y = h(x) + N(0, R)``, each member ``x`` of the predicted ensemble is
    shifted by a Kalman gain that is estimated from the ensemble::

        K = cov(x, h(x)) (var(h(x)) + R)^-1
        x <- x + K (y - h(x) - e),    e ~ N(0, R)

    There are no weights that could collapse, so it suits many states and columns. But the
    update is linear: on a model that is not linear and Gaussian, the filter stays biased
    however large the ensemble.

    Parameters
    ----------
    model : StateSpaceModel, optional
        Its state must be continuous, and its observation noise Gaussian and of a size that
        does not depend on the state. With no model, ``fit(X)`` estimates one local level
        per column.
    n_particles : int, default=10_000
        The size of the ensemble.
    inflation : float, default=1.0
        Before each update, the members' deviations from their mean are multiplied by
        this factor, which is at least 1. A small ensemble understates its spread, and
        needs 1.02 to 1.1.
    localisation : array-like of shape (n_states, n_observations), optional
        A taper from 0 to 1, which says how much each observation may bear on each state.
        In that state's update, the observation's noise variance is divided by it. Use it
        with fewer members than states, to remove the chance correlations between distant
        variables.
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

    Anderson and Anderson (1999), "A Monte Carlo implementation of the nonlinear filtering
    problem to produce ensemble assimilations and forecasts".

    Hunt, Kostelich and Szunyogh (2007), "Efficient data assimilation for spatiotemporal
    chaos: a local ensemble transform Kalman filter".

    Examples
    --------
    >>> from sksignal import EnsembleKalmanFilter
    >>> from sksignal.models import LocalLevel
    >>> model = LocalLevel(1.0, 1.0, initial_mean=0.0, initial_std=1.0)
    >>> EnsembleKalmanFilter(random_state=0).fit(model).transform([1, 2, 4]).round(1).T
    array([[0.5, 1.4, 3. ]])
    """

    # For an estimator that was stored before it had these parameters.
    inflation: float = 1.0
    localisation: ArrayLike | None = None

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        n_particles: int = 10_000,
        inflation: float = 1.0,
        localisation: ArrayLike | None = None,
        horizon: int = 0,
        quantiles: Any = None,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.inflation = inflation
        self.localisation = localisation
        self.horizon = horizon
        self.quantiles = quantiles
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _own_filter(self) -> OwnFilter:
        def build(process: Process, seed: int) -> EnsembleFilter:
            taper = _check_taper(self.localisation, process)
            return EnsembleFilter(
                process,
                self.n_particles,
                seed,
                inflation=self.inflation,
                localisation=taper,
            )

        return OwnFilter(route="ensemble", name="ensemble", build=build)

    def _prepare(self, source: Source) -> Prepared:
        inflation = check_real("inflation", self.inflation, 1, np.inf)
        setup = prepare_particles(self, source)
        require_gaussian_update(setup.process, type(self).__name__)
        taper = _check_taper(self.localisation, setup.process)
        return setup.build(EnsembleFilter, inflation=inflation, localisation=taper)


def _check_taper(localisation: ArrayLike | None, process: Process) -> Array | None:
    """Return ``localisation`` as an array of shape (n_states, n_observations), or None."""
    if localisation is None:
        return None
    taper = check_array("localisation", localisation)
    shape = (process.n_states, process.n_observations)
    if taper.shape != shape:
        raise ValueError(
            "localisation must have a row for each state and a column for each observed "
            f"column, shape {shape}; got {taper.shape}."
        )
    if taper.min() < -_ROUNDING or taper.max() > 1 + _ROUNDING:
        raise ValueError(
            f"localisation must lie between 0 and 1; got {taper.min():g} to "
            f"{taper.max():g}."
        )
    return taper.clip(0, 1)
