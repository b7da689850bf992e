"""Gradients and Hessians by central differences, from one batch of evaluations."""

from collections.abc import Callable

import numpy as np

from sksignal._utils.typing import Array


def gradient_and_hessian(
    function: Callable[[Array], Array],
    point: Array,
    steps: Array,
    *,
    four_corners: bool = False,
) -> tuple[Array, Array]:
    """Differentiate ``function`` twice at ``point``, along each row of ``steps``.

    With the second difference ``D(a) = f(x + a) - 2 f(x) + f(x - a)``, the entries for
    the steps ``a`` and ``b`` are::

        g[a] = (f(x + a) - f(x - a)) / 2
        H[a, a] = D(a)
        H[a, b] = (D(a + b) - D(a) - D(b)) / 2

    They are per step: divide by a step's length to have them per unit.

    Parameters
    ----------
    function : callable
        Maps points of shape (n_points, ..., dim) to values of shape (n_points, ...). It
        is called once, with ``point`` first.
    point : ndarray of shape (..., dim)
        Leading axes hold separate problems, such as the rows of a series.
    steps : ndarray of shape (k, dim)
    four_corners : bool, default=False
        Take ``H[a, b] = D((a + b) / 2) - D((a - b) / 2)``, for twice the evaluations.
        This suits long steps: if the function sees two steps only through their sum,
        the Hessian is then singular, however far from quadratic the function is.

    Returns
    -------
    gradient : ndarray of shape (..., k)
    hessian : ndarray of shape (..., k, k)
        An entry is not finite if a value that it needs is not.
    """
    k, dim = steps.shape
    a, b = np.triu_indices(k, 1)
    if four_corners:
        moves = np.vstack([steps, (steps[a] + steps[b]) / 2, (steps[a] - steps[b]) / 2])
    else:
        moves = np.vstack([steps, steps[a] + steps[b]])
    offsets = np.vstack([np.zeros(dim), moves, -moves])
    values = function(point + offsets.reshape(-1, *[1] * (point.ndim - 1), dim))

    values = np.moveaxis(values, 0, -1)
    centre = values[..., :1]
    forward = values[..., 1 : 1 + len(moves)]
    backward = values[..., 1 + len(moves) :]
    with np.errstate(invalid="ignore"):
        gradient = (forward[..., :k] - backward[..., :k]) / 2
        second = forward - 2 * centre + backward
        along_sums = second[..., k : k + len(a)]
        if four_corners:
            mixed = along_sums - second[..., k + len(a) :]
        else:
            mixed = (along_sums - second[..., a] - second[..., b]) / 2
    hessian = np.empty((*gradient.shape, k))
    hessian[..., range(k), range(k)] = second[..., :k]
    hessian[..., a, b] = hessian[..., b, a] = mixed
    return gradient, hessian
