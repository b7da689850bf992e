"""The gated recurrent unit, forward and backward through time.

It follows Cho and others (2014), "Learning phrase representations using RNN
encoder-decoder for statistical machine translation". With a = W x_t + b and
g = U h_{t-1}, each cut into three parts::

    reset = sigmoid(a_1 + g_1)
    keep  = sigmoid(a_2 + g_2)
    new   = s(a_3 + reset g_3)
    h_t   = new + keep (h_{t-1} - new)

Here s(u) = u / sqrt(1 + u**2) and sigmoid = (1 + s) / 2, which need no exponential. The
slope of s is (1 - s**2) ** 1.5. Each loop touches few arrays, so that it vectorises.
"""

import numpy as np

from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array


@fast_jit
def forward(gates: Array, U: Array, h: Array, products: Array) -> None:
    """Fill ``h[1:]`` from ``h[0]``; ``h`` has shape (n + 1, n_series, n_units).

    ``gates`` (n, n_series, 3 n_units) holds a, and is left holding reset, keep and new.
    ``products``, of the same shape, is left holding g.
    """
    n = h.shape[2]
    half, one = h.dtype.type(0.5), h.dtype.type(1.0)
    for t in range(len(gates)):
        np.dot(h[t], U, products[t])
        for i in range(h.shape[1]):
            a, g = gates[t, i], products[t, i]
            for j in range(2 * n):
                u = a[j] + g[j]
                a[j] = half + half * u / np.sqrt(one + u * u)
            keep, new, g_new = a[n : 2 * n], a[2 * n :], g[2 * n :]
            for j in range(n):
                u = new[j] + a[j] * g_new[j]
                new[j] = u / np.sqrt(one + u * u)
            before, after = h[t, i], h[t + 1, i]
            for j in range(n):
                after[j] = new[j] + keep[j] * (before[j] - new[j])


@fast_jit
def backward(gates: Array, U_T: Array, h: Array, products: Array, d_h: Array) -> None:
    """Backpropagate through time, over the arrays that ``forward`` left.

    ``U_T`` is the transpose of U, and ``d_h`` (n, n_series, n_units) holds the loss's
    direct gradient in ``h[1:]``. ``gates`` and ``products`` are overwritten by its
    gradients in a and in g. With d_t its whole gradient in h_t::

        d a_3 = d_t (1 - keep) s'                     d g_3 = reset d a_3
        d a_2 = d_t (h_{t-1} - new) sigmoid'          d g_2 = d a_2
        d a_1 = d a_3 g_3 sigmoid'                    d g_1 = d a_1
        d_{t-1} = d_h[t-1] + keep d_t + U' d g
    """
    n = h.shape[2]
    half, one, zero = h.dtype.type(0.5), h.dtype.type(1.0), h.dtype.type(0.0)
    later = np.zeros_like(h[0])
    through_gates = np.zeros_like(h[0])
    slopes = np.empty(3 * n, h.dtype)
    slope_keep, slope_new = slopes[n : 2 * n], slopes[2 * n :]
    for t in range(len(gates) - 1, -1, -1):
        for i in range(h.shape[1]):
            a, g, d, before = gates[t, i], products[t, i], later[i], h[t, i]
            keep, new, g_new = a[n : 2 * n], a[2 * n :], g[2 * n :]
            direct, indirect = d_h[t, i], through_gates[i]
            for j in range(n):
                d[j] += direct[j] + indirect[j]
            for j in range(2 * n):
                s = a[j] + a[j] - one
                rest = max(one - s * s, zero)
                slopes[j] = half * rest * np.sqrt(rest)
            for j in range(n):
                rest = max(one - new[j] * new[j], zero)
                slope_new[j] = rest * np.sqrt(rest) * d[j] * (one - keep[j])
            for j in range(n):
                slope_keep[j] *= d[j] * (before[j] - new[j])
            for j in range(n):
                slopes[j] *= slope_new[j] * g_new[j]
            for j in range(n):
                d[j] *= keep[j]
            for j in range(n):
                g_new[j] = slope_new[j] * a[j]
            for j in range(2 * n):
                g[j] = slopes[j]
            for j in range(3 * n):
                a[j] = slopes[j]
        np.dot(products[t], U_T, through_gates)
