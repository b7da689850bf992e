"""The means and covariances of the laws, for the methods that need nothing else.

A law is a batch of ``n`` rows, one for each state. Its covariance is returned as a
weighted sum over those rows. That is what an expectation over the states needs, and it
is a single matrix however large ``n`` is.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammaln

from sksignal._utils.angles import wrap
from sksignal._utils.typing import Array
from sksignal.distributions import _continuous as continuous
from sksignal.distributions import _discrete as discrete
from sksignal.distributions._base import Law, circular_columns
from sksignal.distributions._categorical import Categorical, Constant, Multinomial
from sksignal.distributions._circular import VonMises, WrappedNormal
from sksignal.distributions._composite import Independent, Mixture
from sksignal.distributions._foreign import _Frozen, _RandomVariable
from sksignal.distributions._gaussian import MultivariateNormal
from sksignal.distributions._protocol import is_plain_class
from sksignal.distributions._stable import Stable

#: The number of draws per row that estimate an unknown covariance, to about 3%.
N_DRAWS = 2000
#: Draws whose average is this many standard errors from the law's mean contradict it.
_CONTRADICTION = 10.0
#: An angle whose mean resultant length is below this is as good as uniform.
_LEAST_LENGTH = 1e-12


class NoMoments(ValueError):
    """A law lacks a mean or a finite variance."""


class KnownVariances(Law):
    """A law with independent columns, defined elsewhere, that gives its own moments."""

    @abstractmethod
    def _means_and_variances(self) -> tuple[Array, Array]:
        """Return the means and the variances, in shapes that broadcast to (n, dim)."""


def _student_variance(df: Array, loc: Array, scale: Array) -> Array:
    if (df <= 2).any():
        raise NoMoments("StudentT has no finite variance where df is at most 2")
    return scale**2 * df / (df - 2)


def _stable_variance(alpha: Array, beta: Array, loc: Array, scale: Array) -> Array:
    if (alpha < 2).any():
        raise NoMoments("Stable has no finite variance where alpha is under 2")
    return 2 * scale**2


def _weibull_variance(shape: Array, scale: Array) -> Array:
    log_squared_mean = 2 * gammaln(1 + 1 / shape)
    excess = np.expm1(gammaln(1 + 2 / shape) - log_squared_mean)
    return scale**2 * np.exp(log_squared_mean) * excess


def _log_normal_variance(loc: Array, scale: Array) -> Array:
    return np.expm1(scale**2) * np.exp(2 * loc + scale**2)


def _scipy_variance(variance: Array) -> Array:
    if not np.isfinite(variance).all():
        raise NoMoments("this law of scipy has no finite variance at these parameters")
    return np.asarray(variance)


def _of_parameters(formula: Callable[..., Array]) -> Callable[[Any], Array]:
    """Turn a function of a law's parameters into a function of the law."""
    return lambda law: formula(*law._parameters.values())


def _categorical_variance(law: Categorical) -> Array:
    labels = np.arange(law._probabilities.shape[1])
    return (law._probabilities * (labels - law.mean) ** 2).sum(axis=1, keepdims=True)


#: The variances of the laws with independent columns, in any shape that broadcasts. An
#: angle gets the variance of the wrapped Gaussian with the same resultant length.
_VARIANCES: dict[type[Law], Callable[[Any], Array]] = {
    continuous.Normal: lambda law: np.square(law._parameters["scale"]),
    WrappedNormal: lambda law: np.square(law._gaussian_scale()),
    VonMises: lambda law: np.square(law._gaussian_scale()),
    continuous.StudentT: _of_parameters(_student_variance),
    continuous.Laplace: _of_parameters(lambda loc, scale: 2 * scale**2),
    continuous.Uniform: _of_parameters(lambda low, high: (high - low) ** 2 / 12),
    continuous.LogNormal: _of_parameters(_log_normal_variance),
    continuous.Exponential: _of_parameters(lambda rate: rate**-2),
    continuous.Gamma: _of_parameters(lambda shape, scale: shape * scale**2),
    continuous.Weibull: _of_parameters(_weibull_variance),
    continuous.Beta: _of_parameters(lambda a, b: a * b / (a + b) ** 2 / (a + b + 1)),
    discrete.Poisson: _of_parameters(lambda rate: rate),
    discrete.NegativeBinomial: _of_parameters(lambda rate, k: rate + rate**2 / k),
    discrete.Binomial: _of_parameters(lambda trials, p: trials * p * (1 - p)),
    Stable: _of_parameters(_stable_variance),
    Constant: lambda law: np.zeros(()),
    Categorical: _categorical_variance,
    _Frozen: lambda law: _scipy_variance(law._family.var(**law._parameters)),
    _RandomVariable: lambda law: _scipy_variance(
        np.reshape(law._variable.variance(), law._parameters["layout"].shape)
    ),
}

#: The laws whose mean is their ``loc``, which a filter reads faster than ``mean``.
_MEAN_IS_LOC = {continuous.Normal, continuous.Laplace, WrappedNormal, VonMises}


def moments(
    law: Law, weights: Array, dim: int, total: float = 1.0
) -> tuple[Array, Array | None]:
    """Return each row's mean (n, dim), and the weighted sum of the rows' covariances.

    The weights add up to ``total``. The covariance is None where the law's type does not
    give it. The mean of an angle may lie on any turn.
    """
    means, cov = np.empty((len(weights), dim)), np.zeros((dim, dim))
    if _fill_moments(law, weights, total, means, cov):
        return means, cov
    means[:] = _mean(law)
    return means, None


