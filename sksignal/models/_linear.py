"""The general linear Gaussian model."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import lapack

from sksignal._core.model import StateSpaceModel
from sksignal._core.rows import Rows, Step
from sksignal._parameters.free import Domain, Free, Matrix, first_values
from sksignal._utils.checks import check_array
from sksignal._utils.linalg import as_covariance, covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions import Diffuse, Law, LinearNormal, MultivariateNormal
from sksignal.distributions._base import REAL
from sksignal.distributions._protocol import Affine, unchecked_normal
from sksignal.models._factor_starts import away_from_zero, fit_factors
from sksignal.models._moments import equal_noise_variance
from sksignal.models._stationary import stationary_moments

#: The search starts from states whose persistences are spread over this range, and from
#: this loading in place of zero. If states started alike, it would begin on a saddle.
_START_PERSISTENCES = (0.9, 0.5)
_START_CROSS_LOADING = 0.1


class LinearGaussian(StateSpaceModel):
    """States and observations that are linear, with Gaussian noise.

    ::

        x[t] = transition_matrix @ x[t-1] + transition_offset + N(0, transition_cov)
        y[t] = observation_matrix @ x[t] + observation_offset + N(0, observation_cov)

    For a matrix or a covariance, a number stands for that multiple of the identity. A
    covariance may be semidefinite, and a vector stands for its diagonal.

    To let a matrix, covariance or offset change with time, give it an extra leading axis.
    Its entry ``t`` is then the one in the equations above for ``x[t]`` or ``y[t]``.

    Parameters
    ----------
    transition_matrix : array-like of shape (n_states, n_states), optional
        The map from one state to the next. Estimated if None.
    observation_matrix : array-like of shape (n_observations, n_states), optional
        The loadings of the observations on the states. Estimated if None.
    transition_cov : array-like of shape (n_states, n_states), optional
        The covariance of the state's noise. Estimated if None.
    observation_cov : array-like of shape (n_observations, n_observations), optional
        The covariance of the observation noise. Estimated if None.
    initial_mean : array-like of shape (n_states,), optional
        The mean of the state at the first row. By default it is the stationary mean if
        ``initial_cov="stationary"``, and zero otherwise.
    initial_cov : array-like, "diffuse" or "stationary", default="diffuse"
        The covariance of the state at the first row. None means diffuse.
    transition_offset : array-like of shape (n_states,), default=0
        The intercept of the transition.
    observation_offset : array-like of shape (n_observations,), default=0
        The intercept of the observations.

    See Also
    --------
    Structural : Builds the matrices from a trend, a season and other parts.
    DynamicFactor : Common factors, with loadings that are identified.
    LocalLevel : The simplest case, a random walk with noise.
    sksignal.KalmanFilter : The exact filter for this model.

    References
    ----------
    Kalman (1960), "A new approach to linear filtering and prediction problems".

    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    A level with a drifting slope:

    >>> from sksignal.models import LinearGaussian
    >>> model = LinearGaussian([[1, 1], [0, 1]], [[1, 0]], [0.1, 0.01], 1.0)
    >>> model.simulate(n_steps=50, random_state=0).states.shape
    (1, 50, 2)
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "transition_matrix": REAL,
        "observation_matrix": REAL,
        "transition_cov": Matrix.COVARIANCE,
        "observation_cov": Matrix.COVARIANCE,
    }

    def __init__(
        self,
        transition_matrix: Any = None,
        observation_matrix: Any = None,
        transition_cov: Any = None,
        observation_cov: Any = None,
        initial_mean: Any = None,
        initial_cov: Any = "diffuse",
        transition_offset: Any = 0.0,
        observation_offset: Any = 0.0,
    ) -> None:
        self.transition_matrix = transition_matrix
        self.observation_matrix = observation_matrix
        self.transition_cov = transition_cov
        self.observation_cov = observation_cov
        self.initial_mean = initial_mean
        self.initial_cov = initial_cov
        self.transition_offset = transition_offset
        self.observation_offset = observation_offset

    def initial(self) -> Law:
        n_states = self._n_states() or 1
        kind = "diffuse" if self.initial_cov is None else self.initial_cov
        mean = np.zeros(n_states)
        if not isinstance(kind, str):
            cov = as_covariance("initial_cov", kind, n_states)
        elif kind == "diffuse":
            return Diffuse(n_states)
        elif kind == "stationary":
            mean, cov = stationary_moments(*self._matrices_at("transition", Step(0)))
            if self.initial_mean is None:
                return unchecked_normal(mean, cov)
        else:
            raise ValueError(
                "initial_cov must be an array, 'diffuse' or 'stationary'; got "
                f"{kind!r}."
            )
        if self.initial_mean is not None:
            mean = self._vector("initial_mean", n_states)
        return MultivariateNormal(mean, cov)

    def transition(self, x: Array, step: Step) -> Law:
        matrix, offset, cov = self._matrices_at("transition", step)
        return LinearNormal(x, matrix, cov, offset)

    def observation(self, x: Array, step: Step) -> Law:
        matrix, offset, cov = self._matrices_at("observation", step)
        return LinearNormal(x, matrix, cov, offset)

    def _transition_matrices(self, rows: Rows) -> Affine:
        return self._matrices_at("transition", slice(rows.start, rows.stop))

    def _observation_matrices(self, rows: Rows) -> Affine:
        return self._matrices_at("observation", slice(rows.start, rows.stop))

    def _unused_parameters(self) -> list[str]:
        cov = self.initial_cov
        diffuse = cov is None or np.array_equal(cov, "diffuse")
        if diffuse and self.initial_mean is not None:
            return [
                "initial_mean has no effect on a diffuse start. Set initial_cov too, or "
                "neither."
            ]
        return []

    def _n_states(self) -> int | None:
        """Return the number of states, from the first parameter that has a shape."""
        for name in (
            "transition_matrix",
            "observation_matrix",
            "transition_cov",
            "initial_mean",
            "initial_cov",
        ):
            value = getattr(self, name)
            if shape := np.shape(value.start if isinstance(value, Free) else value):
                return shape[-1]
        return None

    def _vector(self, name: str, dim: int, value: Array | None = None) -> Array:
        """Return a mean or an offset with ``dim`` entries on its last axis."""
        value = self._value(name) if value is None else value
        if value.ndim > 2 or value.shape[-1:] not in ((), (1,), (dim,)):
            raise ValueError(
                f"{name} must have shape ({dim},), or (n_steps, {dim}) where it "
                f"changes with time; got {value.shape}."
            )
        return value + np.zeros(dim)

    def _parameter_at(self, name: str, ndim: int, when: Step | slice) -> Array:
        """Return a parameter, cut to ``when`` if it has an axis of time."""
        value = getattr(self, name)
        if type(value) is float and math.isfinite(value):
            return np.array(value)
        value = np.asarray(value)
        if value.ndim > ndim and len(value) == 1:
            value = value[0]
        elif value.ndim > ndim:
            last = when.stop - 1 if isinstance(when, slice) else when.t
            if last >= len(value):
                raise ValueError(
                    f"{name} covers {len(value)} rows, and row {last} was asked for. "
                    "Extend its leading axis over all n_steps, forecasts included."
                )
            value = value[when if isinstance(when, slice) else last]
        return check_array(name, value)

    def _matrices_at(self, part: str, when: Step | slice) -> Affine:
        """Return the matrices of the "transition" or the "observation" at ``when``."""
        n_states = self._n_states() or 1
        matrix = self._parameter_at(f"{part}_matrix", 2, when)
        matrix = np.atleast_2d(matrix) if matrix.ndim else matrix * np.eye(n_states)
        dim = n_states if part == "transition" else matrix.shape[-2]
        if matrix.ndim > 3 or matrix.shape[-2:] != (dim, n_states):
            raise ValueError(
                f"{part}_matrix must have shape ({dim}, {n_states}), for {n_states} "
                f"states; got {matrix.shape}."
            )
        offset = self._parameter_at(f"{part}_offset", 1, when)
        cov = self._parameter_at(f"{part}_cov", 2, when)
        return Affine(
            matrix,
            self._vector(f"{part}_offset", dim, offset),
            _covariance(f"{part}_cov", cov, dim),
        )

    def _domain(self, name: str) -> Domain | None:
        if name == "initial_cov" and self.initial_cov is not None:
            return Matrix.COVARIANCE
        return super()._domain(name)

    def _starts(self, values: Array) -> dict[str, Any]:
        n_columns = values.shape[1]
        n_states = self._n_states() or n_columns
        noise = equal_noise_variance(values)
        state_noise = noise
        if n_states != n_columns:
            state_noise = np.full(n_states, noise.mean())
        starts = {
            "transition_matrix": np.diag(np.linspace(*_START_PERSISTENCES, n_states)),
            "transition_cov": np.diag(state_noise),
            "observation_cov": np.diag(noise),
        }
        if self.observation_matrix is not None:
            return starts
        root = self._noise_root(starts["transition_cov"])
        if n_states < n_columns and len(values) > 2 and root.diagonal().all():
            return starts | self._factor_starts(values, root)
        # Each loading turns a state's typical change into its column's.
        loadings = np.where(np.eye(n_columns, n_states), 1.0, _START_CROSS_LOADING)
        changes = np.linalg.norm(root, axis=1)
        changes = np.where(changes > 0, changes, changes.max() or np.sqrt(state_noise))
        loadings *= np.sqrt(noise)[:, None] / changes
        return starts | {"observation_matrix": loadings}

    def _noise_root(self, default: Array) -> Array:
        """Return the Cholesky factor of the states' noise, at the search's start."""
        if self.transition_cov is None:
            return np.sqrt(default)
        given = first_values(self.transition_cov)
        cov = as_covariance("transition_cov", given, len(default))
        return covariance_root(cov.mean(axis=0) if cov.ndim > 2 else cov)

    def _factor_starts(self, values: Array, root: Array) -> dict[str, Array]:
        """Return starts for states ``root @ f``, where ``f`` are the data's factors."""
        offset = first_values(self.observation_offset)
        offset = self._vector("observation_offset", values.shape[1], offset)
        fit = fit_factors(values - np.atleast_2d(offset).mean(axis=0), len(root), 1)
        inverse = np.linalg.inv(root)
        # A loading of zero would give the search no scale to measure it by.
        loadings = away_from_zero(fit.loadings, np.sqrt(fit.noise)[:, None])
        return {
            "transition_matrix": root @ fit.coefficients[0] @ inverse,
            "observation_matrix": loadings @ inverse,
            "observation_cov": np.diag(fit.noise),
        }


def _covariance(name: str, value: Array, dim: int) -> Array:
    """Return a checked covariance. One that is plainly valid skips the slow check."""
    if value.shape in ((), (dim,)) and value.min() >= 0:
        return np.eye(dim) * value
    if value.shape == (dim, dim) and (value == value.T).all():
        _, failure = lapack.dpotrf(value)
        if not failure:
            return value
    return as_covariance(name, value, dim)
