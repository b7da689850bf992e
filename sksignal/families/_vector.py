"""Families with several states."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from sksignal._parameters.free import Domain, Estimable, Matrix
from sksignal._utils.checks import check_array
from sksignal._utils.linalg import as_covariance
from sksignal._utils.typing import Array
from sksignal.distributions import Law, LinearNormal, StudentT
from sksignal.distributions._protocol import Affine
from sksignal.families._location import ANY_DF, noise_start
from sksignal.families._names import as_family

#: A search starts from heavy tails, but leaves some of the spread to the moving scale.
_START_DF = 6.0


class LinearObservation(Estimable):
    """Observations that are linear in several states, with Gaussian noise.

    ::

        y = matrix @ x + offset + N(0, cov)
        score = matrix.T @ inv(cov) @ (y - matrix @ x - offset)

    The score is not scaled. So the implicit update is the Kalman filter's if the learning
    rate is its predicted covariance, and the explicit update is if the learning rate is
    its filtered covariance.

    Parameters
    ----------
    matrix : array-like of shape (n_observations, n_states)
        The loadings of the observations on the states.
    cov : array-like of shape (n_observations, n_observations), optional
        The covariance of the noise, its diagonal or one variance. Estimated if None.
    offset : array-like of shape (n_observations,), default=0
        The intercept.

    See Also
    --------
    GaussianLocation : For one state, observed directly.

    References
    ----------
    Donker van Heel, Lange, van Dijk and van Os (2025), "Stability and performance
    guarantees for misspecified multivariate score-driven filters".

    Examples
    --------
    >>> from sksignal import ImplicitScoreFilter
    >>> from sksignal.families import LinearObservation
    >>> family = LinearObservation([[1, 1], [1, -1]], cov=1.0)
    >>> tracker = ImplicitScoreFilter(
    ...     family=family, learning_rate=0.5, persistence=1, mean=0
    ... )
    >>> tracker.fit_transform([[4.0, 0.0]])
    array([[1., 1.]])
    """

    _domains: ClassVar[dict[str, Domain]] = {"cov": Matrix.COVARIANCE}

    def __init__(self, matrix: Any, cov: Any = None, offset: Any = 0.0) -> None:
        self.matrix = matrix
        self.cov = cov
        self.offset = offset

    def _affine(self) -> Affine:
        matrix = np.atleast_2d(check_array("matrix", self.matrix))
        offset = check_array("offset", self.offset) + np.zeros(len(matrix))
        return Affine(matrix, offset, as_covariance("cov", self.cov, len(matrix)))

    def _law(self, x: Array) -> Law:
        matrix, offset, cov = self._affine()
        return LinearNormal(x, matrix, cov, offset)

    def _starts(self, values: Array) -> dict[str, Any]:
        return {
            "cov": np.diag([noise_start(column[:, None]) ** 2 for column in values.T])
        }

    def _distribution(self, x: Array) -> Any:
        matrix, offset, cov = self._affine()
        return stats.norm(x @ matrix.T + offset, np.sqrt(cov.diagonal()))

    def _correlations(self, x: Array) -> Array:
        cov = self._affine().cov
        deviations = np.sqrt(cov.diagonal())
        return (cov / np.outer(deviations, deviations))[None]


class Regression(Estimable):
    """A regression whose coefficients are the states.

    The state of ``family`` is the linear predictor::

        y[t] ~ family(intercept[t] + inputs[t] @ coefficients[t])

    The data ``X`` hold one observed column and the inputs.

    Parameters
    ----------
    exog_names : sequence of str
        The columns of ``X`` that are inputs. In an array they are the last columns.
    family : str or Family, default="gaussian_location"
        A family of one column, such as ``"poisson"`` or ``"logistic"``.
    intercept : bool, default=True
        Whether the first state is a constant term.

    See Also
    --------
    LinearObservation : For loadings that do not change.

    References
    ----------
    McCullagh and Nelder (1989), "Generalized Linear Models".

    Examples
    --------
    >>> import pandas as pd
    >>> from sksignal import ImplicitScoreFilter
    >>> from sksignal.families import Regression
    >>> family = Regression(["price"], "poisson")
    >>> tracker = ImplicitScoreFilter(
    ...     family=family, learning_rate=0.1, persistence=1, mean=0
    ... )
    >>> X = pd.DataFrame({"sales": [3, 0, 4], "price": [-0.5, 1.0, -1.0]})
    >>> tracker.fit(X).get_feature_names_out().tolist()
    ['intercept', 'price']
    """

    def __init__(
        self,
        exog_names: Sequence[str],
        family: Any = "gaussian_location",
        intercept: bool = True,
    ) -> None:
        self.exog_names = [exog_names] if isinstance(exog_names, str) else exog_names
        self.family = as_family(family)
        self.intercept = intercept
        if self.family._n_columns > 1:
            raise ValueError(
                f"Regression takes a family of one column; got {family!r}."
            )

    def _design(self, exog: Any) -> Array:
        """Return the regressors: a column of ones, if asked for, then the inputs."""
        return np.column_stack([np.ones((len(exog), int(self.intercept))), exog])


class TLocationScale(Estimable):
    """Student's t observations with a moving centre and scale (``"t_location_scale"``).

    The two states are ``location`` and ``log_squared_scale``::

        y = location + exp(log_squared_scale / 2) * t(df)

    The centre's learning rate is measured in units of the predicted scale, so it does not
    depend on the units of the data.

    Parameters
    ----------
    df : float, optional
        The degrees of freedom. Estimated if None.

    See Also
    --------
    TLocation, TVolatility : For the centre or the scale alone.

    References
    ----------
    Harvey and Luati (2014), "Filtering with heavy tails".

    Examples
    --------
    >>> from sksignal import ImplicitScoreFilter
    >>> from sksignal.families import TLocationScale
    >>> tracker = ImplicitScoreFilter(
    ...     family=TLocationScale(4.0), learning_rate=0.2, persistence=0.9, mean=0
    ... )
    >>> tracker.fit_transform([0.5, 9.0, 0.2]).shape
    (3, 2)
    """

    _domains: ClassVar[dict[str, Domain]] = {"df": ANY_DF}

    def __init__(self, df: Any = None) -> None:
        self.df = df

    def _law(self, x: Array) -> Law:
        return StudentT(self.df, x[:, :1], np.exp(x[:, 1:] / 2))

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"df": _START_DF}

    def _distribution(self, x: Array) -> Any:
        return stats.t(self.df, x[:, :1], np.exp(x[:, 1:] / 2))
