"""Checks of a fitted model against its one-step prediction errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtr, ndtr, ndtri

from sksignal._algorithms.base import Request
from sksignal._calendar.times import as_times
from sksignal._estimators.base import SignalEstimator
from sksignal._estimators.coverage import coverage_tests
from sksignal._series.plots import panels, time_axis
from sksignal._series.tables import Panel
from sksignal._utils import html
from sksignal._utils.angles import nearest
from sksignal._utils.checks import check_int, check_levels
from sksignal._utils.typing import Array

#: The normal scores at whose levels quantiles are predicted, 0.05 apart. Beyond the ends
#: lies a probability of 1.6e-4, which a Monte Carlo filter can hardly resolve.
_SCORES = np.linspace(-3.6, 3.6, 145)
#: A little beyond this normal score, a probability rounds to 1 and its score is infinite.
_LARGEST_SCORE = 8.0
#: A quantile this close to a value, in standard deviations, equals it but for rounding.
_TIE = 1e-5
#: The usual lags for a series without seasons, and fewer if it is short: the Ljung-Box
#: statistic is chi-squared only when there are many more rows than lags.
_DEFAULT_LAGS = 10
_ROWS_PER_LAG = 5
#: The rows needed beyond the lags, so that every statistic has a few terms.
_SPARE_ROWS = 4
#: Independent residuals have autocorrelations within this, over the root of their
#: number, with probability 0.95.
_BAND = 1.96


def _autocorrelations(e: Array, lags: int) -> Array:
    """Return those of the residuals ``e``, at the lags 1 to ``lags``."""
    e = e - e.mean()
    return np.array([e[k:] @ e[:-k] for k in range(1, lags + 1)]) / (e @ e)


def _ljung_box(e: Array, lags: int) -> tuple[float, float]:
    """Return ``n (n + 2) sum_k r[k]^2 / (n - k)`` and its chi-squared p-value."""
    n = len(e)
    n_pairs = n - np.arange(1, lags + 1)
    statistic = n * (n + 2) * np.sum(_autocorrelations(e, lags) ** 2 / n_pairs)
    return statistic, chdtrc(lags, statistic)


def _jarque_bera(e: Array) -> tuple[float, float]:
    """Return ``n (skewness^2 / 6 + (kurtosis - 3)^2 / 24)`` and its p-value."""
    z = (e - e.mean()) / e.std()
    skewness = np.mean(z**3)
    kurtosis = np.mean(z**4)
    statistic = len(e) * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    return statistic, chdtrc(2, statistic)


def _variance_ratio(e: Array) -> tuple[float, float]:
    """Return the last third's sum of squares over the first's, and a two-sided p-value."""
    third = round(len(e) / 3)
    ratio = (e[-third:] @ e[-third:]) / (e[:third] @ e[:third])
    return ratio, 2 * fdtr(third, third, min(ratio, 1 / ratio))


def _tests(e: Array, lags: int) -> pd.DataFrame:
    tests = {
        "Ljung-Box": _ljung_box(e, lags),
        "normality": _jarque_bera(e),
        "heteroscedasticity": _variance_ratio(e),
    }
    return pd.DataFrame(tests, index=["statistic", "p-value"]).T


def _in_time_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Sort the rows of one series, which results keep in the caller's order."""
    times = as_times(frame.index.get_level_values(-1))
    return frame if times is None else frame.iloc[times.argsort()]


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """One-step residuals and their tests, as returned by :func:`check_residuals`.

    Attributes
    ----------
    values : DataFrame of shape (n_steps, n_columns)
        The residuals, which are independent and standard normal if the model is right.
        They are NaN at a missing cell, and where a diffuse state leaves nothing to predict.
    tests : DataFrame of shape (3 * n_columns, 2)
        For each column, the ``statistic`` and ``p-value`` of the Ljung-Box test, the
        Jarque-Bera test of normality, and the ratio of the last third's variance to the
        first's. The p-values make no allowance for estimated parameters.
    lags : int
        The number of lags in the Ljung-Box test.

    See Also
    --------
    check_residuals : Computes the residuals and the tests.

    References
    ----------
    Ljung and Box (1978), "On a measure of lack of fit in time series models".

    Jarque and Bera (1987), "A test for normality of observations and regression
    residuals".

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

    def coverage(self, levels: ArrayLike = (0.01, 0.05)) -> pd.DataFrame:
        """Test the one-step quantiles, as one would test a value at risk.

        At a level of up to one half, a hit is an observation below its predicted quantile.
        At a higher level, it is one above.

        Parameters
        ----------
        levels : float or sequence of float, default=(0.01, 0.05)
            The levels of the quantiles.

        Returns
        -------
        DataFrame of shape (n_columns * n_levels, 6)
            For each column and level, the number of ``hits``, their ``rate``, and the
            statistics and p-values of two tests. Kupiec's tests that the rate is as
            predicted, and Christoffersen's that a hit makes the next no more or less likely.
            The p-values are rough where fewer than about five hits are expected.

        References
        ----------
        Kupiec (1995), "Techniques for verifying the accuracy of risk measurement models".

        Christoffersen (1998), "Evaluating interval forecasts".
        """
        frames = [self.values]
        if self.values.index.nlevels > 1:
            frames = [frame for _, frame in self.values.groupby(level=0)]
        frames = list(map(_in_time_order, frames))
        tests = {}
        for column in self.values.columns:
            scores = [frame[column].dropna().to_numpy() for frame in frames]
            for level in check_levels("levels", levels):
                edge = ndtri(level)
                hits = [e < edge if level <= 0.5 else e > edge for e in scores]
                tests[column, level] = coverage_tests(hits, min(level, 1 - level))
        index = pd.MultiIndex.from_tuples(tests, names=[None, "level"])
        return pd.DataFrame(tests.values(), index)

    def plot(self, column: Any = None, *, ax: Any = None) -> Any:
        """Plot one column's residuals, Q-Q plot and correlogram. Needs matplotlib.

        Parameters
        ----------
        column : label, optional
            The column of ``values`` to draw; by default the first.
        ax : array of 3 matplotlib Axes, optional
            Where to draw. A new figure by default.

        Returns
        -------
        ndarray of Axes, of shape (3,)
            The residuals over time, their quantiles against the normal ones, and their
            autocorrelations inside a 95% band.
        """
        column = self.values.columns[0] if column is None else column
        series = _in_time_order(self.values)[column]
        e = series.dropna().to_numpy()
        axes = panels(ax, 3, sharex=False)
        series_ax, quantile_ax, correlogram_ax = axes

        times = time_axis(series.index, series_ax)
        series_ax.plot(times, series.to_numpy(), ".-", linewidth=0.6)
        series_ax.set_ylabel("residual")

        expected = ndtri((np.arange(len(e)) + 0.5) / len(e))
        quantile_ax.plot(expected, np.sort(e), ".")
        quantile_ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
        quantile_ax.set(xlabel="normal quantile", ylabel="residual")

        band = _BAND / np.sqrt(len(e))
        correlogram_ax.bar(range(1, self.lags + 1), _autocorrelations(e, self.lags))
        correlogram_ax.axhspan(-band, band, color="0.85", zorder=0)
        correlogram_ax.set(xlabel="lag", ylabel="autocorrelation")
        return axes

    def __repr__(self) -> str:
        tables = self.tests, self.coverage()
        return "\n\n".join(t.to_string(float_format="{:.3f}".format) for t in tables)

    def _repr_html_(self) -> str:
        return html.block("Tests of the residuals", self.tests, self.coverage())


def check_residuals(
    estimator: SignalEstimator, X: Any, lags: int | None = None
) -> Residuals:
    """Test whether a fitted model's one-step errors are what the model says they are.

    Under a Kalman method the residuals are the standardised innovations. Under any other
    filter they are quantile residuals::

        e[t] = Phi^-1(P(Y[t] <= y[t] | the earlier rows))

    Here ``Phi`` is the standard normal distribution function, and the probability is
    randomised for counts. A score-driven filter gives it exactly, and the residuals are
    capped at plus or minus 8. For the other filters it is read from predicted quantiles,
    and the cap is 3.6.

    The result's ``tests`` are of correlation, normality and constant variance. Its
    :meth:`~Residuals.coverage` gives those of Kupiec and Christoffersen.

    Parameters
    ----------
    estimator : estimator
        A fitted filter. :class:`UnscentedKalmanSmoother` also serves, and so does
        :class:`KalmanSmoother` on a Gaussian model.
    X : array-like of shape (n_steps, n_columns)
        A series, or many, whose residuals are then tested together.
    lags : int, optional
        The number of lags in the Ljung-Box test. By default it is 10, or a fifth of the
        rows if that is less.

    Returns
    -------
    Residuals
        The residuals and their tests.

    See Also
    --------
    estimate : Gives the information criteria, which compare models.
    bootstrap : The uncertainty of the estimates, if the model is right.

    References
    ----------
    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods", section
    2.12.

    Dunn and Smyth (1996), "Randomized quantile residuals".

    Examples
    --------
    >>> from sksignal import KalmanFilter, check_residuals
    >>> from sksignal.datasets import load_nile
    >>> nile = load_nile()
    >>> checks = check_residuals(KalmanFilter().fit(nile), nile, lags=9)
    >>> checks.tests["statistic"].round(2).tolist()
    [8.84, 0.05, 0.61]
    """
    panel, parts = _residuals_by_series(estimator, X)
    names = estimator._fitted().names_of("observations", panel)
    values = pd.DataFrame(panel.gather(parts), panel.index, names)
    columns = [e[~np.isnan(e)] for e in np.vstack(parts).T]
    shortest = min(map(len, columns))
    if lags is None:
        lags = max(min(_DEFAULT_LAGS, shortest // _ROWS_PER_LAG), 1)
    lags = check_int("lags", lags)
    if shortest < lags + _SPARE_ROWS:
        raise ValueError(
            f"Too few rows: {shortest} residuals cannot be tested at {lags} lags."
        )
    if any(np.ptp(e) == 0 for e in columns):
        raise ValueError("The residuals are constant, so there is nothing to test.")
    tests = pd.concat([_tests(e, lags) for e in columns], keys=values.columns)
    return Residuals(values, tests, lags)


def _residuals_by_series(
    estimator: SignalEstimator, X: Any
) -> tuple[Panel, list[Array]]:
    """Return the series in ``X``, and the residuals (n, p) of each in the order of time."""
    runner = estimator._fitted()
    panel, passes = runner.enter(X)
    rng = np.random.default_rng(0)  # The same data always give the same residuals.
    if runner.engine.exact_innovations:
        results = runner.run(passes, Request(likelihood=True))
        parts = [result.diagnostics["innovation"] for result in results]
    elif runner.engine.exact_transforms:
        results = runner.run(passes, Request("observations", 1, likelihood=True))
        parts = [_exact_normal_scores(result.diagnostics, rng) for result in results]
    elif runner.causal:
        levels = tuple(ndtr(_SCORES))
        request = Request("observations", horizon=1, spread=True, levels=levels)
        predictions: list[Any] = runner.run(passes, request)
        parts = []
        for result, series in zip(predictions, panel.series, strict=True):
            y = nearest(series.values, result.mean, runner.circular("observations"))
            parts.append(_normal_scores(result.quantiles, result.std, y, rng))
    else:
        raise ValueError(
            f"{type(estimator).__name__} makes no one-step predictions: check a filter."
        )
    return panel, parts


def _exact_normal_scores(
    transforms: dict[str, Array], rng: np.random.Generator
) -> Array:
    """Return ``Phi^-1(u)``, with ``u`` uniform between ``P(Y < y)`` and ``P(Y <= y)``."""
    upper = transforms["pit"]
    lower = transforms.get("pit_below", upper)
    u = lower + (upper - lower) * rng.random(upper.shape)
    return np.asarray(ndtri(u).clip(-_LARGEST_SCORE, _LARGEST_SCORE))


def _normal_scores(
    quantiles: Array, std: Array, y: Array, rng: np.random.Generator
) -> Array:
    """Return ``Phi^-1(u)`` as above, where only the predicted quantiles are known.

    ``quantiles`` has shape (n, p, n_levels). ``u`` is uniform between the last level whose
    quantile is below ``y``, and the first whose quantile is above.
    """
    # The ends are repeated, for values beyond every quantile.
    levels = ndtr(np.pad(_SCORES, 1, mode="edge"))
    margin = _TIE * np.where(np.isfinite(std), std, 0)[..., None]
    n_below = (quantiles < y[..., None] - margin).sum(axis=-1)
    n_not_above = (quantiles <= y[..., None] + margin).sum(axis=-1)
    scores = ndtri(rng.uniform(levels[n_below], levels[n_not_above + 1]))
    return np.where(np.isnan(y) | np.isinf(std), np.nan, scores)
