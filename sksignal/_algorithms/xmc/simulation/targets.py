"""Targets: the functions of a path that are estimated in place of its states."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sksignal._core.components import component_map
from sksignal._core.paths import Paths
from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._utils.typing import Array

#: A function of the paths, the positions of some states, or None for all of them.
Target = Callable[[Paths], Any] | list[int] | None

#: To test whether a target is local, the first rows of the paths are cut off: one part
#: in this many, which leaves most of each path.
_CUT_ONE_IN = 4
#: A change in a target below this share of its spread is too small to matter.
_LOCAL_TOLERANCE = 0.01


def apply_target(target: Target, states: Array, observations: Array) -> Array:
    """Return the targets (n, n_paths, n_targets) of paths (n_steps, n_paths, dim).

    ``n`` is less than ``n_steps`` if the target looks ahead, and so is unknown at the
    last rows.
    """
    if target is None:
        return states
    if not callable(target):
        return states[..., target]
    paths = Paths(states.swapaxes(0, 1), observations.swapaxes(0, 1))
    values = np.asarray(target(paths), dtype=float)
    if (
        values.ndim not in (2, 3)
        or len(values) != len(paths)
        or values.shape[1] > len(states)
    ):
        raise ValueError(
            "target must return an array of shape (n_paths, n_steps, n_targets), here "
            f"({len(paths)}, {len(states)}, ...); got {values.shape}."
        )
    values = np.atleast_3d(values).swapaxes(0, 1)
    while len(values) and np.isnan(values[-1]).any():
        values = values[:-1]
    if not len(values) or not np.isfinite(values).all():
        raise ValueError(
            "target must be finite at every row but the last few, where a function of "
            "the future may be NaN or absent. If it looks far ahead, raise n_steps."
        )
    return values


def is_local(target: Target, states: Array, observations: Array) -> bool:
    """Tell whether a row's target is the same wherever its path begins and ends."""
    if not callable(target):
        return True
    whole = apply_target(target, states, observations)
    cut = len(whole) // _CUT_ONE_IN
    if not cut:
        return True
    part = apply_target(target, states[cut:-1], observations[cut:-1])
    expected = whole[cut + len(part) - 1]
    change = np.abs(part[-1] - expected).mean(axis=0)
    return bool((change <= _LOCAL_TOLERANCE * expected.std(axis=0)).all())


def _step_of(paths: Paths, t: int) -> Step:
    """Return the step at row ``t``, with each path's earlier observations as its past."""
    return Step(t, earlier=paths.observations[:, :t].swapaxes(0, 1))


def observation_means(process: Process, paths: Paths) -> Array:
    """Return E[y_t | x_t], or a fresh draw of y_t where its law has no known mean."""
    rng = np.random.default_rng(0)
    values = np.empty(paths.shape)
    for t in range(paths.shape[1]):
        law = process.observation(paths.states[:, t], _step_of(paths, t))
        try:
            values[:, t] = law.mean
        except ValueError:
            values[:, t] = law.sample(rng, len(paths))
    return values


def observation_draws(process: Process, paths: Paths) -> Array:
    """Return a fresh draw of y_t given x_t."""
    # The ranks of the paths give each batch its own seed, which is free of the units.
    rng = np.random.default_rng(paths.observations[:, -1, 0].argsort(kind="stable"))
    values = np.empty(paths.shape)
    for t in range(paths.shape[1]):
        law = process.observation(paths.states[:, t], _step_of(paths, t))
        values[:, t] = law.sample(rng, len(paths))
    return values


def components(process: Process, paths: Paths) -> Array:
    """Return what each part of the model adds to the signal."""
    matrix, offset, _ = component_map(process, Rows(np.empty((paths.shape[1], 0))))
    by_time = paths.states.swapaxes(0, 1) @ matrix.swapaxes(1, 2)
    return by_time.swapaxes(0, 1) + offset
