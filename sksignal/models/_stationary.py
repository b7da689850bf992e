"""The law that a linear Gaussian transition leaves unchanged."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, solve_discrete_lyapunov

from sksignal._utils.typing import Array

#: An eigenvalue this close to the unit circle is a unit root, up to rounding.
_UNIT_ROOT_TOLERANCE = 1e-12
#: Below this many states, the Lyapunov equation is solved as one linear system, as SciPy
#: would do, but without its overhead.
_FEW_STATES = 10


def _needs_diffuse_start(radius: float) -> str:
    return (
        "A stationary start needs a transition matrix with all eigenvalues inside "
        f"the unit circle; the largest has modulus {radius:.6g}. Use a diffuse one."
    )


def _solve_small(matrix: Array, vector: Array) -> Array:
    """Solve a linear system, without the overhead of NumPy's checks."""
    _, _, solution, failure = lapack.dgesv(matrix, vector)
    if failure:
        raise ValueError("A stationary start needs roots further from the unit circle.")
    return solution


def stationary_cov(
    matrix: Array, cov: Array, message: Callable[[float], str] = _needs_diffuse_start
) -> Array:
    """Return the ``P`` that solves ``P = matrix @ P @ matrix.T + cov``.

    If there is none, the error's text is ``message`` of the largest root's modulus.
    """
    k = len(matrix)
    real, imaginary, *_ = lapack.dgeev(matrix, compute_vl=0, compute_vr=0)
    radius = max(np.hypot(real, imaginary).tolist())
    if not radius < 1 - _UNIT_ROOT_TOLERANCE:
        raise ValueError(message(radius))
    if k < _FEW_STATES:
        kronecker = matrix[:, None, :, None] * matrix[None, :, None, :]
        system = np.eye(k * k) - kronecker.reshape(k * k, k * k)
        solution = _solve_small(system, cov.ravel()).reshape(k, k)
    else:
        solution = solve_discrete_lyapunov(matrix, cov)
    solution = (solution + solution.T) / 2
    if np.count_nonzero(cov.diagonal()) == k:
        return solution
    # States that no noise reaches are exactly constant, whatever rounding says.
    reached = cov.diagonal() > 0
    for _ in range(k):
        if reached.all():
            return solution
        reached = reached | matrix[:, reached].any(axis=1)
    return solution * np.outer(reached, reached)


def stationary_moments(matrix: Array, offset: Array, cov: Array) -> tuple[Array, Array]:
    """Return the ``m`` that solves ``m = matrix @ m + offset``, and the covariance."""
    solution = stationary_cov(matrix, cov)
    if not offset.any():
        return np.zeros(len(matrix)), solution
    return np.linalg.solve(np.eye(len(matrix)) - matrix, offset), solution
