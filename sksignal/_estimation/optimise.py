"""Maximising a log-likelihood, in steps that its own curvature sets."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from sksignal._estimation.parameters import LIMIT
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array

Objective = Callable[[Array], float]


class Precision(NamedTuple):
    """Steps and tolerances, in standard errors or in log-likelihood."""

    gradient_step: float = 1e-3
    hessian_step: float = 2e-2
    gradient: float = 1e-5
    gain: float = 1e-4
    central: bool = True
    iterations: int | None = None


class Maximum(NamedTuple):
    """Where a search ended. ``cov`` is zero along the coordinates without one.

    ``noise_cov`` and ``value_noise`` are the Monte Carlo errors, where there are any.
    """

    u: Array
    value: float
    cov: Array
    converged: bool
    on_bound: Array
    unidentified: Array
    noise_cov: Array | None = None
    value_noise: float = 0.0


def guarded(objective: Objective) -> Objective:
    """Make parameters that the model refuses, or that overflow, infinitely unlikely."""

    def evaluate(u: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                value = objective(u)
        except (ValueError, ArithmeticError):
            return -np.inf
        return value if np.isfinite(value) else -np.inf

    return evaluate


def curvature_scales(f: Objective, u: Array, value: float, bounded: Array) -> Array:
    """Return, for each coordinate, about the step that lowers ``f`` by one half."""
    scales = np.ones(len(u))
    for i, axis in enumerate(np.eye(len(u))):
        step, largest = 0.1, 1.0 if bounded[i] else 1e18
        for _ in range(16):
            bend = abs(2 * value - f(u + step * axis) - f(u - step * axis))
            if bend == np.inf:
                largest = step / 2
            factor = np.clip(max(bend, 1e-300) ** -0.5, 1e-2, 1e2)
            step = min(step * factor, largest)
            if 0.2 < factor < 5 or step == largest:
                break
        scales[i] = 1.0 if step == 1e18 else step
    return scales


def climb(f: Objective, u: Array, basis: Array, precision: Precision) -> Array:
    """Run BFGS along the columns of ``basis``, each about one standard error."""
    h, worst = precision.gradient_step, -f(u)

    def cost(z: Array) -> tuple[float, Array]:
        point = u + basis @ z
        if (centre := f(point)) == -np.inf:
            return worst + 1e3 * (1 + z @ z), 2e3 * z
        up = np.array([f(point + h * axis) for axis in basis.T])
        down = np.full(len(up), -np.inf)
        for i in np.flatnonzero(precision.central | ~np.isfinite(up)):
            down[i] = f(point - h * basis[:, i])
        # Beside a wall, the one side that can be reached gives the slope.
        width = h * np.maximum(1.0 * np.isfinite(up) + np.isfinite(down), 1)
        up, down = (np.where(np.isfinite(v), v, centre) for v in (up, down))
        return -centre, (down - up) / width

    options = {
        "gtol": precision.gradient,
        "maxiter": precision.iterations or 100 + 20 * len(u),
    }
    if precision.iterations:  # On a rough surface a line search could go on for long.
        options |= {"maxfun": 2 * precision.iterations, "maxls": 4, "ftol": 0.0}
    method = "L-BFGS-B" if precision.iterations else "BFGS"
    found = minimize(
        cost, np.zeros(basis.shape[1]), jac=True, method=method, options=options
    )
    return u + basis @ found.x if found.fun <= worst else u


def derivatives(
    f: Objective, u: Array, value: float, steps: Array
) -> tuple[Array, Array]:
    """Return the gradient and minus the Hessian, per unit of each row of ``steps``."""
    up, down = (np.array([f(u + s * step) for step in steps]) for s in (1, -1))
    with np.errstate(invalid="ignore"):
        bend = np.diag(2 * value - up - down)
        for i, j in combinations(range(len(steps)), 2):
            both = 2 * value - f(u + steps[i] + steps[j]) - f(u - steps[i] - steps[j])
            bend[i, j] = bend[j, i] = (both - bend[i, i] - bend[j, j]) / 2
        return (up - down) / 2, bend


def inspect_bounds(
    f: Objective,
    u: Array,
    value: float,
    bounded: Array,
    margin: float = 1e-3,
    scan: bool = True,
) -> tuple[Array, Array | None]:
    """Flag the coordinates on a bound, and return a better point if one is seen.

    Near a bound the transformed likelihood is flat whether or not the maximum is
    there, so a search can stall: the way back is scanned.
    """
    on_bound = np.zeros(len(u), dtype=bool)
    for i in np.flatnonzero(bounded):
        at = np.arange(len(u)) == i
        for end in (-LIMIT, LIMIT):
            if f(np.where(at, end, u)) > value - margin:
                on_bound[i] = True
                # Past the start too, which may itself lie in the flat part.
                places = np.r_[np.arange(-LIMIT, 0, 2.5), np.arange(0, 10, 1.5)]
                way = [np.where(at, x, u) for x in np.sign(end) * places]
                if scan and f(best := max(way, key=f)) > value + margin:
                    return on_bound, best
    return on_bound, None


def examine(
    f: Objective,
    u: Array,
    basis: Array,
    on_bound: Array,
    precision: Precision,
    polish: bool = False,
) -> Maximum:
    """Take the curvature along the columns of ``basis``, and judge the maximum.

    Columns that are ``on_bound`` are left out. ``polish`` adds one Newton step.
    """
    value, h, inside = f(u), precision.hessian_step, basis[:, ~on_bound]
    slope, bend = derivatives(f, u, value, h * inside.T)
    if not np.isfinite(bend).all():
        return Maximum(u, value, np.zeros((len(u), len(u))), False, on_bound, ~on_bound)
    curvatures, axes = np.linalg.eigh(bend / h**2)
    curved = curvatures > 1e-5
    flat = np.linalg.norm(inside @ axes[:, ~curved], axis=1)
    unidentified = flat > 0.03 * np.linalg.norm(inside, axis=1)
    root = inside @ axes[:, curved] / np.sqrt(curvatures[curved])
    newton = slope / h @ axes / np.maximum(curvatures, 1e-2)
    gain = newton**2 @ np.maximum(curvatures, 1e-2) / 2
    if polish and (polished := f(u + inside @ axes @ newton)) > value:
        u, gain, value = (
            u + inside @ axes @ newton,
            min(gain, 0.1 * abs(gain - polished + value)),
            polished,
        )
    converged = gain < precision.gain and curvatures.min(initial=0) > -1e-2
    return Maximum(u, value, root @ root.T, bool(converged), on_bound, unidentified)


def start_value(objective: Objective, u: Array) -> float:
    """Evaluate at the start, where an error is the user's to see."""
    with np.errstate(all="ignore"):
        value = objective(u)
    if not np.isfinite(value):
        raise ValueError(
            "The data are impossible at the starting values. Start nearer, with "
            "Free(start)."
        )
    return value


def maximise(
    objective: Objective,
    bounded: Array,
    start: Array | None = None,
    precision: Precision | None = None,
    cov: Array | None = None,
) -> Maximum:
    """Maximise a smooth log-likelihood. ``cov``, from a like one, speeds the start."""
    f, precision = guarded(objective), precision or Precision()
    u = np.zeros(len(bounded)) if start is None else start
    value = start_value(objective, u)
    if not len(u):
        return Maximum(u, value, np.zeros((0, 0)), True, bounded, bounded)
    if cov is not None and cov.diagonal().all():
        basis = covariance_root(cov)
    else:
        basis = np.diag(curvature_scales(f, u, value, bounded))
    for _ in range(5):
        before = value
        u = climb(f, u, basis, precision)
        u = np.where(bounded, np.clip(u, -LIMIT, LIMIT), u)
        value = f(u)
        basis = np.diag(curvature_scales(f, u, value, bounded))
        on_bound, better = inspect_bounds(
            f, u, value, bounded, max(precision.gain, 1e-3)
        )
        found = examine(f, u, basis, on_bound, precision)
        if better is not None:
            u, found = better, found._replace(converged=False)
        elif found.converged or value - before < precision.gain:
            break
    return found
