"""Maximising a log-likelihood, in steps that its own curvature sets."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from sksignal._estimation.parameters import LIMIT
from sksignal._utils.typing import Array

Objective = Callable[[Array], float]


class Precision(NamedTuple):
    """Steps and tolerances, in standard errors or in log-likelihood."""

    gradient_step: float = 1e-3
    hessian_step: float = 2e-2
    gradient: float = 1e-5
    gain: float = 1e-4


class Maximum(NamedTuple):
    """Where a search ended. ``cov`` is zero along the coordinates without one."""

    u: Array
    value: float
    cov: Array
    converged: bool
    on_bound: Array
    unidentified: Array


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


def _climb(f: Objective, u: Array, basis: Array, precision: Precision) -> Array:
    """Run BFGS along the columns of ``basis``, each about one standard error."""
    h, worst = precision.gradient_step, -f(u)

    def cost(z: Array) -> tuple[float, Array]:
        point = u + basis @ z
        if (centre := f(point)) == -np.inf:
            return worst + 1e3 * (1 + z @ z), 2e3 * z
        up = np.array([f(point + h * axis) for axis in basis.T])
        down = np.array([f(point - h * axis) for axis in basis.T])
        # Beside a wall, the one side that can be reached gives the slope.
        width = h * np.maximum(1.0 * np.isfinite(up) + np.isfinite(down), 1)
        up, down = (np.where(np.isfinite(v), v, centre) for v in (up, down))
        return -centre, (down - up) / width

    options = {"gtol": precision.gradient, "maxiter": 100 + 20 * len(u)}
    found = minimize(cost, np.zeros(len(u)), jac=True, method="BFGS", options=options)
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
    f: Objective, u: Array, value: float, bounded: Array
) -> tuple[Array, Array | None]:
    """Flag the coordinates on a bound, and return a better point if one is seen.

    Near a bound the transformed likelihood is flat whether or not the maximum is
    there, so a search can stall: the way back is scanned.
    """
    on_bound = np.zeros(len(u), dtype=bool)
    for i in np.flatnonzero(bounded):
        at = np.arange(len(u)) == i
        for end in (-LIMIT, LIMIT):
            if f(np.where(at, end, u)) > value - 1e-3:
                on_bound[i] = True
                scan = [
                    np.where(at, x, u) for x in np.sign(end) * np.arange(0, 10, 1.5)
                ]
                if f(best := max(scan, key=f)) > value + 1e-3:
                    return on_bound, best
    return on_bound, None


def examine(
    f: Objective, u: Array, scales: Array, on_bound: Array, precision: Precision
) -> Maximum:
    """Take the curvature at ``u``, and judge whether it is a maximum."""
    value, h = f(u), precision.hessian_step
    inside = np.flatnonzero(~on_bound)
    slope, bend = derivatives(f, u, value, h * np.diag(scales)[inside])
    unidentified, cov = np.zeros(len(u), dtype=bool), np.zeros((len(u), len(u)))
    if not np.isfinite(bend).all():
        return Maximum(u, value, cov, False, on_bound, ~on_bound)
    curvatures, axes = np.linalg.eigh(bend / h**2)
    curved = curvatures > 1e-5
    unidentified[inside] = (axes[:, ~curved] ** 2).sum(axis=1) > 1e-3
    root = axes[:, curved] / np.sqrt(curvatures[curved])
    cov[np.ix_(inside, inside)] = (
        root @ root.T * np.outer(scales[inside], scales[inside])
    )
    gain = np.sum((slope / h @ axes) ** 2 / np.maximum(curvatures, 1e-2)) / 2
    converged = gain < precision.gain and curvatures.min(initial=0) > -1e-2
    return Maximum(u, value, cov, bool(converged), on_bound, unidentified)


def maximise(
    objective: Objective,
    bounded: Array,
    start: Array | None = None,
    precision: Precision | None = None,
) -> Maximum:
    """Maximise a smooth log-likelihood. An error at the start is not caught."""
    f, precision = guarded(objective), precision or Precision()
    u = np.zeros(len(bounded)) if start is None else start
    if not np.isfinite(value := objective(u)):
        raise ValueError(
            "The data are impossible at the starting values. Start nearer, with "
            "Free(start)."
        )
    if not len(u):
        return Maximum(u, value, np.zeros((0, 0)), True, bounded, bounded)
    scales = curvature_scales(f, u, value, bounded)
    for _ in range(5):
        before = value
        u = _climb(f, u, np.diag(scales), precision)
        u = np.where(bounded, np.clip(u, -LIMIT, LIMIT), u)
        value = f(u)
        scales = curvature_scales(f, u, value, bounded)
        on_bound, better = inspect_bounds(f, u, value, bounded)
        found = examine(f, u, scales, on_bound, precision)
        if better is not None:
            u, found = better, found._replace(converged=False)
        elif found.converged or value - before < precision.gain:
            break
    return found
