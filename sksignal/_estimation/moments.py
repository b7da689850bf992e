"""The method of simulated moments, for a model that can only be simulated."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import chi2

from sksignal._core.rows import pool
from sksignal._core.simulation import simulate_like
from sksignal._estimation.bounds import SIMULATED_MARGIN, clip_to_bounds, find_on_bound
from sksignal._estimation.curvature import curvature_scales, invert_information
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import MODEL_FAILURES, Objective
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._estimation.secant import Residuals, SecantFit, is_noisy, secant_search
from sksignal._estimation.statistics import DefaultStatistics
from sksignal._utils.errors import warn
from sksignal._utils.random import derive_seed
from sksignal._utils.typing import Array


class _Stage(NamedTuple):
    """One search, under weights that are taken at the estimate of the stage before."""

    #: How far the statistics' correlations are shrunk to zero.
    shrinkage: float
    #: The search ends when a step lowers the distance by a smaller share.
    tolerance: float


#: Correlations at a poor start would mislead, so the first stage ignores them and need
#: not be precise. A little shrinkage stays, as the statistics are nearly collinear.
_STAGES = (_Stage(1.0, 1e-2), _Stage(0.05, 2e-3), _Stage(0.01, 2e-3))

#: The rows to simulate in each evaluation, which sets its cost.
_SIMULATED_ROWS = 150_000
#: S data sets add a share 1 / S to the variance: 5% at the lower limit, and a
#: negligible share at the upper one.
_FEWEST_DATA_SETS = 20
_MOST_DATA_SETS = 500
#: The statistics' covariance needs many more data sets than there are statistics.
_DATA_SETS_FOR_WEIGHTS = 400
#: A statistic whose spread is a smaller share of its size varies only by rounding.
_CONSTANT = 1e-9
#: The residual where the model fails. Least squares needs it to be finite, and it is
#: too large ever to be accepted.
_FAILED_RESIDUAL = 1e6

#: A bounded coordinate is a logarithm or a logit, in which the statistics are near linear
#: only over a short range. These limit its scale, its finite differences and the first
#: trust region.
_BOUNDED_SCALE = 0.2
_BOUNDED_DIFFERENCE = 0.6
_BOUNDED_REACH = 1.0
#: The last two for an unbounded coordinate, in multiples of its scale.
_UNBOUNDED_DIFFERENCE = 16.0
_UNBOUNDED_REACH = 10.0
#: A difference is long enough once doubling it doubles the change, to within this share.
_NONLINEARITY = 0.3
#: Over this share of the scales, smooth residuals are straight.
_SHORT_STEP = 0.1
#: Gauss-Newton needs few steps, and the next stage goes on where one stops short.
_MAX_STEPS = 30
#: The search ends at a step below this share of the distance travelled, which is within
#: the simulation's noise.
_STEP_TOLERANCE = 1e-3
#: Smaller singular values of the Jacobian, as a share of the largest, count as zero.
_RANK_TOLERANCE = 1e-5
#: The level of the overidentification test: low, since a right model must not warn.
_TEST_LEVEL = 0.002


def by_moments(problem: Problem) -> Estimation:
    """Match the data's statistics to their mean over simulated data sets.

    With the statistics ``m`` of the data, and ``m[s]`` of ``S`` data sets that are
    simulated with the same random numbers at every point, the estimate minimises::

        distance = |W (m - 1/S sum_s m[s])|^2

    The weights ``W`` whiten the statistics, and are taken again at each stage's estimate.
    See Duffie and Singleton (1993), "Simulated moments estimation of Markov models of
    asset prices", and Gourieroux, Monfort and Renault (1993), "Indirect inference".
    """
    moments = _Moments(problem)
    bounded = problem.parameters.bounded
    point = problem.start
    if not len(point):
        raise ValueError(
            "The model has no free parameters, and no likelihood to report."
        )
    scales = None
    for stage in _STAGES:
        weights = moments.weights(point, stage.shrinkage)
        residuals = partial(moments.residuals, weights)
        objective = partial(_minus_half_distance, residuals)
        if scales is None:
            scales = curvature_scales(objective, point, bounded)
            scales = np.where(bounded, np.minimum(scales, _BOUNDED_SCALE), scales)
        fit = _gauss_newton(residuals, point, scales, bounded, stage.tolerance)
        noise = moments.n_data_sets**-0.5
        if is_noisy(residuals, fit.point, _SHORT_STEP * scales, noise):
            secant = secant_search(residuals, fit.point, scales, bounded, noise)
            scales = secant.scales
            fit = _from_secant(secant, bounded)
        point = fit.point
    if problem.options.statistics is not None:
        _warn_of_unused_statistics(weights.used)
    found = _examine(objective, fit, weights.cov, bounded, moments)
    _warn_if_rejected(fit, weights, moments.n_data_sets)
    return problem.result(found, "moments", note=_overidentification_test(fit))


class _Weights(NamedTuple):
    """The ``matrix`` W, the statistics ``used``, and their ``cov`` once weighted.

    ``distances`` are those of the simulated data sets from their own mean.
    """

    matrix: Array
    used: Array
    cov: Array
    distances: Array


class _Moments:
    """The statistics of the data, and of simulated data sets with the same gaps."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        options = problem.options
        affordable = _SIMULATED_ROWS / problem.n_rows
        problem.check_simulations(options.n_simulations or 0, problem.n_rows)
        self.n_data_sets = options.n_simulations or int(
            np.clip(affordable, _FEWEST_DATA_SETS, _MOST_DATA_SETS)
        )
        self.n_data_sets_for_weights = max(self.n_data_sets, _DATA_SETS_FOR_WEIGHTS)
        self.statistics: Callable[[Array], Array]
        if options.statistics is None:
            self.statistics = DefaultStatistics(pool(problem.series).values)
        else:
            self.statistics = partial(_for_each_path, options.statistics)
        self.observed = self._pooled([rows.values[None] for rows in problem.series])[0]
        n_free = len(problem.start)
        if len(self.observed) < n_free or not np.isfinite(self.observed).all():
            raise ValueError(
                f"statistics must return at least {n_free} finite numbers, one for each "
                f"free parameter; on X it gave {self.observed}."
            )

    def _pooled(self, all_series: list[Array]) -> Array:
        """Average the statistics over the series, each of shape (n_data_sets, n, p).

        Series of unequal length may have unequal numbers of statistics. Those with the
        same number are averaged, and the averages are set side by side.
        """
        by_width: dict[int, list[Array]] = {}
        for paths in all_series:
            table = self.statistics(paths)
            by_width.setdefault(table.shape[1], []).append(table)
        return np.hstack([np.mean(by_width[w], axis=0) for w in sorted(by_width)])

    def simulate(self, point: Array, n_data_sets: int, purpose: str) -> Array:
        """Return the statistics (n_data_sets, n_statistics) under the model."""
        process = self.problem.process_at(point)
        seed = self.problem.options.seed
        with np.errstate(all="ignore"):
            all_series = [
                simulate_like(process, rows, n_data_sets, derive_seed(seed, purpose, i))
                for i, rows in enumerate(self.problem.series)
            ]
            return self._pooled(all_series)

    def weights(self, point: Array, shrinkage: float) -> _Weights:
        """Return the weights that standardise the statistics, and decorrelate them."""
        table = self.simulate(point, self.n_data_sets_for_weights, "weights")
        std = table.std(axis=0)
        used = std > _CONSTANT * np.abs(table).max(axis=0)
        if not used.any():
            raise ValueError(
                "No statistic is finite and varies over simulated data sets. Start "
                "nearer, with Free(start), or pass other statistics."
            )
        standardise = np.eye(len(std))[used] / std[used, None]
        correlation = np.atleast_2d(np.corrcoef(table[:, used].T))
        shrunk = (1 - shrinkage) * correlation + shrinkage * np.eye(used.sum())
        matrix = np.linalg.inv(np.linalg.cholesky(shrunk)) @ standardise
        weighted = matrix @ (table - table.mean(axis=0)).T
        distances = (weighted**2).sum(axis=0)
        return _Weights(matrix, used, np.atleast_2d(np.cov(weighted)), distances)

    def residuals(self, weights: _Weights, point: Array) -> Array:
        """Return the weighted differences between observed and simulated statistics."""
        try:
            expected = self.simulate(point, self.n_data_sets, "moments").mean(axis=0)
            residuals = weights.matrix @ (self.observed - expected)
        except MODEL_FAILURES:
            return np.full(len(weights.matrix), _FAILED_RESIDUAL)
        residuals = np.nan_to_num(residuals, nan=_FAILED_RESIDUAL)
        return residuals.clip(-_FAILED_RESIDUAL, _FAILED_RESIDUAL)


