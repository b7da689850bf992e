"""The maximum of a noisy log-likelihood, from quadratics that are fitted around it.

In coordinates ``z`` whose unit is about a standard error, least squares fits::

    log L(z) = c + g'z - z'Hz / 2 + noise

to passes of the filter at the centre and on a sphere around it. The sphere has the
radius ``sqrt(2 fall)``, at which the log-likelihood is about ``fall`` below the
centre's. The maximum is at ``H^-1 g``, and has the covariance ``H^-1``. The
regression's own errors give its Monte Carlo error. Each round moves the centre and
rescales ``z``, until neither changes much. The last fit allows for a ridge that bends.

See Box and Wilson (1951), "On the experimental attainment of optimum conditions", and
Ionides, Breto, Park, Smith and King (2017), "Monte Carlo profile confidence intervals
for dynamic systems".
"""

import math
from typing import NamedTuple

import numpy as np

from sksignal._estimation.bounds import SIMULATED_MARGIN, clip_to_bounds
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.noisy import NoisyLikelihood, Replicated
from sksignal._estimation.parameters import LIMIT
from sksignal._estimation.ridge import Ridge
from sksignal._utils.typing import Array

#: The fall is this many times the noise of a pass, but within these limits: farther
#: out, the log-likelihood is no longer quadratic.
_FALL_IN_NOISES = 3.0
_LEAST_FALL = 1.0
_MOST_FALL = 4.0
#: A few passes at one point often miss the long tail of the noise. So the scatter
#: around the fit counts as noise too, up to this multiple. Any more is the quadratic's
#: own misfit, which a wider sphere would make worse.
_SCATTER_IN_NOISES = 1.5
#: A round makes this many passes on the sphere for each coefficient of the quadratic,
#: with a lower limit in all.
_PASSES_PER_COEFFICIENT = 2
_FEWEST_PASSES = 16
#: It adds this share of that number at the centre.
_CENTRE_SHARE = 0.25
#: The last fit, which gives the errors, uses at least this many rounds' passes.
_ROUNDS_IN_LAST_FIT = 3
#: A slight curvature, as along a ridge, may show only on a wider sphere, and a skewed
#: maximum is found only from near it. So the last fit is repeated up to this many
#: times, while a direction is flat or the maximum is over ``_LAST_STEP`` standard
#: errors away.
_MOST_REFINEMENTS = 3
_LAST_STEP = 0.25
#: The most informative passes are at the two ends of such a direction and at the
#: centre, so a refinement makes this many at each.
_PASSES_AT_AN_END = 6
#: A fit also uses the earlier passes that lie within this multiple of its radius.
_REUSED_RADIUS = 1.25
#: The limit ends a search that does not settle. The last fit then judges convergence.
_MAX_ROUNDS = 8
#: The noise is judged by the last few rounds, which are near the top.
_POOLED_ROUNDS = 3
#: A round is settled if its top is within a standard error, and the curvatures are within
#: this factor of those that shaped its sphere.
_SETTLED_CURVATURE = 3.0
#: In one round an axis of the sphere grows or shrinks by at most this factor.
_MOST_RESHAPING = 3.0
#: The longest that a unit of ``z`` may be. For a bounded coordinate, which is flat
#: towards its bound, this is in its logarithm or logit. For another it is a multiple of
#: its first scale.
_BOUNDED_REACH = 1.0
_UNBOUNDED_REACH = 30.0
#: A bounded coordinate with a smaller standard error is not in the flat part.
_FLAT_STANDARD_ERROR = 1.0
#: A curvature, or a difference of log-likelihoods, is significant if it is this many
#: times its own error.
_SIGNIFICANT = 2.0
#: A coordinate is not identified if this share of its step lies in flat directions.
_PART_IN_FLAT = 0.3
#: ``probe_scale`` multiplies or divides a first step by this factor, a limited number
#: of times.
_PROBE_FACTOR = 3.0
_MAX_PROBES = 16
_FIRST_PROBE = 0.2


def probe_scale(
    f: NoisyLikelihood, point: Array, value: float, i: int, change: float
) -> float:
    """Return a step in coordinate ``i`` that moves ``f`` from ``value`` by ``change``."""
    axis = np.eye(len(point))[i]
    longest = 2 * _BOUNDED_REACH if f.problem.parameters.bounded[i] else np.inf
    step = _FIRST_PROBE
    was_short = None
    for _ in range(_MAX_PROBES):
        moved = np.abs(f(point + step * np.array([axis, -axis])) - value).mean()
        is_short = bool(moved < change)
        is_bracketed = was_short is not None and was_short != is_short
        if is_bracketed or (is_short and step >= longest):
            # The change grows as the square of the step.
            factor = np.sqrt(change / max(moved, change / _PROBE_FACTOR**2))
            return float(min(step * max(factor, 1 / _PROBE_FACTOR), longest))
        step *= _PROBE_FACTOR if is_short else 1 / _PROBE_FACTOR
        was_short = is_short
    return _FIRST_PROBE  # The coordinate has no effect, or every pass fails.


