"""Labelled output for many series, which scikit-learn's own wrapping cannot index."""

from typing import Any, Self

import pandas as pd
from sklearn import get_config

from sksignal._series.tables import Panel
from sksignal._utils.typing import Array


class LabelledOutput:
    """Remembers ``set_output``, since scikit-learn offers no public way to read it."""

    _container: str | None = None

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what ``transform`` and ``fit_transform`` return.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            An array, or a frame with the states' names. None changes nothing.

        Returns
        -------
        self
        """
        self._container = transform or self._container
        return super().set_output(transform=transform)  # type: ignore[misc]

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()  # type: ignore[misc]
        return clone.set_output(transform=self._container) if self._container else clone

    def _labelled(self, values: Array, panel: Panel) -> Any:
        container = self._container or get_config()["transform_output"]
        if container == "pandas":
            return pd.DataFrame(values, panel.index, copy=False)
        if panel.stacked and container == "default":
            return values.reshape(len(panel.series), -1, values.shape[1])
        return values
