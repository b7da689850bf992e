"""Lag polynomials whose roots lie outside the unit circle.

The coefficients ``a`` of ``1 - a[0] L - ... - a[p-1] L**p`` are stationary exactly if
their partial autocorrelations all lie in (-1, 1). See Barndorff-Nielsen and Schou
(1973), "On the parametrization of autoregressive models by partial autocorrelations".
The recursions run on lists, which are faster than arrays at the usual orders.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from sksignal._utils.typing import Array
from sksignal.distributions._base import Support

#: The search keeps ``atanh`` of a partial autocorrelation within this. The correlation is
#: then 3e-11 short of one, which rounding can still tell from one.
_LARGEST_ATANH = 12.5


class Stationary(Support):
    """The domain of the coefficients of ``1 - a[0] L - a[1] L**2 - ...``.

    Its bounds hold for each coefficient alone; ``holds`` tests them together.
    """

    sign: ClassVar[float] = 1.0
    word: ClassVar[str] = "stationary"
    #: A partial autocorrelation this close to one is a unit root, up to rounding.
    margin: ClassVar[float] = 1e-12

    def holds(self, coefficients: Array) -> bool:
        """Tell whether all the roots lie outside the unit circle."""
        partials = to_partial((self.sign * coefficients).tolist(), self.margin)
        return partials is not None


class Invertible(Stationary):
    """The domain of the coefficients of ``1 + a[0] L + a[1] L**2 + ...``."""

    sign: ClassVar[float] = -1.0
    word: ClassVar[str] = "invertible"
    #: The likelihood of a moving average is defined at a unit root, and may peak there.
    margin: ClassVar[float] = 0.0


def lag_domain(kind: type[Stationary], order: int) -> Stationary:
    """Return the domain of ``order`` coefficients, which is (-1, 1) for a single one."""
    return kind(-1, 1, open=True) if order == 1 else kind()


def add_lag(coefficients: list[float], partial: float) -> list[float]:
    """Return the coefficients of the next order, by the Durbin-Levinson recursion.

    ::

        a[j] <- a[j] - partial * a[p-1-j],   a[p] = partial
    """
    pairs = zip(coefficients, reversed(coefficients), strict=True)
    return [*(a - partial * mirrored for a, mirrored in pairs), partial]


def from_partial(partials: Sequence[float]) -> list[float]:
    """Return the coefficients that have these partial autocorrelations."""
    coefficients: list[float] = []
    for partial in partials:
        coefficients = add_lag(coefficients, partial)
    return coefficients


def to_partial(
    coefficients: list[float], margin: float = Stationary.margin
) -> list[float] | None:
    """Return the partial autocorrelations, or None if a root is not outside the circle."""
    partials = []
    while coefficients:
        *rest, last = coefficients
        if not abs(last) < 1 - margin:
            return None
        partials.append(last)
        pairs = zip(rest, reversed(rest), strict=True)
        coefficients = [(a + last * mirrored) / (1 - last**2) for a, mirrored in pairs]
    return partials[::-1]


class FreePolynomial:
    """The map from unconstrained coordinates onto a whole stationary polynomial.

    A coordinate is the change, from the start, in the logit of a partial
    autocorrelation on (-1, 1), which is twice its ``atanh``.

    Attributes
    ----------
    mask, bounded : boolean ndarray of shape (order,)
        All true: each coefficient has a coordinate, and each coordinate has bounds.
    """

    def __init__(self, name: str, start: Array, domain: Stationary) -> None:
        partials = to_partial((domain.sign * start).tolist())
        if partials is None:
            raise ValueError(f"The start of {name} must be {domain.word}; got {start}.")
        self.origin = np.arctanh(partials)
        self.sign = domain.sign
        self.mask = np.ones(len(start), dtype=bool)
        self.bounded = np.ones(len(start), dtype=bool)

    def value(self, coordinates: Array) -> Array:
        """Return the coefficients at ``coordinates``."""
        moved = (self.origin + coordinates / 2).clip(-_LARGEST_ATANH, _LARGEST_ATANH)
        return self.sign * np.array(from_partial(np.tanh(moved).tolist()))
