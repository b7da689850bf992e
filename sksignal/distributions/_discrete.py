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

    The mean and the variance are both ``rate``::

        P(y) = rate**y exp(-rate) / y!,   y = 0, 1, ...

    Parameters
    ----------
    rate : array-like, broadcast to (n, dim)
        The mean.

    See Also
    --------
    NegativeBinomial : Counts whose variance exceeds their mean.
    Binomial : Counts with an upper limit.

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

    def _draw(self, rng: Generator, size: Size, rate: Array) -> Array:
        return rng.poisson(rate, size)

    def _log_density(self, y: Array, rate: Array) -> Array:
        return xlogy(y, rate) - rate - gammaln(y + 1)

    def _expectation(self, rate: Array) -> Array:
        return rate


class NegativeBinomial(Elementwise):
    """Counts with variance ``rate + rate**2 / shape``.

    With ``q = rate / (rate + shape)``, the probabilities are::

        P(y) = gamma(shape + y) / (gamma(shape) y!) q**y (1 - q)**shape,   y = 0, 1, ...

    Parameters
    ----------
    rate, shape : array-like, broadcast to (n, dim)
        The mean and the shape. The counts are Poisson, with a random mean that follows
        the gamma law of this shape.

    See Also
    --------
    Poisson : The limit as ``shape`` grows.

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

    def _draw(self, rng: Generator, size: Size, rate: Array, shape: Array) -> Array:
        return rng.poisson(rng.gamma(shape, rate / shape, size))

    def _log_density(self, y: Array, rate: Array, shape: Array) -> Array:
        log_choose = -betaln(shape, y + 1) - np.log(shape + y)
        log_successes = xlogy(y, rate / (rate + shape))
        return log_choose + log_successes - shape * np.log1p(rate / shape)

    def _expectation(self, rate: Array, shape: Array) -> Array:
        return rate


class Binomial(Elementwise):
    """The number of successes in independent trials.

    With ``n`` trials of probability ``p``, the mean is ``n p`` and::

        P(y) = choose(n, y) p**y (1 - p)**(n - y),   y = 0, ..., n

    Parameters
    ----------
    trials, probability : array-like, broadcast to (n, dim)
        The number of trials, and the chance of success in each.

    See Also
    --------
    Bernoulli : A single trial.
    Poisson : Counts with no upper limit.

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

    def _draw(
        self, rng: Generator, size: Size, trials: Array, probability: Array
    ) -> Array:
        return rng.binomial(trials.astype(np.int64), probability, size)

    def _log_density(self, y: Array, trials: Array, probability: Array) -> Array:
        log_choose = -betaln(y + 1, trials - y + 1) - np.log1p(trials)
        cells = log_choose + xlogy(y, probability) + xlog1py(trials - y, -probability)
        return np.where(y > trials, -np.inf, cells)

    def _expectation(self, trials: Array, probability: Array) -> Array:
        return trials * probability


class Bernoulli(Binomial):
    """One with the given probability, else zero.

    The mean is ``probability`` and the variance ``probability * (1 - probability)``.

    Parameters
    ----------
    probability : array-like, broadcast to (n, dim)
        The chance of a one.

    See Also
    --------
    Binomial : The number of ones in several trials.

    Examples
    --------
    >>> from sksignal.distributions import Bernoulli
    >>> Bernoulli(0.25).mean
    array([[0.25]])
    """

    _support = Support(0, 1, integer=True)

    def __init__(self, probability: ArrayLike) -> None:
        super().__init__(1, probability)
