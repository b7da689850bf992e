"""What each part of a model adds to its signal: a linear map of the states."""

import numpy as np

from sksignal._core.process import Process
from sksignal._core.protocol import shortcut
from sksignal._core.rows import Rows
from sksignal._core.system import stacked
from sksignal.distributions._protocol import Affine


def component_names(process: Process | None) -> list[str]:
    """Return the names of the components, or refuse a model that has none."""
    if process is None:
        raise ValueError(
            "Components need a model made of parts, and this estimator has none. Use "
            "KalmanSmoother or ParticleSmoother with a Structural model."
        )
    inputs = process.example_step().exog
    row = Rows(np.full((1, process.n_observations), np.nan), exog=inputs[None])
    return list(_declared(process, row)[0])


def component_map(process: Process, rows: Rows) -> Affine:
    """Return the map from the states to the components, with a leading axis of time."""
    return stacked(*_declared(process, rows)[1])


def _declared(process: Process, rows: Rows) -> tuple[list[str], Affine]:
    """Return the components' names and their map, as the model declares them."""
    declared = shortcut(process.model, "components")
    if declared is None:
        raise ValueError(
            f"{process.name} does not say what its components are. Structural and "
            "DynamicFactor do, unless their observation() is overridden. Ask for "
            "'states' instead."
        )
    return declared(rows)
