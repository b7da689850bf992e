"""The parts of a structural model. None has observation noise of its own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from sksignal._parameters.free import Domain, Estimable, first_values
from sksignal._parameters.named import replaced
from sksignal._parameters.polynomials import Stationary, lag_domain, to_partial
from sksignal._utils.checks import check_int, check_real
from sksignal._utils.origin import is_built_in
from sksignal._utils.typing import Array
from sksignal.distributions._base import NON_NEGATIVE, REAL
from sksignal.models._arma import autoregression_cov
from sksignal.models._blocks import (
    Block,
    check_n_states,
    companion,
    diffuse_block,
    first_unit_vector,
    numbered_names,
    trigonometric_form,
)

# Where the search starts each standard deviation, as a share of a typical change
# between rows. A slope's noise is summed twice, and patterns and coefficients usually
# drift slowly, so they start far below the level. An autoregression forgets its noise,
# so it starts above.
_LEVEL_SHARE = 0.3
_SLOPE_SHARE = 0.01
_SEASONAL_SHARE = 0.03
_REGRESSION_SHARE = 0.05
_AUTOREGRESSIVE_SHARE = 0.6
#: The first lag starts halfway between noise and a random walk, to differ from both.
_START_FIRST_LAG = 0.5
#: The starts regress on at most this many harmonics, which hold most of any pattern.
_MOST_START_WAVES = 30


class Part(Estimable, ABC):
    """A term of a structural model."""

    _domains: ClassVar[dict[str, Domain]] = {"sigma": NON_NEGATIVE}
    #: The start of each standard deviation, relative to the series' changes.
    _start_share: ClassVar[float] = _LEVEL_SHARE

    @abstractmethod
    def _block(self, name: str) -> Block:
        """Return the part's states, which are named after ``name``."""

    def _starts_at(self, scale: float) -> dict[str, Any]:
        """Return the starts, for a series whose typical change is ``scale``."""
        return dict.fromkeys(self._domains, self._start_share * scale)

    def _noise_in_first(self, k: int) -> Array:
        """Return the covariance of ``k`` states of which only the first has noise."""
        cov = np.zeros((k, k))
        cov[0, 0] = self._number("sigma") ** 2
        return cov

    def _period(self) -> Any:
        """Return the length of the part's season, in rows, or None if it has none."""
        return None

    def _fixed_effects(self, times: Array) -> list[Array]:
        """Return regressors that span what the part's diffuse start adds to the signal."""
        return []

    def _check_estimates(self, values: dict[str, Any]) -> None:
        """Refuse values that a user may give, but that a search must not reach."""

    def _with(self, **params: Any) -> Self:
        self._check_estimates(params)
        # The constructors of the built-in parts only store their values.
        if is_built_in(type(self)) and params.keys() <= vars(self).keys():
            return replaced(self, params)
        return super()._with(**params)

    def __add__(self, other: "Part | Sum") -> "Sum":
        return Sum([self]) + other


class Sum(tuple[Part, ...]):
    """The parts of a structural model, joined by ``+``."""

    def __add__(self, other: Any) -> "Sum":
        if not isinstance(other, Part | Sum):
            return NotImplemented
        return Sum([*self, *(other if isinstance(other, Sum) else [other])])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self))


class Level(Part):
    """A level that follows a random walk.

    Its one state is named ``level``, and starts diffuse::

        level[t] = level[t-1] + sigma * N(0, 1)

    Parameters
    ----------
    sigma : float, optional
        The standard deviation of its changes; 0 makes it a constant. Estimated if None.

    See Also
    --------
    Trend : A level with a slope.
    LocalLevel : A level alone, for any number of columns.
    Structural : The model that a sum of parts makes.

    References
    ----------
    Harvey (1989), "Forecasting, Structural Time Series Models and the Kalman Filter".

    Examples
    --------
    >>> from sksignal.models import Level, Seasonal
    >>> Level() + Seasonal(12, sigma=0)
    Level() + Seasonal(period=12, sigma=0)
    """

    def __init__(self, sigma: Any = None) -> None:
        self.sigma = sigma

    def _block(self, name: str) -> Block:
        return diffuse_block(
            [name], np.ones((1, 1)), self._noise_in_first(1), first_unit_vector(1)
        )

    def _fixed_effects(self, times: Array) -> list[Array]:
        return [np.ones(len(times))]


