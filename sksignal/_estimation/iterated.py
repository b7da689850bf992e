"""Iterated filtering, for any model that has an observation density."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sksignal._algorithms.particle.resampling import resample
from sksignal._core.rows import Rows
from sksignal._estimation.batches import Batches
from sksignal._estimation.bounds import clip_to_bounds
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.noisy import (
    FEWEST_PARTICLES,
    NoisyLikelihood,
    particle_filter,
)
from sksignal._estimation.objective import MODEL_FAILURES
from sksignal._estimation.problem import Problem
from sksignal._estimation.response_surface import ResponseSurface, probe_scale
from sksignal._estimation.result import Estimation
from sksignal._utils.errors import warn
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array

#: Independent searches, of which the best end is kept, in case some stop at a local
#: maximum.
_N_SEARCHES = 4
#: A search makes as many passes as cover ``_ROWS_IN_A_SEARCH`` rows, within these
#: limits. A long series needs fewer passes, but the cooling needs the lower limit.
_FEWEST_PASSES = 15
_MOST_PASSES = 30
_ROWS_IN_A_SEARCH = 4000
#: The particles of a search, which need only come near the maximum.
_N_PARTICLES = 1000
#: Where each point costs a call of the laws, the particles share this many points.
_N_ISLANDS = 25
#: The standard deviation of the random walk over one pass, for a coordinate that is a
#: logarithm or a logit: its first value, and its limit.
_BOUNDED_WALK = 0.4
_LONGEST_BOUNDED_WALK = 0.8
#: For an unbounded coordinate it is the step that changes the log-likelihood by this
#: much per row, about as a logarithm's would.
_CHANGE_PER_ROW = 0.1
#: That change must be measurable, both in itself and against the noise of a pass.
_LEAST_CHANGE = 5.0
_LEAST_CHANGE_IN_NOISES = 4
#: Over a search the walk cools to this share of its first deviation.
_COOLING = 0.1
#: A coordinate that moves over a standard deviation in the same direction in two
#: successive passes is still far from the maximum. Its walk grows by this factor
#: instead.
_WARMING = 1.5
#: For the final fit, the particles are tuned to this standard deviation of a pass's
#: log-likelihood.
_AIMED_NOISE = 0.3
#: Beyond this, the bias of the log-likelihood varies too much over the fit.
_MOST_NOISE = 3.0
_BENT_RIDGE = (
    "The likelihood has a ridge that bends, so the standard errors may be too small. "
    "bootstrap does not rely on its shape."
)


def by_iterated_filtering(problem: Problem) -> Estimation:
    """Search by iterated filtering, then fit a quadratic around the best end.

    Each particle carries a point of its own, which takes a random walk::

        point' ~ N(point, s^2),    x' ~ f(. | x, point'),    w = g(y | x', point')

    Resampling selects the points with the states. The points that one pass ends with
    begin the next, with a smaller ``s``, and gather at the maximum of the likelihood.
    This is IF2, of Ionides, Nguyen, Atchade, Stoev and King (2015), "Inference for dynamic
    and latent variable models via iterated, perturbed Bayes maps".
    """
    options = problem.options
    problem.check_simulations(options.n_simulations or 0, n_rows=1)
    f = NoisyLikelihood(problem, "iterated", options.n_simulations or FEWEST_PARTICLES)
    point = _best_search(problem, f) if len(problem.start) else problem.start
    here = f.replicated(point) if options.n_simulations else f.tune(point, _AIMED_NOISE)
    if here.value == -np.inf:
        with np.errstate(all="ignore"):
            f.evaluate(point, options.seed)  # The filter's own error names the row.
        raise ValueError(
            "The data are impossible wherever the search went. Start nearer, with "
            "Free(start), or raise n_simulations."
        )
    note = ""
    if len(point):
        rng = make_rng(options.seed, "surface")
        surface = ResponseSurface(f, point, here.value, here.noise, rng)
        found = surface.maximise()
        noise = surface.noise
        if surface.ridge.bend.any():
            note = _BENT_RIDGE
    else:
        found = Maximum.without_search(point, here.value)
        found = found._replace(monte_carlo_std=here.error)
        noise = here.noise
    if noise > _MOST_NOISE:
        found = found._replace(converged=False)
        warn(
            f"With {f.n_particles} particles the log-likelihood has a Monte Carlo "
            f"deviation of {noise:.2g}, too much to find its maximum. Raise "
            "n_simulations in estimate, and check the model against any outliers.",
            ConvergenceWarning,
        )
    return problem.result(found, "iterated", note)


def _best_search(problem: Problem, f: NoisyLikelihood) -> Array:
    """Return the most likely of the start and the ends of independent searches."""
    search = _Search(problem, _first_walk(problem, f))
    tasks = [(number,) for number in range(_N_SEARCHES)]
    ends = problem.options.workers.map(search.run, tasks, _N_SEARCHES, "Searching")
    points = [*ends, problem.start]
    return points[np.argmax([f.replicated(point).value for point in points])]


def _first_walk(problem: Problem, f: NoisyLikelihood) -> Array:
    """Return the deviation of each coordinate's walk over the first pass."""
    walk = np.full(len(problem.start), _BOUNDED_WALK)
    unbounded = np.flatnonzero(~problem.parameters.bounded)
    if len(unbounded) and np.isfinite((start := f.replicated(problem.start)).noise):
        change = max(
            _CHANGE_PER_ROW * problem.n_rows,
            _LEAST_CHANGE,
            _LEAST_CHANGE_IN_NOISES * start.noise,
        )
        for i in unbounded.tolist():
            walk[i] = probe_scale(f, problem.start, start.value, i, change)
    return walk


class _Search:
    """The passes of IF2, over islands of particles that share a point.

    Where the laws take a point for each particle, an island is a single particle.
    """

    def __init__(self, problem: Problem, first_walk: Array) -> None:
        self.problem = problem
        self.first_walk = first_walk
        self.batches = Batches(problem)
        n_particles = problem.options.n_simulations or _N_PARTICLES
        n_particles = min(n_particles, _N_PARTICLES)
        self.n_islands = n_particles
        if not self.batches.broadcasts_at_rows:
            self.n_islands = min(_N_ISLANDS, n_particles)
        self.island_size = n_particles // self.n_islands
        self.n_rows = sum(map(len, problem.series))

    def run(self, number: int) -> Array:
        """Return where the search of this ``number`` ends."""
        problem, walk = self.problem, self.first_walk
        bounded = problem.parameters.bounded
        rng = make_rng(problem.options.seed, "search", number)
        n_passes = int(
            np.clip(_ROWS_IN_A_SEARCH / self.n_rows, _FEWEST_PASSES, _MOST_PASSES)
        )
        # The first search begins at the start, and the others around it.
        centre = problem.start + min(number, 1) * rng.normal(0, walk)
        points = np.tile(centre, (self.n_islands, 1))
        last_move = np.zeros(len(centre))
        for _ in range(n_passes):
            for i in rng.permutation(len(problem.series)):
                points = self._filter(points, problem.series[i], walk, rng)
            move = (points.mean(axis=0) - centre) / walk
            centre = points.mean(axis=0)
            is_far = (
                (np.abs(move) > 1) & (np.abs(last_move) > 1) & (move * last_move > 0)
            )
            walk = walk * np.where(is_far, _WARMING, _COOLING ** (1 / n_passes))
            walk = np.where(bounded, walk.clip(max=_LONGEST_BOUNDED_WALK), walk)
            last_move = move
            problem.count_evaluation()
        return clip_to_bounds(centre, bounded)

    def _filter(
        self, points: Array, rows: Rows, walk: Array, rng: np.random.Generator
    ) -> Array:
        """Return the islands' points after one series."""
        batches, n_lags = self.batches, self.problem.process.n_lags
        # Half of the walk's variance comes before the first states are drawn, for the
        # parameters that only the first law reads. The rest is spread over the rows.
        first_share = 0.5 / len(self.problem.series)
        initial_walk = np.sqrt(first_share) * walk
        points = points + initial_walk * rng.standard_normal(points.shape)
        row_walk = np.sqrt(0.5 / self.n_rows) * walk
        first, x = self._start(points, rows, rng)
        past = None
        if n_lags and first:
            seen = rows.values[:first][-n_lags:, None]
            past = np.repeat(seen, len(x), axis=1)
        for i in range(first, len(rows)):
            step, y = rows.step(i), rows.values[i]
            points = points + row_walk * rng.standard_normal(points.shape)
            repeated = self._by_particle(points)
            if i:
                x = batches.sample_transition(repeated, x, step, rng, past)
            missing = np.isnan(y)
            log_weights = None
            if not missing.all():
                log_weights = batches.observation_logpdf(repeated, x, step, y, past)
            if n_lags:
                row = np.tile(y, (len(x), 1))
                if missing.any():
                    # Drawn without regard to the row's other cells. That only guides the
                    # search: the last fit uses the exact filter.
                    drawn = batches.sample_observation(repeated, x, step, rng, past)
                    row[:, missing] = drawn[:, missing]
                past = row[None] if past is None else np.vstack([past, row[None]])
                past = past[-n_lags:]
            # A row that no particle can explain is skipped. A later pass may explain it.
            if log_weights is not None and np.isfinite(log_weights.max()):
                islands, particles = self._select(log_weights, rng)
                points, x = points[islands], x[particles]
                past = None if past is None else past[:, particles]
        return points

    def _by_particle(self, points: Array) -> Array:
        return np.repeat(points, self.island_size, axis=0)

    def _start(
        self, points: Array, rows: Rows, rng: np.random.Generator
    ) -> tuple[int, Array]:
        """Return the first row that is still to be observed, and the states so far.

        A diffuse state is drawn given the first observed row, at the mean of the points.
        """
        problem = self.problem
        repeated = self._by_particle(points)
        if not problem.process.diffuse.any():
            return 0, self.batches.sample_initial(repeated, rng)
        first = rows.first_observed + 1
        seed = int(rng.integers(2**31 - 1))
        try:
            with np.errstate(all="ignore"):
                model = problem.parameters.build(points.mean(axis=0))
                engine = particle_filter(problem.process.at(model), len(repeated), seed)
                *_, last = engine.updates(None, rows[:first])
        except MODEL_FAILURES:
            return len(rows), np.empty((len(repeated), 0))
        drawn = rng.choice(len(repeated), len(repeated), p=last.particles.weights)
        return first, last.particles.x[drawn]

    def _select(
        self, log_weights: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Resample the islands by their mean weights, then the particles within each."""
        size = self.island_size
        weights = np.exp(log_weights - log_weights.max()).reshape(-1, size)
        islands = resample("systematic", weights.sum(axis=1), rng, self.n_islands)
        if size == 1:
            return islands, islands
        within = [resample("systematic", weights[j], rng, size) for j in islands]
        return islands, (size * islands[:, None] + within).ravel()
