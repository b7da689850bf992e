"""The law of a state given the rows so far and the next state, for drawing paths.

Under ``step.past``, a missing cell lets a state bear on later rows beside the next
state. With L = ``n_lags`` and v_t = (x_t, y_t), the missing cells are then drawn too:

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
    """The laws of backward sampling.

    With z_t the filter's error and e_{t+1} its prediction's, each over its deviation::

        z_t = e_{t+1} gain + spread r_t

    as in a Gaussian smoother. The networks learn the law of what is left, r_t.

    Attributes
    ----------
    last, earlier : ColumnLaws
        The joint laws of z_T, and of r_t.
    missing : ColumnLaws or None
        That of the errors of a row's missing cells, if the model reads its past.
    ties : ndarray of shape (2 n_states + 1, n_ties) or None
        What every path obeys, as with a lagged state: (x_t, x_{t+1}, 1) ties = 0.
    """

    last: ColumnLaws
    earlier: ColumnLaws
    gain: Array
    spread: Array
    missing: ColumnLaws | None = None
    ties: Array | None = None

    def tied(self, x: Array, next_state: Array, std: Array) -> Array:
        """Return the states nearest to ``x``, in units of ``std``, that obey the ties."""
        if self.ties is None:
            return x
        breaches = np.hstack([x, next_state, np.ones((len(x), 1))]) @ self.ties
        own = std[:, None] * self.ties[: len(std)]
        return x - std * (breaches @ np.linalg.pinv(own))


def given_next_state(contexts: Array, covariates: Array, e: Array, x: Array) -> Array:
    """Join the contexts, the next row's covariates, and its error ``e`` and state ``x``."""
    parts = [contexts, squash(covariates), squash(e), squash(x)]
    return np.concatenate(parts, axis=-1, dtype=contexts.dtype)


def following(values: Array, n_lags: int) -> Array:
    """Return the rows after each of (n, n_series, k), as (n, n_series, n_lags, k)."""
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
