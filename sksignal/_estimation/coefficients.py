"""Regression coefficients that a model carries as states.

A fixed coefficient is a diffuse state that never moves, and whose effect depends on the
inputs. The diffuse likelihood integrates it out under a flat law, and so changes with the
regressor's units. An information criterion needs the likelihood *at* its estimate.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from sksignal._algorithms.kalman.filtering import Filtered, Wanted, kalman_filter
from sksignal._algorithms.kalman.moments import standard_deviations
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._core.process import Process
from sksignal._core.protocol import label_states, shortcut
from sksignal._core.rows import Rows
from sksignal._core.system import Start, gaussian_start
from sksignal._estimation.objective import MODEL_FAILURES
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Coefficients
from sksignal._utils.typing import Array

_BY_ROW = Wanted(spread="variances", likelihood="rows")
#: This many rows are evaluated under other inputs, to see which states the inputs act
#: on.
_ROWS_PROBED = 5


def fixed_coefficients(problem: Problem, point: Array) -> Coefficients | None:
    """Return the generalised least squares estimates at ``point``, if there are any.

    Each series has coefficients of its own, as it has its own states.
    """
    process, series = problem.process_at(point), problem.series
    if not process.diffuse.any():
        return None
    systems = [System.of(process, rows) for rows in series]
    states = coefficient_states(process, series, systems, System.of)
    if not len(states):
        return None
    start = gaussian_start(process)
    assert start is not None

    by_series = []
    n_identified = 0
    log_likelihood = 0.0
    for rows, system in zip(series, systems, strict=True):
        integrated = _filter(system, start, rows)
        estimates = integrated.moments.means[-1, states, 0]
        errors = standard_deviations(integrated.moments)[-1, states]
        by_series.append((estimates, errors))

        known = _filter(system, _with_known(start, states, estimates), rows)
        log_likelihood += known.log_density.sum()
        # A cell that identifies a diffuse direction has no innovation.
        n_identified += np.isnan(integrated.innovations).sum()
        n_identified -= np.isnan(known.innovations).sum()
    table = tabulate(problem, states, by_series)
    return Coefficients(table, int(n_identified), float(log_likelihood))


def coefficient_states(
    process: Process,
    series: list[Rows],
    systems: list[System],
    system_of: Callable[[Process, Rows], System],
) -> Array:
    """Return the positions of the diffuse states that never move and have a regressor.

    ``systems`` are what ``system_of`` gives for the series. A model may name further
    states, such as a constant, that its matrices do not tell from a level.
    """
    is_fixed = process.diffuse.copy()
    has_regressor = np.zeros(process.n_states, dtype=bool)
    if (constants := shortcut(process.model, "constant_states")) is not None:
        has_regressor[constants()] = True
    for system in systems:
        (T, c, Q), Z = system.transition, system.observation.matrix
        is_fixed &= (np.eye(process.n_states) == T).all(axis=(0, 2))
        is_fixed &= ~c.any(axis=0) & ~Q.any(axis=(0, 2))
        has_regressor |= (Z[0] != Z).any(axis=(0, 1))
    # An input may also be constant, or act through the transition. It then shows only
    # when it is changed: 2 |x| + 1 is positive, and never equal to x.
    rows = series[0][:_ROWS_PROBED]
    if rows.exog is not None and (is_fixed & ~has_regressor).any():
        with suppress(*MODEL_FAILURES):
            one = system_of(process, rows)
            other = system_of(process, replace(rows, exog=2 * np.abs(rows.exog) + 1))
            for method in ("transition", "observation"):
                differs = getattr(one, method).matrix != getattr(other, method).matrix
                has_regressor |= differs.any(axis=(0, 1))
    return np.flatnonzero(is_fixed & has_regressor)


def _filter(system: System, start: Start, rows: Rows) -> Filtered:
    return kalman_filter(
        system, State.initial(start), rows.values[..., None], 0, _BY_ROW
    )


def _with_known(start: Start, states: Array, values: Array) -> Start:
    """Return ``start`` with the diffuse ``states`` fixed at ``values``."""
    mean, diffuse = start.mean.copy(), start.diffuse.copy()
    mean[states], diffuse[states] = values, False
    return Start(mean, start.cov, diffuse)


def tabulate(
    problem: Problem, states: Array, found: list[tuple[Array, Array]]
) -> pd.DataFrame:
    """Return the table of each series' estimates of ``states``, and standard errors."""
    process = problem.process
    columns = [f"y{j}" for j in range(process.n_observations)]
    names = np.array(label_states(process.model, process.n_states, columns))[states]
    tables = [_table(estimates, errors, names) for estimates, errors in found]
    if problem.series_positions == [0]:
        return tables[0]
    numbered = zip(problem.series_positions, tables, strict=True)
    return pd.concat([table.add_suffix(f"[{i}]", axis=0) for i, table in numbered])


def _table(estimates: Array, errors: Array, names: Array) -> pd.DataFrame:
    is_identified = np.isfinite(errors)
    columns = {
        "estimate": np.where(is_identified, estimates, np.nan),
        "standard error": np.where(is_identified, errors, np.nan),
        "remark": np.where(is_identified, "", "not identified"),
    }
    return pd.DataFrame(columns, index=names)
