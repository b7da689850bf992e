"""How far each state reaches into each column: the scale that frees tests of units."""

import math
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.kalman.cells import Cells
from sksignal._algorithms.kalman.predict import Sparsity, pull_back
from sksignal._algorithms.kalman.system import System
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array


class Reach(NamedTuple):
    """The effects of the states on the cells, now or within ``m`` rows.

    Attributes
    ----------
    effects : ndarray of shape (p, m)
        The largest size of ``Z T^t``, for ``t`` below ``m``.
    state_noise, noise : ndarray of shape (p,)
        The variance that one row's state noise can add to each cell, and that together
        with the cell's own noise.
    weights : ndarray of shape (m,)
        Each state's largest effect in units of that noise; 0 if it is never observed.
    """

    effects: Array
    state_noise: Array
    noise: Array
    weights: Array


def reach_of(system: System, cells: Cells) -> Reach:
    """Return the reach of the states over the rows of ``cells``."""
    T, _, Q = system.transition
    return Reach(*_reach(T, Q, system.sparsity, cells.loadings, cells.noise))


@fast_jit
def _reach(
    T: Array, Q: Array, sparsity: Sparsity, Z: Array, h: Array
) -> tuple[Array, ...]:
    _, p, m = Z.shape
    ahead, spare, effects = np.zeros((m, p)), np.empty((m, p)), np.zeros((p, m))
    for form in range(len(Z)):
        for j in range(p):
            for i in range(m):
                if abs(Z[form, j, i]) > abs(ahead[i, j]):
                    ahead[i, j] = Z[form, j, i]
    for t in range(m):
        for j in range(p):
            for i in range(m):
                effects[j, i] = max(effects[j, i], abs(ahead[i, j]))
        pull_back(T[min(t + 1, len(T) - 1)], sparsity, ahead, spare)
        ahead, spare = spare, ahead
    state_noise, noise, weights = np.zeros(p), np.zeros(p), np.zeros(m)
    for j in range(p):
        for i in range(m):
            state_noise[j] += effects[j, i] ** 2 * Q[-1, i, i]
        noise[j] = state_noise[j] + h[-1, j]
        for i in range(m):
            weights[i] = max(weights[i], effects[j, i] / (math.sqrt(noise[j]) or 1.0))
    return effects, state_noise, noise, weights
