"""A random walk observed with noise."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np

from sksignal._core.model import StateSpaceModel
from sksignal._core.rows import Rows, Step
from sksignal._parameters.free import Domain, Free
from sksignal._utils.checks import check_diffuse
from sksignal._utils.typing import Array
from sksignal.distributions import Diffuse, Law, LinearNormal, Normal
from sksignal.distributions._base import NON_NEGATIVE
from sksignal.distributions._protocol import Affine, dimension
from sksignal.models._moments import equal_noise_variance

_PER_COLUMN = ("sigma_state", "sigma_obs", "initial_mean", "initial_std")


class LocalLevel(StateSpaceModel):
    """A level that follows a random walk, observed with Gaussian noise.

    ::

        x[t] = x[t-1] + sigma_state * N(0, 1)
        y[t] = x[t] + sigma_obs * N(0, 1)

    If the parameters are vectors, or are estimated from several columns, each column has
    an independent level of its own.

    Parameters
    ----------
    sigma_state : float or array-like of shape (n_columns,), optional
        The standard deviation of the level's change over one step, or over one
        ``time_unit``. Estimated if None.
    sigma_obs : float or array-like of shape (n_columns,), optional
        The standard deviation of the observation noise. Estimated if None.
    initial_mean, initial_std : float or array-like of shape (n_columns,), optional
        The mean and the standard deviation of the first level. It is diffuse unless
        ``initial_std`` is set, in which case the mean is 0 by default.
    time_unit : str, Timedelta or float, optional
        If set, the variance of a change is proportional to the time between rows, in
        this unit. A calendar frequency such as ``"MS"`` or a pandas offset will do too.

    See Also
    --------
    IntegratedRandomWalk : A smooth trend, which has a slope.
    Structural : A level with a season, inputs or non-Gaussian observations.

    References
    ----------
    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    >>> from sksignal import KalmanFilter
    >>> from sksignal.models import LocalLevel
    >>> model = LocalLevel(1.0, 1.0, initial_mean=0.0, initial_std=1.0)
    >>> KalmanFilter().fit(model).transform([1, 2, 4]).ravel()
    array([0.5, 1.4, 3. ])
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "sigma_state": NON_NEGATIVE,
        "sigma_obs": NON_NEGATIVE,
    }

    def __init__(
        self,
        sigma_state: Any = None,
        sigma_obs: Any = None,
        initial_mean: Any = None,
        initial_std: Any = None,
        time_unit: Any = None,
    ) -> None:
        self.sigma_state = sigma_state
        self.sigma_obs = sigma_obs
        self.initial_mean = initial_mean
        self.initial_std = initial_std
        self.time_unit = time_unit

    def initial(self) -> Law:
        sizes = {np.size(getattr(self, name)) for name in _PER_COLUMN}
        if len(sizes - {1}) > 1:
            raise ValueError(f"The vectors of {self!r} must be equally long.")
        if self.initial_std is None:
            check_diffuse(self.initial_mean)
            return Diffuse(max(sizes))
        if ((std := self._value("initial_std")) < 0).any():
            raise ValueError(f"initial_std must not be negative; got {std}.")
        mean = 0.0 if self.initial_mean is None else self._value("initial_mean")
        return Normal(mean + np.zeros(max(sizes)), std)

    def transition(self, x: Array, step: Step) -> Law:
        return LinearNormal(x, 1.0, self._value("sigma_state") ** 2 * step.dt)

    def observation(self, x: Array, step: Step) -> Law:
        return LinearNormal(x, 1.0, self._value("sigma_obs") ** 2)

    def _transition_matrices(self, rows: Rows) -> Affine:
        identity = np.eye(dimension(self.initial()) or 1)
        dt = 1.0 if rows.dt is None else rows.dt[:, None, None]
        cov = identity * self._value("sigma_state") ** 2 * dt
        return Affine(identity, np.zeros(len(identity)), cov)

    def _domain(self, name: str) -> Domain | None:
        if name == "initial_std" and self.initial_std is not None:
            return NON_NEGATIVE
        return super()._domain(name)

    def _starts(self, values: Array) -> dict[str, Any]:
        sigma = np.sqrt(equal_noise_variance(values)).squeeze()
        return {"sigma_state": sigma, "sigma_obs": sigma}

    def _label_states(self, n_states: int, columns: Sequence[str]) -> list[str]:
        if self.state_names is not None:
            return super()._label_states(n_states, columns)
        return ["level"] if n_states == 1 else [f"{name}_level" for name in columns]

    def _by_column(self, n_columns: int) -> list[StateSpaceModel] | None:
        values = {name: getattr(self, name) for name in _PER_COLUMN}
        for value in values.values():
            if isinstance(value, Free) or np.size(value) not in (1, n_columns):
                return None
        columns = {
            name: np.broadcast_to(np.array(value, dtype=object), n_columns)
            for name, value in values.items()
        }
        return [
            deepcopy(self).set_params(**{name: v[j] for name, v in columns.items()})
            for j in range(n_columns)
        ]
