"""Robust scaling of a network's features and targets."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from sksignal._utils.typing import Array
from sksignal.learners._base import MedianImputer

#: Scales need not be precise, so they are taken from the first rows only. The baseline
#: is fitted on more, since its errors enter every prediction, and the trial that
#: decides whether to use one on fewer.
SCALING_ROWS = 50_000
_BASELINE_ROWS = 200_000
_TRIAL_ROWS = 10_000
#: Features are expanded this many rows at a time, which bounds the temporary arrays.
_INPUT_BLOCK_ROWS = 8192
_DESIGN_BLOCK_ROWS = 10_000
#: The distance between a standard normal variable's first and last deciles.
_INTERDECILE_RANGE = 2.563
#: Squashing sets in at about this many deviations, which Gaussian values seldom pass.
_SQUASH_ONSET = 3
#: Values are clipped at this many deviations, so that no outlier dominates a
#: covariance.
OUTLIER_LIMIT = 20
#: A feature that never strays this many deviations has light tails.
_LIGHT_TAIL_LIMIT = 10
#: Keeps the Gram matrix of collinear features positive definite.
_RIDGE = 1e-12
#: A feature's innovation becomes an input only if it has less than this share of the
#: feature's variance, since otherwise it repeats the feature. Its variance must also be
#: well above the ridge.
_MAX_INNOVATION_SHARE = 0.7
_MIN_INNOVATION_VARIANCE = 1e-10
#: Keep the logarithm of a size finite, and the sign continuous, at zero.
_SIZE_FLOOR = np.float32(0.002)
_SIGN_SOFTENING = np.float32(0.01)
#: Bring a Gaussian feature's log size and sign near zero mean and below unit variance.
_LOG_SIZE_SCALE = 0.7
_LOG_SIZE_SHIFT = 0.5
_SIGN_SCALE = 0.5
#: Least squares are the baseline only if they leave less than this share of a target's
#: spread. Under a poor fit, the learner would have to undo its kinks.
_MAX_RESIDUAL_SHARE = 0.3
#: Directions of a Gram matrix below this share of the largest are lost to rounding.
_RANK_TOLERANCE = 1e-14


def robust_scale(values: Array) -> tuple[Array, Array]:
    """Return each column's median, and a positive, robust standard deviation."""
    values = values[:SCALING_ROWS].astype(float)
    low, centre, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
    spread = (high - low) / _INTERDECILE_RANGE
    std = values.std(axis=0)
    return centre, np.where(spread > 0, spread, np.where(std > 0, std, 1.0))


def squash(z: Array) -> Array:
    """Leave ordinary values nearly alone, and take the logarithm of extreme ones."""
    return _SQUASH_ONSET * np.arcsinh(z / _SQUASH_ONSET)


def unsquash(u: Array) -> Array:
    """Return the values that ``squash`` maps to ``u``."""
    return _SQUASH_ONSET * np.sinh(u / _SQUASH_ONSET)


def squash_log_slope(z: Array) -> Array:
    """Return the logarithm of the derivative of ``squash``."""
    return -0.5 * np.log1p((z / _SQUASH_ONSET) ** 2)


def _row_blocks(n_rows: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, n_rows, size)]


