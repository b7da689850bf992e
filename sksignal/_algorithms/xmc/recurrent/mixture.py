"""Mixtures of logistic laws, whose parameters are the outputs of a network.

A standardised error z is modelled through u = squash(z), which compresses heavy tails::

    P(U <= u) = sum_c weight[c] sigmoid((u - mean[c]) / scale[c])

With this closed form, a count gets the exact mass of its unit interval. A real value is
treated alike, with an interval that is very narrow.

For k columns, a row of outputs has the shape (3, n_components, k) when unflattened. It
holds the logits of the weights, the means, and the log scales.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from sksignal._utils.typing import Array
from sksignal.learners._perceptron import DenseNetwork
from sksignal.learners._scaling import squash

#: Enough components for a skewed or bimodal law, at little cost.
_N_COMPONENTS = 5
OUTPUTS_PER_COLUMN = 3 * _N_COMPONENTS
#: The components start apart, and together have about unit variance.
_START_MEANS = np.linspace(-1.2, 1.2, _N_COMPONENTS)
_START_LOG_SCALE = -1.0
#: A component may neither shrink onto one value, nor grow wide enough to overflow.
_LOG_SCALE_BOUNDS = (-7.0, 1.0)
#: The width in u of the interval that stands for a real value.
REAL_WIDTH = 1e-6
#: Exponents are cut here, above the slow subnormal numbers of single precision.
_MAX_EXPONENT = 30.0
#: A quantile is bracketed by this many bisections, and then interpolated linearly.
_N_BISECTIONS = 10


class Intervals(NamedTuple):
    """Intervals of u, and their weights in a loss; each of shape (n, k)."""

    low: Array
    width: Array
    weights: Array

    @classmethod
    def around(cls, z: Array, spacing: Array) -> "Intervals":
        """Return the intervals around ``z``. A real value has a ``spacing`` of 0."""
        low = squash(z - spacing / 2)
        width = np.where(spacing > 0, squash(z + spacing / 2) - low, REAL_WIDTH)
        return cls(low, np.maximum(width, REAL_WIDTH), np.ones_like(z))


def untrained_mixture(
    sizes: Sequence[int], n_columns: int, rng: np.random.Generator
) -> DenseNetwork:
    """Return a network that gives a mixture for each of ``n_columns`` columns.

    ``sizes`` are the number of its features, followed by its hidden layers' widths.
    """
    network = DenseNetwork([*sizes, OUTPUTS_PER_COLUMN * n_columns], rng)
    _, bias = network.layers(network.weights)[-1]
    _, means, log_scales = bias.reshape(3, _N_COMPONENTS, n_columns)
    means[:] = _START_MEANS[:, None]
    log_scales[:] = _START_LOG_SCALE
    return network


def read_components(output: Array) -> tuple[Array, Array, Array]:
    """Return the log weights, means and scales, each (n_components, n, k)."""
    table = output.reshape(len(output), 3, _N_COMPONENTS, -1).transpose(1, 2, 0, 3)
    logits, means, log_scales = np.ascontiguousarray(table)
    logits = np.maximum(logits - logits.max(axis=0), -_MAX_EXPONENT)
    log_weights = logits - np.log(np.exp(logits).sum(axis=0))
    return log_weights, means, np.exp(log_scales.clip(*_LOG_SCALE_BOUNDS))


def _log_sigmoid(x: Array) -> Array:
    return np.minimum(x, 0) - np.log(1 + np.exp(-np.minimum(np.abs(x), _MAX_EXPONENT)))


def log_masses(output: Array, intervals: Intervals) -> tuple[Array, Array]:
    """Return each interval's log mass (n, k), and the gradient of the loss in the outputs.

    The loss is minus the weighted sum of the log masses. With a and b the ends of an
    interval in a component's own scale, and w = b - a, that component gives it::

        mass = sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(-w))
    """
    log_weights, means, scales = read_components(output)
    a = (intervals.low - means) / scales
    w = intervals.width / scales
    b = a + w
    log_below_b, log_above_a = _log_sigmoid(b), _log_sigmoid(-a)
    inside = -np.expm1(-w)
    terms = log_weights + log_below_b + log_above_a + np.log(inside)
    largest = terms.max(axis=0)
    shares = np.exp(np.maximum(terms - largest, -_MAX_EXPONENT))
    total = shares.sum(axis=0)
    shares *= intervals.weights / total

    above_b, below_a = 1 - np.exp(log_below_b), 1 - np.exp(log_above_a)
    d_logits = intervals.weights * np.exp(log_weights) - shares
    d_means = shares * (above_b - below_a) / scales
    d_log_scales = shares * (b * above_b - a * below_a + w * (1 - inside) / inside)
    # A scale at a bound may come back, but is not pushed further out.
    smallest, widest = np.exp(np.array(_LOG_SCALE_BOUNDS, scales.dtype))
    d_log_scales *= np.where(d_log_scales > 0, scales > smallest, scales < widest)
    gradient = np.stack([d_logits, d_means, d_log_scales]).transpose(2, 0, 1, 3)
    return largest + np.log(total), gradient.reshape(output.shape)


def interval_loss(output: Array, intervals: Intervals) -> tuple[float, Array]:
    """Return minus the weighted log mass per row, and its gradient in the outputs."""
    values, gradient = log_masses(output, intervals)
    n = len(output)
    return -float(np.vdot(intervals.weights, values)) / n, gradient / n


def mixture_quantiles(
    weights: Array, means: Array, scales: Array, levels: Sequence[float]
) -> Array:
    """Return the quantiles (n_levels, n, k) of mixtures given as (n_components, 1, n, k)."""
    p = np.reshape(levels, (-1, 1, 1))

    def surplus(u: Array) -> Array:
        """Return P(U <= u) minus the level."""
        exponents = np.minimum((means - u) / scales, _MAX_EXPONENT)
        return (weights / (1 + np.exp(exponents))).sum(axis=0) - p

    # A mixture's quantile lies among those of its components.
    own = means + scales * logit(p)
    low = own.min(axis=0)
    width = own.max(axis=0) - low
    for _ in range(_N_BISECTIONS):
        width /= 2
        low += width * (surplus(low + width) < 0)
    below, above = surplus(low), surplus(low + width)
    fraction = -below / np.where(above > below, above - below, 1.0)
    return low + width * fraction.clip(0, 1)
