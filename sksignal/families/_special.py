"""The special functions that several families' formulas need."""

import math

import numpy as np
from scipy.special import betaln

from sksignal._utils.jit import jit
from sksignal.families._kernels import MAX_EXPONENT

#: Below this log variance a squared standardised return may overflow. A heavy-tailed
#: density then works with its logarithm: a cap would make such a state look likely.
LOWEST_PLAIN_STATE = -300.0


@jit
def capped_exp(x: float) -> float:
    """Return ``exp(x)``, which stops short of overflowing."""
    return math.exp(min(x, MAX_EXPONENT))


@jit
def softplus(x: float) -> float:
    """Return ``log(1 + exp(x))``."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


def t_constant(df: float, spread: float) -> float:
    """Return the log of Student's density at its centre; ``spread`` is df * scale**2."""
    return float(-betaln(df / 2, 0.5) - np.log(spread) / 2)