def _for_each_path(statistics: Callable[[Array], Array], paths: Array) -> Array:
    """Apply a user's function to a copy of each path, which it is free to change."""
    return np.array([np.ravel(statistics(path.copy())) for path in paths], dtype=float)


def _minus_half_distance(residuals: Residuals, point: Array) -> float:
    """Return minus half the distance, which takes the place of a log-likelihood."""
    with np.errstate(all="ignore"):
        return -float(np.sum(residuals(point) ** 2)) / 2


class _Fit(NamedTuple):
    """The end of a search.

    ``reach`` (k,) is the size of the first trust region in each coordinate, and the
    unit in which the ``jacobian`` (n_statistics, k) is taken. Noise in that Jacobian
    multiplies the Monte Carlo variance by ``noise_factor``.
    """

    point: Array
    residuals: Array
    jacobian: Array
    reach: Array
    converged: bool
    noise_factor: float = 1.0

    @property
    def distance(self) -> float:
        return float(self.residuals @ self.residuals)


def _gauss_newton(
    residuals: Residuals, start: Array, scales: Array, bounded: Array, tolerance: float
) -> _Fit:
    """Minimise the distance in a trust region, over ``point = start + reach * z``."""
    reach = np.where(bounded, _BOUNDED_REACH, _UNBOUNDED_REACH * scales)
    longest = np.where(bounded, _BOUNDED_DIFFERENCE, _UNBOUNDED_DIFFERENCE * scales)
    steps = _steps_across_jumps(residuals, start, scales / 2, longest)

    def jacobian(z: Array) -> Array:
        point = start + reach * z
        centre = residuals(point)
        changes = [residuals(point + move) - centre for move in np.diag(steps)]
        return np.transpose(changes) / steps * reach

    found = least_squares(
        lambda z: residuals(start + reach * z),
        np.zeros(len(start)),
        jacobian,
        ftol=tolerance,
        xtol=_STEP_TOLERANCE,
        max_nfev=_MAX_STEPS,
    )
    point = clip_to_bounds(start + reach * found.x, bounded)
    return _Fit(point, found.fun, found.jac, reach, converged=found.status > 0)


