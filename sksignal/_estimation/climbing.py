"""Local searches: quasi-Newton where there is a gradient, a simplex where there is not."""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from sksignal._estimation.objective import LogLikelihood, Objective
from sksignal._utils.typing import Array

#: Where the model fails, the cost is replaced by a quadratic of this steepness around
#: the start. A finite cost with a slope turns the line search back, which infinity
#: would not.
_PENALTY = 1e3
#: BFGS learns about one direction in each iteration, so its limit grows with them.
_BASE_ITERATIONS = 100
_ITERATIONS_PER_PARAMETER = 20
#: The limits of a short search. On a rough surface, a longer line search only follows
#: the roughness.
_SHORT_LINE_SEARCH = 4
_GRADIENTS_PER_SHORT_ITERATION = 2
#: A search gives up on a value that would take this many more gains as large as its
#: last, since the gains shrink as it goes on.
_MOST_ITERATIONS_TO_BEAT = 10
#: SciPy's own limit for the Nelder-Mead method.
_SIMPLEX_EVALUATIONS_PER_PARAMETER = 200


def quasi_newton(
    log_likelihood: LogLikelihood,
    start: Array,
    basis: Array,
    *,
    step: float,
    tolerance: float,
    central: bool = True,
    n_iterations: int | None = None,
    to_beat: float = -np.inf,
) -> Array:
    """Run BFGS over ``z``, where ``point = start + basis @ z``, and return the point.

    If each column of ``basis`` is about one standard error, the Hessian in ``z`` is near
    the identity, from which BFGS starts. The ``step`` of finite differences and the
    ``tolerance`` of the gradient are in units of ``z``. ``n_iterations`` asks for a
    short search, with short line searches. The search gives up once it rises too slowly
    to reach the value ``to_beat``.
    """
    start_cost = -log_likelihood(start)
    scales = np.linalg.norm(basis, axis=1)
    scales[scales == 0] = 1.0  # A coordinate that is held fixed.

    def cost_and_gradient(z: Array) -> tuple[float, Array]:
        point = start + basis @ z
        if log_likelihood.has_gradient:
            value, gradient = log_likelihood.with_gradient(point, scales)
        else:
            value, gradient = log_likelihood(point), None
        if value == -np.inf:
            return start_cost + _PENALTY * (1 + z @ z), 2 * _PENALTY * z
        if gradient is not None:
            return -value, -gradient @ basis
        changes = [
            _difference(log_likelihood, point, value, step * axis, central)
            for axis in basis.T
        ]
        return -value, -np.array(changes) / step

    values = [-start_cost]

    def give_up_if_slow(intermediate_result: OptimizeResult) -> None:
        values.append(-intermediate_result.fun)
        if to_beat - values[-1] > _MOST_ITERATIONS_TO_BEAT * abs(
            values[-1] - values[-2]
        ):
            raise StopIteration

    options = {"gtol": tolerance}
    if n_iterations is None:
        method = "BFGS"
        options["maxiter"] = _BASE_ITERATIONS + _ITERATIONS_PER_PARAMETER * len(start)
    else:
        method = "L-BFGS-B"  # SciPy's BFGS cannot limit its line search.
        options |= {
            "maxiter": n_iterations,
            "maxfun": _GRADIENTS_PER_SHORT_ITERATION * n_iterations,
            "maxls": _SHORT_LINE_SEARCH,
            "ftol": 0.0,
        }
    origin = np.zeros(basis.shape[1])
    found = minimize(
        cost_and_gradient,
        origin,
        jac=True,
        method=method,
        options=options,
        callback=give_up_if_slow,
    )
    return start + basis @ found.x if found.fun <= start_cost else start


def _difference(
    objective: Objective, point: Array, value: float, move: Array, central: bool
) -> float:
    """Return the change over one ``move``, from whichever sides the model allows."""
    forward = objective(point + move)
    if forward > -np.inf and not central:
        return forward - value
    backward = objective(point - move)
    if backward == -np.inf:
        return forward - value if forward > -np.inf else 0.0
    return (forward - backward) / 2 if forward > -np.inf else value - backward


def simplex(
    objective: Objective, start: Array, steps: Array, tolerance: float
) -> tuple[Array, float]:
    """Run the Nelder-Mead method, and return the best point and its value.

    The first simplex has edges ``steps`` (k,) along the axes. The search ends when the
    values at the vertices agree within ``tolerance``.
    """
    options = {
        "initial_simplex": np.vstack([start, start + np.diag(steps)]),
        "fatol": tolerance,
        "xatol": np.inf,
        "maxfev": _SIMPLEX_EVALUATIONS_PER_PARAMETER * len(start),
    }
    with np.errstate(invalid="ignore"):
        found = minimize(
            lambda point: -objective(point),
            start,
            method="Nelder-Mead",
            options=options,
        )
    return found.x, -found.fun
