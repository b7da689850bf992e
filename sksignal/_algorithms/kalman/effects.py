"""How strongly each state affects each column of the data.

The diffuse start measures its tolerances on this scale, so that they are free of units.
"""

import math
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.kalman.cells import Cells
from sksignal._algorithms.kalman.predict import Sparsity, pull_back
from sksignal._algorithms.kalman.system import System
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array


class StateEffects(NamedTuple):
    """The effects of the states on the cells, now or within ``m`` rows.

    Attributes
    ----------
    sizes : ndarray of shape (p, m)
        The largest absolute value of each entry of ``Z T^t``, over ``t`` below ``m``.
    state_noise : ndarray of shape (p,)
        The variance that one row's state noise can add to each cell.
    noise : ndarray of shape (p,)
        That variance plus the cell's own noise.
    weights : ndarray of shape (m,)
        Each state's largest effect in units of that noise; 0 if it is never observed.
    """

    sizes: Array
    state_noise: Array
    noise: Array
    weights: Array


def state_effects(system: System, cells: Cells) -> StateEffects:
    """Return the effects of the states on ``cells``."""
    T, _, Q = system.transition
    return StateEffects(
        *_state_effects(T, Q, system.sparsity, cells.loadings, cells.noise)
    )


@fast_jit
def _state_effects(
    T: Array, Q: Array, sparsity: Sparsity, Z: Array, h: Array
) -> tuple[Array, ...]:
    _, p, m = Z.shape
    effects = np.zeros((p, m))
    # This holds (Z T^t)', starting from the largest loadings of any row.
    ahead, spare = np.zeros((m, p)), np.empty((m, p))
    for pattern in range(len(Z)):
        for j in range(p):
            for i in range(m):
                if abs(Z[pattern, j, i]) > abs(ahead[i, j]):
                    ahead[i, j] = Z[pattern, j, i]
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
        unit = math.sqrt(noise[j]) or 1.0
        for i in range(m):
            weights[i] = max(weights[i], effects[j, i] / unit)
    return effects, state_noise, noise, weights
