"""The compiled steps from observations to the network's features."""

import numpy as np

from sksignal._utils.jit import fast_jit, lean_jit
from sksignal._utils.typing import Array

#: Values beyond about this many deviations are compressed to their logarithm.
_ONSET = 3.0
#: A value's size is log(floor + z**2). The floor keeps it finite at zero.
_SIZE_FLOOR = 0.2
#: A curve's log deviation is cut here, since it grows without bound far from the paths.
_MAX_LOG_STD = 7.0


@fast_jit
def _compressed(z: float) -> float:
    """Return ``z`` up to the onset, and beyond it a logarithm that joins it smoothly."""
    if abs(z) <= _ONSET:
        return z
    return np.sign(z) * _ONSET * (1 + np.log(abs(z) / _ONSET))


@fast_jit
def write_features(z: Array, covariates: Array, features: Array) -> None:
    """Fill ``features`` with each cell's value, log size and gap flag, and the covariates.

    All three arrays have shape (n, n_series, ...). The log size shows volatility
    directly.
    """
    p = z.shape[2]
    for t in range(z.shape[0]):
        for i in range(z.shape[1]):
            row = features[t, i]
            for j in range(p):
                value = z[t, i, j]
                missing = np.isnan(value)
                row[j] = 0.0 if missing else _compressed(value)
                row[p + j] = 0.0 if missing else np.log(_SIZE_FLOOR + value * value) / 2
                row[2 * p + j] = missing
            for j in range(covariates.shape[2]):
                row[3 * p + j] = _compressed(covariates[t, i, j])


@fast_jit
def _predict(A: Array, Q: Array, c: Array, m: Array, P: Array, work: Array) -> None:
    """Predict the state's mean ``m`` and covariance ``P`` in place, given covariates ``c``.

    With A_x the states' columns of A::

        m = A (m, c, 1),    P = A_x P A_x' + Q

    ``work`` is scratch space of shape (n_states + 1, n_states).
    """
    k = len(m)
    for a in range(k):
        total = 0.0
        for b in range(k):
            total += A[a, b] * m[b]
        for b in range(len(c)):
            total += A[a, k + b] * c[b]
        work[k, a] = total + A[a, -1]
        for b in range(k):
            total = 0.0
            for e in range(k):
                total += A[a, e] * P[b, e]
            work[a, b] = total
    for a in range(k):
        m[a] = work[k, a]
        for b in range(a + 1):
            total = Q[a, b]
            for e in range(k):
                total += work[a, e] * A[b, e]
            P[a, b] = P[b, a] = total


@fast_jit
def _project(
    loadings: Array, c: Array, m: Array, P: Array, cross: Array
) -> tuple[float, float]:
    """Return the mean and variance of loadings' (x, c, 1), for x ~ N(m, P).

    ``cross`` is set to the covariance of x with that quantity.
    """
    k = len(m)
    mean, variance = loadings[-1], 0.0
    for b in range(len(c)):
        mean += loadings[k + b] * c[b]
    for a in range(k):
        total = 0.0
        for b in range(k):
            total += P[a, b] * loadings[b]
        cross[a] = total
        mean += loadings[a] * m[a]
        variance += loadings[a] * total
    return mean, max(variance, 0.0)


@lean_jit
def _layer(hidden: Array, c: Array, m: Array, values: Array, slopes: Array) -> None:
    """Set the values and the slopes of a curve's rectifiers, at the state ``m``."""
    k = len(m)
    for j in range(len(values)):
        values[j] = hidden[-1, j]
    for a in range(k + len(c)):
        given = m[a] if a < k else c[a - k]
        for j in range(len(values)):
            values[j] += given * hidden[a, j]
    for j in range(len(values)):
        u = values[j]
        inverse = 1 / np.sqrt(1 + u * u)
        gate = (1 + u * inverse) / 2
        values[j] = u * gate
        slopes[j] = gate + u * inverse**3 / 2


