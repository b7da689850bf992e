"""The extended and unscented Kalman filters, and the unscented smoother."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sksignal._algorithms.gaussian.filtering import GaussianFilter
from sksignal._algorithms.gaussian.linearise import usual_kappa
from sksignal._algorithms.gaussian.smoothing import GaussianSmoother
from sksignal._algorithms.gaussian.suitability import (
    require_suitable,
    unlearnable_states,
)
from sksignal._core.process import Process
from sksignal._estimation.problem import OwnFilter
from sksignal._estimators.filter import Filter
from sksignal._estimators.smoother import PathSmoother
from sksignal._estimators.source import Prepared, Source
from sksignal._utils.checks import check_int, check_real
from sksignal._utils.errors import warn
from sksignal._utils.typing import Seed
from sksignal.models import StateSpaceModel

#: Below this alpha, rounding swamps the curvature that the sigma points measure.
_LEAST_ALPHA = 1e-4


def _check_model(process: Process, names: list[str]) -> None:
    """Refuse an unsuitable model, and warn of states that a linear update cannot learn."""
    require_suitable(process)
    unlearnable = unlearnable_states(process)
    if not unlearnable.any():
        return
    reason = (
        f"In {process.name}, no observation's mean moves with "
        f"{', '.join(np.array(names)[unlearnable])}, only a variance does, so the extended "
        "and unscented methods learn nothing of it. Use ParticleFilter or XMCFilter."
    )
    if unlearnable.all():
        raise ValueError(reason)
    warn(reason)


def _sigma_points(estimator: Any, n_states: int) -> tuple[float, float, float]:
    """Return the estimator's ``alpha``, ``beta`` and ``kappa``, once they are checked."""
    alpha = check_real("alpha", estimator.alpha, _LEAST_ALPHA)
    if estimator.kappa is None:
        kappa = usual_kappa(n_states)
    else:
        kappa = check_real("kappa", estimator.kappa, -n_states, closed=False)
    beta = check_real("beta", estimator.beta)
    if beta < (least := -(alpha**2) * kappa / n_states):
        # Adding 0 turns -0.0 into 0.0.
        raise ValueError(
            f"beta must be at least -alpha**2 * kappa / n_states = {least + 0:g}, or a "
            f"variance could be negative; got {beta!r}. Raise beta or kappa."
        )
    return alpha, beta, kappa


class ExtendedKalmanFilter(Filter):
    """The Kalman filter for a nonlinear model, which is linearised at each row.

    The mean of each law is replaced by its first-order expansion around the current
    estimate, so only the laws' means and covariances are needed. The derivatives are
    numerical, with steps in proportion to the state's standard deviation. On a linear
    Gaussian model the filter is exact.

    Parameters
    ----------
    model : StateSpaceModel, optional
        Its laws must have finite variances, and its states must move the observations'
        means. ``fit(X)`` estimates its free parameters by the exact likelihood if there is
        one, and otherwise by this filter's. With no model, ``fit(X)`` estimates one local
        level per column.
    max_steps : int, default=50
        The largest number of times that one observation is linearised. More than one is
        used for counts, and wherever the first linearisation is poor at the updated
        state. With 1 this is the textbook filter, which then warns of a poor one.
    horizon, output, carry_state, n_jobs
        As in :class:`KalmanFilter`.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    See Also
    --------
    UnscentedKalmanFilter : Also allows for the laws' curvature, at the same cost.
    ParticleFilter : For filtered laws that are far from Gaussian.

    References
    ----------
    Jazwinski (1970), "Stochastic Processes and Filtering Theory".

    Bell and Cathey (1993), "The iterated Kalman filter update as a Gauss-Newton method".

    Examples
    --------
    >>> from sksignal import ExtendedKalmanFilter
    >>> from sksignal.models import LatentAR
    >>> counts = LatentAR("poisson", mean=2.0, persistence=0.9, sigma=0.1)
    >>> ExtendedKalmanFilter().fit(counts).transform([7, 9, 12]).round(1).ravel()
    array([2. , 2. , 2.2])
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        max_steps: int = 50,
        horizon: int = 0,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.max_steps = max_steps
        self.horizon = horizon
        self.output = output
        self.carry_state = carry_state
        self.n_jobs = n_jobs

    def _own_filter(self) -> OwnFilter:
        return _own_filter(self, is_unscented=False)

    def _prepare(self, source: Source) -> Prepared:
        max_steps = check_int("max_steps", self.max_steps)
        process, names, attributes = self._resolve(source)
        _check_model(process, names)
        engine = GaussianFilter(process, None, max_steps)
        return Prepared(engine, process, names, attributes)


class UnscentedKalmanFilter(Filter):
    """The Kalman filter for a nonlinear model, which is linearised at sigma points.

    Each law is replaced by a linear regression on ``2 * n_states + 1`` points around the
    current estimate, so only the laws' means and covariances are needed. A law is called
    once a row, on all the points. On a linear Gaussian model the filter is exact.

    Parameters
    ----------
    model : StateSpaceModel, optional
        As in :class:`ExtendedKalmanFilter`.
    alpha : float, default=1.0
        The spread of the sigma points. They lie ``alpha * sqrt(n_states + kappa)``
        standard deviations from the mean, or nearer at a row where they would leave a
        law's domain.
    beta : float, default=2.0
        The weight of the curvature in the covariance; 2 suits a Gaussian state. It must be
        at least ``-alpha**2 * kappa / n_states``, which keeps covariances semidefinite.
    kappa : float, optional
        A second control of the spread, above ``-n_states``. The default is
        ``min(0, 3 - n_states)``, which keeps the points within ``alpha * sqrt(3)``
        standard deviations however many states there are.
    max_steps : int, default=50
        As in :class:`ExtendedKalmanFilter`.
    horizon, output, carry_state, n_jobs
        As in :class:`KalmanFilter`.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    See Also
    --------
    UnscentedKalmanSmoother : Estimates each row from the whole series.
    ParticleFilter : For filtered laws that are far from Gaussian.

    References
    ----------
    Julier and Uhlmann (2004), "Unscented filtering and nonlinear estimation".

    Wan and van der Merwe (2000), "The unscented Kalman filter for nonlinear estimation".

    Examples
    --------
    >>> from sksignal import UnscentedKalmanFilter
    >>> from sksignal.models import LatentAR
    >>> counts = LatentAR("poisson", mean=2.0, persistence=0.9, sigma=0.1)
    >>> UnscentedKalmanFilter().fit(counts).transform([7, 9, 12]).round(1).ravel()
    array([2. , 2. , 2.1])
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float | None = None,
        max_steps: int = 50,
        horizon: int = 0,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.alpha = alpha
        self.beta = beta
        self.kappa = kappa
        self.max_steps = max_steps
        self.horizon = horizon
        self.output = output
        self.carry_state = carry_state
        self.n_jobs = n_jobs

    def _own_filter(self) -> OwnFilter:
        return _own_filter(self, is_unscented=True)

    def _prepare(self, source: Source) -> Prepared:
        max_steps = check_int("max_steps", self.max_steps)
        process, names, attributes = self._resolve(source)
        _check_model(process, names)
        sigma_points = _sigma_points(self, process.n_states)
        engine = GaussianFilter(process, sigma_points, max_steps)
        return Prepared(engine, process, names, attributes)


