"""The parametric bootstrap."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from sksignal._algorithms.base import Request, Result
from sksignal._core.rows import Rows
from sksignal._core.simulation import simulate_like
from sksignal._estimation.estimate import estimate_rows
from sksignal._estimation.problem import Options
from sksignal._estimators.base import SignalEstimator
from sksignal._estimators.score_base import ScoreFilter
from sksignal._parameters.protocol import free_names
from sksignal._series.posterior import Posterior
from sksignal._series.queries import GaussianSummaries
from sksignal._utils import html
from sksignal._utils.angles import wrapped
from sksignal._utils.checks import check_int, check_n_jobs, check_real
from sksignal._utils.errors import warn
from sksignal._utils.memory import check_memory
from sksignal._utils.random import derive_seed, make_seed
from sksignal._utils.typing import Array, Seed
from sksignal._utils.workers import Workers
from sksignal.models import StateSpaceModel

#: The memory allowed for each state at each row of a replication: four floats, since its
#: mean and deviation are kept, and its squared error is computed from them.
_BYTES_PER_CELL = 32.0


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The replications of a parametric bootstrap, as returned by :func:`bootstrap`.

    Attributes
    ----------
    parameters : DataFrame of shape (n_replications, n_parameters)
        The estimates from each simulated series. Replications that failed are left out.
    states : Posterior
        The states of the real series, with the uncertainty of the parameters added to
        their own. Its quantiles are those of a Gaussian law. It has no likelihood and no
        covariances.

    See Also
    --------
    bootstrap : Runs the replications.
    Estimation : Standard errors from the curvature of the likelihood.

    References
    ----------
    Efron and Tibshirani (1993), "An Introduction to the Bootstrap".

    Examples
    --------
    >>> from sksignal import KalmanFilter, bootstrap
    >>> from sksignal.datasets import load_nile
    >>> bootstrap(KalmanFilter(), load_nile(), 5).interval(0.9).shape
    (2, 2)
    """

    parameters: pd.DataFrame
    states: Posterior

    def interval(self, level: float = 0.95) -> pd.DataFrame:
        """Return each parameter's percentile interval.

        Parameters
        ----------
        level : float, default=0.95
            The share of the replications that the interval holds.

        Returns
        -------
        DataFrame of shape (n_parameters, 2)
            The columns are ``lower`` and ``upper``.
        """
        tail = (1 - check_real("level", level, 0, 1, closed=False)) / 2
        return self.parameters.quantile([tail, 1 - tail]).set_axis(["lower", "upper"]).T

    def _table(self) -> pd.DataFrame:
        moments = self.parameters.agg(["mean", "std"]).T
        return moments.join(self.interval().add_suffix(" 95%"))

    def __repr__(self) -> str:
        table = self._table().to_string(float_format="{:.6g}".format)
        return f"Bootstrap: {len(self.parameters)} replications\n{table}"

    def _repr_html_(self) -> str:
        title = f"Bootstrap: {len(self.parameters)} replications"
        return html.block(title, self._table())


