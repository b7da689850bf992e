"""Extremum Monte Carlo estimators that regress the state on the observations."""

from collections.abc import Sequence
from typing import Any

from sksignal._algorithms.xmc.windowed.windows import UNLIMITED
from sksignal._estimators.filter import Filter
from sksignal._estimators.xmc_base import XMCEstimator
from sksignal._utils.checks import check_int
from sksignal._utils.typing import Seed
from sksignal.models import StateSpaceModel


class XMCFilter(XMCEstimator, Filter):
    """A filter for any model that can be simulated: no density is needed.

    This is the Extremum Monte Carlo filter. ``fit`` simulates paths ``(x, y)`` from the
    model, and regresses their states on their observations::

        f[t] = argmin_f  mean over the paths of |x[t] - f(y[0], ..., y[t])|^2

    Filtering then only evaluates ``f[t]`` on the real series. A learner that reads a window
    of rows needs further regressions for gaps, spreads and forecasts. It fits those when
    they are first needed, from the same seed, so such a call can take as long as ``fit``.

    Parameters
    ----------
    model : StateSpaceModel, optional
        Any model that can be simulated. With no model, ``fit(paths)`` learns from those
        paths, and ``fit(X)`` estimates one local level per column.
    learner : str or regressor, default="auto"
        The class of functions ``f``.

        - ``"auto"`` tries those that suit the model, and keeps the best on the validation
          paths.
        - ``"linear"`` is least squares on a window of rows.
        - ``"chain"`` counts a finite Markov chain in the paths, and filters it exactly. It
          suits a Markov state of up to four dimensions.
        - ``"recurrent"`` is a recurrent network, which reads all the rows so far.
        - ``"network"``, ``"boosting"`` and ``"forest"`` are nonlinear regressions on a
          window. So is an object from :mod:`sksignal.learners`, or any scikit-learn
          regressor.
    window : int, optional
        How many observed rows each estimate uses. Chosen on the validation paths by
        default. Setting it rules out the chain and the recurrent learner, which use all
        rows.
    n_paths : int, optional
        The number of simulated paths, of which a tenth serve for validation. By default it
        is 100,000, or fewer where they would take over about 1 GB. The recurrent learner
        trains for longer with more paths. A gap or a forecast that is longer than the
        paths is learned from longer ones; if the model does not change with time, there
        are then fewer of them. Paths given to ``fit`` are used as they are.
    n_steps : int, optional
        The length of the simulated paths. By default it is that of the fitted series or
        paths, or else 100. If the model changes with time, no longer series can be
        filtered. Any other model filters any length, and warns if its state wanders beyond
        what paths this long have seen.
    steady_state : "auto", int or False, default="auto"
        The row from which one regression serves all later rows, for a model that does
        not change with time. It is at least the first row with a full window. False
        fits each of ``n_steps`` rows on its own.
    horizon : int, default=0
        Row ``t`` uses the rows up to ``t - horizon``, so 1 gives one-step predictions.
    loss : {"mean", "median", "mode"}, default="mean"
        Which summary of the state's law ``transform`` estimates. A mode needs the chain
        or the recurrent learner, unless the model is linear and Gaussian.
    quantiles : float or sequence of float, optional
        The levels of the quantiles that ``infer`` computes in its first pass.
    target : callable, or states by name or position, optional
        What to estimate in place of all the states. A callable takes ``Paths`` and
        returns an array (n_paths, n_steps, n_targets); if it looks ahead, the last
        rows may be NaN or left out.
    tune : int, default=0
        The number of trials of a Bayesian search over the window and the learner's
        settings. For a scikit-learn regressor only the window is searched. Where there
        is nothing to search, as for the chain, ``fit`` warns.
    inputs : DataFrame or array-like, optional
        Typical values of the model's ``exog_names``, indexed by typical times if it has
        a ``time_unit``. Simulated paths draw their inputs and steps from it in blocks.
        By default they are those of the fitted series. Inputs and uneven steps need
        the recurrent learner, which ``"auto"`` then takes.
    output, carry_state
        As in :class:`KalmanFilter`.
    random_state : int, Generator or None, default=None
        The seed of the simulated paths and of the training.
    n_jobs : int, optional
        The number of joblib workers. The results do not depend on it.
    verbose : int, default=0
        If positive, show progress bars.

    Attributes
    ----------
    learner_ : str or regressor
        The learner in use.
    learner_params_ : dict
        Its settings, after any tuning; absent for ``"linear"``, ``"chain"`` and
        ``"recurrent"``.
    comparison_ : DataFrame
        Each learner tried, with its window and its mean squared error on the
        standardised validation paths, best first. ``coverage`` is the share of states
        within the winner's 80% intervals.
    window_ : int or None
        The window in use, or None for the chain and the recurrent learner.
    steady_state_ : int or None
        The first row of the steady state; None if the model changes with time, or if
        longer simulated paths do not confirm one.
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`. ``model_`` is None for paths that carry none.

    See Also
    --------
    XMCRegressionSmoother : The same method, with later rows in the window too.
    XMCSmoother : Draws whole paths.
    ParticleFilter : Needs the observation's density, and no training.
    KalmanFilter : Exact for a linear Gaussian model.

    References
    ----------
    Moussa, Blasques and Koopman (2025), "Extremum Monte Carlo filters: signal
    extraction via simulation and regression", Tinbergen Institute discussion
    paper 2023-016/III.

    Examples
    --------
    >>> from sksignal import XMCFilter
    >>> from sksignal.models import LocalLevel
    >>> model = LocalLevel(1.0, 1.0, initial_mean=0.0, initial_std=1.0)
    >>> XMCFilter(random_state=0).fit(model).transform([1, 2, 4]).ravel().round(1)
    array([0.5, 1.4, 3. ])
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        learner: Any = "auto",
        window: int | None = None,
        n_paths: int | None = None,
        n_steps: int | None = None,
        steady_state: int | str = "auto",
        horizon: int = 0,
        loss: str = "mean",
        quantiles: Any = None,
        target: Any = None,
        tune: int = 0,
        inputs: Any = None,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.model = model
        self.learner = learner
        self.window = window
        self.n_paths = n_paths
        self.n_steps = n_steps
        self.steady_state = steady_state
        self.horizon = horizon
        self.loss = loss
        self.quantiles = quantiles
        self.target = target
        self.tune = tune
        self.inputs = inputs
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _lead(self) -> int:
        return -self.horizon


class XMCRegressionSmoother(XMCEstimator):
    """A smoother for any model that can be simulated, by regression on earlier and later rows.

    This is :class:`XMCFilter` with later observations among the regressors. Under a learner
    that reads a window, each state is regressed on the ``window`` observed rows nearest to
    it. The state need not be Markov. Each row is estimated on its own, so no paths can be
    drawn.

    Parameters
    ----------
    model : StateSpaceModel, optional
        As in :class:`XMCFilter`.
    lag : int, optional
        If set, row ``t`` uses the rows up to ``t + lag`` only.
    learner, window, n_paths, n_steps, steady_state, loss, quantiles, target, tune
        As in :class:`XMCFilter`.
    inputs, output, carry_state, random_state, n_jobs, verbose
        As in :class:`XMCFilter`.

    Attributes
    ----------
    learner_, learner_params_, comparison_, window_, steady_state_
        As in :class:`XMCFilter`.
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`XMCFilter`.

    See Also
    --------
    XMCFilter : The same method, on the rows up to each estimate.
    XMCSmoother : Draws whole paths of a Markov state.
    KalmanSmoother : Exact for a linear Gaussian model.

    References
    ----------
    Moussa, Blasques and Koopman (2025), "Extremum Monte Carlo filters: signal
    extraction via simulation and regression", Tinbergen Institute discussion
    paper 2023-016/III, appendix A.

    Examples
    --------
    >>> from sksignal import XMCRegressionSmoother
    >>> from sksignal.models import LocalLevel
    >>> model = LocalLevel(1.0, 1.0, initial_mean=0.0, initial_std=1.0)
    >>> smoother = XMCRegressionSmoother(random_state=0).fit(model)
    >>> smoother.transform([1, 2, 4]).ravel().round(1)
    array([1., 2., 3.])
    """

    _causal = False

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        lag: int | None = None,
        learner: Any = "auto",
        window: int | None = None,
        n_paths: int | None = None,
        n_steps: int | None = None,
        steady_state: int | str = "auto",
        loss: str = "mean",
        quantiles: Any = None,
        target: Any = None,
        tune: int = 0,
        inputs: Any = None,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.model = model
        self.lag = lag
        self.learner = learner
        self.window = window
        self.n_paths = n_paths
        self.n_steps = n_steps
        self.steady_state = steady_state
        self.loss = loss
        self.quantiles = quantiles
        self.target = target
        self.tune = tune
        self.inputs = inputs
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _lead(self) -> int:
        return UNLIMITED if self.lag is None else check_int("lag", self.lag, 0)
