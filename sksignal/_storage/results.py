"""The records of posteriors and estimations."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.score.filters import Recursion
from sksignal._calendar.calendar import Calendar
from sksignal._estimation.result import Coefficients
from sksignal._series.passes import Pass
from sksignal._series.queries import GaussianSummaries, Query, TabulatedSummaries
from sksignal._series.tables import Panel, Series
from sksignal._storage.score import describe_recursion, rebuild_recursion
from sksignal._storage.series import (
    fields_of,
    read_fit,
    read_position,
    read_rows,
    write_fit,
    write_position,
    write_rows,
)
from sksignal._utils.storage import Record

# The attributes that are stored of each class.
_SERIES = ("values", "exog", "times", "key", "positions")
_PANEL = ("labels", "observed", "given_index", "stacked")
_REQUEST = ("of", "horizon", "point", "spread", "levels", "likelihood")
_RESULT = ("mean", "std", "quantiles", "log_density", "diagnostics")
_TABULATED = ("mean", "std", "quantiles", "covariance")
_ESTIMATION = ("log_likelihood", "converged", "method", "n_rows")


def write_posterior(attributes: Record) -> Record:
    """Return the first pass's results, and what is needed to compute any others."""
    panel, source = attributes["_panel"], attributes["_compute"]
    return {
        "columns": attributes["_columns"],
        "history": attributes.get("_history"),
        "table": fields_of(panel, _PANEL),
        "series": [fields_of(series, _SERIES) for series in panel.series],
        "request": fields_of(attributes["_request"], _REQUEST),
        "results": [fields_of(result, _RESULT) for result in attributes["_results"]],
        "query": _write_query(source) if isinstance(source, Query) else None,
        "tabulated": (
            [fields_of(result, _TABULATED) for result in source.results]
            if isinstance(source, TabulatedSummaries)
            else None
        ),
    }


def _write_query(query: Query) -> Record:
    """Return the record of some passes. Each has its own origin, so the fit needs none."""
    return {
        "fit": write_fit(replace(query.runner, origins={})),
        "is_forecast": query.is_forecast,
        "passes": [
            {
                "origin": write_position(one.origin, query.runner.record),
                "rows": write_rows(one.rows),
                "own": np.arange(len(one.rows))[one.own],
            }
            for one in query.passes
        ],
    }


def read_posterior(record: Record) -> Record:
    """Return the attributes of a posterior."""
    series = list(map(_read_series, record["series"]))
    results = [Result(**fields) for fields in record["results"]]
    source: Any = GaussianSummaries(results)
    if record["query"]:
        source = _read_query(record["query"], series)
    elif record.get("tabulated"):
        source = TabulatedSummaries(
            [Result(**fields) for fields in record["tabulated"]]
        )
    return {
        "_compute": source,
        "_request": Request(**record["request"]),
        "_panel": Panel(series, **record["table"]),
        "_columns": record["columns"],
        "_results": results,
        "_history": record.get("history"),
    }


def _read_series(record: Record) -> Series:
    fields = dict(record)
    times = fields.pop("times")
    return Series(calendar=None if times is None else Calendar(times), **fields)


def _read_query(record: Record, series: list[Series]) -> Query:
    runner = read_fit(record["fit"])
    passes = [
        Pass(
            one,
            read_position(fields["origin"], runner.record),
            read_rows(fields["rows"]),
            fields["own"],
        )
        for one, fields in zip(series, record["passes"], strict=True)
    ]
    return Query(runner, passes, record["is_forecast"])


def write_estimation(attributes: Record) -> Record:
    """Return the estimated model, or score-driven filters, and the table of estimates."""
    model = attributes["model"]
    record = {name: attributes[name] for name in _ESTIMATION}
    record |= {"table": attributes["_table"], "note": attributes["_note"]}
    if (coefficients := attributes["_coefficients"]) is not None:
        record["coefficients"] = coefficients._asdict()
    if isinstance(model, Recursion):
        return record | {"filter": describe_recursion(model)}
    if isinstance(model, list):
        return record | {"filters": list(map(describe_recursion, model))}
    return record | {"model": model}


def read_estimation(record: Record) -> Record:
    """Return the attributes of an estimation."""
    model: Any = record.get("model")
    if "filter" in record:
        model = rebuild_recursion(record["filter"])
    elif "filters" in record:
        model = list(map(rebuild_recursion, record["filters"]))
    attributes = {name: record[name] for name in _ESTIMATION}
    private = {"_table": record["table"], "_note": record["note"]}
    fields = record.get("coefficients")
    private["_coefficients"] = None if fields is None else Coefficients(**fields)
    return attributes | private | {"model": model}
