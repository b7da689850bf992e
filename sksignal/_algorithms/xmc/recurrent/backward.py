"""The law of a state given the rows so far and the next state, for drawing paths.

If the model reads ``step.past``, a state affects later rows through its row's missing
cells, and not only through the next state. Those cells are then drawn too. With
L = ``n_lags`` and v_t = (x_t, y_t), each row is drawn from

    p(x_t | y_{1:t}, v_{t+1:t+L})  p(missing cells of y_t | y_{1:t}, x_t, v_{t+1:t+L}).

Here y_{1:t} has its gaps, while those of the later rows have been filled by draws.
"""

from dataclasses import dataclass

import numpy as np

from sksignal._algorithms.xmc.recurrent.laws import ColumnLaws
from sksignal._utils.typing import Array
from sksignal.learners._scaling import squash


@dataclass
class BackwardLaws:
    """The conditional laws from which a path is drawn backward.

    Let z_t be the standardised error of the filter, and e_{t+1} that of its one-step
    prediction. As in a Gaussian smoother, the first is regressed on the second::

        z_t = e_{t+1} gain + spread r_t

    A network then learns the law of the residual r_t.

    Attributes
    ----------
    last, earlier : ColumnLaws
        The joint law of z_T, and that of r_t.
    gain : ndarray of shape (n_states, n_states)
    spread : ndarray of shape (n_states,)
    missing : ColumnLaws or None
        The law of the errors of a row's missing cells, if the model reads its past.
    ties : ndarray of shape (2 n_states + 1, n_ties) or None
        The linear constraints that every path obeys, as when one state is the lag of
        another: (x_t, x_{t+1}, 1) ties = 0.
    """

    last: ColumnLaws
    earlier: ColumnLaws
    gain: Array
    spread: Array
    missing: ColumnLaws | None = None
    ties: Array | None = None

    def constrained(self, x: Array, next_state: Array, std: Array) -> Array:
        """Project ``x`` (n, n_states) onto the ``ties``, in units of ``std``."""
        if self.ties is None:
            return x
        violations = np.hstack([x, next_state, np.ones((len(x), 1))]) @ self.ties
        slopes = std[:, None] * self.ties[: len(std)]
        return x - std * (violations @ np.linalg.pinv(slopes))


def given_next_state(contexts: Array, covariates: Array, e: Array, x: Array) -> Array:
    """Return the features of the law of r_t.

    They are the contexts at t, and the next row's ``covariates``, its standardised
    prediction error ``e`` and its state ``x``.
    """
    parts = [contexts, squash(covariates), squash(e), squash(x)]
    return np.concatenate(parts, axis=-1, dtype=contexts.dtype)


def following(values: Array, n_lags: int) -> Array:
    """Return the ``n_lags`` rows after each row, with NaN past the end.

    ``values`` has shape (n, n_series, k), and the result (n, n_series, n_lags, k).
    """
    padded = np.concatenate([values, np.full((n_lags, *values.shape[1:]), np.nan)])
    return np.stack([padded[k + 1 :][: len(values)] for k in range(n_lags)], axis=2)


def describe_later(errors: Array, levels: Array, covariates: Array) -> Array:
    """Return the features of later rows, each given as (..., n_lags, k).

    A row whose errors are NaN lies past the end of the series, and is flagged.
    """
    is_present = ~np.isnan(errors[..., :1])
    covariates = np.broadcast_to(covariates, (*errors.shape[:-1], covariates.shape[-1]))
    parts = [squash(errors), squash(levels), squash(covariates), is_present]
    features = np.where(is_present, np.concatenate(parts, axis=-1), 0.0)
    return features.reshape(*errors.shape[:-2], -1)
