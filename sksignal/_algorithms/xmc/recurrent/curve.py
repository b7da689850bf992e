"""The nonlinear part of the observation equation, learned by a network of one layer.

With u = (x_t, c_t, 1), a layer f = rectifier(u hidden), and the regression's
coefficients R and error variance s**2, an observation has::

    mean      = R u + s means (f, 1)
    deviation = s exp(log_stds (f, 1))

The baseline linearises this at each predicted state, as an extended Kalman filter does.
"""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.network import Labels, moment_loss
from sksignal._utils.typing import Array
from sksignal.learners._perceptron import DenseNetwork

#: The recurrent network corrects what the curve misses, so a small one will do.
_N_UNITS = 32
#: The rows of one step of training, the peak learning rate, and the gradient's clipping.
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


NO_CURVE = Curve(np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0)))


def fit_curve(
    regressors: Array, errors: Labels, n_steps: int, rng: np.random.Generator
) -> Curve:
    """Fit the curve to rows of (x_t, c_t), and the regression's ``errors`` divided by s."""
    X = regressors.astype(np.float32)
    errors = Labels(*(array.astype(np.float32) for array in errors))
    network = DenseNetwork([X.shape[1], _N_UNITS, 2 * errors.values.shape[1]], rng)

    def batch() -> tuple[Array, Labels]:
        rows = rng.integers(len(X), size=_BATCH_ROWS)
        labels = Labels(*(array.take(rows, axis=0) for array in errors))
        return X.take(rows, axis=0), labels

    network.descend(
        batch, moment_loss, n_steps, rate=_RATE, max_norm=_MAX_GRADIENT_NORM
    )
    hidden, last = network.matrices(network.weights)
    means, log_stds = np.split(last.T, 2)
    return Curve(*(np.array(a, float, order="C") for a in (hidden, means, log_stds)))
