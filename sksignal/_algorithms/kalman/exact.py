"""The Kalman filter and smoother behind the engine interface."""

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result, gaussian_quantiles
from sksignal._algorithms.kalman.augmented import exact_filter, exact_smoother
from sksignal._algorithms.kalman.filtering import (
    Filtered,
    Moments,
    State,
    System,
)
from sksignal._algorithms.kalman.moments import (
    mapped,
    predicted,
    rounded_away,
    standard_deviations,
)
from sksignal._algorithms.kalman.smoothing import Smoother
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._core.system import (
    gaussian_start,
    is_constant,
    matrices,
    nonlinear_part,
)
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array

_METHODS = ("transition", "observation")


def log_densities(process: Process, series: list[Rows]) -> Array:
    """Return those of whole series, under a process known to be linear and Gaussian."""
    start = gaussian_start(process)
    assert start is not None
    state, system, parts = State.initial(start), None, []
    for rows in series:
        if system is None or not all(is_constant(process, m, rows) for m in _METHODS):
            system = System(*(matrices(process, method, rows) for method in _METHODS))
        parts.append(exact_filter(system, state, rows, likelihood=True).log_density)
    return np.concatenate(parts)


class KalmanEngine(Engine):
    """Filters exactly. The carry is the last filtered ``State``."""

    exact_innovations = True

    def __init__(self, process: Process) -> None:
        process.require_laws("A Kalman method")
        part, start = nonlinear_part(process), gaussian_start(process)
        if part or start is None:
            raise ValueError(
                f"The Kalman methods need a linear Gaussian model, and {process.name}."
                f"{part}() does not declare one: initial() must be Gaussian or Diffuse, "
                "and the others LinearNormal(x, ...) of the x they were given. "
                "ParticleFilter and XMCFilter need no linearity."
            )
        self.process = process
        self.initial = State.initial(start)
        unit_steps = Rows(np.empty((1, 0)))
        self._constant = None
        if all(is_constant(process, method, unit_steps) for method in _METHODS):
            self._constant = self.system(unit_steps)

    def system(self, rows: Rows) -> System:
        """Return the matrices for ``rows``."""
        if self._constant is not None and rows.dt is None:
            return self._constant
        return System(*(matrices(self.process, method, rows) for method in _METHODS))

    def run(self, carry: State | None, rows: Rows, request: Request) -> Result:
        system, state = self.system(rows), carry or self.initial
        spread = request.spread or bool(request.levels)
        direct = request.of == "states" and not request.horizon
        if spread and not direct:
            # Each row's covariance is kept, and predicting them makes further copies.
            n_copies = 5 if request.horizon else 2
            check_memory(
                8.0 * n_copies * len(rows) * len(state.mean) ** 2,
                "The covariances of all rows",
                "Pass fewer rows at a time, or forecast fewer steps.",
            )
        filtered = exact_filter(
            system,
            state,
            rows,
            variances=spread and direct,
            covs=spread and not direct,
            likelihood=request.likelihood,
        )
        moments = filtered.moments
        for _ in range(request.horizon):
            moments = predicted(moments, system.transition, state, rows.start == 0)
        return _result(moments, filtered, system, request)


class KalmanSmoothingEngine(KalmanEngine):
    """Smooths exactly, and draws whole paths."""

    def run(self, carry: State | None, rows: Rows, request: Request) -> Result:
        smoother = self._smoother(carry, rows, request.likelihood)
        moments = smoother.moments(rows.values)
        return _result(moments, smoother.filtered, smoother.system, request)

    def advance(self, carry: State | None, rows: Rows) -> State:
        return super().run(carry, rows, Request()).carry

    def sample(
        self, carry: State | None, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw paths given all of ``rows``, shape (n_draws, n, n_states)."""
        smoother = self._smoother(carry, rows, False)
        smoother.require_identified(rows.start)
        return smoother.means(rows.values[None]) + smoother.errors(rng, n_draws)

    def _smoother(self, carry: State | None, rows: Rows, likelihood: bool) -> Smoother:
        state = carry or self.initial
        (n, p), m = rows.values.shape, len(state.mean)
        # Each row keeps a filtered and a smoothed covariance and a backward gain.
        n_matrices = 4 if self.process.diffuse.any() else 3
        check_memory(
            8.0 * n * (n_matrices * m * m + m * p + p * p + 4 * (m + p)),
            "Smoothing",
            "Smooth the series in overlapping parts, or use KalmanFilter.",
        )
        return exact_smoother(self.system(rows), state, rows, likelihood)


def _result(
    moments: Moments, filtered: Filtered, system: System, request: Request
) -> Result:
    if request.of == "observations":
        states, moments = moments, mapped(moments, system.observation)
    result = Result(moments.means, carry=filtered.end)
    if request.spread or request.levels:
        variances = filtered.variances
        if len(moments.covs):
            variances = moments.covs.diagonal(axis1=1, axis2=2)
        result.std = standard_deviations(variances, moments.flats)
        if request.of == "observations":
            result.std[rounded_away(states.covs, system.observation, variances)] = (
                np.inf
            )
        if request.levels:
            result.quantiles = gaussian_quantiles(
                result.mean, result.std, request.levels
            )
    if request.likelihood:
        result.log_density = filtered.log_density
        result.diagnostics = {"innovation": filtered.innovations}
    return result
