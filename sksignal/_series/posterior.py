"""Labelled summaries of what is known about the states or the observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksignal._algorithms.base import Request, Result, gaussian_quantiles
from sksignal._series import plots
from sksignal._series.passes import Pass
from sksignal._series.runner import Runner, labelled
from sksignal._series.tables import Panel
from sksignal._utils.checks import check_levels, check_real
from sksignal._utils.memory import check_memory
from sksignal._utils.storage import Stored
from sksignal._utils.typing import Array


@dataclass(frozen=True)
class Query:
    """Passes of a fitted method, which are run again for whatever is asked of them."""

    runner: Runner
    passes: list[Pass]
    is_forecast: bool = False

    def __call__(self, request: Request) -> list[Result]:
        if not self.is_forecast:
            return self.runner.run(self.passes, request)
        results = []
        for one in self.passes:
            with labelled(one):
                result = self.runner.engine.forecast(
                    one.origin.carry, one.rows, request
                )
            results.append(one.select(result))
        return results


@dataclass(frozen=True)
class GaussianSummaries:
    """Means and deviations from a bootstrap, whose quantiles are taken as Gaussian."""

    results: list[Any]

    def __call__(self, request: Request) -> list[Result]:
        if request.likelihood:
            raise ValueError(
                "A bootstrap has no likelihood: use the estimator's own infer(X)."
            )
        return [
            Result(r.mean, r.std, gaussian_quantiles(r.mean, r.std, request.levels))
            for r in self.results
        ]


class Posterior(Stored):
    """The law of each state at each row, as returned by ``infer`` and ``forecast``.

    All frames are on the index of the series, with a column for each state. What
    the method did not compute in its first pass is computed when first read.

    Examples
    --------
    >>> from sksignal import KalmanFilter
    >>> from sksignal.datasets import load_nile
    >>> nile = load_nile()
    >>> posterior = KalmanFilter().fit(nile).infer(nile)
    >>> posterior.interval(0.9).loc[1970].round()
    lower  level    694.0
    upper  level    903.0
    Name: 1970, dtype: float64
    """

    _stored_as: ClassVar[str] = "posterior"

    def __init__(
        self,
        compute: Callable[[Request], list[Result]],
        request: Request,
        panel: Panel,
        columns: Sequence[Any],
    ) -> None:
        self._compute, self._request = compute, request
        self._panel, self._columns = panel, pd.Index(columns)
        self._results = compute(request)

    def _having(self, attribute: str, **needs: Any) -> list[Result]:
        if getattr(self._results[0], attribute) is not None:
            return self._results
        return self._compute(self._request._replace(**needs))

    def _frame(self, parts: Sequence[Any], columns: Any = None) -> pd.DataFrame:
        columns = self._columns if columns is None else columns
        return pd.DataFrame(self._panel.gather(parts), self._panel.index, columns)

    @cached_property
    def mean(self) -> pd.DataFrame:
        """The expectations, of shape ``(n_steps, n_states)``."""
        return self._frame([result.mean for result in self._results])

    @cached_property
    def std(self) -> pd.DataFrame:
        """The standard deviations; infinite for a diffuse state not yet identified."""
        return self._frame([r.std for r in self._having("std", spread=True)])

    @cached_property
    def _scored(self) -> list[Any]:
        return self._having("log_density", likelihood=True)

    @cached_property
    def log_likelihood(self) -> float:
        """The sum of the one-step log predictive densities of the observed rows."""
        return float(sum(result.log_density.sum() for result in self._scored))

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """Each row's ``log_density``, and what else the method reports for it."""
        columns: dict[str, Array] = {}
        tables = [{"log_density": r.log_density, **r.diagnostics} for r in self._scored]
        for name in tables[0]:
            values = self._panel.gather([table[name] for table in tables])
            if values.size == len(values):
                columns[name] = values.ravel()
            else:
                labels = (f"{name}_{label}" for label in self._panel.observed)
                columns |= dict(zip(labels, values.T, strict=True))
        return pd.DataFrame(columns, self._panel.index)

    def quantile(self, q: ArrayLike) -> pd.DataFrame:
        """Return quantiles.

        Parameters
        ----------
        q : float or sequence of float
            Probabilities strictly between 0 and 1.

        Returns
        -------
        DataFrame
            Like ``mean`` for one ``q``. For several, the columns are (q, state).
        """
        levels = check_levels("q", q)
        frame = self._quantiles(levels, levels)
        return frame if np.ndim(q) else frame[levels[0]]

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Return the central interval that holds the state with probability ``level``.

        Returns
        -------
        DataFrame of shape (n_steps, 2 * n_states)
            Its ``["lower"]`` and ``["upper"]`` are each like ``mean``.
        """
        tail = (1 - check_real("level", level, 0, 1, closed=False)) / 2
        return self._quantiles((tail, 1 - tail), ("lower", "upper"))

    def _quantiles(self, levels: tuple[float, ...], labels: Any) -> pd.DataFrame:
        levels = tuple(round(level, 15) for level in levels)
        results: list[Any] = self._results
        n_cells = sum(result.mean.size for result in results)
        check_memory(24.0 * n_cells * len(levels), "The quantiles", "Ask for fewer.")
        if set(levels) <= set(known := self._request.levels):
            picks = [known.index(level) for level in levels]
        else:
            results = self._compute(
                self._request._replace(levels=levels, likelihood=False)
            )
            picks = list(range(len(levels)))
        parts = [np.hstack([r.quantiles[..., i] for i in picks]) for r in results]
        return self._frame(parts, pd.MultiIndex.from_product([labels, self._columns]))

    def plot(
        self, level: ArrayLike = 0.9, *, ax: Any = None, label: str = "mean"
    ) -> Any:
        """Plot each state's mean inside its interval. Needs matplotlib.

        Parameters
        ----------
        level : float or sequence of float, default=0.9
            The probability of the band; several make a fan.
        ax : matplotlib Axes, or one for each state, optional
            Where to draw. A new figure by default.
        label : str, default="mean"
            The line's entry in the legend.

        Returns
        -------
        Axes, or an array of them for several states
        """
        bands = {p: self.interval(p) for p in check_levels("level", level)}
        return plots.plot_bands(self.mean, bands, ax, label)

    def __repr__(self) -> str:
        return f"<Posterior: {len(self._panel.index)} rows of {list(self._columns)}>"


class Forecast(NamedTuple):
    """What ``forecast`` returns.

    Attributes
    ----------
    states, observations : Posterior
        Both on the continued index.

    Examples
    --------
    >>> from sksignal import KalmanFilter
    >>> from sksignal.datasets import load_nile
    >>> nile = load_nile()
    >>> KalmanFilter().fit(nile).forecast(nile, 2).observations.mean.index.tolist()
    [1971, 1972]
    """

    states: Posterior
    observations: Posterior
