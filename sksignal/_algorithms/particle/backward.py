"""The backward passes, which turn a filter's particles into smoothed ones.

In the equations, x[t, j] and w[t, j] are the filter's particles and weights, and f is
the transition density. Each pass yields its rows from the last to the first.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.particle.resampling import resample
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._protocol import as_gaussian

#: The backward kernel is computed for about this many pairs of particles at a time:
#: 2 MB, where the whole would take 8 n**2 bytes.
_PAIRS_PER_BLOCK = 250_000
#: A floor on the kernel's logarithm, far enough up that its products with weights are
#: seldom denormal numbers, which are slow.
_LEAST_LOG_KERNEL = -300.0

#: Maps particles, and the index of the row they are at, to the law of the next state.
Transition = Callable[[Array, int], Law]


class Filtered(NamedTuple):
    """What a backward pass needs of a row's ``Particles``.

    ``tied`` says that the next row's laws read missing cells which these particles drew.
    A path then keeps its own parent, since no other particle drew the same cells.
    """

    x: Array
    weights: Array
    ancestors: Array | None
    past: Array | None = None
    tied: bool = False

    def past_of(self, indices: Array) -> Array | None:
        """Return the observations that these particles hold, if they hold any."""
        return None if self.past is None else self.past[:, indices]

    def parents_of(self, indices: Array) -> Array:
        """Return the indices, at the row before, of these particles' parents."""
        return indices if self.ancestors is None else self.ancestors[indices]


class Smoothed(NamedTuple):
    """The ``i``-th row's smoothed particles.

    ``later`` holds the same paths' states at the next row. It is None at the last row,
    and from a pass that has no paths. ``x`` is ``candidates[indices]``, where the
    candidates are the filter's particles.
    """

    i: int
    x: Array
    weights: Array
    later: Array | None
    past: Array | None
    candidates: Array
    indices: Array

    @classmethod
    def of(
        cls,
        i: int,
        filtered: Filtered,
        indices: Array,
        weights: Array,
        later: Array | None = None,
    ) -> "Smoothed":
        """Return the ``filtered`` particles at ``indices``, under new weights."""
        x = filtered.x.take(indices, axis=0)
        past = filtered.past_of(indices)
        return cls(i, x, weights, later, past, candidates=filtered.x, indices=indices)


def trace_ancestors(history: Sequence[Filtered], last: int) -> Iterator[Smoothed]:
    """Follow each particle's line of descent back from row ``last``, the history's end.

    The lines keep the weights of that row. Kitagawa (1996), "Monte Carlo filter and
    smoother for non-Gaussian nonlinear state space models".
    """
    weights = history[-1].weights
    indices = np.arange(len(weights))
    later = None
    for rows_back, filtered in enumerate(reversed(history)):
        row = Smoothed.of(last - rows_back, filtered, indices, weights, later)
        yield row
        indices = filtered.parents_of(indices)
        later = row.x


def sample_backward(
    history: Sequence[Filtered],
    transition: Transition,
    method: str,
    n_paths: int,
    rng: np.random.Generator,
) -> Iterator[Smoothed]:
    """Draw equally weighted paths: the last state by its weight, then each one before.

    Given a path's next state x', the particle j should have the probability::

        B(j | x') proportional to w[t, j] f(x' | x[t, j])

    ``"exact"`` draws from B, ``"mcmc"`` takes a Metropolis step towards it from the
    particle's own parent, and ``"ancestors"`` keeps that parent. Godsill, Doucet and
    West (2004), "Monte Carlo smoothing for nonlinear time series".
    """
    weights = np.full(n_paths, 1 / n_paths)
    shuffle = rng.permutation(n_paths)
    indices = resample("systematic", history[-1].weights, rng, n_paths)[shuffle]
    row = Smoothed.of(len(history) - 1, history[-1], indices, weights)
    yield row
    for i in reversed(range(len(history) - 1)):
        filtered = history[i]
        later = row.x
        indices = history[i + 1].parents_of(indices)
        if method == "mcmc" and not filtered.tied:
            proposals = _propose(filtered.weights, shuffle, rng)
            proposed = transition(filtered.x.take(proposals, axis=0), i).logpdf(later)
            current = transition(filtered.x.take(indices, axis=0), i).logpdf(later)
            is_accepted = _accepts(proposed, current, n_paths, rng)
            indices = np.where(is_accepted, proposals, indices)
        elif method == "exact" and not filtered.tied:
            indices = _draw_exactly(filtered, transition(filtered.x, i), later, rng)
        row = Smoothed.of(i, filtered, indices, weights, later)
        yield row


