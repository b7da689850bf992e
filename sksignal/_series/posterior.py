"""Labelled summaries of what is known about the states or the observations."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksignal._algorithms.base import Request, Result
from sksignal._series.chart import chart_of
from sksignal._series.queries import Query
from sksignal._series.tables import Panel
from sksignal._utils import html
from sksignal._utils.checks import check_int, check_levels, check_real
from sksignal._utils.errors import NoSpread
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_seed
from sksignal._utils.storage import Stored
from sksignal._utils.typing import Array, Seed

#: The memory allowed for each entry of a covariance matrix, and for each quantile: four
#: floats and three, for the copies that put them in the caller's order.
_BYTES_PER_COVARIANCE = 32.0
_BYTES_PER_QUANTILE = 24.0
#: Levels are rounded to this many digits, so that (1 - 0.9) / 2 is recognised as 0.05.
_LEVEL_DIGITS = 15


def _rescaled_covariance(result: Any, first: Result) -> Array:
    """Return a pass's covariances, scaled to the deviations that the first pass gave.

    The two passes differ only for a result that was stored by a release with other random
    numbers.
    """
    if first.std is None or np.array_equal(first.std, result.std):
        return result.covariance
    with np.errstate(all="ignore"):
        ratios = first.std / result.std
    ratios[~np.isfinite(ratios)] = 1.0
    return ratios[:, :, None] * result.covariance * ratios[:, None, :]


class Posterior(Stored):
    """The law of each state at each row, as returned by ``infer`` and ``forecast``.

    Its summaries are ``mean``, ``std``, ``covariance``, :meth:`quantile` and
    :meth:`interval`, and it also holds the ``log_likelihood`` and ``diagnostics``. The frames
    are on the index of the series. They have ``dim`` columns: one for each state, or for
    each observed column or component where those were asked for.

    What the method did not compute in its first pass is computed when first read, from the
    same random numbers. Refitting the estimator, or changing the series, changes nothing
    here.

    The mean of an angle is its circular mean, on (-pi, pi]. Its spread and quantiles are
    those of its wrapped errors about that mean, so an interval may reach beyond pi.

    See Also
    --------
    KalmanFilter.infer : Returns a ``Posterior``. Every estimator has this method.
    Forecast : Holds one for the future states, and one for the observations.

    References
    ----------
    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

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
    #: The last rows before a forecast, for its plot.
    _history: pd.DataFrame | None = None

    def __init__(
        self,
        compute: Callable[[Request], list[Result]],
        request: Request,
        panel: Panel,
        columns: Sequence[Any],
        history: pd.DataFrame | None = None,
    ) -> None:
        self._history = history
        self._compute = compute
        self._request = request
        self._panel = panel
        self._columns = pd.Index(columns)
        self._results = compute(request)

    def _results_with(self, attribute: str, **needs: Any) -> list[Result]:
        """Return the first pass's results if they have ``attribute``, or else a new pass's."""
        if getattr(self._results[0], attribute) is not None:
            return self._results
        return self._compute(self._request._replace(**needs))

    def _frame(self, parts: Sequence[Any], columns: Any = None) -> pd.DataFrame:
        columns = self._columns if columns is None else columns
        return pd.DataFrame(self._panel.gather(parts), self._panel.index, columns)

    @cached_property
    def mean(self) -> pd.DataFrame:
        """The expectations, as a frame of shape ``(n_steps, dim)``."""
        return self._frame([result.mean for result in self._results])

    @cached_property
    def std(self) -> pd.DataFrame:
        """The standard deviations, as a frame of shape ``(n_steps, dim)``.

        That of a diffuse state is infinite until the data identify it.
        """
        return self._frame([r.std for r in self._results_with("std", spread=True)])

    @cached_property
    def covariance(self) -> Array:
        """The covariance matrix at each row of ``mean``, shape ``(n_steps, dim, dim)``.

        Its diagonal is the square of ``std``. Where that is infinite, the other entries
        of that row and column have no meaning.
        """
        size = _BYTES_PER_COVARIANCE * len(self._panel.index) * len(self._columns) ** 2
        check_memory(size, "The covariances", "Pass fewer rows at a time, or use std.")
        request = self._request._replace(spread=True, levels=(), covariance=True)
        results: list[Any] = self._compute(request)
        return self._panel.gather(
            list(map(_rescaled_covariance, results, self._results))
        )

    @cached_property
    def _scored(self) -> list[Any]:
        return self._results_with("log_density", likelihood=True)

    @cached_property
    def log_likelihood(self) -> float:
        """The sum of the observed rows' one-step log predictive densities, over all series."""
        return float(sum(result.log_density.sum() for result in self._scored))

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """A frame of what the method reports for each row.

        - ``log_density`` is the row's one-step log predictive density, and 0 if it is missing.
        - ``innovation`` is a Kalman method's standardised prediction error.
        - ``effective_sample_size`` tells how many of a method's weighted draws count.
        - ``smoothing`` is the parameter ``b`` of the pre-smoothed particle filter.
        - ``pit`` is ``P(Y <= y)`` under a score-driven filter's one-step prediction of the
          observations. Counts also have ``pit_below``, which is ``P(Y < y)``.

        A quantity with a value for each of several observed columns ends in their names.
        """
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
        """Return the quantiles of each row's law.

        Parameters
        ----------
        q : float or sequence of float
            Probabilities strictly between 0 and 1.

        Returns
        -------
        DataFrame of shape (n_steps, dim) or (n_steps, len(q) * dim)
            For one ``q`` it has the columns of ``mean``. For a sequence, the columns are
            indexed by (q, state).
        """
        levels = check_levels("q", q)
        frame = self._quantiles(levels, levels)
        return frame if np.ndim(q) else frame[levels[0]]

    def interval(self, level: float = 0.9) -> pd.DataFrame:
        """Return the central interval of each row's law.

        Parameters
        ----------
        level : float, default=0.9
            The probability within the interval. Each tail holds half of the rest.

        Returns
        -------
        DataFrame of shape (n_steps, 2 * dim)
            Its ``["lower"]`` and ``["upper"]`` each have the columns of ``mean``.
        """
        tail = (1 - check_real("level", level, 0, 1, closed=False)) / 2
        return self._quantiles((tail, 1 - tail), ("lower", "upper"))

    def _quantiles(self, levels: tuple[float, ...], labels: Any) -> pd.DataFrame:
        levels = tuple(round(level, _LEVEL_DIGITS) for level in levels)
        results: list[Any] = self._results
        n_cells = sum(result.mean.size for result in results)
        size = _BYTES_PER_QUANTILE * n_cells * len(levels)
        check_memory(size, "The quantiles", "Ask for fewer.")
        if set(levels) <= set(known := self._request.levels):
            picks = [known.index(level) for level in levels]
        else:
            request = self._request._replace(levels=levels, likelihood=False)
            results = self._compute(request)
            picks = list(range(len(levels)))
        parts = [np.hstack([r.quantiles[..., i] for i in picks]) for r in results]
        return self._frame(parts, pd.MultiIndex.from_product([labels, self._columns]))

    def plot(
        self,
        level: ArrayLike = 0.9,
        *,
        ax: Any = None,
        label: str = "mean",
        columns: Sequence[Any] | None = None,
        data: bool = True,
    ) -> Any:
        """Plot each mean inside its interval, with the data. Needs matplotlib.

        A column of data shares the panel of the estimate that follows it best. If no
        estimate is on its scale, as with returns and their log variance, a new figure gives
        it a panel on top. Under a finite state, that panel is shaded by the likeliest regime.

        Components are shown as a decomposition: the data with the sum of the components,
        then each component, then the remainder. A forecast is drawn after the last rows of
        the data. Rows that are not yet identified are left out, and a score-driven filter's
        states have no band. It draws one series: for a panel, call ``infer`` on that series.

        Parameters
        ----------
        level : float or sequence of float, default=0.9
            The probability of the band; several make a fan.
        ax : matplotlib Axes, or one for each column, optional
            Where to draw. A new figure by default.
        label : str, default="mean"
            The line's entry in the legend.
        columns : sequence, optional
            The columns of ``mean`` to draw; by default all.
        data : bool, default=True
            Whether to draw the data.

        Returns
        -------
        Axes, or an array of them
            One for each column. Any other panels are in their ``figure``.
        """
        if len(self._panel.series) > 1:
            raise ValueError("A plot shows one series: infer that series on its own.")
        series = self._panel.series[0]
        of = self._request.of
        order = slice(None) if series.positions is None else series.positions
        index = self._panel.index[order]
        index = index.get_level_values(-1) if index.nlevels > 1 else index

        def in_order(frame: pd.DataFrame) -> pd.DataFrame:
            return frame.iloc[order].set_axis(index)

        try:
            intervals = {p: self.interval(p) for p in check_levels("level", level)}
        except NoSpread:
            intervals = {}
        angles = []
        if isinstance(self._compute, Query):
            angles = list(self._columns[self._compute.runner.circular(of)])
        observed = self._history
        if observed is None:
            names = (
                self._columns if of == "observations" else self._panel.observed_names
            )
            observed = pd.DataFrame(series.values, index, list(names))
        chart = chart_of(
            of,
            mean=in_order(self.mean),
            std=in_order(self.std) if intervals and of == "states" else None,
            intervals={p: in_order(frame) for p, frame in intervals.items()},
            angles=angles,
            data=observed if data else None,
            columns=columns,
        )
        return chart.draw(ax, label)

    def _draw_ahead(self, n_draws: int, seed: int) -> Array:
        """Draw the rows of a forecast's observations jointly."""
        query = self._compute
        if not isinstance(query, Query) or not query.is_forecast:
            raise ValueError("sample needs a Forecast as forecast() returns it.")
        process = query.runner.process
        if process is not None and process.diffuse.any():
            self._refuse_cells(
                np.isinf(self.std.to_numpy()),
                "depends on a diffuse state that the data do not identify, so it cannot "
                "be drawn. Give that state a proper initial law, or pass more rows.",
            )
        draws = self._panel.gather(query.draw_ahead(seed, n_draws))
        self._refuse_cells(
            np.asarray(~np.isfinite(draws).all(axis=1)),
            "has draws that are not finite. The model's dynamics may explode at these "
            "parameters.",
        )
        return np.ascontiguousarray(draws.swapaxes(0, 1))

    def _refuse_cells(self, cells: Array, reason: str) -> None:
        """Raise an error that names the first of the flagged ``cells``, if there is any."""
        if cells.any():
            i, j = np.argwhere(cells)[0]
            place = f"{self._columns[j]!r} at {self._panel.index[i]}"
            raise ValueError(f"The forecast of {place} {reason}")

    def __repr__(self) -> str:
        return f"<Posterior: {len(self._panel.index)} rows of {list(self._columns)}>"

    def _repr_html_(self) -> str:
        """Show only what the first pass computed, since XMC might have to train for more."""
        tables = {"mean": self.mean}
        if self._results[0].std is not None:
            tables["std"] = self.std
        return html.block(
            f"Posterior of the {self._request.of}", pd.concat(tables, axis=1)
        )


