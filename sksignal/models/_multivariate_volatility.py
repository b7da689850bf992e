"""Stochastic volatility of many series of returns."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from sksignal._core.model import StateSpaceModel
from sksignal._core.rows import Step
from sksignal._parameters.free import STATIONARY, Domain, Matrix
from sksignal._utils.linalg import as_covariance
from sksignal._utils.typing import Array
from sksignal.distributions import Law, LinearNormal, MultivariateNormal
from sksignal.distributions._base import REAL
from sksignal.distributions._protocol import Affine
from sksignal.models._linear import LinearGaussian
from sksignal.models._log_squares import log_square_model, moment_estimates
from sksignal.models._stationary import stationary_moments

#: How far rounding may move the diagonal of a correlation matrix from one.
_DIAGONAL_TOLERANCE = 1e-8


class MultivariateStochasticVolatility(StateSpaceModel):
    """Correlated returns whose log variances follow a stationary vector AR(1).

    This is the model of Harvey, Ruiz and Shephard (1994)::

        x[t] = mean + persistence @ (x[t-1] - mean) + N(0, state_cov)
        y[t] = exp(x[t] / 2) * N(0, correlation)

    A number stands for the same value in every series or, for ``correlation``, in every
    pair. Each parameter is estimated if None.

    Parameters
    ----------
    mean : array-like of shape (d,), optional
        The mean of each of the ``d`` log variances.
    persistence : array-like of shape (d,) or (d, d), optional
        Their autoregressive matrix, or its diagonal.
    state_cov : array-like of shape (d,) or (d, d), optional
        The covariance of their innovations, or its diagonal.
    correlation : array-like of shape (d, d), optional
        The correlation of the returns, given their variances.

    See Also
    --------
    StochasticVolatility : One series.
    sksignal.XMCFilter : A filter for more series than particles can follow.

    References
    ----------
    Harvey, Ruiz and Shephard (1994), "Multivariate stochastic variance models".

    Examples
    --------
    >>> from sksignal.models import MultivariateStochasticVolatility
    >>> model = MultivariateStochasticVolatility(0.0, 0.9, 0.1, [[1, 0.5], [0.5, 1]])
    >>> model.simulate(n_steps=50, random_state=0).shape
    (1, 50, 2)
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "mean": REAL,
        "persistence": STATIONARY,
        "state_cov": Matrix.COVARIANCE,
        "correlation": Matrix.CORRELATION,
    }

    def __init__(
        self,
        mean: Any = None,
        persistence: Any = None,
        state_cov: Any = None,
        correlation: Any = None,
    ) -> None:
        self.mean = mean
        self.persistence = persistence
        self.state_cov = state_cov
        self.correlation = correlation

    def _n_series(self) -> int:
        sizes = {n for name in self._domains for n in np.shape(getattr(self, name))}
        if len(sizes) > 1:
            raise ValueError(
                f"The parameters disagree on the number of series: {sorted(sizes)}."
            )
        return max(sizes, default=1)

    def _dynamics(self) -> Affine:
        """Return the transition of the log variances."""
        d = self._n_series()
        matrix = np.asarray(self.persistence, dtype=float)
        matrix = matrix if matrix.ndim == 2 else np.eye(d) * matrix
        mean = self._value("mean") + np.zeros(d)
        cov = as_covariance("state_cov", self.state_cov, d)
        return Affine(matrix, mean - matrix @ mean, cov)

    def _correlation(self) -> Array:
        d = self._n_series()
        value = self._value("correlation")
        matrix = value if value.ndim else np.where(np.eye(d), 1.0, value)
        if (
            matrix.ndim != 2
            or np.abs(matrix.diagonal() - 1).max() > _DIAGONAL_TOLERANCE
        ):
            raise ValueError(
                f"correlation must be a matrix with a unit diagonal; got {value}."
            )
        return as_covariance("correlation", matrix, d)

    def initial(self) -> Law:
        return MultivariateNormal(*stationary_moments(*self._dynamics()))

    def transition(self, x: Array, step: Step) -> Law:
        matrix, offset, cov = self._dynamics()
        return LinearNormal(x, matrix, cov, offset)

    def observation(self, x: Array, step: Step) -> Law:
        return MultivariateNormal(0.0, self._correlation(), scale=np.exp(0.5 * x))

    def _log_square_model(self) -> LinearGaussian:
        return log_square_model(self._dynamics(), self._correlation())

    def _moment_estimates(self, values: Array) -> dict[str, Any]:
        return moment_estimates(values, self.persistence)

    def _starts(self, values: Array) -> dict[str, Any]:
        return self._moment_estimates(values)

    def _domain(self, name: str) -> Domain | None:
        start: Any = getattr(self.persistence, "start", self.persistence)
        if name == "persistence" and np.ndim(start) == 2:
            # A matrix is stationary by its eigenvalues, which bound no single entry.
            return REAL
        return super()._domain(name)

    def _label_states(self, n_states: int, columns: Sequence[str]) -> list[str]:
        if self.state_names is not None:
            return super()._label_states(n_states, columns)
        return [f"{name}_log_variance" for name in columns]
