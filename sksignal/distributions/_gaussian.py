"""Gaussian laws with correlated columns, and the diffuse law of an unknown start."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from sksignal._utils.checks import check_array, check_int
from sksignal._utils.linalg import LOG_2PI, as_covariance, covariance_root
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.distributions._base import Law, as_rows
from sksignal.distributions._kernels import gaussian_log_density

#: A diffuse state takes a few floats in every method, before any matrix is formed.
_BYTES_PER_STATE = 32.0


class MultivariateNormal(Law):
    """The law of ``mean + scale * z``, where ``z`` is Gaussian with covariance ``cov``.

    Without ``scale``, and with ``e = y - mean``, the density is::

        p(y) = exp(-e @ inv(cov) @ e / 2) / sqrt(det(2 pi cov))

    Missing cells are integrated out.

    Parameters
    ----------
    mean : array-like, broadcast to (n, dim)
        The mean.
    cov : array-like of shape (dim, dim), (dim,) or ()
        A covariance matrix, its diagonal, or one variance for all columns. It may be
        semidefinite, but then there is no density.
    scale : array-like, broadcast to (n, dim), optional
        A factor for each cell's noise. It lets the variances differ by row, while
        ``cov`` is factorised only once.

    See Also
    --------
    Normal : Independent columns.
    LinearNormal : Declares a mean that is linear in the state, for the Kalman methods.

    Examples
    --------
    >>> from sksignal.distributions import MultivariateNormal
    >>> law = MultivariateNormal([0.0, 0.0], [[1.0, 0.5], [0.5, 2.0]])
    >>> law.logpdf([0.0, float("nan")]).round(4)
    array([-0.9189])
    """

    def __init__(
        self, mean: ArrayLike, cov: ArrayLike, scale: ArrayLike | None = None
    ) -> None:
        self._mean = np.asarray(mean, dtype=float)
        self._scale = None if scale is None else np.asarray(scale, dtype=float)
        scale_shape = () if self._scale is None else self._scale.shape
        # The first argument that is not a number gives the number of columns.
        shape = np.shape(cov) or self._mean.shape or scale_shape or (1,)
        dim = shape[-1]
        self._cov = as_covariance("cov", cov, dim)
        if self._cov.ndim != 2:
            raise ValueError(
                f"cov must be one matrix for all rows; got shape {self._cov.shape}. "
                "Pass scale= for variances that differ by row."
            )

    @property
    def mean(self) -> Array:
        return self._as_rows(self._mean)

    @property
    def _dim(self) -> int:
        return len(self._cov)

    def _as_rows(self, array: Array) -> Array:
        """Return a parameter with shape (1 or n, dim)."""
        if array.ndim == 2 and array.shape[1] == self._dim:
            return array
        if array.ndim == 1 and self._dim == 1:
            return array[:, None]
        return array + np.zeros((1, self._dim))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        noise = rng.standard_normal((n, self._dim))
        noise = times(noise, covariance_root(self._cov))
        if self._scale is not None:
            noise *= self._as_rows(self._scale)
        noise += self.mean
        return noise

    def logpdf(self, value: ArrayLike) -> Array:
        y = as_rows(value, self._dim)
        if self._dim == 1 and self._scale is None and self._cov[0, 0] > 0:
            return gaussian_log_density(y, self.mean, np.sqrt(self._cov))
        error = y - self.mean
        missing = np.isnan(y)
        log_jacobian: Array | float = 0.0
        if self._scale is not None:
            scale = self._as_rows(self._scale)
            error = error / scale
            log_jacobian = np.where(missing, 0.0, np.log(np.abs(scale))).sum(axis=1)
        if not missing.any():
            return _log_density(error, self._cov) - log_jacobian
        result = np.zeros(len(error))
        for pattern in np.unique(missing, axis=0):
            rows = np.broadcast_to((missing == pattern).all(axis=1), len(error))
            if (seen := ~pattern).any():
                cov = self._cov[np.ix_(seen, seen)]
                result[rows] = _log_density(error[np.ix_(rows, seen)], cov)
        return result - log_jacobian


def times(x: Array, matrix: Array) -> Array:
    """Return ``x @ matrix.T``, without BLAS's overhead when ``x`` is one column."""
    if matrix.shape[1] > 1:
        return x @ matrix.T
    return x * (matrix.T if len(matrix) > 1 else matrix.item())


