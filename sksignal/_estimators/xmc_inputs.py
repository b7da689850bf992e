"""The inputs and time steps that XMC's simulated paths are to draw from."""

from typing import Any

import numpy as np

from sksignal._algorithms.xmc.settings import Settings
from sksignal._algorithms.xmc.simulation.inputs import Inputs
from sksignal._core.inputs import as_pandas, read_exog, times_of
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._estimators.source import Source
from sksignal._series.passes import rows_of
from sksignal._utils.errors import warn


def refuse_paths_with_inputs(source: Source, given: Any) -> None:
    """Refuse to learn the effect of inputs from given paths, which all share the same ones."""
    if not source.from_paths or source.paths is None:
        return
    if source.schema.inputs or source.paths.exog is not None or given is not None:
        raise ValueError(
            f"{source.schema.owner} cannot learn the effect of inputs (exog_names) from "
            "paths that share one run of them. Fit the model itself, with inputs= for "
            "their typical values."
        )


def typical_inputs(
    source: Source, given: Any, process: Process, settings: Settings
) -> tuple[Inputs | None, float]:
    """Return what the simulated paths draw their inputs and steps from, and ``step.dt``.

    ``given`` is the estimator's ``inputs``. The first result is None if there are neither
    inputs nor uneven steps. The second is the length of a step, where they are even.
    """
    schema = source.schema
    if given is not None:
        series = _read(given, source)
    elif source.panel is not None:
        series = [rows_of(one, schema.clock) for one in source.panel.series]
    elif schema.inputs:
        raise ValueError(
            f"{schema.owner} must simulate the inputs in exog_names {list(schema.inputs)}. "
            "Fit on a series that holds them, or pass their typical values as inputs=."
        )
    else:
        series = []
    inputs = Inputs.of(series) if series else None
    steps = [rows.dt[1] for rows in series if rows.dt is not None and len(rows) > 1]
    if inputs is not None:
        _check_learner(inputs, process, settings)
    return inputs, float(steps[0]) if steps else 1.0


def _read(given: Any, source: Source) -> list[Rows]:
    """Return the argument ``inputs`` as rows without observations."""
    names, clock = source.schema.inputs, source.schema.clock
    if not names and not clock.has_uneven_steps:
        warn(
            "inputs has no effect: the model has no exog_names, and no time_unit that "
            "would give it uneven steps. Leave inputs as None."
        )
        return []
    given = as_pandas(given)
    if isinstance(given, dict) and given:
        n_rows = np.size(next(iter(given.values())))
    else:
        n_rows = len(given) if np.ndim(given) else 0
    if n_rows < 2:
        raise ValueError(
            f"inputs must be a table with two rows or more, of the columns {list(names)}."
        )
    times = times_of(given)
    if clock.has_uneven_steps and (
        times is None or not (times.is_monotonic_increasing and times.is_unique)
    ):
        raise ValueError(
            "The model has a time_unit, so inputs must be a frame indexed by typical "
            "times, in increasing order."
        )
    try:
        exog = read_exog(given, names, n_rows) if names else None
    except ValueError as error:
        raise ValueError(str(error).replace("exog", "inputs", 1)) from None
    return [Rows(np.empty((n_rows, 0)), dt=clock.time_steps(times), exog=exog)]


def _check_learner(inputs: Inputs, process: Process, settings: Settings) -> None:
    """Refuse a learner, or a model, that cannot take these inputs or uneven steps."""
    if settings.learner not in ("auto", "recurrent") or settings.window is not None:
        what = "the inputs in exog_names" if inputs.exog.size else "uneven steps"
        raise ValueError(
            f"Only the recurrent learner takes {what}; the others need even steps of one "
            "length and no inputs. Set learner='auto' and window=None."
        )
    if inputs.dt is not None and process.simulates_itself:
        raise ValueError(
            f"{process.name} overrides simulate(), so it cannot be given uneven steps. "
            "Write it with transition() and step.dt, or put the series on an even grid."
        )
