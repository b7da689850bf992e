"""The labels of what ``transform`` returns: its index, and the names of its columns."""

import re
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config

from sksignal._core.components import component_names
from sksignal._series.outputs import output_names
from sksignal._series.runner import Runner
from sksignal._series.tables import Panel
from sksignal._utils.typing import Array


class LabelledOutput:
    """Gives a frame of many series its index, which scikit-learn's wrapping cannot do.

    It records the choice of ``set_output``, since scikit-learn has no public way to read it.
    """

    _container: str | None = None

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what ``transform`` and ``fit_transform`` return.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            ``"default"`` gives an array. The others give a frame of that library, whose
            columns are those of :meth:`get_feature_names_out`. None changes nothing.

        Returns
        -------
        self
            The estimator.
        """
        self._container = transform or self._container
        return super().set_output(transform=transform)  # type: ignore[misc]

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()  # type: ignore[misc]
        return clone.set_output(transform=self._container) if self._container else clone

    def _labelled(self, values: Array, panel: Panel) -> Any:
        """Index the rows of ``values``. scikit-learn names the columns afterwards."""
        container = self._container or get_config()["transform_output"]
        if container == "pandas":
            return pd.DataFrame(values, panel.index, copy=False)
        if panel.stacked and container == "default":
            return values.reshape(len(panel.series), -1, values.shape[1])
        return values


def feature_names_out(runner: Runner, input_features: Any = None) -> Array:
    """Return the names of the output's columns.

    ``input_features`` names the columns of a fitted series that had no names of its own.
    """
    states = runner.state_names
    columns = runner.schema.observed_names(len(runner.supports))
    if input_features is not None:
        positions = runner.schema.select(None, len(input_features))[: len(columns)]
        given = [input_features[j] for j in positions]
        states = _renamed(states, dict(zip(columns, given, strict=True)))
        columns = given
    components = []
    if "components" in runner.outputs:
        components = component_names(runner.process)
    names = output_names(runner.outputs, states, components, list(map(str, columns)))
    return np.array(names, dtype=object)


def _renamed(states: list[str], columns: dict[Any, Any]) -> list[str]:
    """Rename the states that are named after a column, as ``y0_level`` is."""
    prefixes = {f"{old}_": f"{new}_" for old, new in columns.items()}
    pattern = re.compile("^(" + "|".join(map(re.escape, prefixes)) + ")")
    return [pattern.sub(lambda found: prefixes[found[0]], name) for name in states]
