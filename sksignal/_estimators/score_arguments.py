"""From a score-driven filter's arguments to its recursions."""

from copy import deepcopy
from typing import Any

import numpy as np

from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import Rule
from sksignal._parameters.free import holds_free
from sksignal._utils.checks import check_choice
from sksignal._utils.errors import warn
from sksignal.families import Family
from sksignal.families._protocol import traits

#: The static parameters beside the family's own.
PARAMETERS = ("learning_rate", "persistence", "mean", "initial_state")


def build_recursions(
    family: Any, rule: Rule, values: dict[str, Any], n_columns: int | None
) -> list[Recursion]:
    """Return the one recursion, or one for each column under a family of one column.

    ``values`` holds the ``PARAMETERS``. ``n_columns`` is None where there is no series.
    """
    is_scalar = isinstance(family, Family)
    if isinstance(values["initial_state"], str):
        check_choice("initial_state", values["initial_state"], ["first"])
        if not (is_scalar and traits(family).is_location):
            raise ValueError(
                "initial_state='first' needs a location family; give a number."
            )
    if values["mean"] is None and _mean_is_idle(values):
        values = values | {"mean": 0.0}  # No data could determine it.
    if n_columns and n_columns > 1 and is_scalar and traits(family).n_columns == 1:
        return _one_for_each_column(family, rule, values, n_columns)
    recursion = Recursion.kind_for(family)(family, rule, **values)
    if n_columns not in (None, len(recursion.supports)):
        raise ValueError(
            f"{family!r} observes {len(recursion.supports)} columns; X has {n_columns}."
        )
    return [recursion]


def _one_for_each_column(
    family: Family, rule: Rule, values: dict[str, Any], n_columns: int
) -> list[Recursion]:
    for name, value in values.items():
        if np.shape(value) not in ((), (n_columns,)):
            raise ValueError(
                f"{name} must be one value, or one for each of the {n_columns} "
                f"columns; got {value!r}."
            )
    recursions = []
    for j in range(n_columns):
        own = {name: v[j] if np.ndim(v) else v for name, v in values.items()}
        recursions.append(Recursion(deepcopy(family), rule, **own))
    return recursions


def _mean_is_idle(values: dict[str, Any]) -> bool:
    """Tell whether every state is a random walk that does not start from ``mean``."""
    persistence = values["persistence"]
    if (
        values["initial_state"] is None
        or persistence is None
        or holds_free(persistence)
    ):
        return False
    try:
        persistence = np.asarray(persistence, dtype=float)
    except (TypeError, ValueError):  # The recursion's own check will name the fault.
        return False
    if persistence.ndim == 2:
        return np.array_equal(persistence, np.eye(len(persistence)))
    return bool((persistence == 1).all())


def warn_of_idle_arguments(
    given: dict[str, Any], values: dict[str, Any], rule: Rule, horizon: int
) -> None:
    """Warn of each argument that the user has ``given`` and the filter cannot honour.

    ``values`` are the arguments once the model has filled in the rest.
    """
    # Zero is what the filter takes by itself, so nothing is lost by giving it.
    mean = given.get("mean", 0)
    # Before the first observation the prediction is the mean, and a horizon shows it.
    is_shown = horizon > 0 and isinstance(values["initial_state"], str)
    if _mean_is_idle(values) and not is_shown and (holds_free(mean) or np.any(mean)):
        warn(
            "mean has no effect once the filter has started from initial_state, since "
            "under a persistence of 1 the state does not revert. Leave out mean, or give "
            "a persistence below 1."
        )
    start = given.get("initial_state")
    if start is None or isinstance(start, str) or holds_free(start):
        return
    if np.min(start) < rule.low or np.max(start) > rule.high:
        warn(
            f"initial_state={start!r} lies outside the state's bounds, "
            f"({rule.low:g}, {rule.high:g}), so the filter starts at the nearer "
            "bound. Give a value between them."
        )
