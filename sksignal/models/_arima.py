"""The seasonal ARIMA process, as a part of a structural model."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from sksignal._parameters.free import Domain, Free
from sksignal._parameters.polynomials import Invertible, Stationary, lag_domain
from sksignal._utils.checks import check_choice, check_int
from sksignal._utils.typing import Array
from sksignal.distributions._base import NON_NEGATIVE, REAL
from sksignal.models._arima_matrices import arima_matrices, seasonal_product
from sksignal.models._arma import differences
from sksignal.models._blocks import (
    Block,
    block_diagonal,
    check_n_states,
    first_unit_vector,
    numbered_names,
)
from sksignal.models._parts import Part

#: The four polynomials, and the region in which the estimates of each are kept.
_KINDS = {
    "ar": Stationary,
    "ma": Invertible,
    "seasonal_ar": Stationary,
    "seasonal_ma": Invertible,
}
_NO_COEFFICIENTS = np.empty(0)
_STATIONARY = Stationary()
_INVERTIBLE = Invertible()


class Orders(NamedTuple):
    """The checked orders, each named as the coefficients that it counts."""

    ar: int
    d: int
    ma: int
    seasonal_ar: int = 0
    seasonal_d: int = 0
    seasonal_ma: int = 0
    period: int = 1


def _integers(name: str, value: Any, letters: str) -> list[int]:
    """Return an order's whole numbers, one for each of ``letters``."""
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != len(letters):
        raise ValueError(
            f"ARIMA: {name} must be ({', '.join(letters)}); got {value!r}."
        )
    if all(type(n) is int and n >= 0 for n in value):
        return list(value)
    pairs = zip(letters, value, strict=True)
    return [check_int(f"ARIMA: {letter} of {name}", n, 0) for letter, n in pairs]