def _from_secant(found: SecantFit, bounded: Array) -> _Fit:
    """Restate the end of a secant search in the units of a trust region."""
    reach = np.where(bounded, _BOUNDED_REACH, _UNBOUNDED_REACH * found.scales)
    return _Fit(
        found.point,
        found.residuals,
        found.jacobian * reach,
        reach,
        found.converged,
        found.noise_factor,
    )


def _steps_across_jumps(
    residuals: Residuals, point: Array, shortest: Array, longest: Array
) -> Array:
    """Double each step of the finite differences until the residuals are linear over it.

    Discrete draws make the residuals jump, so a short step sees no change or a large one.
    """
    centre = residuals(point)
    steps = shortest.copy()
    for i, axis in enumerate(np.eye(len(point))):
        half_change = residuals(point + steps[i] / 2 * axis) - centre
        while 2 * steps[i] <= longest[i]:
            change = residuals(point + steps[i] * axis) - centre
            departure = np.linalg.norm(change - 2 * half_change)
            if departure < _NONLINEARITY * np.linalg.norm(change):
                break
            steps[i] *= 2
            half_change = change
    return steps


def _examine(
    objective: Objective,
    fit: _Fit,
    residual_cov: Array,
    bounded: Array,
    moments: _Moments,
) -> Maximum:
    """Check the bounds and the identification, and take the covariance of the estimate.

    With the Jacobian ``J`` of the residuals and their covariance ``V`` in one data set::

        cov = (1 + 1/S + distance/N) G V G',    G = (J'J)^-1 J'

    Here ``S`` data sets give the statistics' mean, and ``N`` give the weights. Their two
    terms are the Monte Carlo error. A noisy Jacobian enlarges the first.
    """
    information = fit.jacobian.T @ fit.jacobian
    inverse, identified = invert_information(information, _RANK_TOLERANCE**2)
    # The distance is flat near a bound, so a coordinate there has a large standard error.
    suspects = bounded & (inverse.diagonal() > 1)
    value = -fit.distance / 2
    sides = find_on_bound(objective, fit.point, value, suspects, SIMULATED_MARGIN)
    on_bound = sides[:, 0] | sides[:, 1]
    inside = fit.jacobian * ~on_bound
    sensitivity = fit.reach[:, None] * np.linalg.pinv(inside, _RANK_TOLERANCE)
    cov = sensitivity @ residual_cov @ sensitivity.T
    share = fit.noise_factor / moments.n_data_sets
    share += fit.distance / moments.n_data_sets_for_weights
    monte_carlo_cov = share * cov
    return Maximum(
        fit.point,
        value=np.nan,
        cov=cov + monte_carlo_cov,
        converged=fit.converged,
        on_bound=on_bound,
        unidentified=~identified & ~on_bound,
        monte_carlo_cov=monte_carlo_cov,
    )


