"""A correction to the iterated smoother, for the uncertainty of the transition's slope.

Without it the iteration settles near the joint mode of the path, which may be far from the
mean: a coefficient that is carried as a state comes out biased, however long the series.
With ``x_next = f(x) + shock`` and ``s = inv(Cov(shock)) @ shock``, the transition adds
``J(x)' s`` to the gradient of the log posterior in ``x``, and that gradient has mean zero.
A linearisation accounts for ``E[J]' E[s]``. To second order the rest is::

    g = sum over k of  Hessian(f[k]) @ Cov(x, s[k])

with the covariance given all rows. Exponential tilting, by ``exp(g'x)``, puts it back.
"""

import numpy as np

from sksignal._algorithms.gaussian import kernels
from sksignal._algorithms.gaussian.belief import Belief, Linearisation
from sksignal._algorithms.gaussian.linearise import (
    Lineariser,
    OutsideDomain,
    Rule,
    inverse_root,
)
from sksignal._core.rows import Step
from sksignal._utils.angles import wrapped
from sksignal._utils.typing import Array

#: The expansion holds for small tilts, and large ones keep the passes from settling. One
#: that would move its state by this many deviations is halved, and larger ones fade out.
_TRUSTED_TILT = 0.25
#: A direction with under this share of the predicted deviations has no spread.
_SINGULAR = 1e-7
#: The law is called on about this many numbers at most, to bound the memory.
_MOST_NUMBERS = 10**6
_SIGNS = np.array([1.0, -1.0])


def shock_coupling(state: Belief, linear: Linearisation, smoothed_next: Array) -> Array:
    """Return ``Cov(x, s)``, shape (n_states, n_states), even if the shock is singular.

    With ``P`` the predicted covariance of the next state and ``S`` the smoothed one, it is
    ``-Cov(x) A' inv(P) (P - S) inv(P)``.
    """
    root = kernels.predicted_root(linear.slope, linear.noise, state.root)
    std = np.linalg.norm(root, axis=1)
    std[std == 0] = np.inf
    whiten = np.linalg.pinv(root / std[:, None], _SINGULAR) / std
    shares_left, axes = np.linalg.eigh(whiten @ smoothed_next @ whiten.T)
    # S is the last pass's, and may exceed P until the passes settle.
    learned = (axes * (1 - shares_left.clip(0, 1))) @ axes.T
    return -state.root @ (whiten @ linear.slope).T @ learned @ whiten


def tilt(
    law: Lineariser, region: Belief, coupling: Array, step: Step, rule: Rule
) -> Array:
    """Return ``g``, shape (n_states,), or zeros if the law fails within ``region``."""
    m = len(coupling)
    whiten = inverse_root(region.root)
    lengths = np.linalg.norm(whiten @ coupling, axis=0)
    directions = (coupling / np.where(lengths > 0, lengths, 1.0)).T
    # Two steps of this size go no further out than the sigma points.
    size = rule.reach / 2
    along_axes = region.mean + size * _SIGNS[:, None, None] * region.root.T
    per_deviation = np.zeros(m)
    n_parts = min(1 + 4 * m**3 // _MOST_NUMBERS, m)
    for columns in np.array_split(np.arange(m), n_parts):
        moves = size * _SIGNS[:, None, None] * directions[columns]
        # The axes are: the two signs, the region's axis, the column k, and the state.
        points = along_axes[:, None, :, None] + moves[None, :, None]
        try:
            means = law.means(points.reshape(-1, m), step).reshape(points.shape)
        except OutsideDomain:
            return np.zeros(m)
        f = means[..., np.arange(len(columns)), columns]
        # The mixed second difference of f[k], along an axis and along Cov(x, s[k]).
        mixed = f[0, 0] - f[0, 1] - f[1, 0] + f[1, 1]
        mixed = wrapped(mixed, np.flatnonzero(law.is_angle[columns]))
        per_deviation += mixed @ lengths[columns] / (2 * size) ** 2
    if not np.isfinite(per_deviation).all():
        return np.zeros(m)
    trust = 1 / (1 + per_deviation @ per_deviation / _TRUSTED_TILT**2)
    return trust * whiten.T @ per_deviation
