"""Drawing from a Gaussian mixture so that the draws move continuously with it.

Picking a component and then a point in it jumps as the weights change, which would
make a simulated likelihood too rough to maximise. Inverting the mixture's distribution
function does not. The method for one and two states follows Kleppe and Skaug (2016),
"Bandwidth selection in pre-smoothed particle filters".
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from sksignal._algorithms.particle.grids import (
    bin_on_line,
    bin_on_plane,
    conditional_quantiles,
    even_quantiles,
)
from sksignal._algorithms.particle.small import (
    inverse_lower,
    lower_root,
    product,
    sandwich,
)
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array

# The numbers of nodes. Powers of two suit the FFT.
#: A line has at least this many, which puts 14 or more in a standard deviation.
_LEAST_LINE_NODES = 256
#: It gains nodes with the particles, so that the bias of binning vanishes.
_PARTICLES_PER_NODE = 8
#: A plane costs the square of its nodes, so few particles get the coarser one.
_COARSE_PLANE_NODES = 64
_FINE_PLANE_NODES = 128
_MOST_PARTICLES_ON_COARSE_PLANE = 1024
#: Beyond two states, each coordinate of each draw needs a grid of its own.
_SEQUENTIAL_NODES = 64

# The extent of a grid.
#: It goes this many of the kernel's standard deviations past the outermost means, so
#: that the FFT wraps only a few millionths of their mass around.
_KERNEL_MARGIN = 4.5
#: And this much further, so that it has a margin when the kernel is zero.
_LEAST_MARGIN = 0.05
#: It ends at this many of the mixture's standard deviations, so that a stray particle
#: cannot make it coarse.
_REACH = 9.0
#: The margin beyond two states, in the kernel's standard deviations.
_SEQUENTIAL_MARGIN = 5.0

#: Added to the standardised kernel beyond two states, where the mixture is whitened by
#: the kernel, which may be zero. It widens the mixture by half a percent.
_SEQUENTIAL_RIDGE = 0.01
#: Added to each node of a plane, so that every row has a conditional law.
_LEAST_PLANE_MASS = 1e-14

# Gaussian factors are floored where they are negligible, since underflow is slow and
# could leave a draw with no component at all.
#: The least exponent of the kernel's characteristic function.
_LEAST_EXPONENT = -100.0
#: A node counts as at most this many of the kernel's deviations from another.
_FARTHEST_NODE = 12.0
#: A component's squared distance from a draw counts as at most this.
_LARGEST_SQUARED_DISTANCE = 60.0


def draw_continuously(
    means: Array, weights: Array, kernel: Array, cov: Array, rng: np.random.Generator
) -> Array:
    """Draw (d, n) from the sum over i of ``weights[i] N(means[:, i], kernel)``.

    The ``means`` are centred, and ``cov`` is the whole mixture's covariance. With F
    the distribution functions of the standardised mixture, and fixed uniform U::

        x[0] = inverse of F(x[0]) at U[0]
        x[j] = inverse of F(x[j] | x[:j]) at U[j]

    Each F comes from binning the means on a grid and convolving with the kernel.
    """
    root, means, kernel = _standardise(means, kernel, cov)
    if len(means) == 0:
        return np.zeros((len(cov), len(weights)))
    if len(means) == 1:
        draws = _on_line(means, weights, kernel, rng)
    elif len(means) == 2:
        draws = _on_plane(means, weights, kernel, rng)
    else:
        d, n = means.shape
        strata = rng.permuted(np.tile(np.arange(n), (d, 1)), axis=1)
        latin_hypercube = (strata + rng.random((d, n))) / n
        draws = _in_sequence(means, weights, kernel, latin_hypercube)
    return product(root, draws)


@fast_jit
def _standardise(means: Array, kernel: Array, cov: Array) -> tuple[Array, Array, Array]:
    """Whiten the mixture, leaving out the directions in which it has no variance.

    Return the matrix that maps back, and the whitened means and kernel.
    """
    root = lower_root(cov)
    varying = np.flatnonzero(np.diag(root) > 0)
    whiten = inverse_lower(root)[varying]
    back = np.ascontiguousarray(root[:, varying])
    return back, product(whiten, means), sandwich(whiten, kernel)


@fast_jit
def _axis(means: Array, variance: float, n_nodes: int) -> tuple[float, float]:
    """Return the first node and the spacing that cover a standardised coordinate."""
    low = high = 0.0
    for mean in means:
        low, high = min(low, mean), max(high, mean)
    margin = _KERNEL_MARGIN * math.sqrt(max(variance, 0.0)) + _LEAST_MARGIN
    low, high = max(low - margin, -_REACH), min(high + margin, _REACH)
    return low, (high - low) / (n_nodes - 1)


@lru_cache(maxsize=8)
def _frequencies(n_nodes: int) -> Array:
    """Return the angular frequencies of the FFT, in radians per node."""
    return 2 * np.pi * fft.fftfreq(n_nodes)


def _on_line(
    means: Array, weights: Array, kernel: Array, rng: np.random.Generator
) -> Array:
    """Return sorted draws of one state, at evenly spaced levels."""
    n = len(weights)
    variance = float(kernel[0, 0])
    n_nodes = max(_LEAST_LINE_NODES, 2 ** (n // _PARTICLES_PER_NODE).bit_length())
    low, spacing = _axis(means[0], variance, n_nodes)
    spectrum = np.fft.rfft(bin_on_line(means[0], weights, low, spacing, n_nodes))
    # Convolving with the kernel multiplies by its characteristic function.
    frequencies = _frequencies(n_nodes)[: len(spectrum)]
    exponent = frequencies**2 * (-0.5 * variance / spacing**2)
    spectrum *= np.exp(np.maximum(exponent, _LEAST_EXPONENT))
    places = even_quantiles(np.fft.irfft(spectrum), rng.random(), n)
    return (low + spacing * places)[None]


def _on_plane(
    means: Array, weights: Array, kernel: Array, rng: np.random.Generator
) -> Array:
    """Draw the first state from its marginal law, and the second given the first."""
    n = len(weights)
    is_coarse = n <= _MOST_PARTICLES_ON_COARSE_PLANE
    n_nodes = _COARSE_PLANE_NODES if is_coarse else _FINE_PLANE_NODES
    axes = [_axis(means[j], kernel[j, j], n_nodes) for j in (0, 1)]
    lows, spacings = np.array(axes).T
    places = (means - lows[:, None]) / spacings[:, None]
    spectrum = fft.rfft2(bin_on_plane(places, weights, n_nodes))
    # The kernel's characteristic function, at the frequencies (a, b).
    a = _frequencies(n_nodes)[:, None] / spacings[0]
    b = np.abs(_frequencies(n_nodes)[: n_nodes // 2 + 1]) / spacings[1]
    exponent = (
        -0.5 * kernel[0, 0] * a**2 - 0.5 * kernel[1, 1] * b**2 - kernel[0, 1] * a * b
    )
    spectrum *= np.exp(exponent.clip(_LEAST_EXPONENT, 0))
    mass = fft.irfft2(spectrum).clip(0) + _LEAST_PLANE_MASS
    first = even_quantiles(mass.sum(axis=1), rng.random(), n)
    second = conditional_quantiles(mass.cumsum(axis=1), first, rng.random())
    return lows[:, None] + spacings[:, None] * np.array([first, second])


@fast_jit
def _in_sequence(means: Array, weights: Array, kernel: Array, levels: Array) -> Array:
    """Draw each coordinate of each particle in turn, at a cost of d n**2.

    Once the mixture is whitened by its kernel, a component's coordinates are
    independent. Conditioning on one then only multiplies the component's weight by
    its density there.
    """
    d, n = means.shape
    root = lower_root(kernel + _SEQUENTIAL_RIDGE * np.eye(d))
    means = product(inverse_lower(root), means)
    lows, spacings = np.empty(d), np.empty(d)
    kernel_at = np.empty((d, _SEQUENTIAL_NODES))  # By the distance in nodes.
    for j in range(d):
        lows[j] = means[j].min() - _SEQUENTIAL_MARGIN
        high = means[j].max() + _SEQUENTIAL_MARGIN
        spacings[j] = (high - lows[j]) / (_SEQUENTIAL_NODES - 1)
        for k in range(_SEQUENTIAL_NODES):
            kernel_at[j, k] = math.exp(-0.5 * min(k * spacings[j], _FARTHEST_NODE) ** 2)

    draws = np.empty((d, n))
    mass = np.empty(_SEQUENTIAL_NODES)
    for i in range(n):
        given = weights.copy()
        for j in range(d):
            bins = bin_on_line(means[j], given, lows[j], spacings[j], _SEQUENTIAL_NODES)
            for k in range(_SEQUENTIAL_NODES):
                mass[k] = 0.0
                for m in range(_SEQUENTIAL_NODES):
                    mass[k] += bins[m] * kernel_at[j, abs(k - m)]
            place = even_quantiles(mass / mass.sum(), levels[j, i], 1)[0]
            draw = lows[j] + spacings[j] * place
            draws[j, i] = draw
            if j < d - 1:
                for k in range(n):
                    squared = min((draw - means[j, k]) ** 2, _LARGEST_SQUARED_DISTANCE)
                    given[k] *= math.exp(-0.5 * squared)
    return product(root, draws)