class FeatureMap:
    """Expands features into the forms that a small network learns from quickly.

    Each real feature gives its squashed value; its sign and the logarithm of its size,
    which carry volatility; and its innovation, the part that the earlier features do
    not predict, which shows small changes of a nonstationary level. A feature that is
    always 0 or 1 is passed on as it is.
    """

    def __init__(self, X: Array) -> None:
        self.filler = MedianImputer(X)
        X = self.filler(X[:SCALING_ROWS])
        self.real = ~((X == 0) | (X == 1)).all(axis=0)
        self.centre, self.spread = robust_scale(X[:, self.real])
        z = (X[:, self.real] - self.centre) / self.spread
        z = z.clip(-OUTLIER_LIMIT, OUTLIER_LIMIT)
        # With gram = L L', the innovations are inv(L) z, and diag(L) their deviations.
        gram = z.T @ z / len(z) + _RIDGE * np.eye(z.shape[1])
        root = np.linalg.cholesky(gram)
        variances = root.diagonal() ** 2
        kept = variances < _MAX_INNOVATION_SHARE * gram.diagonal()
        kept &= variances > _MIN_INNOVATION_VARIANCE
        self.whitener = solve_triangular(root, np.eye(len(root)), lower=True)[kept].T

    def standardised(self, X: Array) -> Array:
        """Return the real features, centred and scaled."""
        return (self.filler(X)[:, self.real] - self.centre) / self.spread

    def __call__(self, X: Array) -> Array:
        blocks = _row_blocks(len(X), _INPUT_BLOCK_ROWS)
        return np.concatenate([self._expand(X[rows]) for rows in blocks])

    def _expand(self, X: Array) -> Array:
        z = self.standardised(X)
        innovations = squash((z @ self.whitener).astype(np.float32))
        z = z.astype(np.float32)
        flags = self.filler(X)[:, ~self.real].astype(np.float32)
        size = np.abs(z) + _SIZE_FLOOR
        log_sizes = _LOG_SIZE_SCALE * np.log(size) + _LOG_SIZE_SHIFT
        signs = _SIGN_SCALE * (z / (size + _SIGN_SOFTENING))
        return np.hstack([squash(z), log_sizes, signs, innovations, flags])


class TargetScaler:
    """A least squares baseline for the targets, and the robust spread of its errors.

    The regressors are the light-tailed features themselves, and bounded forms of the
    values and sizes of all, so that no outlier moves the fit far.
    """

    def __init__(self, inputs: FeatureMap, X: Array, y: Array) -> None:
        self.inputs = inputs
        X = X[:_BASELINE_ROWS]
        y = y[:_BASELINE_ROWS].astype(float)
        largest = np.abs(inputs.standardised(X[:SCALING_ROWS])).max(axis=0)
        self.light = largest < _LIGHT_TAIL_LIMIT
        self.centre, spread = robust_scale(y)

        X_trial, y_trial = X[:_TRIAL_ROWS], y[:_TRIAL_ROWS]
        slopes = self._least_squares(X_trial, y_trial)
        _, residual_spread = robust_scale(y_trial - self._design(X_trial) @ slopes)
        well_fitted = residual_spread < _MAX_RESIDUAL_SHARE * spread
        self.slopes = None
        if well_fitted.any():
            self.slopes = self._least_squares(X, y) * well_fitted

        # The shift is the baseline's median error, which is found with a shift of zero.
        self.shift = np.zeros(y.shape[1])
        self.shift, self.spread = robust_scale((y - self.baseline(X))[:SCALING_ROWS])

    def _design(self, X: Array) -> Array:
        z = self.inputs.standardised(X)
        heavy = squash(z[:, ~self.light].astype(np.float32))
        sizes = np.abs(heavy)
        return np.hstack(
            [np.ones((len(z), 1)), z[:, self.light], heavy, sizes, np.sqrt(sizes)]
        )

    def _least_squares(self, X: Array, y: Array) -> Array:
        gram: Any = 0.0
        for rows in _row_blocks(len(X), _DESIGN_BLOCK_ROWS):
            both = np.hstack([self._design(X[rows]), y[rows] - self.centre])
            gram = gram + both.T @ both
        k = y.shape[1]
        return np.linalg.lstsq(gram[:-k, :-k], gram[:-k, -k:], rcond=_RANK_TOLERANCE)[0]

    def baseline(self, X: Array) -> Array:
        """Return the baseline at ``X``, in an array that broadcasts to (n, n_targets)."""
        if self.slopes is None:
            return self.centre + self.shift
        blocks = _row_blocks(len(X), _DESIGN_BLOCK_ROWS)
        fitted = [self._design(X[rows]) @ self.slopes for rows in blocks]
        return self.centre + self.shift + np.concatenate(fitted)
