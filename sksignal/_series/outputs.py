"""What ``transform`` can give: states, components, observations or innovations."""

from itertools import count
from typing import Any

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._utils.angles import wrapped
from sksignal._utils.checks import check_choice
from sksignal._utils.typing import Array

OUTPUTS = ("states", "components", "observations", "imputed", "innovations")


def check_outputs(output: Any, causal: bool) -> tuple[str, ...]:
    """Return the kinds of output that are asked for."""
    kinds = tuple(output) if isinstance(output, list | tuple) and output else (output,)
    for kind in kinds:
        check_choice("output", kind, OUTPUTS)
    if "innovations" in kinds and not causal:
        raise ValueError(
            "output='innovations' needs one-step predictions: use a filter."
        )
    return kinds


def request_for(kind: str, horizon: int) -> Request:
    """Return what an engine must compute for one kind of output."""
    if kind == "innovations":
        return Request("observations", max(horizon, 1), spread=True)
    if kind == "states":
        return Request("states", horizon, point=True)
    return Request("components" if kind == "components" else "observations", horizon)


def finish_output(kind: str, result: Result, y: Array, circular: Array) -> Array:
    """Return one kind of output, from its result and the series' values."""
    if kind == "innovations":
        error = wrapped(y - result.mean, circular)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(error == 0, 0.0, error / result.std)
    return np.where(np.isnan(y), result.mean, y) if kind == "imputed" else result.mean


def output_names(
    kinds: tuple[str, ...], states: list[str], components: list[str], columns: list[str]
) -> list[str]:
    """Return the names of the output's columns.

    Components and observations keep their own names, unless those are taken by another kind.
    """
    taken = set(states) if "states" in kinds else set()
    components = [f"{name}_component" if name in taken else name for name in components]
    taken |= set(components)
    imputed = [f"{name}_imputed" if name in taken else name for name in columns]
    if "imputed" in kinds:
        taken |= set(columns)
    names = {
        "states": states,
        "components": components,
        "observations": [
            f"{name}_denoised" if name in taken else name for name in columns
        ],
        "imputed": imputed,
        "innovations": [f"{name}_innovation" for name in columns],
    }
    return without_repeats([name for kind in kinds for name in names[kind]])


def without_repeats(names: list[str]) -> list[str]:
    """Return the names, with the ending ``_2``, ``_3`` and so on for each repeat."""
    result = []
    taken = set(names)
    seen = set()
    for name in names:
        if name in seen:
            numbered = (f"{name}_{i}" for i in count(2))
            name = next(new for new in numbered if new not in taken)
            taken.add(name)
        seen.add(name)
        result.append(name)
    return result