class _Quadratic(NamedTuple):
    """The slope g and the curvature H, and the covariance of both, in that order.

    ``scatter`` is the standard deviation of the passes around the quadratic.
    """

    slope: Array
    curvature: Array
    cov: Array
    scatter: float

    @classmethod
    def fit(cls, z: Array, values: Array) -> "_Quadratic":
        k = z.shape[1]
        design = _design(z)
        inverse = np.linalg.pinv(design)
        coefficients = inverse @ values
        residuals = values - design @ coefficients
        variance = residuals @ residuals / (len(z) - design.shape[1])
        upper = np.zeros((k, k))
        upper[np.triu_indices(k)] = coefficients[k + 1 :]
        cov = variance * inverse[1:] @ inverse[1:].T
        curvature = upper + np.triu(upper, 1).T
        return cls(coefficients[1 : k + 1], curvature, cov, float(np.sqrt(variance)))

    def curvature_errors(self, directions: Array) -> Array:
        """Return the error of v'Hv, for each row v of ``directions``."""
        weights = _products(directions, directions)
        k = len(self.slope)
        return np.sqrt(np.einsum("ij,jk,ik->i", weights, self.cov[k:, k:], weights))

    def principal_axes(self) -> tuple[Array, Array, Array]:
        """Return the eigenvalues and eigenvectors of H, and flag the significant ones."""
        curvatures, axes = np.linalg.eigh(self.curvature)
        least = _SIGNIFICANT * self.curvature_errors(axes.T)
        return curvatures, axes, curvatures > least.clip(_MOST_RESHAPING**-4)

    def slope_cov(self, z: Array) -> Array:
        """Return the covariance of the slope at ``z``, which is g - Hz."""
        axes = np.eye(len(z))
        weights = np.hstack([axes, -_products(axes, np.tile(z, (len(z), 1)))])
        return weights @ self.cov @ weights.T


def _fall_for(noise: float) -> float:
    return float(np.clip(_FALL_IN_NOISES * noise, _LEAST_FALL, _MOST_FALL))


def _n_coefficients(k: int) -> int:
    return (k + 1) * (k + 2) // 2


def _design(z: Array) -> Array:
    """Return the regressors of c, g and the upper triangle of H."""
    return np.column_stack([np.ones(len(z)), z, -_products(z, z) / 2])


def _products(a: Array, b: Array) -> Array:
    """Return, row by row, the weights of a'Hb on the upper triangle of a symmetric H."""
    i, j = np.triu_indices(a.shape[1])
    return (a[:, i] * b[:, j] + a[:, j] * b[:, i]) * np.where(i == j, 0.5, 1.0)


