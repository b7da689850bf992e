"""From what format 1 stored to the records of format 2.

Each ``old`` here is a stand-in from ``addresses``. Nothing is trained or estimated.
"""

from typing import Any

import numpy as np
import pandas as pd

from sksignal._calendar.calendar import Calendar
from sksignal._calendar.frequencies import grids_of_frequency
from sksignal._calendar.grids import PeriodGrid
from sksignal._core.protocol import clock_of
from sksignal._storage.calendars import write_calendar
from sksignal._storage.format1 import xmc
from sksignal._storage.series import fields_of
from sksignal._utils.errors import RowError
from sksignal._utils.storage import Record

_RESAMPLING = ("n_particles", "seed", "scheme", "threshold")
#: The relative error that rounding may have left in a diffuse basis. Format 1 stored none.
_ROUNDING = 1e-11

#: The engines that hold only settings: the name of the method, and those settings.
_METHODS = {
    "KalmanEngine": ("kalman_filter", ()),
    "KalmanSmoothingEngine": ("kalman_smoother", ()),
    "ApproximateEngine": ("kalman_approximate_filter", ("seed",)),
    "ApproximateSmoothingEngine": ("kalman_approximate_smoother", ("seed",)),
    "BootstrapEngine": ("particle_bootstrap", _RESAMPLING),
    "AuxiliaryEngine": ("particle_auxiliary", _RESAMPLING),
    "AdaptedEngine": ("particle_adapted", _RESAMPLING),
    "GuidedEngine": ("particle_guided", (*_RESAMPLING, "proposal")),
    "EnsembleEngine": ("particle_ensemble", ("n_particles", "seed")),
}
_LEARNER_PARTS = {
    "Filler": "imputer",
    "Inputs": "features",
    "Outputs": "targets",
    "Perceptron": "layers",
    "Trees": "trees",
}


def _kind(old: Any) -> str | None:
    """Return the name of a stand-in's class, and None for any other object."""
    is_stand_in = type(old).__module__ == "sksignal._storage.format1.addresses"
    return type(old).__name__ if is_stand_in else None


def estimator(attributes: Record) -> Record:
    """Return the record of an estimator."""
    runner = attributes.pop("_runner", None)
    renamed = {
        "_levels": "quantile_levels",
        "_sampling_seed": "sampling_seed",
        "_container": "output_container",
    }
    private = {
        new: attributes.pop(old) for old, new in renamed.items() if old in attributes
    }
    return {"attributes": attributes, "fit": runner and _fit(runner), **private}


def stream(attributes: Record) -> Record:
    """Return the record of a stream."""
    position = attributes["_position"]
    return {
        "fit": _fit(attributes["_runner"]),
        "end": position and _position(position, attributes["_runner"]),
        "last_times": list(attributes["_times"]),
    }


def estimation(attributes: Record) -> Record:
    """Return the record of an estimation."""
    model = attributes.pop("model")
    private = {"table": attributes.pop("_table"), "note": attributes.pop("_note")}
    record = attributes | private
    if isinstance(model, list):
        return record | {"filters": list(map(_recursion, model))}
    return record | (
        {"filter": _recursion(model)} if _kind(model) else {"model": model}
    )


def learner(attributes: Record) -> Record:
    """Return the record of a learner."""
    return {name: _part(value) for name, value in attributes.items()}


def posterior(attributes: Record) -> Record:
    """Return the record of a posterior."""
    panel, results = attributes["_panel"], attributes["_results"]
    summaries = ("mean", "std", "quantiles", "log_density", "diagnostics")
    return {
        "columns": attributes["_columns"],
        "table": fields_of(panel, ("labels", "observed", "given_index", "stacked")),
        "series": [vars(series) for series in panel.series],
        "request": attributes["_request"]._asdict(),
        "results": [fields_of(result, summaries) for result in results],
        "query": _query(attributes["_compute"]),
    }


def _query(compute: Any) -> Record | None:
    """Read ``partial(runner.run, passes)``, or that of a forecast or a bootstrap."""
    if compute.func.__name__ == "_serve":
        return None
    is_forecast = compute.func.__name__ == "_run"
    fit = _bare_fit(compute.args[0]) if is_forecast else _fit(compute.func.__self__)
    passes = [
        {
            "origin": _position(one.origin),
            "rows": vars(one.rows),
            "own": np.arange(len(one.rows.values))[-len(one.series.values) :],
        }
        for one in compute.args[-1]
    ]
    return {"fit": fit, "is_forecast": is_forecast, "passes": passes}


def _part(value: Any) -> Any:
    if (kind := _kind(value)) is None:
        return value
    fields = value._asdict() if kind == "Trees" else vars(value)
    parts = {name: _part(field) for name, field in fields.items()}
    return {"sksignal_part": _LEARNER_PARTS[kind], **parts}