def bootstrap(
    estimator: SignalEstimator,
    X: Any,
    n_replications: int = 200,
    *,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Bootstrap:
    """Measure how uncertain estimated parameters are, and what that does to the states.

    The model is estimated on ``X``. Each replication simulates a series like ``X`` from
    it, estimates the model again, and runs the estimator on ``X`` at those values.
    Let ``m[b]`` and ``v[b]`` be a state's mean and variance in replication ``b`` of ``B``,
    and ``m`` its mean under the first estimates. The state's variance is then::

        1/B sum_b (v[b] + (m[b] - m)^2)

    Parameters
    ----------
    estimator : estimator
        A filter or smoother whose ``model`` has free parameters, but not a score-driven
        filter. It need not be fitted, and is left unchanged.
    X : array-like of shape (n_steps, n_columns)
        A series, or many.
    n_replications : int, default=200
        The number of simulated data sets.
    random_state : int, Generator or None, default=0
        The seed of the simulations, and of an estimator whose own is None.
    n_jobs : int, optional
        The number of processes. The results do not depend on it.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    Bootstrap
        The estimates of each replication, and the states with their widened variances.

    See Also
    --------
    estimate : The estimates, with standard errors that need no replications.
    check_residuals : Tests of the model, which the bootstrap takes to be right.

    References
    ----------
    Moussa, Blasques and Koopman (2025), "Extremum Monte Carlo filters", appendix E.

    Hamilton (1986), "A standard error for the estimated state vector of a state-space
    model".

    Examples
    --------
    >>> from sksignal import KalmanSmoother, bootstrap
    >>> from sksignal.datasets import load_nile
    >>> bootstrap(KalmanSmoother(), load_nile(), 5).states.std.shape
    (100, 1)
    """
    n = check_int("n_replications", n_replications, 2)
    seed = make_seed(random_state)
    workers = Workers(check_n_jobs(n_jobs), verbose, prefer="processes")
    fitted = clone(estimator).set_params(carry_state=False)
    if fitted.get_params().get("random_state", 0) is None:
        fitted.set_params(random_state=derive_seed(seed, "estimator"))
    free_model = _free_model(fitted)

    runner = fitted.fit(X)._fitted()
    panel, passes = runner.enter(X)
    request = Request(horizon=runner.horizon, spread=True, likelihood=False)
    centre = runner.run(passes, request)
    n_cells = sum(result.mean.size for result in centre)
    n_bytes = _BYTES_PER_CELL * n * n_cells
    check_memory(n_bytes, "The replications", "Lower n_replications.")

    tasks = (
        (fitted, free_model, X, derive_seed(seed, "replication", i)) for i in range(n)
    )
    outcomes = workers.map(_replicate, tasks, n, "Replications")
    replications = [one for one in outcomes if one is not None]
    if len(replications) < 2:
        raise ValueError(
            "The model could not be estimated on series simulated from it."
        )
    if n_failed := n - len(replications):
        warn(f"{n_failed} of {n} replications failed, and are left out.")

    circular = runner.circular("states")
    results = [
        _widened(result, [one.states[i] for one in replications], circular)
        for i, result in enumerate(centre)
    ]
    parameters = pd.DataFrame(
        [one.parameters for one in replications],
        columns=fitted.estimation_.parameters.index,
    )
    return Bootstrap(
        parameters,
        Posterior(GaussianSummaries(results), request, panel, runner.state_names),
    )


def _free_model(estimator: SignalEstimator) -> StateSpaceModel:
    """Return the model to be estimated, or refuse an estimator that cannot be bootstrapped."""
    model = estimator.model or estimator._default_model()
    if model is None or not free_names(model):
        raise ValueError(
            "bootstrap needs an estimator whose model has free parameters."
        )
    if isinstance(estimator, ScoreFilter):
        raise ValueError(
            f"bootstrap widens the states' bands, and {type(estimator).__name__} gives "
            "none. Its estimation_ holds the parameters' standard errors."
        )
    return model


def _widened(centre: Result, replicated: list[Any], circular: Array) -> Result:
    """Return the means of ``centre``, with their root mean squared errors as ``std``."""
    errors = [
        one.std**2 + wrapped(one.mean - centre.mean, circular) ** 2
        for one in replicated
    ]
    return Result(centre.mean, np.sqrt(np.mean(errors, axis=0)))


class _Replication(NamedTuple):
    """The estimates from simulated data, and under them the states of each real series."""

    parameters: Array
    states: list[Result]


def _replicate(fitted: Any, free_model: Any, X: Any, seed: int) -> _Replication | None:
    """Simulate, estimate and filter once; return None if that fails."""
    runner = fitted._fitted()
    _, passes = runner.enter(X)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            series = []
            for i, one in enumerate(passes):
                rows = one.rows
                paths = simulate_like(runner.process, rows, 1, derive_seed(seed, i))
                series.append(Rows(paths[0], dt=rows.dt, exog=rows.exog))
            options = Options(seed=seed, own_filter=fitted._own_filter())
            estimation = estimate_rows(free_model, series, "auto", options)
            again = clone(fitted).set_params(model=estimation.model).fit(X)._fitted()
            results = again.run(passes, Request(horizon=runner.horizon, spread=True))
        except ValueError:
            return None
    states = [Result(result.mean, result.std) for result in results]
    return _Replication(estimation.parameters.to_numpy(), states)