@lean_jit
def _linearise(
    curve: tuple[Array, Array, Array],
    m: Array,
    values: Array,
    slopes: Array,
    loadings: Array,
    noise: Array,
) -> None:
    """Add the curve's tangent at ``m`` to the observations' ``loadings``, in place.

    ``noise`` is multiplied by the curve's variance there. ``values`` and ``slopes`` are
    those that ``_layer`` set.
    """
    hidden, means, log_stds = curve
    for i in range(len(means)):
        unit = np.sqrt(noise[i])
        intercept, log_std = means[i, -1], log_stds[i, -1]
        for j in range(len(values)):
            intercept += means[i, j] * values[j]
            log_std += log_stds[i, j] * values[j]
        for a in range(len(m)):
            slope = 0.0
            for j in range(len(values)):
                slope += means[i, j] * slopes[j] * hidden[a, j]
            loadings[i, a] += unit * slope
            intercept -= slope * m[a]
        loadings[i, -1] += unit * intercept
        noise[i] *= np.exp(2 * min(max(log_std, -_MAX_LOG_STD), _MAX_LOG_STD))


@fast_jit
def linear_filter(
    system: tuple[Array, Array, Array, Array],
    curve: tuple[Array, Array, Array],
    first_observed: int,
    y: Array,
    covariates: Array,
    laws: Array,
    moments: Array,
) -> None:
    """Run the baseline's Kalman filter, updating on one cell at a time.

    For a cell y with the predicted mean f and variance F, and cross = Cov(x, y)::

        v = (y - f) / sqrt(F)
        m += cross compressed(v) / sqrt(F)
        P -= cross cross' / F

    This is the usual update, except that an outlier's innovation v is compressed. A
    ``curve`` that has any units is linearised at each predicted state.

    ``system`` is (A, Q, R, noise), and the first covariate flags the first row. ``y``
    (n, n_series, p) is overwritten by v. ``laws[1:]`` is filled from ``laws[0]``, where
    each law holds P with m as one more row. ``moments`` (2, n, n_series, k) is filled
    with the responses' means and standard deviations.
    """
    A, Q, linear_R, linear_noise = system
    R, noise = linear_R.copy(), linear_noise.copy()
    observed_R, observed_noise = R[first_observed:], noise[first_observed:]
    n_units = curve[0].shape[1]
    values, slopes = np.empty(n_units), np.empty(n_units)
    k = len(A)
    work, cross = np.empty((k + 1, k)), np.empty(k)
    for t in range(y.shape[0]):
        for i in range(y.shape[1]):
            law, c = laws[t + 1, i], covariates[t, i]
            for a in range(k + 1):
                for b in range(k):
                    law[a, b] = laws[t, i, a, b]
            P, m = law[:k], law[k]
            if not c[0]:
                _predict(A, Q, c, m, P, work)
            if n_units:
                for j in range(first_observed, first_observed + y.shape[2]):
                    noise[j] = linear_noise[j]
                    for a in range(R.shape[1]):
                        R[j, a] = linear_R[j, a]
                _layer(curve[0], c, m, values, slopes)
                _linearise(curve, m, values, slopes, observed_R, observed_noise)
            for j in range(y.shape[2]):
                if np.isnan(y[t, i, j]):
                    continue
                mean, variance = _project(R[first_observed + j], c, m, P, cross)
                variance += noise[first_observed + j]
                std = np.sqrt(variance)
                y[t, i, j] = (y[t, i, j] - mean) / std
                step = _compressed(y[t, i, j]) / std
                for a in range(k):
                    m[a] += cross[a] * step
                    for b in range(k):
                        P[a, b] -= cross[a] * cross[b] / variance
            for j in range(len(R)):
                moments[0, t, i, j], variance = _project(R[j], c, m, P, cross)
                moments[1, t, i, j] = np.sqrt(variance + noise[j])
