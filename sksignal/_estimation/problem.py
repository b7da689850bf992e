"""What every route of estimation starts from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sksignal._core.process import Process
from sksignal._core.rows import Rows, pool
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.parameters import ParameterMap
from sksignal._estimation.result import Coefficients, Estimation, report
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers
from sksignal.models import StateSpaceModel

#: A simulation holds about four float64 copies of each state and observation.
_BYTES_PER_CELL = 32.0


class OwnFilter(NamedTuple):
    """An estimator's filter, whose likelihood serves where there is no exact one.

    Attributes
    ----------
    route, name : str
        The route that maximises it, and the ``method`` that the result reports.
    build : callable
        Maps a process and a seed to an engine that has ``log_densities``.
    """

    route: str
    name: str
    build: Callable[[Process, int], Any]


@dataclass(frozen=True)
class Options:
    """The keywords of ``estimate``, and what to call at each evaluation."""

    n_simulations: int | None = None
    statistics: Callable[[Array], Any] | None = None
    seed: int = 0
    on_evaluation: Callable[[], Any] | None = None
    #: Runs a route's independent starts, replications or simulations.
    workers: Workers = field(default_factory=lambda: Workers(prefer="processes"))
    own_filter: OwnFilter | None = None

    @property
    def quiet_workers(self) -> Workers:
        """The workers without a progress bar, for tasks that count as evaluations."""
        return replace(self.workers, verbose=0)

    def __getstate__(self) -> dict[str, Any]:
        # A progress bar stays in the process that shows it.
        return vars(self) | {"on_evaluation": None}


class Problem:
    """A model's free parameters, its process at their starts, and the series.

    Attributes
    ----------
    parameters : ParameterMap
    process : Process
        The model at the starting values.
    series : list of Rows
        The series that have an observation.
    series_positions : list of int
        The position of each of those among all that were given.
    n_rows, n_cells : int
        The numbers of observed rows and of observed cells.
    start : ndarray of shape (k,)
        Where a route begins: zero, or the estimate of a route that was tried before.
    maxima : list of Maximum
        Where each route that was tried has ended.
    """

    def __init__(
        self, model: StateSpaceModel, series: list[Rows], options: Options
    ) -> None:
        self.model = model
        self.options = options
        pooled = pool(series)
        self.parameters = ParameterMap(model, pooled.values, pooled.exog)
        self.start = np.zeros(len(self.parameters))
        self.maxima: list[Maximum] = []
        self.process = process = Process(self.parameters.build(self.start))
        if (n_columns := series[0].values.shape[1]) != process.n_observations:
            raise ValueError(
                f"X has {n_columns} observed columns, but {process.name} observes "
                f"{process.n_observations}."
            )
        if process.n_lags:
            series = [_without_trailing_gap(rows) for rows in series]
        elif process.diffuse.all() and process.time_invariant:
            series = [_without_leading_gap(rows) for rows in series]
        self.series_positions = [
            i for i, rows in enumerate(series) if rows.observed.any()
        ]
        self.series = [series[i] for i in self.series_positions]
        self.n_rows = int(sum(rows.observed.sum() for rows in series))
        n_cells = [int((~np.isnan(rows.values)).sum()) for rows in series]
        self.n_cells = sum(n_cells)

        # Each series spends one observed cell on each diffuse state.
        n_diffuse = int(process.diffuse.sum())
        if sum(max(n - n_diffuse, 0) for n in n_cells) < len(self.start):
            raise ValueError(
                f"Too few rows: {self.n_rows} sample(s) cannot determine "
                f"{len(self.start)} free parameters and {n_diffuse} diffuse states. Pass "
                "a longer series, or give parameters values."
            )

    @property
    def past_is_missing(self) -> bool:
        """Whether the laws read a missing cell through ``step.past``."""
        gaps = (np.isnan(rows.values[:-1]).any() for rows in self.series)
        return bool(self.process.n_lags) and any(gaps)

    def check_simulations(self, n_simulations: int, n_rows: int) -> None:
        """Refuse simulations that exceed the memory, before the search begins.

        During the search, that error would be taken for a point that the model refuses.
        """
        width = self.process.n_states + self.process.n_observations
        size = _BYTES_PER_CELL * n_simulations * n_rows * width
        check_memory(size, "The simulations", "Lower n_simulations.")

    def count_evaluation(self) -> None:
        """Advance the progress bar, if there is one."""
        if self.options.on_evaluation is not None:
            self.options.on_evaluation()

    def process_at(self, point: Array, unfolded: bool = False) -> Process:
        """Return the process at the optimiser's ``point``, and count the evaluation."""
        self.count_evaluation()
        return self.process.at(self.parameters.build(point, unfolded))

    def result(
        self,
        found: Maximum,
        method: str,
        note: str = "",
        coefficients: Coefficients | None = None,
    ) -> Estimation:
        """Return the estimation at a maximum, with a ``note`` for its summary."""
        self.maxima.append(found)
        estimation = report(self.parameters, found, method, self.n_rows, note)
        return replace(estimation, _coefficients=coefficients)


def _without_trailing_gap(rows: Rows) -> Rows:
    """Drop the empty last rows, which add nothing but would count as a missing past."""
    return rows[: len(rows) - rows.observed[::-1].argmax()]


def _without_leading_gap(rows: Rows) -> Rows:
    """Drop the empty rows before the first observation of a wholly diffuse state.

    The state is as diffuse after them as before. They would only add the transition's log
    determinant to the likelihood, and so bias its estimate.
    """
    rest = rows[rows.first_observed :]
    return Rows(rest.values, 0, rest.dt, rest.exog)
