"""What a linear regression of the observations on the state leaves out.

With u = (x_t, c_t, 1), a layer f = rectifier(u hidden), and the regression's
coefficients R and error variance s**2, an observation has::

    mean      = R u + s means (f, 1)
    deviation = s exp(log_stds (f, 1))

The baseline linearises this at each predicted state, as an extended Kalman filter does.
"""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.network import Goals, moment_loss
from sksignal._utils.typing import Array
from sksignal.learners._perceptron import DenseNetwork
from sksignal.learners._soap import Soap

#: The recurrent network corrects what the curve misses, so a small one will do.
_N_UNITS = 32
_BATCH_ROWS = 256
_RATE = 0.03
_MAX_GRADIENT_NORM = 1.0


class Curve(NamedTuple):
    """The weights of the equations above. With no units, the observations are linear.

    Attributes
    ----------
    hidden : ndarray of shape (n_states + n_covariates + 1, n_units)
    means, log_stds : ndarray of shape (n_observations, n_units + 1)
    """

    hidden: Array
    means: Array
    log_stds: Array


STRAIGHT = Curve(np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)))


def fit_curve(
    regressors: Array, errors: Goals, n_steps: int, rng: np.random.Generator
) -> Curve:
    """Learn from rows of (x_t, c_t), and of the regression's ``errors`` over s."""
    X = regressors.astype(np.float32)
    errors = Goals(*(array.astype(np.float32) for array in errors))
    network = DenseNetwork([X.shape[1], _N_UNITS, 2 * errors.values.shape[1]], rng)
    matrices = network.matrices(network.weights)
    optimiser = Soap(matrices, _RATE, n_steps, _MAX_GRADIENT_NORM)
    for _ in range(n_steps):
        rows = rng.integers(len(X), size=_BATCH_ROWS)
        goals = Goals(*(array.take(rows, axis=0) for array in errors))
        gradient = network.gradient(X.take(rows, axis=0), goals, moment_loss)
        optimiser.step(network.matrices(gradient))
    hidden, last = matrices
    means, log_stds = np.split(last.T, 2)
    return Curve(*(np.array(a, float, order="C") for a in (hidden, means, log_stds)))
