"""Simulated paths."""

from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sksignal._utils.typing import Array


class Paths:
    """True states and observations of many series, which scikit-learn can split.

    The rows of this object are whole paths: ``len(paths)`` counts them and
    ``paths[rows]`` selects some.

    Parameters
    ----------
    states : array-like of shape (n_paths, n_steps, n_states)
        The last axis may be left out where it has length one.
    observations : array-like of shape (n_paths, n_steps, n_observations)
        Likewise.
    exog : array-like of shape (n_steps, n_inputs), optional
        The inputs that all paths share.
    index : pandas Index of length n_steps, optional
        The times that all paths share.
    model : StateSpaceModel, optional
        The model that was simulated.
    time_invariant : bool, default=False
        Whether the dynamics are the same at every row. Only then can an estimator
        trained on these paths filter a longer series.

    See Also
    --------
    sksignal.StateSpaceModel.simulate : Draws paths from a model.
    sksignal.XMCFilter : Learns a filter from paths alone.

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal import Paths
    >>> rng = np.random.default_rng(0)
    >>> level = rng.normal(size=(1000, 50)).cumsum(axis=1)
    >>> paths = Paths(level, level + rng.normal(size=level.shape), time_invariant=True)
    >>> paths[:10].states.shape
    (10, 50, 1)
    """

    def __init__(
        self,
        states: ArrayLike,
        observations: ArrayLike,
        *,
        exog: ArrayLike | None = None,
        index: Any = None,
        model: Any = None,
        time_invariant: bool = False,
    ) -> None:
        self.states = _as_paths("states", states)
        self.observations = _as_paths("observations", observations)
        if self.states.shape[:2] != self.observations.shape[:2]:
            raise ValueError(
                "states and observations must agree in (n_paths, n_steps); got "
                f"{self.states.shape} and {self.observations.shape}."
            )
        if not np.isfinite(self.states).all() or np.isinf(self.observations).any():
            raise ValueError("states must be finite, and observations finite or NaN.")
        for name, shared in {"exog": exog, "index": index}.items():
            if shared is not None and np.shape(shared)[0] != self.shape[1]:
                raise ValueError(
                    f"{name} must have one row for each of the {self.shape[1]} steps; "
                    f"got {np.shape(shared)[0]}."
                )
        self.exog = exog
        self.index = index
        self.model = model
        self.time_invariant = time_invariant

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the observations, ``(n_paths, n_steps, n_observations)``."""
        return self.observations.shape

    def __len__(self) -> int:
        return len(self.observations)

    def __getitem__(self, rows: Any) -> Self:
        if isinstance(rows, tuple):
            if rows[1:] not in ((), (Ellipsis,)):
                raise IndexError(
                    "Paths are indexed by path only. For times, slice paths.states "
                    "and paths.observations."
                )
            rows = rows[0]
        if isinstance(rows, int | np.integer):
            rows = [rows]
        subset = copy(self)
        subset.states = self.states[rows]
        subset.observations = self.observations[rows]
        return subset

    def __repr__(self) -> str:
        n_paths, n_steps, n_observations = self.shape
        return (
            f"<Paths: {n_paths} paths of {n_steps} steps, {self.states.shape[2]} "
            f"states, {n_observations} observations>"
        )


def _as_paths(name: str, value: ArrayLike) -> Array:
    array = np.asarray(value)
    if array.dtype != np.float32:
        array = array.astype(float, copy=False)
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"{name} must have shape (n_paths, n_steps, dim); got {array.shape}."
        )
    return array[..., None] if array.ndim == 2 else array