class Trend(Part):
    """A ``level`` and its ``slope``, which both follow random walks.

    Both states start diffuse, and the level enters the signal::

        level[t] = level[t-1] + slope[t-1] + sigma_level * N(0, 1)
        slope[t] = slope[t-1] + sigma_slope * N(0, 1)

    Added to a :class:`Level`, it gives that level a slope, and ``sigma_level`` is unused.

    Parameters
    ----------
    sigma_level, sigma_slope : float, optional
        The standard deviations of their changes. Each is estimated if None.

    See Also
    --------
    Level : A level with no slope.
    IntegratedRandomWalk : A smooth trend alone.
    Structural : The model that a sum of parts makes.

    References
    ----------
    Harvey (1989), "Forecasting, Structural Time Series Models and the Kalman Filter".

    Examples
    --------
    >>> from sksignal.models import Structural, Trend
    >>> Structural(Trend(sigma_level=0)).state_names
    ['level', 'slope']
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "sigma_level": NON_NEGATIVE,
        "sigma_slope": NON_NEGATIVE,
    }

    def __init__(self, sigma_level: Any = None, sigma_slope: Any = None) -> None:
        self.sigma_level = sigma_level
        self.sigma_slope = sigma_slope

    def _block(self, name: str) -> Block:
        level = self._number("sigma_level") ** 2
        slope = self._number("sigma_slope") ** 2
        cov = np.array([[level, 0.0], [0.0, slope]])
        matrix = np.array([[1.0, 1.0], [0.0, 1.0]])
        return diffuse_block(["level", "slope"], matrix, cov, first_unit_vector(2))

    def _fixed_effects(self, times: Array) -> list[Array]:
        return [np.ones(len(times)), times]

    def _starts_at(self, scale: float) -> dict[str, Any]:
        return {
            "sigma_level": _LEVEL_SHARE * scale,
            "sigma_slope": _SLOPE_SHARE * scale,
        }


class Seasonal(Part):
    """A pattern that sums to about zero over each period.

    The current effect is the state ``seasonal``. By default the effects of one period sum
    to noise::

        seasonal[t] = -(seasonal[t-1] + ... + seasonal[t-period+1]) + sigma * N(0, 1)

    With ``harmonics``, the effect is the sum of the waves ``u``. Wave ``j`` turns by the
    angle ``a = 2 pi j / period`` at each row::

        u[t] =  cos(a) u[t-1] + sin(a) v[t-1] + sigma * N(0, 1)
        v[t] = -sin(a) u[t-1] + cos(a) v[t-1] + sigma * N(0, 1)

    Parameters
    ----------
    period : int or float
        The number of rows in a period. It need not be whole if ``harmonics`` is set.
    sigma : float, optional
        The standard deviation of the noise. At 0 the pattern is fixed. Estimated if None.
    harmonics : int, optional
        If set, the pattern is a sum of this many waves, with two states each. By
        default each season has its own effect, with ``period - 1`` states in all.

    See Also
    --------
    Regression : For effects whose dates move, such as holidays.
    Structural : The model that a sum of parts makes.

    References
    ----------
    Harvey (1989), "Forecasting, Structural Time Series Models and the Kalman Filter".

    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    >>> from sksignal.models import Seasonal, Structural
    >>> len(Structural(Seasonal(52.18, harmonics=3)).state_names)
    6
    """

    _start_share: ClassVar[float] = _SEASONAL_SHARE

    def __init__(
        self, period: float, sigma: Any = None, harmonics: int | None = None
    ) -> None:
        self.period = period
        self.sigma = sigma
        self.harmonics = harmonics

    def _block(self, name: str) -> Block:
        if self.harmonics is None:
            matrix, cov = self._dummy_form()
        else:
            matrix, cov = self._trigonometric_form()
        k = len(matrix)
        return diffuse_block(numbered_names(name, k), matrix, cov, first_unit_vector(k))

    def _period(self) -> Any:
        # NaN stands for a period that is still to be estimated.
        return self.period if isinstance(self.period, Real) else np.nan

    def _fixed_effects(self, times: Array) -> list[Array]:
        period = first_values(self.period).tolist()
        period = check_real("Seasonal: period", period, 2)
        n_waves = int(period // 2) if self.harmonics is None else self.harmonics
        n_waves = min(check_int("Seasonal: harmonics", n_waves), _MOST_START_WAVES)
        phases = 2 * np.pi * (times % period) / period
        angles = np.outer(np.arange(1, n_waves + 1), phases)
        return [*np.cos(angles), *np.sin(angles)]

    def _dummy_form(self) -> tuple[Array, Array]:
        """Return the transition matrix and covariance with an effect for each season."""
        k = check_int("Seasonal: period, without harmonics,", self.period, 2) - 1
        check_n_states(k, "Give Seasonal a small number of harmonics.")
        return companion(-np.ones(k)), self._noise_in_first(k)

    def _trigonometric_form(self) -> tuple[Array, Array]:
        """Return the transition matrix and covariance of a sum of waves."""
        n_waves = check_int("Seasonal: harmonics", self.harmonics)
        check_n_states(2 * n_waves, "Lower harmonics.")
        period = check_real("Seasonal: period", self.period, 2 * n_waves)
        matrix, cov = trigonometric_form(period, n_waves)
        return matrix, cov * self._number("sigma") ** 2


class Regression(Part):
    """The effects of inputs, whose coefficients are states named after their columns.

    The part adds ``inputs[t] @ coefficients[t]`` to the signal, where::

        coefficients[t] = coefficients[t-1] + sigma * N(0, I)

    Parameters
    ----------
    columns : sequence of str
        The columns of ``X`` that are inputs.
    sigma : float or array-like of shape (n_columns,), default=0
        The standard deviation of the coefficients' changes. At 0 they are fixed. If None,
        one value is estimated for all of them.

    See Also
    --------
    sksignal.families.Regression : Drifting coefficients for the score filters.
    Structural : The model that a sum of parts makes.

    References
    ----------
    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    >>> from sksignal.models import Level, Regression, Structural
    >>> Structural(Level() + Regression(["law"]), family="poisson").exog_names
    ['law']
    """

    _start_share: ClassVar[float] = _REGRESSION_SHARE

    def __init__(self, columns: Sequence[str], sigma: Any = 0.0) -> None:
        self.columns = [columns] if isinstance(columns, str) else columns
        self.sigma = sigma

    def _block(self, name: str) -> Block:
        identity = np.eye(len(self.columns))
        cov = identity * self._value("sigma") ** 2
        # The loadings are each row's inputs, which the model fills in.
        return diffuse_block(list(self.columns), identity, cov, np.zeros(len(identity)))


class AutoRegressive(Part):
    """A stationary autoregression around zero.

    The states are the current value, named ``autoregressive``, and its lags::

        x[t] = coefficients @ (x[t-1], ..., x[t-order]) + sigma * N(0, 1)

    Parameters
    ----------
    order : int, default=1
        The number of lags.
    coefficients : array-like of shape (order,), optional
        The coefficients, from the latest lag to the earliest. Estimated if None.
    sigma : float, optional
        The standard deviation of the innovations. Estimated if None.

    See Also
    --------
    Level : For shocks that never fade.
    LatentAR : An AR(1) state alone, with a mean of its own.
    Structural : The model that a sum of parts makes.

    References
    ----------
    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    >>> from sksignal.models import AutoRegressive, Structural
    >>> Structural(AutoRegressive(2)).state_names
    ['autoregressive', 'autoregressive_1']
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "coefficients": REAL,
        "sigma": NON_NEGATIVE,
    }
    _start_share: ClassVar[float] = _AUTOREGRESSIVE_SHARE

    def __init__(
        self, order: int = 1, coefficients: Any = None, sigma: Any = None
    ) -> None:
        self.order = order
        self.coefficients = coefficients
        self.sigma = sigma

    def _checked_order(self) -> int:
        order = check_int("AutoRegressive: order", self.order)
        check_n_states(order, "Lower order.")
        return order

    def _block(self, name: str) -> Block:
        k = self._checked_order()
        coefficients = self._value("coefficients").ravel()
        if len(coefficients) != k:
            raise ValueError(
                f"AutoRegressive of order {k} takes {k} coefficients; got "
                f"{coefficients}."
            )
        # Coefficients that are not stationary give no covariance. The model then tries to
        # solve for one, and raises an error that names the largest root.
        stationary_cov = None
        if partials := to_partial(coefficients.tolist()):
            stationary_cov = autoregression_cov(partials) * self._number("sigma") ** 2
        return Block(
            numbered_names(name, k),
            companion(coefficients),
            self._noise_in_first(k),
            loadings=first_unit_vector(k),
            diffuse=(False,) * k,
            stationary_cov=stationary_cov,
        )

    def _domain(self, name: str) -> Domain | None:
        if name == "coefficients":
            return lag_domain(Stationary, self._checked_order())
        return super()._domain(name)

    def _starts_at(self, scale: float) -> dict[str, Any]:
        return {
            "coefficients": _START_FIRST_LAG * first_unit_vector(self._checked_order()),
            "sigma": self._start_share * scale,
        }
