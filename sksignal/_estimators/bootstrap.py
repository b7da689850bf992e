"""The parametric bootstrap."""

import warnings
from dataclasses import dataclass
from typing import Any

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
from sksignal._series.posterior import GaussianSummaries, Posterior
from sksignal._utils.checks import check_int, check_real
from sksignal._utils.errors import warn
from sksignal._utils.memory import check_memory
from sksignal._utils.random import derive_seed, make_seed
from sksignal._utils.typing import Array, Seed
from sksignal._utils.workers import Workers


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """What :func:`bootstrap` returns.

    Attributes
    ----------
    parameters : DataFrame of shape (n_replications, n_parameters)
        The estimates from each simulated series.
    states : Posterior
        The states of the real series, with the uncertainty of the parameters added to
        their own. Its quantiles are those of a Gaussian law.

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
        """Return each parameter's percentile interval, as ``lower`` and ``upper``."""
        tail = (1 - check_real("level", level, 0, 1, closed=False)) / 2
        return self.parameters.quantile([tail, 1 - tail]).set_axis(["lower", "upper"]).T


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
    it, estimates the model again, and runs the estimator on ``X`` at those values
    (appendix E of Moussa, Blasques and Koopman, 2025).

    Parameters
    ----------
    estimator : a filter or smoother
        Its ``model`` has free parameters. It is left unchanged.
    X : array-like of shape (n_steps, n_columns)
        A series, or many.
    n_replications : int, default=200
    random_state : int, Generator or None, default=0
    n_jobs : int, optional
        The number of processes. The results do not depend on it.
    verbose : int, default=0
        If positive, show a progress bar.

    Returns
    -------
    Bootstrap

    Examples
    --------
    >>> from sksignal import KalmanSmoother, bootstrap
    >>> from sksignal.datasets import load_nile
    >>> bootstrap(KalmanSmoother(), load_nile(), 5).states.std.shape
    (100, 1)
    """
    n, seed = check_int("n_replications", n_replications, 2), make_seed(random_state)
    fitted = clone(estimator).set_params(carry_state=False)
    if fitted.get_params().get("random_state", 0) is None:
        fitted.set_params(random_state=derive_seed(seed, "estimator"))
    free = fitted.model or fitted._default_model()
    if free is None or not free_names(free):
        raise ValueError(
            "bootstrap needs an estimator whose model has free parameters."
        )
    if isinstance(fitted, ScoreFilter):
        raise ValueError(
            f"bootstrap widens the states' bands, and {type(fitted).__name__} gives "
            "none. Its estimation_ holds the parameters' standard errors."
        )
    runner = fitted.fit(X)._fitted()
    panel, passes = runner.enter(X)
    request = Request(horizon=runner.horizon, spread=True, likelihood=False)
    centre = runner.run(passes, request)
    # Every replication keeps its means and deviations, and then its variances.
    n_cells = sum(result.mean.size for result in centre)
    check_memory(32.0 * n * n_cells, "The replications", "Lower n_replications.")
    tasks = ((fitted, free, X, derive_seed(seed, "replication", i)) for i in range(n))
    workers = Workers(n_jobs, verbose, prefer="processes")
    found = [one for one in workers.map(_replicate, tasks, n, "Replications") if one]
    if len(found) < 2:
        raise ValueError(
            "The model could not be estimated on series simulated from it."
        )
    if len(found) < n:
        warn(f"{n - len(found)} of {n} replications failed, and are left out.")
    results = []
    for i, own in enumerate(centre):
        variances = [r[i].std ** 2 + (r[i].mean - own.mean) ** 2 for _, r in found]
        results.append(Result(own.mean, np.sqrt(np.mean(variances, axis=0))))
    parameters = pd.DataFrame(
        [values for values, _ in found], columns=fitted.estimation_.parameters.index
    )
    return Bootstrap(
        parameters,
        Posterior(GaussianSummaries(results), request, panel, runner.state_names),
    )


def _replicate(
    fitted: Any, free: Any, X: Any, seed: int
) -> tuple[Array, list[Result]] | None:
    runner = fitted._fitted()
    passes = runner.enter(X)[1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            series = [
                Rows(
                    simulate_like(runner.process, one.rows, 1, derive_seed(seed, i))[0],
                    0,
                    one.rows.dt,
                    one.rows.exog,
                )
                for i, one in enumerate(passes)
            ]
            estimation = estimate_rows(free, series, "auto", Options(seed=seed))
            again = clone(fitted).set_params(model=estimation.model).fit(X)._fitted()
            results = again.run(passes, Request(horizon=runner.horizon, spread=True))
        except ValueError:
            return None
    return estimation.parameters.to_numpy(), [Result(r.mean, r.std) for r in results]