def drawn_covariance(repeated: Law, means: Array, weights: Array) -> Array:
    """Estimate the weighted mean (dim, dim) of the rows' covariances from draws.

    In ``repeated`` each row of ``means`` (n, dim) comes ``N_DRAWS`` times in succession.
    The seed is fixed, so that the result is a function of the law alone.
    """
    n, dim = means.shape
    draws = repeated.sample(np.random.default_rng(0), n * N_DRAWS)
    errors = _errors(repeated, draws.reshape(n, N_DRAWS, dim), means[:, None])
    covs = errors.swapaxes(1, 2) @ errors / N_DRAWS
    std = errors.std(axis=1)
    is_off = np.abs(errors.mean(axis=1)) > _CONTRADICTION * std / np.sqrt(N_DRAWS)
    if (is_off & (np.ptp(errors, axis=1) > 0)).any():
        raise NoMoments(
            f"the draws of {type(repeated).__name__} do not average to its mean "
            "(a subclass that overrides sample must override mean to match)"
        )
    # Negative weights are dropped, since they would amplify the noise of the draws.
    positive = np.maximum(weights, 0.0)
    return np.tensordot(positive / positive.sum(), covs, axes=1)


def _mean(law: Law) -> Array:
    """Return the law's mean, or raise ``NoMoments`` with the reason why it has none."""
    try:
        return law.mean
    except ValueError as error:
        raise NoMoments(str(error).partition(". ")[0].rstrip(".")) from None


def _errors(law: Law, values: Array, means: Array) -> Array:
    """Return ``values - means``, wrapped in the columns that are angles."""
    errors = values - means
    for column in circular_columns(law._supports(errors.shape[-1])):
        errors[..., column] = wrap(errors[..., column])
    return errors


@cache
def _built_in_kind(law_class: type) -> type[Law] | None:
    """Return the built-in class whose formulas give the moments of ``law_class``."""
    kinds: list[Any] = [
        *_VARIANCES,
        Independent,
        MultivariateNormal,
        Multinomial,
        Mixture,
    ]
    kind = next((kind for kind in kinds if is_plain_class(law_class, kind)), None)
    return KnownVariances if issubclass(law_class, KnownVariances) else kind


def _fill_moments(
    law: Any, weights: Array, total: float, means: Array, cov: Array
) -> bool:
    """Fill ``means`` and ``cov``, which is zero on entry. Tell whether that was possible."""
    law_class: type = type(law)
    kind = _built_in_kind(law_class)
    if kind in _VARIANCES:
        variances = _VARIANCES[kind](law)
        if variances.ndim == 2 and len(variances) > 1:
            variances = weights.dot(variances)
        elif total != 1.0:
            variances = total * variances
        cov.flat[:: len(cov) + 1] = variances
        means[:] = law._parameters["loc"] if kind in _MEAN_IS_LOC else _mean(law)
        return True
    if kind is Independent:
        return _fill_independent(law, weights, total, means, cov)
    if kind is KnownVariances:
        means[:], variances = law._means_and_variances()
        cov[:] = np.diag(weights @ np.broadcast_to(variances, means.shape))
        return True
    if kind is None:
        return False
    means[:] = _mean(law)
    if kind is Mixture:
        return _fill_mixture(law, weights, means, cov)
    if kind is Multinomial:
        # count * (diag(p) - p p')
        p = np.broadcast_to(law._probabilities, means.shape)
        cov[:] = np.diag(weights @ means) - (means.T * weights) @ p
    elif law._scale is None:
        cov[:] = total * law._cov
    else:
        scale = np.broadcast_to(law._as_rows(law._scale), means.shape)
        cov[:] = law._cov * ((scale.T * weights) @ scale)
    return True


def _fill_independent(
    law: Independent, weights: Array, total: float, means: Array, cov: Array
) -> bool:
    """Fill each part's columns of ``means``, and its diagonal block of ``cov``."""
    first = 0
    for part in law._laws:
        own = slice(first, first + (part._dim or 1))
        if not _fill_moments(part, weights, total, means[:, own], cov[own, own]):
            return False
        first = own.stop
    return True


def _fill_mixture(law: Mixture, weights: Array, means: Array, cov: Array) -> bool:
    """Fill ``cov`` by the law of total variance, given the mixture's ``means``.

    With ``shift`` a component's mean less the mixture's, and sums over the components::

        cov = sum share (component's cov + shift shift')
    """
    for part, share in zip(law._laws, law._weights.T, strict=True):
        own = weights * share
        part_means, within = moments(part, own, len(cov), own.sum())
        if within is None:
            return False
        shifts = _errors(law, part_means, means)
        cov += within + (shifts.T * own) @ shifts
    for j in circular_columns(law._supports(len(cov))):
        # An angle gets the variance of the wrapped Gaussian with its resultant length.
        lengths = np.broadcast_to(law._resultant_length(), means.shape)[:, j]
        variance = -2 * weights @ np.log(lengths.clip(_LEAST_LENGTH))
        factor = np.sqrt(variance / cov[j, j]) if cov[j, j] > 0 else 1.0
        cov[j] *= factor
        cov[:, j] *= factor
    return True
