"""The entry point of estimation."""

from copy import deepcopy
from typing import Any

import numpy as np

from sksignal._algorithms.kalman.engine import log_likelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.parameters import ParameterMap
from sksignal._estimation.result import Estimation, combine, tabulate
from sksignal._series.panel import Panel, read_panel
from sksignal._series.schema import Schema
from sksignal._utils.checks import check_choice
from sksignal.models import StateSpaceModel
from sksignal.models._process import Process
from sksignal.models._rows import Rows
from sksignal.models._system import nonlinear_part


def estimate(model: StateSpaceModel, X: Any, method: str = "auto") -> Estimation:
    """Estimate a linear Gaussian model's free parameters by maximum likelihood.

    Parameters
    ----------
    model : StateSpaceModel
        Its parameters that are :class:`Free`, or None in a built-in model, are
        estimated. It is left unchanged.
    X : array-like of shape (n_steps, n_columns)
        A series, or many that share the parameters.
    method : {"auto", "kalman"}, default="auto"
        The route.

    Returns
    -------
    Estimation

    Examples
    --------
    >>> from sksignal import estimate
    >>> from sksignal.datasets import load_nile
    >>> from sksignal.models import LocalLevel
    >>> result = estimate(LocalLevel(), load_nile())
    >>> round(result.model.sigma_obs, 2), round(result.log_likelihood, 4)
    (122.88, -633.4646)
    """
    check_model(model)
    check_choice("method", method, ("auto", "kalman"))
    return estimate_panel(model, read_panel(X, Schema.of(model, type(model).__name__)))


def check_model(model: Any) -> None:
    """Refuse what is not a model."""
    if not isinstance(model, StateSpaceModel):
        raise ValueError(
            "model must be an instance of StateSpaceModel, such as LocalLevel(); got "
            f"{model!r}."
        )


def estimate_panel(model: StateSpaceModel, panel: Panel) -> Estimation:
    """Estimate one model on all the series of ``panel``."""
    series = [one.rows(model.time_unit) for one in panel.series]
    if model._free_names():
        panel.check_observed()
    n_columns = len(panel.observed)
    separate = n_columns > 1 and model._free_names() and model._by_column(n_columns)
    if separate:
        result = _estimate_by_column(model, separate, series)
    else:
        result = _estimate(model, series, panel)
    result._warn()
    return result


def _estimate(
    model: StateSpaceModel, series: list[Rows], panel: Panel | None = None
) -> Estimation:
    parameters = ParameterMap(model, np.vstack([rows.values for rows in series]))
    process = Process(parameters.build(np.zeros(len(parameters))))
    if (n_columns := series[0].values.shape[1]) != process.n_observations:
        raise ValueError(
            f"X has {n_columns} observed columns, but {process.name} observes "
            f"{process.n_observations}."
        )
    if panel is not None:
        panel.check_support(process.supports)
    if part := nonlinear_part(process):
        raise ValueError(
            f"Only linear Gaussian models can be estimated, and {process.name}.{part}() "
            "does not declare one. Give all its parameters values."
        )
    if process.diffuse.all() and process.time_invariant:
        series = [_without_leading_gap(rows) for rows in series]
    _check_enough(process, series, len(parameters))

    found = maximise(
        lambda u: log_likelihood(process.at(parameters.build(u)), series),
        parameters.bounded,
    )
    return Estimation(
        deepcopy(parameters.build(found.u)),
        found.value,
        found.converged,
        "kalman",
        _count_rows(series),
        tabulate(parameters, found),
    )


def _without_leading_gap(rows: Rows) -> Rows:
    """Drop the rows that only rescale a flat law, and the likelihood with it."""
    rest = rows[int(rows.observed.argmax()) :]
    return Rows(rest.values, 0, rest.dt, rest.exog)


def _count_rows(series: list[Rows]) -> int:
    return int(sum(rows.observed.sum() for rows in series))


def _check_enough(process: Process, series: list[Rows], n_free: int) -> None:
    n_diffuse = int(process.diffuse.sum())
    cells = sum(max((~np.isnan(r.values)).sum() - n_diffuse, 0) for r in series)
    if cells < n_free:
        raise ValueError(
            f"Too few rows: {_count_rows(series)} sample(s) cannot determine {n_free} "
            f"free parameters and {n_diffuse} diffuse states. Pass a longer series, or "
            "give parameters values."
        )


def _estimate_by_column(
    model: StateSpaceModel, columns: list[StateSpaceModel], series: list[Rows]
) -> Estimation:
    """Run many small searches, whose cost is linear in the columns, for one large."""
    parts = [
        _estimate(column, [Rows(r.values[:, [j]].copy(), 0, r.dt) for r in series])
        for j, column in enumerate(columns)
    ]
    values = {
        name: np.array([getattr(part.model, name) for part in parts])
        for name in model._free_names()
    }
    return combine(parts, deepcopy(model).set_params(**values))