def _propose(weights: Array, shuffle: Array, rng: np.random.Generator) -> Array:
    """Propose a parent for each path, in proportion to the filter's weights."""
    n_paths = len(shuffle)
    proposals = resample("systematic", weights, rng, n_paths)
    # Rotating one shuffled order at random is as fair as shuffling anew, and cheaper.
    return proposals.take(np.roll(shuffle, rng.integers(n_paths)))


def _accepts(
    proposed: Array, current: Array, n: int, rng: np.random.Generator
) -> Array:
    """Accept each proposal with probability min(1, f(x' | proposed) / f(x' | current)).

    The arguments are the logarithms of those densities. The filter's weights cancel
    against the proposal's. Bunch and Godsill (2013), "Improved particle approximations
    to the joint smoothing distribution using Markov chain Monte Carlo".
    """
    # Minus the log of a uniform draw is an exponential one.
    return rng.standard_exponential(n) > current - proposed


def _draw_exactly(
    filtered: Filtered, law: Law, later: Array, rng: np.random.Generator
) -> Array:
    """Draw an index from B(. | x') for each x' in ``later``, by inversion."""
    indices = np.empty(len(later), np.intp)
    for block, kernel in _backward_kernel(filtered, law, later):
        cumulated = kernel.cumsum(axis=1)[:, :-1]
        indices[block] = (cumulated < rng.random((len(kernel), 1))).sum(axis=1)
    return indices


def reweight_backward(
    history: Sequence[Filtered], transition: Transition
) -> Iterator[Smoothed]:
    """Give each row's particles their marginal smoothing weights v.

    From v = w at the last row, and with B as in ``sample_backward``::

        v[t, j] = sum over k of v[t + 1, k] B(j | x[t + 1, k])

    Doucet, Godsill and Andrieu (2000), "On sequential Monte Carlo sampling methods for
    Bayesian filtering".
    """
    weights = history[-1].weights
    every = np.arange(len(weights))
    yield Smoothed.of(len(history) - 1, history[-1], every, weights)
    for i in reversed(range(len(history) - 1)):
        filtered = history[i]
        if filtered.tied:
            parents = history[i + 1].parents_of(every)
            weights = np.bincount(parents, weights, len(filtered.x))
            yield Smoothed.of(i, filtered, every, weights)
            continue
        has_weight = weights > 0
        later, later_weights = history[i + 1].x[has_weight], weights[has_weight]
        law = transition(filtered.x, i)
        weights = np.zeros(len(filtered.x))
        for block, kernel in _backward_kernel(filtered, law, later):
            weights += later_weights[block] @ kernel
        yield Smoothed.of(i, filtered, every, weights)


def _backward_kernel(
    filtered: Filtered, law: Law, later: Array
) -> Iterator[tuple[slice, Array]]:
    """Yield blocks of ``later``, each with B(j | x') of shape (block size, n)."""
    log_kernel = _log_backward_kernel(filtered, law, later.mean(axis=0))
    size = _PAIRS_PER_BLOCK // len(filtered.x) + 1
    for start in range(0, len(later), size):
        block = slice(start, start + size)
        kernel = log_kernel(later[block])
        kernel -= kernel.max(axis=1, keepdims=True)
        np.maximum(kernel, _LEAST_LOG_KERNEL, out=kernel)
        np.exp(kernel, out=kernel)
        kernel /= kernel.sum(axis=1, keepdims=True)
        yield block, kernel


def _log_backward_kernel(
    filtered: Filtered, law: Law, centre: Array
) -> Callable[[Array], Array]:
    """Return the map from states x' to log B(j | x'), up to a constant for each x'."""
    log_weights = np.log(filtered.weights)
    gaussian = as_gaussian(law)
    if (
        gaussian is None
        or gaussian.scale is not None
        or not gaussian.cov.diagonal().all()
    ):
        return lambda later: np.array([log_weights + law.logpdf(x) for x in later])
    # Whitened, -|x' - m|**2 / 2 is x'.m - |m|**2 / 2 and a constant: one product of
    # matrices. Measuring from ``centre`` keeps a large level from cancelling.
    whiten = np.linalg.inv(covariance_root(gaussian.cov)).T
    means = np.broadcast_to((gaussian.mean - centre) @ whiten, filtered.x.shape)
    intercepts = log_weights - (means**2).sum(axis=1) / 2
    return lambda later: (later - centre) @ whiten @ means.T + intercepts