def _fit(runner: Any) -> Record:
    calls = ("state_names", "causal", "horizon", "carry_state", "outputs")
    return {
        "engine": _engine(runner.engine),
        "model": runner.process and runner.process.model,
        "columns": fields_of(
            runner.schema, ("owner", "declared", "inputs", "fitted", "n_observed")
        ),
        "supports": [support._asdict() for support in runner.supports],
        "workers": fields_of(runner.workers, ("n_jobs", "verbose")),
        "ends": {key: _position(end, runner) for key, end in runner.origins.items()},
        **fields_of(runner, calls),
    }


def _bare_fit(engine: Any) -> Record:
    """Return a fit for a forecast, which stored its engine and needs nothing else."""
    inner = getattr(engine, "filter", engine)
    process = getattr(getattr(inner, "sample", inner), "process", None)
    return {
        "engine": _engine(engine),
        "model": process and process.model,
        "columns": {"owner": "Forecast"},
        "supports": [],
        "workers": {},
        "ends": {},
        "state_names": [],
        "causal": True,
        "horizon": 0,
        "carry_state": False,
        "outputs": ("states",),
    }


def _engine(old: Any) -> Record:
    kind = type(old).__name__
    if kind in _METHODS:
        method, settings = _METHODS[kind]
        return {"method": method, **fields_of(old, settings)}
    if kind == "PresmoothedEngine":
        return {
            "method": "particle_presmoothed",
            "smoothing": None if old.smoothing < 0 else old.smoothing,
            **fields_of(old, ("n_particles", "seed", "continuous", "match_moments")),
        }
    if kind == "SmoothingEngine":
        return {
            "method": "particle_smoother",
            "filter": _engine(old.filter),
            "backward": old.method,
            "lag": old.lag,
        }
    if kind == "ScoreEngine":
        filters = list(map(_recursion, old.recursions))
        return {"method": "score", "filters": filters, "seed": old.seed}
    return xmc.engine_record(old)


def _recursion(old: Any) -> Record:
    names = ("family", "learning_rate", "persistence", "mean", "initial_state")
    return {
        "update": ("implicit", "newton", "explicit")[old.rule.kind],
        "scaling": old.rule.power,
        "bounds": (old.rule.low, old.rule.high),
        **fields_of(old, names),
    }


def _position(old: Any, runner: Any = None) -> Record:
    return {
        "carry": _carry(old.carry),
        "pending": old.pending and vars(old.pending),
        "n_rows": old.t,
        "calendar": old.calendar and _calendar(old.calendar, runner),
        "given": None,
    }


def _calendar(old: Any, runner: Any) -> Record:
    """Return the record of a calendar, which held the last time and the step to the next."""
    end, step = old.end, old.step
    if isinstance(end, pd.RangeIndex):
        end = pd.Index(end.to_numpy(), name=end.name)
    if step is None:
        grids: list[Any] = []
    elif isinstance(end, pd.PeriodIndex):
        grids = [PeriodGrid.like(end, step * end.freq.n)]
    else:
        grids = grids_of_frequency(
            float(step) if end.dtype.kind in "iuf" else step, end
        )
    process = runner and runner.process
    calendar = Calendar(
        end,
        periods=clock_of(process.model).periods if process else (),
        settled=tuple(grids),
        frequency=step if isinstance(step, pd.offsets.BaseOffset) else None,
        was_regular=step is not None,
    )
    return write_calendar(calendar)


def _carry(old: Any) -> Any:
    if old is None:
        return None
    if isinstance(old, RowError):
        return {"diverged": {"row": old.t, "reason": old.reason}}
    if isinstance(old, list):
        return {"predictions": old}
    if _kind(old) == "State":
        return _kalman_state(old)
    if _kind(old) == "Swarm":
        weighted = fields_of(old, ("x", "log_weights", "weights"))
        return weighted | {"effective_size": old.size, "diffuse": old.waiting}
    return xmc.carry_record(old)


def _kalman_state(old: Any) -> Record:
    """Return the record of a Kalman state.

    Its diffuse directions were either the rows of ``flat``, or kept apart in ``split``.
    """
    if old.split is None:
        proper, basis = old, old.flat[: old.rank]
        triangle = np.zeros((old.rank, old.rank + 1))
    else:
        proper, basis, triangle = old.split
    k = len(basis)
    diffuse = {
        "basis": np.ascontiguousarray(basis.T),
        "tolerance": _ROUNDING,
        "log_volume": 0.0,
        "triangle": triangle,
        "floors": _ROUNDING**2 * (triangle[:, :k] ** 2).sum(axis=0),
        "frame": np.eye(k),
        "shift": np.zeros((k, 1)),
        "totals": np.zeros((2, 1)),
        "n_constraints": np.zeros(1, np.intp),
    }
    return {"mean": proper.mean, "cov": proper.cov, "diffuse": diffuse if k else None}
