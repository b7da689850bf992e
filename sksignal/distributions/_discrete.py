"""Laws of counts."""

from typing import ClassVar

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln, xlog1py, xlogy

from sksignal._utils.typing import Array
from sksignal.distributions._base import (
    COUNTS,
    NON_NEGATIVE,
    POSITIVE,
    UNIT,
    Elementwise,
    Size,
    Support,
)


class Poisson(Elementwise):
    """The Poisson law.

    Parameters
    ----------
    rate : array-like, broadcast to (n, dim)
        The mean.

    Examples
    --------
    >>> from sksignal.distributions import Poisson
    >>> Poisson(3.0).mean
    array([[3.]])
    """

    _domains: ClassVar = {"rate": NON_NEGATIVE}
    _support = COUNTS

    def __init__(self, rate: ArrayLike) -> None:
        super().__init__(rate=rate)

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        (rate,) = args
        return rng.poisson(rate, size)

    def _log_density(self, y: Array, *args: Array) -> Array:
        (rate,) = args
        return xlogy(y, rate) - rate - gammaln(y + 1)

    def _expectation(self, *args: Array) -> Array:
        return args[0]


class NegativeBinomial(Elementwise):
    """Counts with variance ``rate + rate**2 / shape``.

    Parameters
    ----------
    rate, shape : array-like, broadcast to (n, dim)
        The mean, and the shape of the gamma law that mixes the Poisson's.

    Examples
    --------
    >>> from sksignal.distributions import NegativeBinomial
    >>> NegativeBinomial(3.0, 2.0).mean
    array([[3.]])
    """

    _domains: ClassVar = {"rate": NON_NEGATIVE, "shape": POSITIVE}
    _support = COUNTS

    def __init__(self, rate: ArrayLike, shape: ArrayLike) -> None:
        super().__init__(rate=rate, shape=shape)

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        rate, shape = args
        return rng.poisson(rng.gamma(shape, rate / shape, size))

    def _log_density(self, y: Array, *args: Array) -> Array:
        rate, shape = args
        ways = -betaln(shape, y + 1) - np.log(shape + y)
        return ways + xlogy(y, rate / (rate + shape)) - shape * np.log1p(rate / shape)

    def _expectation(self, *args: Array) -> Array:
        return args[0]


class Binomial(Elementwise):
    """The number of successes in independent trials.

    Parameters
    ----------
    trials, probability : array-like, broadcast to (n, dim)
        The number of trials, and the chance of success in each.

    Examples
    --------
    >>> from sksignal.distributions import Binomial
    >>> Binomial(10, 0.5).mean
    array([[5.]])
    """

    _domains: ClassVar = {"trials": COUNTS, "probability": UNIT}
    _support = COUNTS

    def __init__(self, trials: ArrayLike, probability: ArrayLike) -> None:
        super().__init__(trials=trials, probability=probability)

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        trials, probability = args
        return rng.binomial(trials.astype(np.int64), probability, size)

    def _log_density(self, y: Array, *args: Array) -> Array:
        trials, probability = args
        ways = -betaln(y + 1, trials - y + 1) - np.log1p(trials)
        cells = ways + xlogy(y, probability) + xlog1py(trials - y, -probability)
        return np.where(y > trials, -np.inf, cells)

    def _expectation(self, *args: Array) -> Array:
        trials, probability = args
        return trials * probability


class Bernoulli(Binomial):
    """One with the given probability, else zero.

    Parameters
    ----------
    probability : array-like, broadcast to (n, dim)
        The chance of a one.

    Examples
    --------
    >>> from sksignal.distributions import Bernoulli
    >>> Bernoulli(0.25).mean
    array([[0.25]])
    """

    _support = Support(0, 1, integer=True)

    def __init__(self, probability: ArrayLike) -> None:
        super().__init__(1, probability)
