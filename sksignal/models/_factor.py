"""A few common factors behind many columns."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from sksignal._core.model import StateSpaceModel
from sksignal._core.rows import Rows, Step
from sksignal._parameters.free import STATIONARY, Domain, Free, first_values
from sksignal._parameters.polynomials import to_partial
from sksignal._utils.checks import check_int
from sksignal._utils.typing import Array
from sksignal.distributions import Law, LinearNormal
from sksignal.distributions._base import NON_NEGATIVE, REAL
from sksignal.distributions._protocol import Affine, unchecked_normal
from sksignal.models._arma import autoregression_cov
from sksignal.models._arma_starts import fit_arma
from sksignal.models._blocks import block_diagonal, check_n_states, numbered_names
from sksignal.models._factor_starts import (
    FactorFit,
    away_from_zero,
    fit_factors,
    root_mean_squares,
)
from sksignal.models._stationary import stationary_cov


class DynamicFactor(StateSpaceModel):
    """Factors that follow a vector autoregression, seen through any number of columns.

    ::

        f[t] = coefficients[0] @ f[t-1] + ... + N(0, I)
        y[t] = mean + loadings @ f[t] + u[t]
        u[t, i] = error_coefficients[i] @ (u[t-1, i], ...) + sigma_obs[i] * N(0, 1)

    The states are ``factor``, ``factor2`` and so on, then their lags, then each column's
    error and its lags. All start from their stationary law, so difference a column that
    trends. Any cells may be missing, and the columns need not be standardised.

    Rotating the factors would leave the law of ``y`` as it is. Estimated loadings are
    therefore lower triangular with a positive diagonal: the first column loads on the
    first factor alone, the second on the first two, and so on. Put first the columns
    that show the factors most clearly.

    Parameters
    ----------
    n_factors : int, default=1
        The number of factors, at most that of the columns.
    order : int, default=1
        The number of lags in their autoregression. 0 gives static factors.
    error_order : int, default=0
        The number of lags in each column's own error. 0 makes it white noise.
    loadings : array-like of shape (n_columns, n_factors), optional
        The effect of each factor on each column. Estimated if None. For restrictions of
        your own, give a matrix that mixes numbers and ``Free`` entries.
    coefficients : array-like of shape (order, n_factors, n_factors), optional
        The factors' autoregressive matrices, from the latest lag to the earliest.
        Estimated if None.
    sigma_obs : float or array-like of shape (n_columns,), optional
        The standard deviations of the errors' innovations. Estimated if None.
    error_coefficients : array-like of shape (n_columns, error_order), optional
        The errors' autoregressive coefficients, from the latest lag to the earliest.
        Estimated if None.
    mean : float or array-like of shape (n_columns,), optional
        The columns' means. Estimated if None.

    See Also
    --------
    LinearGaussian : For matrices of your own, such as factors that trend.
    Structural : For the parts of a single column.

    References
    ----------
    Stock and Watson (1989), "New indexes of coincident and leading economic indicators".

    Harvey (1989), "Forecasting, Structural Time Series Models and the Kalman Filter".

    Examples
    --------
    >>> from sksignal import KalmanSmoother
    >>> from sksignal.models import DynamicFactor
    >>> truth = DynamicFactor(
    ...     loadings=[1, 2, -1], coefficients=0.8, sigma_obs=1.0, mean=0.0
    ... )
    >>> X = truth.simulate(n_steps=500, random_state=0).observations[0]
    >>> KalmanSmoother(DynamicFactor()).fit(X).model_.loadings.round().ravel()
    array([ 1.,  2., -1.])
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "loadings": REAL,
        "coefficients": REAL,
        "sigma_obs": NON_NEGATIVE,
        "error_coefficients": REAL,
        "mean": REAL,
    }

    def __init__(
        self,
        n_factors: int = 1,
        order: int = 1,
        error_order: int = 0,
        loadings: Any = None,
        coefficients: Any = None,
        sigma_obs: Any = None,
        error_coefficients: Any = None,
        mean: Any = None,
    ) -> None:
        self.n_factors = n_factors
        self.order = order
        self.error_order = error_order
        self.loadings = loadings
        self.coefficients = coefficients
        self.sigma_obs = sigma_obs
        self.error_coefficients = error_coefficients
        self.mean = mean

    def initial(self) -> Law:
        self._check_orders()
        covs = [stationary_cov(*self._factor_transition(), self._nonstationary_message)]
        if self.error_order:
            for coefficients, variance in zip(*self._errors(), strict=True):
                if (partials := to_partial(coefficients.tolist())) is None:
                    raise ValueError(
                        "DynamicFactor: each row of error_coefficients must be "
                        f"stationary; got {coefficients}."
                    )
                covs.append(variance * autoregression_cov(partials))
        cov = block_diagonal(covs)
        return unchecked_normal(np.zeros(len(cov)), cov)

    def transition(self, x: Array, step: Step) -> Law:
        matrix, _, cov = self._transition_matrices()
        return LinearNormal(x, matrix, cov)

    def observation(self, x: Array, step: Step) -> Law:
        matrix, offset, cov = self._observation_matrices()
        return LinearNormal(x, matrix, cov, offset)

    def _transition_matrices(self, rows: Rows | None = None) -> Affine:
        matrix, cov = self._factor_transition()
        if self.error_order:
            coefficients, variances = self._errors()
            first = len(matrix)
            # Each column's error has a companion matrix, whose top row is at ``current``.
            errors = np.eye(coefficients.size, k=-1)
            current = np.arange(0, coefficients.size, self.error_order)
            errors[current] = 0.0
            lags = current[:, None] + np.arange(self.error_order)
            errors[current[:, None], lags] = coefficients
            matrix = block_diagonal([matrix, errors])
            cov = block_diagonal([cov, np.zeros(errors.shape)])
            cov[first + current, first + current] = variances
        return Affine(matrix, np.zeros(len(matrix)), cov)

    def _observation_matrices(self, rows: Rows | None = None) -> Affine:
        matrix = self._common_matrix()
        n_columns = len(matrix)
        mean = self._per_column("mean", n_columns)
        if not self.error_order:
            variances = self._per_column("sigma_obs", n_columns) ** 2
            return Affine(matrix, mean, np.diag(variances))
        matrix[:, self._n_factor_states :: self.error_order] = np.eye(n_columns)
        return Affine(matrix, mean, np.zeros((n_columns, n_columns)))

    def _components(self, rows: Rows) -> tuple[list[str], Affine]:
        """Return the map from the states to each column's common part."""
        matrix = self._common_matrix()
        n_columns = len(matrix)
        names = [f"common{j}" for j in range(n_columns)]
        zeros = np.zeros((n_columns, n_columns))
        return names, Affine(matrix[None], np.zeros(n_columns), zeros)

    @property
    def _n_factor_states(self) -> int:
        return self.n_factors * max(self.order, 1)

    def _check_orders(self) -> None:
        check_int("DynamicFactor: n_factors", self.n_factors)
        check_int("DynamicFactor: order", self.order, 0)
        check_int("DynamicFactor: error_order", self.error_order, 0)
        check_n_states(self._n_factor_states, "Lower n_factors or order.")

    @staticmethod
    def _nonstationary_message(radius: float) -> str:
        return (
            "DynamicFactor: coefficients must be stationary, and have a root of modulus "
            f"{radius:.6g}. Use LinearGaussian for factors that trend."
        )

    def _shaped(self, name: str, shape: tuple[int, ...], axes: str) -> Array:
        """Return a parameter in ``shape``, whose axes of length one it may leave out."""
        value = self._value(name)
        squeezed = tuple(n for n in shape if n != 1)
        if value.shape != shape and value.squeeze().shape != squeezed:
            raise ValueError(
                f"DynamicFactor: {name} must have shape {axes}, here {shape}; got "
                f"{value.shape}."
            )
        return value.reshape(shape)

    def _per_column(self, name: str, n_columns: int) -> Array:
        if np.ndim(getattr(self, name)) == 0:
            return np.full(n_columns, self._number(name))
        return self._shaped(name, (n_columns,), "(n_columns,)")

    def _loadings(self) -> Array:
        n_columns = max(np.size(self.loadings) // self.n_factors, 1)
        shape = (n_columns, self.n_factors)
        return self._shaped("loadings", shape, "(n_columns, n_factors)")

    def _common_matrix(self) -> Array:
        """Return the loadings, with a column of zeros for each other state."""
        loadings = self._loadings()
        n_states = self._n_factor_states + len(loadings) * self.error_order
        matrix = np.zeros((len(loadings), n_states))
        matrix[:, : self.n_factors] = loadings
        return matrix

    def _factor_transition(self) -> tuple[Array, Array]:
        """Return the matrix and the covariance that move the factors and their lags."""
        k = self.n_factors
        n_states = self._n_factor_states
        matrix = np.eye(n_states, k=-k)
        if self.order:
            axes = "(order, n_factors, n_factors)"
            coefficients = self._shaped("coefficients", (self.order, k, k), axes)
            matrix[:k] = coefficients.swapaxes(0, 1).reshape(k, n_states)
        cov = np.eye(n_states)
        cov[k:] = 0.0
        return matrix, cov

    def _errors(self) -> tuple[Array, Array]:
        """Return the coefficients and the innovations' variances of the errors."""
        n_columns = len(self._loadings())
        check_n_states(n_columns * self.error_order, "Lower error_order.")
        shape = (n_columns, self.error_order)
        axes = "(n_columns, error_order)"
        coefficients = self._shaped("error_coefficients", shape, axes)
        return coefficients, self._per_column("sigma_obs", n_columns) ** 2

    def _domain(self, name: str) -> Domain | None:
        if name == "coefficients" and (self.order, self.n_factors) == (1, 1):
            return STATIONARY
        if name == "error_coefficients" and self.error_order == 1:
            return STATIONARY
        return None if name in self._without_lags() else super()._domain(name)

    def _without_lags(self) -> dict[str, str]:
        """Return the coefficients whose order is zero, with the name of that order."""
        orders = {"coefficients": "order", "error_coefficients": "error_order"}
        return {name: key for name, key in orders.items() if getattr(self, key) == 0}

    def _check_values(self) -> None:
        self.initial()
        self._observation_matrices()

    def _unused_parameters(self) -> list[str]:
        return [
            f"{name} has no effect at {order}=0. Raise {order}, or leave it out."
            for name, order in self._without_lags().items()
            if getattr(self, name) is not None
        ]

    def _label_states(self, n_states: int, columns: Sequence[str]) -> list[str]:
        if self.state_names is not None:
            return super()._label_states(n_states, columns)
        factors = ["factor", *(f"factor{i + 1}" for i in range(1, self.n_factors))]
        lags = range(1, self.order)
        names = factors + [f"{name}_{lag}" for lag in lags for name in factors]
        for column in columns if self.error_order else ():
            names += numbered_names(f"{column}_error", self.error_order)
        return names

    def _starts(self, values: Array) -> dict[str, Any]:
        self._check_orders()
        self._check_columns(values)
        mean = np.nanmean(values, axis=0)
        centred = values - mean
        fit = fit_factors(centred, self.n_factors, self.order)
        coefficients = fit.coefficients
        if self.loadings is not None:
            given = first_values(self.loadings).reshape(fit.loadings.shape)
            coefficients = fit.coefficients_under(given)
        return {
            "loadings": _triangle_of_free(fit.loadings),
            "coefficients": coefficients,
            "mean": away_from_zero(mean, root_mean_squares(centred)),
            **_error_starts(fit, self.error_order),
        }

    def _check_columns(self, values: Array) -> None:
        """Refuse data from which the model cannot be estimated."""
        n_rows, n_columns = values.shape
        if n_columns < self.n_factors:
            raise ValueError(
                f"DynamicFactor: n_factors is {self.n_factors}, and X has only "
                f"{n_columns} columns. Lower n_factors."
            )
        size = n_columns * self.n_factors
        if self.loadings is not None and first_values(self.loadings).size != size:
            raise ValueError(
                f"DynamicFactor: loadings must have shape ({n_columns}, "
                f"{self.n_factors}), for the columns of X; got {self.loadings!r}."
            )
        if n_rows <= self.order + 1:
            raise ValueError(
                f"Too few rows: {n_rows} sample(s) cannot determine factors of order "
                f"{self.order}. Pass a longer series."
            )
        varies = np.fmax.reduce(values) > np.fmin.reduce(values)
        if not varies.all():
            raise ValueError(
                f"DynamicFactor cannot be estimated from a column that is empty or "
                f"constant. Drop those at positions {np.flatnonzero(~varies).tolist()}."
            )


def _triangle_of_free(loadings: Array) -> Array:
    """Return loadings that are free up to the diagonal, and positive on it."""
    entries = np.full(loadings.shape, 0.0, dtype=object)
    for (i, j), start in np.ndenumerate(loadings):
        if i >= j:
            entries[i, j] = Free(float(start), low=0 if i == j else None)
    return entries


def _error_starts(fit: FactorFit, error_order: int) -> dict[str, Array]:
    """Return the autoregressions of the residuals, scaled to the noise variances."""
    sigma = np.sqrt(fit.noise)
    coefficients = np.zeros((len(sigma), error_order))
    for j, residuals in enumerate(fit.residuals.T if error_order else ()):
        if own := fit_arma(residuals, (error_order, 0)):
            coefficients[j] = own.ar
            sigma[j] *= own.sigma / root_mean_squares(residuals)
    return {"sigma_obs": sigma, "error_coefficients": coefficients}
