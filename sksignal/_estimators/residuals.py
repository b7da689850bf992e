"""Checks of a fitted model against its one-step prediction errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtr, ndtr, ndtri

from sksignal._algorithms.base import Request
from sksignal._estimators.base import SignalEstimator
from sksignal._series.plots import panels, time_axis
from sksignal._utils.checks import check_int
from sksignal._utils.typing import Array

_SCORES = np.linspace(-3.6, 3.6, 145)


def _autocorrelations(e: Array, lags: int) -> Array:
    e = e - e.mean()
    return np.array([e[k:] @ e[:-k] for k in range(1, lags + 1)]) / (e @ e)


def _tests(e: Array, lags: int) -> pd.DataFrame:
    n, third, z = len(e), round(len(e) / 3), (e - e.mean()) / e.std()
    ljung_box = (
        n
        * (n + 2)
        * np.sum(_autocorrelations(e, lags) ** 2 / (n - np.arange(1, lags + 1)))
    )
    normality = n * (np.mean(z**3) ** 2 / 6 + (np.mean(z**4) - 3) ** 2 / 24)
    ratio = e[-third:] @ e[-third:] / (e[:third] @ e[:third])
    rows = {
        "Ljung-Box": (ljung_box, chdtrc(lags, ljung_box)),
        "normality": (normality, chdtrc(2, normality)),
        "heteroscedasticity": (ratio, 2 * fdtr(third, third, min(ratio, 1 / ratio))),
    }
    return pd.DataFrame(rows, index=["statistic", "p-value"]).T


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """What :func:`check_residuals` returns.

    Attributes
    ----------
    values : DataFrame of shape (n_steps, n_columns)
        Independent and standard normal if the model is right. NaN at a missing cell,
        and where a diffuse state leaves nothing to predict.
    tests : DataFrame
        For each column, the ``statistic`` and ``p-value`` of the Ljung-Box test, the
        Jarque-Bera test of normality, and the ratio of the last third's variance to the
        first's. The p-values make no allowance for estimated parameters.
    lags : int
        The number of lags in the Ljung-Box test.

    Examples
    --------
    >>> from sksignal import KalmanFilter, check_residuals
    >>> from sksignal.datasets import load_nile
    >>> check_residuals(KalmanFilter().fit(load_nile()), load_nile()).values.shape
    (100, 1)
    """

    values: pd.DataFrame
    tests: pd.DataFrame
    lags: int

    def plot(self, column: Any = None, *, ax: Any = None) -> Any:
        """Plot a column's residuals, normal quantiles and autocorrelations on three Axes."""
        series = self.values[self.values.columns[0] if column is None else column]
        e = series.dropna().to_numpy()
        course, quantiles, memory = axes = panels(ax, 3, sharex=False)
        course.plot(
            time_axis(series.index, course), series.to_numpy(), ".-", linewidth=0.6
        )
        course.set_ylabel("residual")
        expected = ndtri((np.arange(len(e)) + 0.5) / len(e))
        quantiles.plot(expected, np.sort(e), ".")
        quantiles.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
        quantiles.set(xlabel="normal quantile", ylabel="residual")
        memory.bar(range(1, self.lags + 1), _autocorrelations(e, self.lags))
        memory.axhspan(
            -1.96 / len(e) ** 0.5, 1.96 / len(e) ** 0.5, color="0.85", zorder=0
        )
        memory.set(xlabel="lag", ylabel="autocorrelation")
        return axes

    def __repr__(self) -> str:
        return self.tests.to_string(float_format="{:.3f}".format)


def check_residuals(
    estimator: SignalEstimator, X: Any, lags: int | None = None
) -> Residuals:
    """Test whether a fitted model's one-step errors are what the model says they are.

    The residuals are the standardised innovations of a Kalman method. For other filters
    they are probability integral transforms, randomised for counts, mapped to normal
    scores and capped at 3.6.

    Parameters
    ----------
    estimator : a fitted filter, or ``KalmanSmoother``
    X : array-like of shape (n_steps, n_columns)
    lags : int, optional
        For the Ljung-Box test; by default 10, or a fifth of the rows if that is less.

    Returns
    -------
    Residuals

    Examples
    --------
    >>> from sksignal import KalmanFilter, check_residuals
    >>> from sksignal.datasets import load_nile
    >>> nile = load_nile()
    >>> checks = check_residuals(KalmanFilter().fit(nile), nile, lags=9)
    >>> checks.tests["statistic"].round(2).tolist()
    [8.84, 0.05, 0.61]
    """
    runner = estimator._fitted()
    panel, passes = runner.enter(X)
    if runner.engine.exact_innovations:
        parts = [
            r.diagnostics["innovation"]
            for r in runner.run(passes, Request(likelihood=True))
        ]
    elif runner.causal:
        results: list[Any] = runner.run(
            passes, Request("observations", 1, spread=True, levels=tuple(ndtr(_SCORES)))
        )
        rng = np.random.default_rng(0)
        parts = [
            _normal_scores(r.quantiles, r.std, s.values, rng)
            for r, s in zip(results, panel.series, strict=True)
        ]
    else:
        raise ValueError(
            f"{type(estimator).__name__} makes no one-step predictions: check a filter."
        )
    values = pd.DataFrame(
        panel.gather(parts), panel.index, runner.observation_names(panel)
    )
    columns = [e[~np.isnan(e)] for e in np.vstack(parts).T]
    shortest = min(map(len, columns))
    lags = max(min(10, shortest // 5), 1) if lags is None else check_int("lags", lags)
    if shortest < lags + 4:
        raise ValueError(
            f"Too few rows: {shortest} residuals cannot be tested at {lags} lags."
        )
    if any(np.ptp(e) == 0 for e in columns):
        raise ValueError("The residuals are constant, so there is nothing to test.")
    return Residuals(
        values, pd.concat([_tests(e, lags) for e in columns], keys=values.columns), lags
    )


def _normal_scores(
    quantiles: Array, std: Array, y: Array, rng: np.random.Generator
) -> Array:
    """Place each value among its predicted quantiles, at random where some equal it."""
    levels = ndtr(np.concatenate([_SCORES[:1], _SCORES, _SCORES[-1:]]))
    margin = 1e-5 * np.where(np.isfinite(std), std, 0)[..., None]
    below = (quantiles < y[..., None] - margin).sum(axis=-1)
    reached = (quantiles <= y[..., None] + margin).sum(axis=-1)
    scores = ndtri(rng.uniform(levels[below], levels[reached + 1]))
    return np.where(np.isnan(y) | np.isinf(std), np.nan, scores)