class ARIMA(Part):
    """A seasonal autoregressive integrated moving average.

    With the lag ``L`` and the period ``s``::

        w[t] = (1 - L)**d (1 - L**s)**D x[t] - constant

        (1 - ar[0] L - ...) (1 - seasonal_ar[0] L**s - ...) w[t]
            = (1 + ma[0] L + ...) (1 + seasonal_ma[0] L**s + ...) sigma * N(0, 1)

    The part takes the place of the observation noise, so ``Structural(ARIMA(...))`` is
    the ARIMA model itself, and adding a :class:`Regression` gives a regression with
    ARIMA errors. For noise on top, give ``sigma_obs`` a number or a ``Free``.

    There are ``max(p + s P + d + s D, q + s Q + 1)`` states. The first is ``x[t]``, and is
    named ``arima``. The first ``d + s D`` start diffuse, and the others from their
    stationary law.

    Parameters
    ----------
    order : tuple (p, d, q)
        The numbers of autoregressive lags, differences and moving-average lags.
    seasonal_order : tuple (P, D, Q, s), optional
        The same three numbers for lags of ``s`` rows, and the period ``s``.
    ar, ma, seasonal_ar, seasonal_ma : array-like, optional
        The ``p``, ``q``, ``P`` and ``Q`` coefficients, from the latest lag to the
        earliest. Each is estimated if None; ``[Free(0.1), 0, Free(0.1)]`` leaves out a
        lag. Estimates are kept stationary and invertible. A given moving average need
        not be invertible.
    sigma : float, optional
        The standard deviation of the innovations. Estimated if None.
    constant : bool, default=False
        Whether the differenced series has a mean: a drift if ``d + D`` is 1. Like a
        regression coefficient it is a diffuse state, ``arima_constant``. With no
        differences it is the series' mean, and ``arima`` the deviation from it.

    See Also
    --------
    AutoRegressive : A stationary autoregression under observation noise.
    Structural : The model that a sum of parts makes.

    References
    ----------
    Box and Jenkins (1970), "Time Series Analysis: Forecasting and Control".

    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    The airline model:

    >>> from sksignal.models import ARIMA, Structural
    >>> len(Structural(ARIMA((0, 1, 1), (0, 1, 1, 12))).state_names)
    14
    """

    _domains: ClassVar[dict[str, Domain]] = {
        **dict.fromkeys(_KINDS, REAL),
        "sigma": NON_NEGATIVE,
    }
    _start_share: ClassVar[float] = 1.0

    def __init__(
        self,
        order: Any,
        seasonal_order: Any = None,
        ar: Any = None,
        ma: Any = None,
        seasonal_ar: Any = None,
        seasonal_ma: Any = None,
        sigma: Any = None,
        constant: bool = False,
    ) -> None:
        self.order = order
        self.seasonal_order = seasonal_order
        self.ar = ar
        self.ma = ma
        self.seasonal_ar = seasonal_ar
        self.seasonal_ma = seasonal_ma
        self.sigma = sigma
        self.constant = constant

    def _orders(self) -> Orders:
        """Return the checked orders, with a period of 1 if there is no seasonal term."""
        order = _integers("order", self.order, "pdq")
        if self.seasonal_order is None:
            return Orders(*order)
        seasonal = _integers("seasonal_order", self.seasonal_order, "PDQs")
        if not any(seasonal[:3]):
            return Orders(*order)
        if seasonal[3] < 2:
            raise ValueError(
                "ARIMA: the period s of seasonal_order must be at least 2; got "
                f"{self.seasonal_order!r}."
            )
        return Orders(*order, *seasonal)

    def _period(self) -> Any:
        period = self._orders().period
        return period if period > 1 else None

    def _domain(self, name: str) -> Domain | None:
        if name not in _KINDS:
            return super()._domain(name)
        order = getattr(self._orders(), name)
        return lag_domain(_KINDS[name], order) if order else None

    def _absorbs_noise(self) -> bool:
        """Tell whether free coefficients can mimic any white noise added to the part."""
        orders = self._orders()
        if orders.period > 1 or orders.ma < orders.ar + orders.d:
            return False
        free = [self.sigma, self.ma] if orders.ma else [self.sigma]
        return all(value is None or isinstance(value, Free) for value in free)

    def _fixed_effects(self, times: Array) -> list[Array]:
        # Only the constant counts, since differencing removes the effects of the other
        # diffuse states.
        orders = self._orders()
        return [times ** (orders.d + orders.seasonal_d)] if self.constant else []

    def _check_values(self) -> None:
        self._block("arima")

    def _check_estimates(self, values: dict[str, Any]) -> None:
        for name in ("ma", "seasonal_ma"):
            if name in values and not _INVERTIBLE.holds(np.ravel(values[name])):
                raise ValueError(
                    f"ARIMA: {name} is kept invertible while it is estimated, and "
                    f"{values[name]} is not. Start it nearer zero, or give all of it."
                )

    def _coefficients(self, name: str, order: int) -> Array:
        """Return the checked coefficients of one of the four polynomials."""
        if not order and getattr(self, name) is None:
            return _NO_COEFFICIENTS
        coefficients = self._value(name).ravel()
        if len(coefficients) != order:
            raise ValueError(
                f"ARIMA: at these orders {name} takes {order} coefficients; got "
                f"{coefficients}."
            )
        if _KINDS[name] is Stationary and not _STATIONARY.holds(coefficients):
            raise ValueError(
                f"ARIMA: {name} must be stationary, and {coefficients} has a root on or "
                "inside the unit circle. State a unit root as a difference, in the order."
            )
        return coefficients

    def _polynomial(self, name: str, orders: Orders) -> Array:
        """Return the product of the plain and the seasonal "ar" or "ma" polynomial."""
        seasonal_name = f"seasonal_{name}"
        plain = self._coefficients(name, getattr(orders, name))
        seasonal = self._coefficients(seasonal_name, getattr(orders, seasonal_name))
        return seasonal_product(plain, seasonal, orders.period, -_KINDS[name].sign)

    def _block(self, name: str) -> Block:
        orders = self._orders()
        if not isinstance(self.constant, bool):
            check_choice("ARIMA: constant", self.constant, (False, True))
        n_integrated = orders.d + orders.period * orders.seasonal_d
        n_ar = orders.ar + orders.period * orders.seasonal_ar
        n_ma = orders.ma + orders.period * orders.seasonal_ma
        k = max(n_integrated + n_ar, n_ma + 1)
        check_n_states(k, "Lower the orders, or use a Seasonal with a few harmonics.")
        matrix, cov, stationary_cov = arima_matrices(
            differences(orders.d, orders.seasonal_d, orders.period),
            self._polynomial("ar", orders),
            self._polynomial("ma", orders),
            self._number("sigma"),
            k,
        )
        if k > n_integrated and not 0 <= stationary_cov[0, 0] < np.inf:
            raise ValueError(
                "ARIMA: the stationary variance is too large to compute. Rescale the "
                "series, or state a root that is nearly one as a difference."
            )
        diffuse = (True,) * n_integrated + (False,) * (k - n_integrated)
        block = Block(
            numbered_names(name, k),
            matrix,
            cov,
            first_unit_vector(k),
            diffuse,
            stationary_cov,
        )
        return _with_constant(block) if self.constant else block

    def _starts_at(self, scale: float) -> dict[str, Any]:
        orders = self._orders()
        starts = {name: np.zeros(getattr(orders, name)) for name in _KINDS}
        return starts | {"sigma": self._start_share * scale}


def _with_constant(block: Block) -> Block:
    """Add a constant state: the drift of an integrated process, and else the mean."""
    is_integrated = block.diffuse[0]
    matrix = block_diagonal([block.matrix, np.ones((1, 1))])
    matrix[0, -1] = is_integrated
    return Block(
        names=[*block.names, f"{block.names[0]}_constant"],
        matrix=matrix,
        cov=block_diagonal([block.cov, np.zeros((1, 1))]),
        loadings=np.append(block.loadings, not is_integrated),
        diffuse=(*block.diffuse, True),
        stationary_cov=block.stationary_cov,
    )
