"""Adaptive Metropolis-Hastings, on a log density that may be an unbiased estimate.

The estimate at the chain's present point is kept, and never made again. The chain then
has the exact posterior, however noisy the estimates are (Andrieu, Doucet and Holenstein,
2010, "Particle Markov chain Monte Carlo methods").
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sksignal._estimation.posterior.proposals import Shape, StudentLaw, TiltedLaw
from sksignal._utils.typing import Array

#: Maps a point and a seed to the log posterior density, up to a constant.
LogDensity = Callable[[Array, int], float]

#: On a Gaussian in k dimensions, the best step of a random walk is this many standard
#: deviations, divided by the square root of k.
_STEP = 2.38
#: The warm-up tunes that length towards this share of accepted steps. It is below the
#: usual 0.234, since a noisy likelihood rejects some steps of any length.
_ACCEPTANCE = 0.2
#: The tuning's gain falls as this power of the iteration, as the Robbins-Monro rule
#: requires.
_GAIN_EXPONENT = 0.6
#: The steps never shrink below this share of the best length, whatever is rejected.
_SHORTEST_STEP = 0.2
#: The warm-up's estimate of the covariance is renewed at this interval, from the later
#: half of its draws. The estimate that it began with counts for this many draws.
_RENEWAL = 25
_PRIOR_DRAWS = 30
#: This share of the proposals is independent of the present point, and comes from a law
#: fitted to the warm-up. They cross the posterior in one step, while the random walk
#: serves where that law fits badly.
_INDEPENDENT_SHARE = 0.8
#: The starts are drawn this much wider than the posterior, as R-hat requires.
_DISPERSION = 2.0
#: A start that is impossible is drawn again, up to this many times.
_START_TRIES = 20


class Chain(NamedTuple):
    """The points (n, k), their log densities (n,), and the share of accepted moves."""

    points: Array
    log_density: Array
    acceptance: float


class Walker:
    """One chain's present point, with the law of its proposals."""

    def __init__(
        self,
        log_density: LogDensity,
        point: Array,
        shape: Shape,
        rng: np.random.Generator,
    ) -> None:
        self._log_density = log_density
        self._rng = rng
        self._length = 1.0
        self._adopt(shape)
        #: Each point that was tried, and its log density.
        self._tried: list[tuple[Array, float]] = []
        self.point = point
        self.value = self._evaluate(point)

    @property
    def tuned_shape(self) -> Shape:
        """The shape under which the random walk's present steps have the best length."""
        return Shape(self.shape.mean, self._length**2 * self.shape.cov)

    def _adopt(self, shape: Shape) -> None:
        self.shape = shape
        self._student = StudentLaw(shape)

    def _evaluate(self, point: Array) -> float:
        value = self._log_density(point, int(self._rng.integers(2**31)))
        self._tried.append((point, value))
        return value

    def _accept_or_reject(self, proposed: Array, log_ratio: float = 0.0) -> bool:
        """Accept with the chance min(1, p(proposed) / p(point) * exp(log_ratio))."""
        value = self._evaluate(proposed)
        gain = value - self.value + log_ratio if value > -np.inf else -np.inf
        is_accepted = gain > -self._rng.standard_exponential()
        if is_accepted:
            self.point, self.value = proposed, value
        return is_accepted

    def _random_walk_step(self) -> bool:
        k = len(self.point)
        step = self._student.root @ self._rng.standard_normal(k)
        return self._accept_or_reject(
            self.point + self._length * _STEP / np.sqrt(k) * step
        )

    def _independent_step(self, proposed: Array, law: StudentLaw | TiltedLaw) -> bool:
        """Try a point that was drawn from ``law``, whatever the present one."""
        here, there = law.log_density(np.array([self.point, proposed]))
        return self._accept_or_reject(proposed, here - there)

    def disperse(self) -> None:
        """Move to an overdispersed start, if one with a positive density is found."""
        for _ in range(_START_TRIES):
            z = _DISPERSION * self._rng.standard_normal(len(self.point))
            if self._accept_or_reject(
                self.shape.mean + self._student.root @ z, log_ratio=np.inf
            ):
                return

    def warm_up(self, n_iterations: int, independent_steps: bool = True) -> Chain:
        """Learn the shape and the steps' length from the chain itself.

        Haario, Saksman and Tamminen (2001), "An adaptive Metropolis algorithm".
        """
        first = self.shape
        points = np.empty((n_iterations, len(self.point)))
        values = np.empty(n_iterations)
        n_accepted = 0
        for i in range(n_iterations):
            if independent_steps and i % 2:
                proposed = self._student.sample(self._rng, 1)[0]
                is_accepted = self._independent_step(proposed, self._student)
            else:
                is_accepted = self._random_walk_step()
                change = (is_accepted - _ACCEPTANCE) / (i + 1) ** _GAIN_EXPONENT
                self._length = max(self._length * np.exp(change), _SHORTEST_STEP)
            n_accepted += is_accepted
            points[i], values[i] = self.point, self.value
            if (i + 1) % _RENEWAL == 0:
                self._adopt(_blended(first, points[i // 2 : i + 1]))
        return Chain(points, values, n_accepted / n_iterations)

    def fitted_law(self, warm_up: Chain) -> StudentLaw | TiltedLaw:
        """Return a law near the posterior, from all the points that were tried."""
        excess = warm_up.log_density - self._student.log_density(warm_up.points)
        level = float(np.median(excess[len(excess) // 2 :]))
        if level == -np.inf:
            return self._student
        points, values = map(np.array, zip(*self._tried, strict=True))
        return TiltedLaw(self._student, points, values, level)

    def run(self, n_draws: int, law: StudentLaw | TiltedLaw) -> Chain:
        """Draw with the proposals held fixed."""
        points = np.empty((n_draws, len(self.point)))
        values = np.empty(n_draws)
        n_accepted = 0
        for i, proposed in enumerate(law.sample(self._rng, n_draws)):
            if self._rng.random() < _INDEPENDENT_SHARE:
                n_accepted += self._independent_step(proposed, law)
            else:
                n_accepted += self._random_walk_step()
            points[i], values[i] = self.point, self.value
        return Chain(points, values, n_accepted / n_draws)


def _blended(first: Shape, points: Array) -> Shape:
    """Average a first shape with that of the draws, of which only the distinct count."""
    n_distinct = 1 + np.diff(points, axis=0).any(axis=1).sum()
    weight = n_distinct / (n_distinct + _PRIOR_DRAWS)
    mean = points.mean(axis=0)
    cov = (points - mean).T @ (points - mean) / len(points)
    return Shape(
        weight * mean + (1 - weight) * first.mean,
        weight * cov + (1 - weight) * first.cov,
    )


def run_chain(
    log_density: LogDensity, shape: Shape, n_warm_up: int, n_draws: int, seed: int
) -> Chain:
    """Start at a random point around the mean of ``shape``, warm up, and draw."""
    walker = Walker(log_density, shape.mean, shape, np.random.default_rng(seed))
    walker.disperse()
    law = walker.fitted_law(walker.warm_up(n_warm_up))
    return walker.run(n_draws, law)
