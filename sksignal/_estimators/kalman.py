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
from sksignal._estimators.filter import Filter
from sksignal._estimators.smoother import PathSmoother
from sksignal._estimators.source import Prepared, Source
from sksignal._utils.typing import Seed
from sksignal.models import StateSpaceModel

#: The seed of the draws under a family. It is fixed, so that results can be repeated.
_APPROXIMATION_SEED = 0


def _needs_approximation(process: Process) -> bool:
    """Tell whether a linear Gaussian state is observed through a family, as counts are."""
    return bool(
        nonlinear_part(process) and process.signal and has_gaussian_state(process)
    )


class KalmanFilter(Filter):
    """The exact filter of a linear Gaussian model.

    The state ``x`` and the observation ``y`` follow::

        x[t] = c + T x[t - 1] + N(0, Q)
        y[t] = d + Z x[t] + N(0, H)

    The filter gives the law of each state given the rows up to its own. It handles
    diffuse and stationary starts, missing cells, correlated and semidefinite noise, and
    matrices that change with time.

    On a ``Structural`` model with a ``family`` it is approximate: after each row, the
    state's law is replaced by the Gaussian one with the same mean and variance.

    Parameters
    ----------
    model : StateSpaceModel, optional
        Its transition and observation must be ``LinearNormal``. ``fit(X)`` estimates its
        free parameters by maximum likelihood. With no model, ``fit(X)`` estimates one
        local level per column.
    horizon : int, default=0
        Row ``t`` uses the rows up to ``t - horizon``, so 1 gives one-step predictions.
    output : str or list of str, default="states"
        What ``transform`` gives. The columns of several kinds stand side by side.

        - ``"states"``: the estimate of each state.
        - ``"components"``: what each part of the model adds to the signal.
        - ``"observations"``: the estimate of each observed column without its noise.
        - ``"imputed"``: the series, with only its missing cells replaced by that estimate.
        - ``"innovations"``: the prediction errors, divided by their standard deviations.
          They are one step ahead, or ``horizon`` steps if that is more. Only filters
          give them.
    carry_state : "auto" or bool, default="auto"
        Whether a later series continues from the last state of the fitted one. Under
        ``"auto"`` it does if its index begins after the fitted one ends. Under True, an
        array without an index does too. Under False, every series starts afresh.
    n_jobs : int, optional
        The number of joblib workers, which share the series of a panel. The results do
        not depend on it.

    Attributes
    ----------
    model_ : StateSpaceModel
        The model in use, with any estimates in place.
    estimation_ : Estimation or None
        The estimates and their standard errors, or None if no parameter was free. It is
        set only by ``fit`` on a series.
    n_features_in_ : int
        The number of columns of ``X``, inputs included.
    feature_names_in_ : ndarray of str
        Their names. It is set only where the model or the fitted series gives them.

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
            ApproximateEngine(process, _APPROXIMATION_SEED)
            if _needs_approximation(process)
            else KalmanEngine(process)
        )
        return Prepared(engine, process, names, attributes)


class KalmanSmoother(PathSmoother):
    """The exact smoother of a linear Gaussian model: every row uses the whole series.

    ``transform`` and ``infer`` give the law of each state given all the rows, and
    ``sample`` draws whole paths.

    On a ``Structural`` model with a ``family`` it is approximate: it draws 2,000 paths
    around the most likely one, and corrects them by importance weights.

    Parameters
    ----------
    model : StateSpaceModel, optional
        As in :class:`KalmanFilter`.
    output, carry_state
        As in :class:`KalmanFilter`.
    random_state : int, Generator or None, default=None
        The seed that :meth:`sample` uses when it is given none. No other result depends
        on it.
    n_jobs : int, optional
        As in :class:`KalmanFilter`.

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
            ApproximateSmoothingEngine(process, _APPROXIMATION_SEED)
            if _needs_approximation(process)
            else KalmanSmoothingEngine(process)
        )
        return Prepared(engine, process, names, attributes)