class ResponseSurface:
    """The search for the maximum of ``f``, from a first centre ``point`` (k,).

    A pass there has about the ``value`` given, with the standard deviation ``noise``.
    """

    def __init__(
        self,
        f: NoisyLikelihood,
        point: Array,
        value: float,
        noise: float,
        rng: np.random.Generator,
    ) -> None:
        self.f = f
        self.point = point
        self.rng = rng
        #: The deviation of one pass, at the centres of the last rounds.
        self.noise = noise
        self._variances: list[float] = []
        self.bounded = f.problem.parameters.bounded
        self.fall = _fall_for(noise)
        # A probe is a single pair of passes, and so needs a larger fall than the sphere.
        change = 2 * self.fall
        steps = [probe_scale(f, point, value, i, change) for i in range(len(point))]
        scales = np.array(steps) / np.sqrt(2 * change)
        self.reach = np.where(self.bounded, _BOUNDED_REACH, _UNBOUNDED_REACH * scales)
        #: Its columns are the steps that a unit of each ``z`` stands for.
        self.basis = np.diag(scales)
        self.ridge = Ridge.straight(len(point))
        self._n_in_a_round = max(
            _PASSES_PER_COEFFICIENT * _n_coefficients(len(point)), _FEWEST_PASSES
        )
        #: All the passes so far.
        self._points = np.empty((0, len(point)))
        self._values = np.empty(0)

    def maximise(self) -> Maximum:
        """Climb until the rounds settle, then add passes where the fit is uncertain."""
        for _ in range(_MAX_ROUNDS):
            if self._update(self._fit(self._n_in_a_round)):
                break
        self._update(self._fit(self._n_in_a_round))
        fit = self._fit(max(self._n_in_a_round, self._n_passes_needed()))
        for _ in range(_MOST_REFINEMENTS):
            uncertain = self._uncertain_directions(fit) @ self.basis.T
            if not len(uncertain):
                break
            self._update(fit)
            fit = self._fit_along(self._standardised(uncertain))
        return self._examine(self._straightened(fit))

    def _uncertain_directions(self, fit: _Quadratic) -> Array:
        """Return as rows the flat axes, or else the step to a maximum that is not near."""
        _, axes, is_curved = fit.principal_axes()
        if is_curved.all():
            step = np.linalg.solve(fit.curvature, fit.slope)
            if fit.slope @ step > _LAST_STEP**2:
                return step[None]
        return axes[:, ~is_curved].T

    def _n_passes_needed(self) -> int:
        """Return how many more passes a fit needs in order to be the last."""
        n_near = len(self._near_passes()[1])
        return max(_ROUNDS_IN_LAST_FIT * self._n_in_a_round - n_near, 0)

    def _fit(self, n: int) -> _Quadratic:
        """Fit again, with ``n`` new passes all over the sphere."""
        return self._fit_with(self._directions(n), round(_CENTRE_SHARE * n))

    def _fit_along(self, axes: Array) -> _Quadratic:
        """Fit again, with new passes in the directions that are the rows of ``axes``.

        Passes in random directions replace the earlier ones that are now too far away.
        """
        axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        along = np.repeat(axes, _PASSES_AT_AN_END, axis=0)
        others = self._directions(max(self._n_passes_needed() - 2 * len(along), 0))
        return self._fit_with(np.vstack([along, others]), _PASSES_AT_AN_END)

    def _directions(self, n_passes: int) -> Array:
        """Draw whole sets of orthogonal axes, which balance the design."""
        k = len(self.point)
        n_sets = math.ceil(n_passes / (2 * k))  # Each axis gets a pass at both ends.
        frames = self.rng.standard_normal((n_sets, k, k))
        return np.linalg.qr(frames)[0].reshape(-1, k)

    def _fit_with(self, directions: Array, n_at_centre: int) -> _Quadratic:
        """Add passes both ways along ``directions``, and fit all those that are near."""
        sphere = np.sqrt(2 * self.fall) * np.vstack([directions, -directions])
        z = np.vstack([sphere, np.zeros((n_at_centre, len(self.point)))])
        points = self.point + z @ self.basis.T
        self._points = np.vstack([self._points, points])
        self._values = np.append(self._values, self.f(points))
        at_centre = self._values[-n_at_centre:]
        self._variances.append(Replicated.of(at_centre).noise ** 2)
        self.noise = float(np.sqrt(np.median(self._variances[-_POOLED_ROUNDS:])))
        moves, values = self._near_passes()
        return _Quadratic.fit(self._standardised(moves), values)

    def _near_passes(self) -> tuple[Array, Array]:
        """Return the moves from the centre, and the values, of the passes a fit uses."""
        moves = self._points - self.point
        radii = np.linalg.norm(self._standardised(moves), axis=1)
        is_near = radii < _REUSED_RADIUS * np.sqrt(2 * self.fall)
        moves, values = moves[is_near], self._values[is_near]
        # A failed pass counts as a steep fall, which shrinks the sphere.
        steep = self.fall * _MOST_RESHAPING
        possible = values[np.isfinite(values)]
        if not len(possible):
            return moves, -steep * radii[is_near] ** 2
        return moves, np.maximum(values, possible.min() - steep)

    def _standardised(self, moves: Array) -> Array:
        """Return the ``z`` of ``moves`` from the centre."""
        return np.linalg.solve(self.basis, moves.T).T

    def _straightened(self, fit: _Quadratic) -> _Quadratic:
        """Repeat the last ``fit`` along its ridge, if that bends and still has a top."""
        moves, values = self._near_passes()

        def residuals(straight: Array) -> Array:
            design = _design(self._standardised(straight))
            return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]

        degrees_of_freedom = len(values) - _n_coefficients(len(self.point))
        ridge = Ridge.fit(moves, self.basis, residuals, degrees_of_freedom)
        refit = _Quadratic.fit(self._standardised(ridge.straighten(moves)), values)
        if not refit.principal_axes()[2].all():
            return fit
        self.ridge = ridge
        return refit

    def _newton(self, fit: _Quadratic) -> tuple[Array, Array, Array]:
        """Return the curvatures (k,), their axes (k, k) and Newton's step (k,), in ``z``.

        The fitted curvature is made positive, and raised so that no step exceeds the
        reach.
        """
        in_reaches = self.basis / self.reach[:, None]
        values, vectors = np.linalg.eigh(fit.curvature)
        concave = vectors * values.clip(0) @ vectors.T
        curvatures, axes = np.linalg.eigh(concave + in_reaches.T @ in_reaches)
        # A curvature that is smaller than its error would stretch the sphere by chance.
        errors = fit.curvature_errors(axes.T).clip(_MOST_RESHAPING**-2, 1.0)
        curvatures = np.maximum(curvatures, errors)
        return curvatures, axes, axes @ (axes.T @ fit.slope / curvatures)

    def _move_centre(self, step: Array) -> Array:
        """Move the centre, no farther than the sphere; return the step that was taken."""
        step = step / max(np.linalg.norm(step) / np.sqrt(2 * self.fall), 1.0)
        move = self.ridge.follow(self.basis @ step)
        self.point = clip_to_bounds(self.point + move, self.bounded)
        return step

    def _update(self, fit: _Quadratic) -> bool:
        """Go towards the top and reshape the sphere; tell whether the round is settled."""
        curvatures, axes, step = self._newton(fit)
        self._move_centre(step)
        self.basis = (
            self.basis @ axes / np.sqrt(curvatures.clip(max=_MOST_RESHAPING**2))
        )
        scatter = min(fit.scatter, _SCATTER_IN_NOISES * self.noise)
        self.fall = _fall_for(max(scatter, self.noise))
        keeps_shape = np.abs(np.log(curvatures)).max() < np.log(_SETTLED_CURVATURE)
        return bool(keeps_shape and fit.slope @ step < 1)

    def _examine(self, fit: _Quadratic) -> Maximum:
        """Go to the top of the last fit, and take its errors."""
        curvatures, axes, is_curved = fit.principal_axes()
        inverse = axes[:, is_curved] / curvatures[is_curved] @ axes[:, is_curved].T
        wanted = inverse @ fit.slope
        step = self._move_centre(wanted)
        # The top must lie inside the sphere, and no flat direction may still rise.
        rises = np.abs(fit.slope @ axes[:, ~is_curved]) * np.sqrt(2 * self.fall)
        converged = np.array_equal(step, wanted) and (rises < self.fall).all()
        sensitivity = self.basis @ inverse
        cov = sensitivity @ self.basis.T
        in_flat = np.linalg.norm(self.basis @ axes[:, ~is_curved], axis=1)
        is_flat = in_flat > _PART_IN_FLAT * np.linalg.norm(self.basis, axis=1)

        top = self.f.replicated(self.point)
        on_bound = np.zeros(len(self.point), dtype=bool)
        is_wide = cov.diagonal() > _FLAT_STANDARD_ERROR**2
        for i in np.flatnonzero(self.bounded & (is_flat | is_wide)).tolist():
            if better := self._on_a_bound(i, top, is_flat[i]):
                self.point, top = better
                on_bound[i] = True
        return Maximum(
            self.point,
            top.value,
            cov,
            converged=bool(converged and np.isfinite(top.noise)),
            on_bound=on_bound,
            unidentified=is_flat & ~on_bound,
            monte_carlo_cov=sensitivity @ fit.slope_cov(step) @ sensitivity.T,
            monte_carlo_std=top.error,
        )

    def _on_a_bound(
        self, i: int, inside: Replicated, is_flat: bool
    ) -> tuple[Array, Replicated] | None:
        """Return the point with coordinate ``i`` on a bound, if it belongs there.

        Noise must not put it there. Where the fit found a peak, the bound must be clearly
        higher; where it found none, the bound must only not be clearly lower.
        """
        points = np.tile(self.point, (2, 1))
        points[:, i] = -LIMIT, LIMIT
        values = self.f(points)
        if values.min() > inside.value - self.fall:
            return None  # As good on both bounds, it is not identified.
        point = points[values.argmax()]
        there = self.f.replicated(point)
        allowance = _SIGNIFICANT * np.hypot(inside.error, there.error)
        least = inside.value - SIMULATED_MARGIN + (-allowance if is_flat else allowance)
        return (
            (point, there) if np.isfinite(allowance) and there.value > least else None
        )
