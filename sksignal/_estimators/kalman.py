"""The Kalman filter and smoother."""

from collections.abc import Sequence

from sksignal._algorithms.kalman.exact import KalmanEngine, KalmanSmoothingEngine
from sksignal._algorithms.kalman.laplace import has_gaussian_state
from sksignal._algorithms.kalman.non_gaussian import (
    ApproximateEngine,
    ApproximateSmoothingEngine,
)
from sksignal._core.process import Process
from sksignal._core.system import nonlinear_part
from sksignal._estimators.base import Filter, Prepared, Source
from sksignal._estimators.smoother import PathSmoother
from sksignal._utils.typing import Seed
from sksignal.models import StateSpaceModel


def _under_family(process: Process) -> bool:
    return bool(
        nonlinear_part(process) and process.signal and has_gaussian_state(process)
    )


class KalmanFilter(Filter):
    """The exact filter of a linear Gaussian model.

    It handles diffuse and stationary starts, missing cells, correlated and
    semidefinite noise, and matrices that change with time. On a ``Structural`` model
    with a family it is approximate: each row's update is matched in mean and variance.

    Parameters
    ----------
    model : StateSpaceModel, optional
        Its transition and observation must be ``LinearNormal``. With no model,
        ``fit(X)`` estimates one local level per column.
    horizon : int, default=0
        Row ``t`` uses the rows up to ``t - horizon``.
    output : str or list of str, default="states"
        What ``transform`` gives, side by side: ``"states"``; ``"components"``, what each
        part of the model adds to the signal; ``"observations"``, denoised; ``"imputed"``,
        the series with only its missing cells replaced by those; and, for a filter,
        ``"innovations"``, the one-step errors over their standard deviations.
    carry_state : "auto" or bool, default="auto"
        Whether a series whose index begins after the fitted one continues from its
        last state. True continues for bare arrays too; False never does.
    n_jobs : int, optional
        The number of series filtered at once.

    Attributes
    ----------
    model_ : StateSpaceModel
        The model in use, with any estimates in place.
    estimation_ : Estimation or None
        After ``fit`` on a series, the estimation; None if nothing was free.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        The columns, where the model or the fitted series names them.

    See Also
    --------
    KalmanSmoother : Estimates each row from the whole series.
    ParticleFilter, XMCFilter : For models that are not linear and Gaussian.

    References
    ----------
    Kalman (1960), "A new approach to linear filtering and prediction problems".

    de Jong (1991), "The diffuse Kalman filter".

    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    >>> from sksignal import KalmanFilter
    >>> from sksignal.datasets import load_nile
    >>> from sksignal.models import LocalLevel
    >>> nile = load_nile()
    >>> KalmanFilter(LocalLevel()).fit(nile).transform(nile)[-1].round(1)
    array([798.4])
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        horizon: int = 0,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.horizon = horizon
        self.output = output
        self.carry_state = carry_state
        self.n_jobs = n_jobs

    def _prepare(self, source: Source) -> Prepared:
        process, names, attributes = self._resolve(source)
        engine = (
            ApproximateEngine(process, 0)
            if _under_family(process)
            else KalmanEngine(process)
        )
        return Prepared(engine, process, names, attributes)


class KalmanSmoother(PathSmoother):
    """The exact smoother of a linear Gaussian model: every row uses the whole series.

    On a ``Structural`` model with a family, it weights 2,000 paths drawn around the mode.

    Parameters
    ----------
    model : StateSpaceModel, optional
        As in :class:`KalmanFilter`.
    output, carry_state
        As in :class:`KalmanFilter`.
    random_state : int, Generator or None, default=None
        The seed of :meth:`sample` where that is given none.
    n_jobs : int, optional
        The number of series smoothed at once.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    See Also
    --------
    KalmanFilter : Estimates each row from the rows up to it.
    ParticleSmoother, XMCSmoother : For models that are not linear and Gaussian.

    References
    ----------
    de Jong (1989), "Smoothing and interpolation with the state-space model".

    Durbin and Koopman (2002), "A simple and efficient simulation smoother for state
    space time series analysis".

    Examples
    --------
    >>> from sksignal import KalmanSmoother
    >>> from sksignal.models import LocalLevel
    >>> smoother = KalmanSmoother().fit(LocalLevel(1.0, 1.0, 0.0, 1.0))
    >>> smoother.transform([1, 2, 4]).ravel()
    array([1., 2., 3.])
    >>> smoother.sample([1, 2, 4], n_draws=100).shape
    (100, 3, 1)
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _prepare(self, source: Source) -> Prepared:
        process, names, attributes = self._resolve(source)
        attributes["_sampling_seed"] = self._seed()
        engine = (
            ApproximateSmoothingEngine(process, 0)
            if _under_family(process)
            else KalmanSmoothingEngine(process)
        )
        return Prepared(engine, process, names, attributes)
