"""The gradient through a start that is the transition's own stationary law.

Such a start moves with every entry of the transition, so differences of it would take
one solve for each parameter. Instead its mean ``a`` and covariance ``P`` are read as
functions of the transition, and one solve passes their gradients ``g`` and ``G`` on::

    a = T a + c           l = T' l + g         dl/dc += l
    P = T P T' + Q        L = T' L T + G       dl/dQ += L
                                               dl/dT += l a' + 2 L T P
"""

import numpy as np

from sksignal._core.system import Start
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine

#: A start solves those equations if its error is below this share of its standard
#: deviations.
_SOLVED_WITHIN = 1e-9
#: An eigenvalue this close to the unit circle is a unit root, up to rounding.
_UNIT_ROOT_WITHIN = 1e-12
#: A power of ``T`` this small adds nothing more to a sum, in any ordinary units.
_VANISHED = 1e-20
#: Enough squarings to reach that size, for any matrix that is not taken to have a unit
#: root.
_MOST_SQUARINGS = 50


def is_stationary(start: Start, transition: Affine) -> bool:
    """Tell whether the states that are not diffuse start from their stationary law."""
    own = np.flatnonzero(~start.diffuse)
    if not len(own) or any(len(array) > 1 for array in transition):
        return False
    block = np.ix_(own, own)
    T, Q, P = transition.matrix[0][block], transition.cov[0][block], start.cov[block]
    a, c = start.mean[own], transition.offset[0, own]
    std = np.sqrt(P.diagonal())
    return bool(
        np.abs(np.linalg.eigvals(T)).max() < 1 - _UNIT_ROOT_WITHIN
        and (np.abs(T @ a + c - a) <= _SOLVED_WITHIN * (std + np.abs(a))).all()
        and (np.abs(T @ P @ T.T + Q - P) <= _SOLVED_WITHIN * np.outer(std, std)).all()
    )


def through_start(
    start: Start, transition: Affine, in_mean: Array, in_cov: Array
) -> Affine:
    """Return what the gradients in a stationary start add to those in the transition."""
    is_own = ~start.diffuse
    in_block = np.outer(is_own, is_own)
    T = transition.matrix[0] * in_block
    # The sums of (T')^j g and (T')^j G T^j, with twice the terms after each squaring.
    in_offset, in_noise, power = in_mean * is_own, in_cov * in_block, T
    for _ in range(_MOST_SQUARINGS):
        in_offset = in_offset + in_offset @ power
        in_noise = in_noise + power.T @ in_noise @ power
        power = power @ power
        if np.abs(power).max() < _VANISHED:
            break
    in_matrix = np.outer(in_offset, start.mean) + 2 * in_noise @ T @ start.cov
    return Affine(in_matrix[None], in_offset[None], in_noise[None])
