"""The parts of a structural model. None has observation noise of its own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sksignal._parameters.free import Domain, Estimable
from sksignal._utils.checks import check_int, check_real
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.distributions._base import NON_NEGATIVE, REAL


class Block(NamedTuple):
    """A part's states: how they move, and how they add to the signal."""

    names: list[str]
    matrix: Array
    cov: Array
    loads: Array


def _check_n_states(k: int, remedy: str) -> None:
    """Refuse ``k`` states if the dozen k-by-k matrices of a filter cannot fit."""
    check_memory(12 * 8.0 * k * k, f"The matrices of {k:,} states", remedy)


class Part(Estimable, ABC):
    """Adds to other parts. Its states start diffuse unless it is stationary."""

    _stationary: ClassVar[bool] = False
    _domains: ClassVar[dict[str, Domain]] = {"sigma": NON_NEGATIVE}
    #: The start of each standard deviation, relative to the series' changes.
    _share: ClassVar[float] = 0.3

    @abstractmethod
    def _block(self, name: str) -> Block:
        """Return the states of the part that goes by ``name``."""

    def _starts_at(self, scale: float) -> dict[str, Any]:
        return dict.fromkeys(self._domains, self._share * scale)

    def _first_noisy(self, k: int) -> Array:
        return np.diag(np.eye(k)[0]) * self._value("sigma") ** 2

    def __add__(self, other: "Part | Sum") -> "Sum":
        return Sum([self]) + other


class Sum(tuple[Part, ...]):
    """Parts that were added."""

    def __add__(self, other: Any) -> "Sum":
        if not isinstance(other, Part | Sum):
            return NotImplemented
        return Sum([*self, *(other if isinstance(other, Sum) else [other])])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self))


class Level(Part):
    """A level that follows a random walk; its state is ``level``.

    Parameters
    ----------
    sigma : float, optional
        The standard deviation of its changes; 0 makes it a constant. Estimated if None.

    Examples
    --------
    >>> from sksignal.models import Level, Seasonal
    >>> Level() + Seasonal(12, sigma=0)
    Level() + Seasonal(period=12, sigma=0)
    """

    def __init__(self, sigma: Any = None) -> None:
        self.sigma = sigma

    def _block(self, name: str) -> Block:
        return Block([name], np.eye(1), self._first_noisy(1), np.ones(1))


class Trend(Part):
    """A ``level`` and its ``slope``, which both follow random walks.

    Added to a :class:`Level`, it gives that level a slope, and ``sigma_level`` is unused.

    Parameters
    ----------
    sigma_level, sigma_slope : float, optional
        The standard deviations of their changes. Each is estimated if None.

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
        cov = np.diag([self._value("sigma_level"), self._value("sigma_slope")]) ** 2
        return Block(
            ["level", "slope"], np.array([[1.0, 1], [0, 1]]), cov, np.eye(2)[0]
        )

    def _starts_at(self, scale: float) -> dict[str, Any]:
        return {"sigma_level": 0.3 * scale, "sigma_slope": 0.01 * scale}


class Seasonal(Part):
    """A pattern that sums to about zero over each period; its effect is ``seasonal``.

    Parameters
    ----------
    period : int or float
        The rows in a cycle. It need not be whole if ``harmonics`` is set.
    sigma : float, optional
        How fast the pattern drifts; 0 fixes it. Estimated if None.
    harmonics : int, optional
        If set, the pattern is a sum of this many waves, with two states each. By
        default each season has its own effect, with ``period - 1`` states in all.

    Examples
    --------
    >>> from sksignal.models import Seasonal, Structural
    >>> len(Structural(Seasonal(52.18, harmonics=3)).state_names)
    6
    """

    _share: ClassVar[float] = 0.03

    def __init__(
        self, period: float, sigma: Any = None, harmonics: int | None = None
    ) -> None:
        self.period = period
        self.sigma = sigma
        self.harmonics = harmonics

    def _block(self, name: str) -> Block:
        if self.harmonics is None:
            k = check_int("Seasonal: period, without harmonics,", self.period, 2) - 1
            _check_n_states(k, "Give Seasonal a small number of harmonics.")
            matrix, cov = np.vstack([-np.ones(k), np.eye(k)[:-1]]), self._first_noisy(k)
        else:
            n = check_int("Seasonal: harmonics", self.harmonics)
            _check_n_states(2 * n, "Lower harmonics.")
            angles = (
                2
                * np.pi
                * np.arange(1, n + 1)
                / check_real("Seasonal: period", self.period, 2 * n)
            )
            turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
            k = 2 * n - (self.period == 2 * n)  # The fastest wave possible has no sine.
            # In these coordinates the first state is the sum of the waves.
            total = np.vstack([np.arange(k) % 2 == 0, np.eye(k)[1:]])
            matrix = total @ block_diag(*turns)[:k, :k] @ np.linalg.inv(total)
            cov = total @ total.T * self._value("sigma") ** 2
        return Block(
            [name, *(f"{name}_{i}" for i in range(1, k))], matrix, cov, np.eye(k)[0]
        )


class Regression(Part):
    """The effects of inputs, whose coefficients are states named after their columns.

    Parameters
    ----------
    columns : sequence of str
        The columns of ``X`` that are inputs.
    sigma : float or array-like of shape (n_columns,), default=0
        How fast the coefficients drift; 0 fixes them. Estimated, as one number, if None.

    Examples
    --------
    >>> from sksignal.models import Level, Regression, Structural
    >>> Structural(Level() + Regression(["law"]), family="poisson").exog_names
    ['law']
    """

    _share: ClassVar[float] = 0.05

    def __init__(self, columns: Sequence[str], sigma: Any = 0.0) -> None:
        self.columns = [columns] if isinstance(columns, str) else columns
        self.sigma = sigma

    def _block(self, name: str) -> Block:
        identity = np.eye(len(self.columns))
        return Block(
            list(self.columns),
            identity,
            identity * self._value("sigma") ** 2,
            0 * identity[0],
        )


class AutoRegressive(Part):
    """A stationary autoregression around zero; its current value is ``autoregressive``.

    Parameters
    ----------
    order : int, default=1
    coefficients : array-like of shape (order,), optional
    sigma : float, optional
        The standard deviation of its innovations. Each is estimated if None.

    Examples
    --------
    >>> from sksignal.models import AutoRegressive, Structural
    >>> Structural(AutoRegressive(2)).state_names
    ['autoregressive', 'autoregressive_1']
    """

    _stationary: ClassVar[bool] = True
    _domains: ClassVar[dict[str, Domain]] = {
        "coefficients": REAL,
        "sigma": NON_NEGATIVE,
    }

    def __init__(
        self, order: int = 1, coefficients: Any = None, sigma: Any = None
    ) -> None:
        self.order = order
        self.coefficients = coefficients
        self.sigma = sigma

    def _checked_order(self) -> int:
        order = check_int("AutoRegressive: order", self.order)
        _check_n_states(order, "Lower order.")
        return order

    def _block(self, name: str) -> Block:
        k = self._checked_order()
        first = self._value("coefficients").ravel()
        if len(first) != k:
            raise ValueError(
                f"AutoRegressive of order {k} takes {k} coefficients; got {first}."
            )
        names = [name, *(f"{name}_{i}" for i in range(1, k))]
        return Block(
            names,
            np.vstack([first, np.eye(k)[:-1]]),
            self._first_noisy(k),
            np.eye(k)[0],
        )

    def _starts_at(self, scale: float) -> dict[str, Any]:
        first_lag = np.eye(1, self._checked_order())[0]
        return {"coefficients": 0.5 * first_lag, "sigma": 0.6 * scale}