class Forecast(NamedTuple):
    """The laws of the future states and observations, as returned by ``forecast``.

    Attributes
    ----------
    states : Posterior
        The law of each future state, indexed by the future times.
    observations : Posterior
        The law of each future observation, noise included, on the same index.

    See Also
    --------
    KalmanFilter.forecast : Returns a ``Forecast``. Every estimator has this method.
    Posterior : The law of each row on its own.

    References
    ----------
    Harvey (1989), "Forecasting, Structural Time Series Models and the Kalman Filter".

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

    def sample(self, n_draws: int, random_state: Seed = None) -> Array:
        """Draw whole paths of the future observations.

        The rows of a path are drawn jointly, so a function of several, such as their
        total or their maximum, has its right law.

        Parameters
        ----------
        n_draws : int
            The number of paths.
        random_state : int, Generator or None, default=None
            The seed. None gives new draws at each call.

        Returns
        -------
        ndarray of shape (n_draws, steps, n_observations)
            The paths. The second axis has the rows of ``observations.mean``. For many series,
            those are the steps of each series in turn, and the series are drawn
            independently.

        Examples
        --------
        >>> from sksignal import KalmanFilter
        >>> from sksignal.datasets import load_nile
        >>> nile = load_nile()
        >>> draws = KalmanFilter().fit(nile).forecast(nile, 10).sample(10_000, 0)
        >>> float(draws.sum(axis=1).mean().round(-2))
        8000.0
        """
        n_draws = check_int("n_draws", n_draws)
        return self.observations._draw_ahead(n_draws, make_seed(random_state))

    def plot(self, level: ArrayLike = 0.9, **options: Any) -> Any:
        """Plot the forecast of the observations, after their last rows. Needs matplotlib.

        Parameters
        ----------
        level : float or sequence of float, default=0.9
            The probability of the band; several make a fan.
        **options
            ``ax``, ``label``, ``columns`` and ``data``, as in :meth:`Posterior.plot`.

        Returns
        -------
        Axes, or an array of them
            One for each observed column.
        """
        return self.observations.plot(level, **{"label": "forecast", **options})

    def _repr_html_(self) -> str:
        law = self.observations
        table = pd.concat({"mean": law.mean, "std": law.std}, axis=1)
        return html.block("Forecast of the observations", table)