def _overidentification_test(fit: _Fit) -> str:
    """Describe the distance, which is about chi-squared if the model is right."""
    n_statistics = len(fit.residuals)
    text = f"distance {fit.distance:.1f} on {n_statistics} statistics"
    degrees_of_freedom = n_statistics - len(fit.point)
    if degrees_of_freedom > 0:
        p_value = chi2.sf(fit.distance, degrees_of_freedom)
        text += f" (p about {p_value:.2g} if the model is right)"
    return text


def _warn_if_rejected(fit: _Fit, weights: _Weights, n_data_sets: int) -> None:
    """Warn if the model's own data sets are hardly ever as far from it as the data.

    The chi-squared law alone would reject too often, as statistics can have heavy tails.
    """
    degrees_of_freedom = len(fit.residuals) - len(fit.point)
    if degrees_of_freedom <= 0:
        return
    simulated = np.quantile(weights.distances, 1 - _TEST_LEVEL)
    limit = max(chi2.isf(_TEST_LEVEL, degrees_of_freedom), simulated)
    if fit.distance > limit * (1 + 1 / n_data_sets):
        warn(
            "The simulated moments do not match the data's: their distance is "
            f"{fit.distance:.0f}, and a right model seldom exceeds {limit:.0f}. The model "
            "is wrong or the search has stalled, and the standard errors do not hold. "
            "Try other starts with Free(start), or free more parameters."
        )


def _warn_of_unused_statistics(used: Array) -> None:
    if not used.all():
        warn(
            f"The statistics at positions {np.flatnonzero(~used).tolist()} are constant "
            "or not finite over simulated data sets, so they cannot be matched. Remove "
            "them from what statistics returns."
        )