class UnscentedKalmanSmoother(PathSmoother):
    """The iterated unscented smoother: every row uses the whole series.

    The first pass is the Rauch-Tung-Striebel smoother on the unscented filter. Where the
    filter's linearisation of the transition is poor at the smoothed states, further passes
    linearise around the smoothed law, until the estimates settle. The likelihood is always
    the filter's.

    Parameters
    ----------
    model, alpha, beta, kappa
        As in :class:`UnscentedKalmanFilter`.
    max_steps : int, default=50
        The largest number of passes over the series, and of linearisations of one
        observation in a pass. With 1 this is the textbook smoother, and a second pass only
        checks it. If the passes do not settle, the first is returned with a warning.
    output, carry_state, random_state, n_jobs
        As in :class:`KalmanSmoother`.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    See Also
    --------
    UnscentedKalmanFilter : Estimates each row from the rows up to it.
    ParticleSmoother : For laws of the state that are far from Gaussian.

    References
    ----------
    Särkkä (2008), "Unscented Rauch-Tung-Striebel smoother".

    García-Fernández, Svensson and Särkkä (2017), "Iterated posterior linearization
    smoother".

    Examples
    --------
    >>> from sksignal import UnscentedKalmanSmoother
    >>> from sksignal.models import LatentAR
    >>> counts = LatentAR("poisson", mean=2.0, persistence=0.9, sigma=0.1)
    >>> UnscentedKalmanSmoother().fit(counts).sample([7, 9, 12], n_draws=100).shape
    (100, 3, 1)
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float | None = None,
        max_steps: int = 50,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.alpha = alpha
        self.beta = beta
        self.kappa = kappa
        self.max_steps = max_steps
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _own_filter(self) -> OwnFilter:
        return _own_filter(self, is_unscented=True)

    def _prepare(self, source: Source) -> Prepared:
        max_steps = check_int("max_steps", self.max_steps)
        process, names, attributes = self._resolve(source)
        _check_model(process, names)
        attributes["_sampling_seed"] = self._seed()
        sigma_points = _sigma_points(self, process.n_states)
        engine = GaussianSmoother(process, sigma_points, max_steps)
        return Prepared(engine, process, names, attributes)


def _own_filter(estimator: Any, is_unscented: bool) -> OwnFilter:
    """Return the estimator's forward pass, for the estimation of free parameters."""

    def build(process: Process, seed: int) -> GaussianFilter:
        points = _sigma_points(estimator, process.n_states) if is_unscented else None
        return GaussianFilter(process, points, estimator.max_steps)

    name = "unscented" if is_unscented else "extended"
    return OwnFilter(route="unscented", name=name, build=build)