def _log_density(error: Array, cov: Array) -> Array:
    """Return the log density (n,) of ``N(0, cov)`` at each row of ``error``."""
    root = covariance_root(cov)
    pivots = root.diagonal()
    if not pivots.all():
        raise ValueError(
            "A Gaussian law with a singular covariance has no density. XMCFilter "
            "works without one, as does KalmanFilter on a linear model."
        )
    whitened = solve_triangular(root, error.T, lower=True, check_finite=False)
    distance = np.einsum("ij,ij->j", whitened, whitened)
    return -0.5 * distance - (np.log(pivots).sum() + 0.5 * len(cov) * LOG_2PI)


def _are_valid_scalars(matrix: Any, cov: Any, offset: Any) -> bool:
    """Tell whether all three are finite floats, and the variance is not negative."""
    numbers = all(isinstance(value, float) for value in (matrix, cov, offset))
    return numbers and cov >= 0 and abs(matrix + cov + offset) < np.inf


class LinearNormal(MultivariateNormal):
    """The Gaussian law with mean ``x @ matrix.T + offset``.

    Returning it declares that a transition or an observation is linear, which the
    Kalman methods need.

    Parameters
    ----------
    x : ndarray of shape (n, n_states)
        The states, just as the model's method received them.
    matrix : array-like of shape (dim, n_states)
        The coefficients on the states. A number stands for that multiple of the
        identity, and a vector for a matrix of one row.
    cov : array-like of shape (dim, dim), (dim,) or ()
        The covariance of the noise, its diagonal, or one variance.
    offset : array-like of shape (dim,) or (), default=0
        The intercept.

    See Also
    --------
    Normal, MultivariateNormal : For a mean that is not linear in the state.
    sksignal.models.LinearGaussian : A whole model, given by its matrices.

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.distributions import LinearNormal
    >>> LinearNormal(np.array([[1.0, 2.0]]), [[1.0, 1.0]], 0.5, offset=10).mean
    array([[13.]])
    """

    def __init__(
        self, x: ArrayLike, matrix: ArrayLike, cov: ArrayLike, offset: ArrayLike = 0.0
    ) -> None:
        self._x = np.asarray(x, dtype=float)
        if self._x.ndim < 2:
            self._x = self._x.reshape(-1, 1)
        n_states = self._x.shape[1]
        if n_states == 1 and _are_valid_scalars(matrix, cov, offset):
            # The usual scalar law, built at every row, skips the general checks.
            self._matrix = np.array(matrix, ndmin=2)
            self._cov = np.array(cov, ndmin=2)
            self._offset = np.array(offset)
            self._scale = None
            return
        self._matrix = check_array("matrix", matrix)
        if self._matrix.ndim == 0:
            self._matrix = self._matrix * np.eye(n_states)
        self._matrix = np.atleast_2d(self._matrix)
        if self._matrix.shape[1:] != (n_states,):
            raise ValueError(
                f"matrix must have one column for each of the {n_states} states; got "
                f"shape {self._matrix.shape}."
            )
        self._offset = check_array("offset", offset)
        self._cov = as_covariance("cov", cov, len(self._matrix))
        self._scale = None

    @cached_property
    def _mean(self) -> Array:  # type: ignore[override]
        return times(self._x, self._matrix) + self._as_rows(self._offset)


class Diffuse(Law):
    """The flat law of a first state about which nothing is known.

    It is the limit of ``N(0, kappa I)`` as ``kappa`` grows without bound. The Kalman
    methods treat it exactly. Simulation replaces it by a wide Gaussian law; see
    :meth:`sksignal.StateSpaceModel.simulate`.

    Parameters
    ----------
    dim : int, default=1
        The number of states.

    See Also
    --------
    Independent : Makes only some of the states diffuse.
    Normal : For a first state that is roughly known.

    References
    ----------
    de Jong (1991), "The diffuse Kalman filter".

    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    A level that is unknown, beside a slope that is nearly known:

    >>> from sksignal.distributions import Diffuse, Independent, Normal
    >>> start = Independent(Diffuse(1), Normal(0.0, 0.1))
    """

    def __init__(self, dim: int = 1) -> None:
        self._n_columns = check_int("dim", dim)
        check_memory(
            _BYTES_PER_STATE * self._n_columns, "The diffuse states", "Lower dim."
        )

    @property
    def _dim(self) -> int:
        return self._n_columns

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        raise ValueError(
            "Diffuse cannot be drawn from. Return it from a model's initial(), where "
            "simulate() replaces it by a wide law."
        )
