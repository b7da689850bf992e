"""From a score-driven filter's arguments to its recursions."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import Rule
from sksignal._algorithms.score.vector_filters import recursion_class
from sksignal._parameters.free import Free, holds_free
from sksignal._parameters.protocol import domain_of
from sksignal._utils.checks import check_array, check_choice
from sksignal._utils.errors import warn
from sksignal._utils.typing import Array
from sksignal.families import Family
from sksignal.families._protocol import is_compiled, traits

#: The static parameters beside the family's own.
PARAMETERS = ("learning_rate", "persistence", "mean", "initial_state", "leverage")


def build_recursions(
    family: Any, rule: Rule, values: dict[str, Any], columns: Sequence[Any]
) -> list[Recursion]:
    """Return the one recursion, or one for each column under a family of one column.

    ``values`` holds the ``PARAMETERS``. ``columns`` are the labels of the observed columns,
    and are empty where there is no series.
    """
    n_columns = len(columns) or None
    _check_leverage(family, values["leverage"])
    is_scalar = isinstance(family, Family)
    if isinstance(values["initial_state"], str):
        check_choice("initial_state", values["initial_state"], ["first"])
        if not (is_scalar and traits(family).is_location):
            raise ValueError(
                "initial_state='first' needs a location family; give a number."
            )
    if values["mean"] is None and _mean_has_no_effect(values):
        values = values | {"mean": 0.0}  # No data could determine it.
    if n_columns and n_columns > 1 and is_scalar and traits(family).n_columns == 1:
        return _one_for_each_column(family, rule, values, columns)
    recursion = recursion_class(family)(family, rule, **values)
    if n_columns not in (None, len(recursion.supports)):
        raise ValueError(
            f"{family!r} observes {len(recursion.supports)} columns; X has {n_columns}."
        )
    return [recursion]


def _entries(value: Any) -> Array:
    """Return an array of objects, in which a ``Free`` array is a ``Free`` for each entry."""
    if isinstance(value, list | tuple) and holds_free(value):
        return np.array([_entries(entry).tolist() for entry in value], dtype=object)
    if not isinstance(value, Free):
        return np.array(value, dtype=object)
    starts = np.asarray(value.start, dtype=float)
    entries = [Free(float(start), value.low, value.high) for start in starts.flat]
    return np.array(entries, dtype=object).reshape(starts.shape)


def _check_leverage(family: Any, leverage: Any) -> None:
    """Refuse leverage unless the family's state is, or may be, a log variance."""
    if leverage is True:
        raise ValueError(
            "leverage is a number, not a switch. To estimate it, give None."
        )
    if all(entry == 0 for entry in _entries(leverage).flat):
        return
    if isinstance(family, Family):
        facts = traits(family)
        if facts.is_volatility or (facts.n_columns == 1 and not is_compiled(family)):
            return
    raise ValueError(
        "leverage is for a family of one column whose one state is a log variance, which "
        f"{type(family).__name__} is not. Leave leverage at 0, or use "
        "family='t_volatility' or 'gaussian_volatility'."
    )


def _one_for_each_column(
    family: Family, rule: Rule, values: dict[str, Any], columns: Sequence[Any]
) -> list[Recursion]:
    """Return a recursion for each column, with that column's entry of each parameter."""
    n_columns = len(columns)

    def by_column(name: str, value: Any) -> list[Any]:
        if isinstance(value, pd.Series) and set(value.index) == set(columns):
            value = value.loc[list(columns)].tolist()
        entries = _entries(value)
        if entries.shape not in ((), (n_columns,)):
            raise ValueError(
                f"{name} must be one value, or one for each of the {n_columns} "
                f"columns; got {value!r}."
            )
        return entries.tolist() if entries.ndim else [value] * n_columns

    split = {name: by_column(name, value) for name, value in values.items()}
    # A family's parameter with a domain is a scalar, so an array of it is one by column.
    # Any other parameter may be an array in its own right, and is not split.
    split |= {
        f"family__{name}": by_column(name, value)
        for name, value in family.get_params().items()
        if domain_of(family, name) is not None and is_compiled(family)
    }
    recursions = []
    for j in range(n_columns):
        own = {name: entries[j] for name, entries in split.items()}
        recursions.append(Recursion(deepcopy(family), rule, **values).set_params(**own))
    return recursions


def input_names(exog_names: Any) -> tuple[str, ...]:
    """Return the argument ``exog_names`` as a tuple, which is empty if it is None."""
    if exog_names is None:
        return ()
    if isinstance(exog_names, str):
        return (exog_names,)
    names = tuple(exog_names) if np.iterable(exog_names) else ()
    if not np.iterable(exog_names) or len(set(names)) < len(names):
        raise ValueError(
            f"exog_names must list distinct column names; got {exog_names!r}."
        )
    return names


def add_inputs(
    recursions: list[Recursion],
    names: tuple[str, ...],
    coefficients: Any,
    mean: Any,
    exog: Array | None,
) -> None:
    """Give the recursions their inputs. ``exog`` holds those of the fitted series, if any."""
    if not names:
        if coefficients is not None or mean is not None:
            raise ValueError(
                "exog_coefficients and exog_mean need exog_names, which says which "
                "columns of X are inputs."
            )
        return
    if mean is None:
        is_estimated = coefficients is None or holds_free(coefficients)
        mean = _input_means(exog) if is_estimated and exog is not None else 0.0
    mean = check_array("exog_mean", mean)
    if mean.shape not in ((), (len(names),)):
        raise ValueError(
            f"exog_mean must be a number, or one for each of {list(names)}; got shape "
            f"{mean.shape}."
        )
    for recursion in recursions:
        recursion.set_params(
            exog_names=names,
            exog_coefficients=None,
            exog_mean=mean + np.zeros(len(names)),
        )
    if coefficients is None:
        return
    n_states = len(recursions) * len(recursions[0].state_names)
    entries = _entries(coefficients)
    if entries.shape not in ((), (len(names),), (n_states, len(names))):
        raise ValueError(
            f"exog_coefficients must be a number, one for each of {list(names)}, or a "
            f"row of those for each of the {n_states} states; got {coefficients!r}."
        )
    rows = np.broadcast_to(entries, (n_states, len(names)))
    for recursion, own in zip(recursions, np.split(rows, len(recursions)), strict=True):
        value = (own[0] if len(own) == 1 else own).tolist()
        if not holds_free(value):
            value = check_array("exog_coefficients", value)
        recursion.set_params(exog_coefficients=value)


def _input_means(exog: Array) -> Array:
    """Return each input's mean. That of a constant input is exact, so it centres to zero."""
    return np.where(np.ptp(exog, axis=0) > 0, exog.mean(axis=0), exog[0])


def _mean_has_no_effect(values: dict[str, Any]) -> bool:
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


def warn_of_ineffective_arguments(
    given: dict[str, Any], values: dict[str, Any], rule: Rule, horizon: int
) -> None:
    """Warn of each argument that the user has ``given`` and the filter cannot honour.

    ``values`` are the arguments once the model has filled in the rest.
    """
    # Zero is what the filter takes by itself, so nothing is lost by giving it.
    mean = given.get("mean", 0)
    # Before the first observation the prediction is the mean, and a horizon shows it.
    is_shown = horizon > 0 and isinstance(values["initial_state"], str)
    if (
        _mean_has_no_effect(values)
        and not is_shown
        and (holds_free(mean) or np.any(mean))
    ):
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
