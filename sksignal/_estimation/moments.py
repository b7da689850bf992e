"""Simulated moments, for a model that can only be simulated."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import chi2

from sksignal._core.simulation import simulate_like
from sksignal._estimation.optimise import (
    Maximum,
    curvature_scales,
    guarded,
    inspect_bounds,
)
from sksignal._estimation.parameters import LIMIT
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._estimation.statistics import DefaultStatistics
from sksignal._utils.random import derive_seed
from sksignal._utils.typing import Array

_CELLS = 150_000
_FOR_WEIGHTS = 400


class _Matching:
    """The data's statistics less their mean in simulations with the same gaps."""

    def __init__(self, problem: Problem) -> None:
        self.problem, series, given = (
            problem,
            problem.series,
            problem.options.statistics,
        )
        self.n_paths = problem.options.n_simulations or int(
            np.clip(_CELLS / problem.n_rows, 20, 500)
        )
        problem.check_simulations(self.n_paths, problem.n_rows)
        self.default = DefaultStatistics(np.vstack([rows.values for rows in series]))
        self.given = given
        self.observed = self._describe([rows.values[None] for rows in series])[0]
        if not np.isfinite(self.observed).all() or len(self.observed) < len(
            problem.start
        ):
            raise ValueError(
                f"statistics must return at least {len(problem.start)} finite numbers, one "
                f"for each free parameter; on X it gave {self.observed}."
            )

    def _describe(self, samples: list[Array]) -> Array:
        if self.given is not None:
            tables = [
                np.array([np.ravel(self.given(path.copy())) for path in y], float)
                for y in samples
            ]
        else:
            tables = [self.default(y) for y in samples]
        # Series of unequal length may differ in their statistics; those alike are pooled.
        widths = sorted({table.shape[1] for table in tables})
        return np.hstack(
            [np.mean([t for t in tables if t.shape[1] == w], axis=0) for w in widths]
        )

    def simulated(self, u: Array, n_paths: int, purpose: str) -> Array:
        """Return the statistics of each of ``n_paths`` simulated data sets."""
        process, seed = self.problem.at(u), self.problem.options.seed
        with np.errstate(all="ignore"):
            return self._describe(
                [
                    simulate_like(process, rows, n_paths, derive_seed(seed, purpose, i))
                    for i, rows in enumerate(self.problem.series)
                ]
            )

    def whitener(self, u: Array, shrinkage: float) -> Array:
        """Return the matrix that standardises the statistics, and decorrelates them."""
        table = self.simulated(u, _FOR_WEIGHTS, "weights")
        std = table.std(axis=0)
        live = std > 1e-9 * np.abs(table).max(axis=0)
        correlation = np.atleast_2d(np.corrcoef(table[:, live].T))
        blended = (1 - shrinkage) * correlation + shrinkage * np.eye(live.sum())
        whitener = np.linalg.inv(np.linalg.cholesky(blended)) @ (
            np.eye(len(std))[live] / std[live, None]
        )
        self.cov = np.atleast_2d(np.cov((table @ whitener.T).T))
        return whitener

    def misfit(self, u: Array, whitener: Array) -> Array:
        """Return the standardised differences; vast where the model fails."""
        try:
            gaps = whitener @ (
                self.observed - self.simulated(u, self.n_paths, "moments").mean(axis=0)
            )
        except (ValueError, ArithmeticError):
            gaps = np.full(len(whitener), np.nan)
        return np.nan_to_num(gaps, nan=1e6).clip(-1e6, 1e6)


def _steady_steps(
    misfit: Callable[[Array], Array], u: Array, sizes: Array, largest: Array
) -> Array:
    """Return steps long enough to see through the jumps that discrete draws make."""
    steps, centre = np.diag(sizes), misfit(u)
    for i, step in enumerate(steps):
        near = misfit(u + step / 2) - centre
        while 2 * step[i] <= largest[i]:
            far = misfit(u + step) - centre
            if np.linalg.norm(far - 2 * near) < 0.3 * np.linalg.norm(far):
                break
            step *= 2
            near = far
    return steps


def by_moments(problem: Problem) -> Estimation:
    """Match statistics, first standardised and then weighted by their covariance."""
    matching, bounded, u = _Matching(problem), problem.parameters.bounded, problem.start
    if not len(u):
        raise ValueError(
            "The model has no free parameters, and no likelihood to report."
        )
    for shrinkage in (1.0, 0.05, 0.01):
        whitener = matching.whitener(u, shrinkage)

        def misfit(u: Array, whitener: Array = whitener) -> Array:
            return matching.misfit(u, whitener)

        f = guarded(lambda u: -float(np.sum(misfit(u) ** 2)) / 2)
        if shrinkage == 1:
            scales = curvature_scales(f, u, f(u), bounded).clip(
                max=np.where(bounded, 0.2, np.inf)
            )
        reach = np.where(bounded, 1.0, 10 * scales)
        steps = _steady_steps(
            misfit, u, scales / 2, np.where(bounded, 0.6, 16 * scales)
        )

        def slopes(
            v: Array, steps: Array = steps, reach: Array = reach, u: Array = u
        ) -> Array:
            centre = misfit(u + reach * v)
            return (
                np.transpose([misfit(u + reach * v + step) - centre for step in steps])
                / steps.diagonal()
                * reach
            )

        search = least_squares(
            lambda v, u=u, reach=reach: misfit(u + reach * v), np.zeros(len(u)), slopes,
            ftol=1e-2 if shrinkage == 1 else 2e-3, xtol=1e-3, max_nfev=30,
        )  # fmt: skip
        u = u + reach * search.x
        u = np.where(bounded, u.clip(-LIMIT, LIMIT), u)
    information = search.jac.T @ search.jac
    inverse = np.linalg.pinv(information, 1e-10, hermitian=True)
    loose = inverse.diagonal() > 1
    on_bound = inspect_bounds(f, u, -search.cost, bounded & loose, 0.05, scan=False)[0]
    unidentified = ((inverse @ information).diagonal() < 0.999) & ~on_bound
    gain = reach[:, None] * np.linalg.pinv(search.jac * ~on_bound, 1e-5)
    cov = gain @ matching.cov @ gain.T
    found = Maximum(
        u,
        np.nan,
        cov * (1 + 1 / matching.n_paths),
        search.status > 0,
        on_bound,
        unidentified,
        cov / matching.n_paths,
    )
    spare = len(search.fun) - len(u)
    note = f"distance {2 * search.cost:.1f} on {len(search.fun)} statistics"
    if spare > 0:
        note += (
            f" (p about {chi2.sf(2 * search.cost, spare):.2g} if the model is right)"
        )
    return problem.result(found, "moments", log_likelihood=None, _note=note)
