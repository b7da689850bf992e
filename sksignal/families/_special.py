"""The special functions that several families' formulas need."""

import math

import numpy as np
from scipy.special import betaln

from sksignal._utils.jit import jit
from sksignal._utils.typing import Array
from sksignal.families._kernels import MAX_EXPONENT

#: Below this log variance a squared standardised return may overflow. A heavy-tailed
#: density then uses its logarithm, since capping it would make such a state look likely.
LOWEST_PLAIN_STATE = -300.0


@jit
def capped_exp(x: float) -> float:
    """Return ``exp(x)``, with ``x`` capped so that it cannot overflow."""
    return math.exp(min(x, MAX_EXPONENT))


@jit
def softplus(x: float) -> float:
    """Return ``log(1 + exp(x))``."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


def t_log_constant(df: float, spread: float) -> float:
    """Return the log of Student's density at its centre; ``spread`` is df * scale**2."""
    return float(-betaln(df / 2, 0.5) - np.log(spread) / 2)


def log_gamma_draws(
    rng: np.random.Generator, shape: float, size: int | tuple[int, ...]
) -> Array:
    """Draw the logarithms of gamma variables, which for a small shape would underflow.

    With ``U`` uniform, ``Gamma(shape)`` has the law of ``Gamma(shape + 1) U**(1 / shape)``.
    """
    logs = np.log(rng.gamma(shape + 1, size=size))
    return logs - rng.standard_exponential(size) / shape
