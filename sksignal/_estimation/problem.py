"""What every route of estimation starts from."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._estimation.optimise import Maximum
from sksignal._estimation.parameters import ParameterMap
from sksignal._estimation.result import Estimation, tabulate
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.models import StateSpaceModel


@dataclass(frozen=True)
class Options:
    """The keywords of ``estimate``; ``tick`` is called at each evaluation."""

    n_simulations: int | None = None
    statistics: Callable[[Array], Any] | None = None
    seed: int = 0
    tick: Callable[[], Any] = field(default=int)


class Problem:
    """A model's free parameters, its process at their starts, and the series."""

    def __init__(
        self, model: StateSpaceModel, series: list[Rows], options: Options
    ) -> None:
        self.model, self.options = model, options
        self.parameters = ParameterMap(
            model, np.vstack([rows.values for rows in series])
        )
        self.start = np.zeros(len(self.parameters))
        self.process = process = Process(self.parameters.build(self.start))
        if (n_columns := series[0].values.shape[1]) != process.n_observations:
            raise ValueError(
                f"X has {n_columns} observed columns, but {process.name} observes "
                f"{process.n_observations}."
            )
        if process.diffuse.all() and process.time_invariant:
            series = [_without_leading_gap(rows) for rows in series]
        self.series = [rows for rows in series if rows.observed.any()]
        self.n_rows = int(sum(rows.observed.sum() for rows in series))
        n_diffuse = int(process.diffuse.sum())
        cells = sum(max((~np.isnan(r.values)).sum() - n_diffuse, 0) for r in series)
        if cells < len(self.start):
            raise ValueError(
                f"Too few rows: {self.n_rows} sample(s) cannot determine "
                f"{len(self.start)} free parameters and {n_diffuse} diffuse states. Pass "
                "a longer series, or give parameters values."
            )

    def check_simulations(self, n_simulations: int, n_rows: int) -> None:
        """Refuse too many simulations now: a search would take that for a bad point."""
        width = self.process.n_states + self.process.n_observations
        size = 32.0 * n_simulations * n_rows * width
        check_memory(size, "The simulations", "Lower n_simulations.")

    def at(self, u: Array) -> Process:
        """Return the process at the optimiser's point ``u``, and count the evaluation."""
        self.options.tick()
        return self.process.at(self.parameters.build(u))

    def result(self, found: Maximum, method: str, **changes: Any) -> Estimation:
        """Return the estimation at a maximum."""
        note = f"Monte Carlo error of the log-likelihood {found.value_noise:.2g}"
        values: dict[str, Any] = {
            "_note": note if found.value_noise else "",
            "model": deepcopy(self.parameters.build(found.u)),
            "log_likelihood": found.value,
            "converged": found.converged,
            "method": method,
            "n_rows": self.n_rows,
            "_table": tabulate(self.parameters, found),
        }
        return Estimation(**values | changes)


def _without_leading_gap(rows: Rows) -> Rows:
    """Drop the rows that only rescale a flat law, and the likelihood with it."""
    rest = rows[int(rows.observed.argmax()) :]
    return Rows(rest.values, 0, rest.dt, rest.exog)
