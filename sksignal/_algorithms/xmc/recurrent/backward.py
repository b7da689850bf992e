"""The law of a state given the rows so far and the next state, for drawing paths."""

from dataclasses import dataclass

import numpy as np

from sksignal._algorithms.xmc.recurrent.laws import ColumnLaws
from sksignal._utils.typing import Array
from sksignal.learners._scaling import squash

#: Keeps a state that the next one fixes exactly from having no scale.
_MIN_SPREAD = 1e-3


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
    """

    last: ColumnLaws
    earlier: ColumnLaws
    gain: Array
    spread: Array


def given_next_state(contexts: Array, covariates: Array, e: Array, x: Array) -> Array:
    """Join the contexts, the next row's covariates, and its error ``e`` and state ``x``."""
    parts = [contexts, squash(covariates), squash(e), squash(x)]
    return np.concatenate(parts, axis=-1, dtype=contexts.dtype)


def linear_part(z: Array, e: Array) -> tuple[Array, Array]:
    """Return the gain and the spread, from rows of both errors."""
    gain = np.linalg.lstsq(squash(e).astype(float), squash(z), rcond=_MIN_SPREAD)[0]
    return gain, np.maximum(squash(z - e @ gain).std(axis=0), _MIN_SPREAD)
