"""The outputs of a pass over several series, and how those of blocks are added up."""

from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.base import Request, Result, gaussian_quantiles
from sksignal._algorithms.kalman.blocks import Block, BlockState
from sksignal._algorithms.kalman.filtering import Filtered
from sksignal._algorithms.kalman.moments import covariances, mapped, standard_deviations
from sksignal._algorithms.kalman.state import Moments
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine


class Outputs(NamedTuple):
    """The outputs of a pass over series that share their gaps, and so their spread.

    Attributes
    ----------
    means : ndarray of shape (n, dim, n_series)
    std, covariance : ndarray of shape (n, dim) and (n, dim, dim), or None
    log_density, innovations : ndarray of shape (n, n_series) and (n, p, n_series)
    end : State or BlockState
        The filtered state at the last row.
    """

    means: Array
    std: Array | None
    covariance: Array | None
    log_density: Array
    innovations: Array
    end: Any

    def result(self, lane: int, request: Request, carry: Any) -> Result:
        """Return the result of one series."""
        mean = self.means[:, :, lane]
        result = Result(mean, self.std, carry=carry, covariance=self.covariance)
        if request.levels and self.std is not None:
            result.quantiles = gaussian_quantiles(mean, self.std, request.levels)
        if request.likelihood:
            result.log_density = self.log_density[:, lane]
            result.diagnostics = {"innovation": self.innovations[:, :, lane]}
        return result


def summarised(
    moments: Moments, filtered: Filtered, readout: Affine | None, request: Request
) -> Outputs:
    """Summarise the states, or their image under ``readout``."""
    if readout is not None:
        moments = mapped(moments, readout)
    std = standard_deviations(moments) if request.spread or request.levels else None
    covariance = covariances(moments) if request.covariance else None
    _, log_density, innovations, end = filtered
    return Outputs(moments.means, std, covariance, log_density, innovations, end)


def readout_of(
    block: Block, readout: Affine | None, request: Request
) -> tuple[Array, Affine | None]:
    """Return the outputs that a block adds to, and the map from its states to those.

    The offsets of components belong to no block, and are left out.
    """
    if readout is None:
        return block.states, None
    if request.of == "observations":
        return block.columns, block.system.observation
    matrix = readout.matrix[:, :, block.states]
    places = np.flatnonzero(matrix.any(axis=(0, 2)))
    k = len(places)
    return places, Affine(matrix[:, places], np.zeros((1, k)), np.zeros((1, k, k)))


def from_blocks(
    parts: list[Outputs],
    places: list[Array],
    blocks: list[Block],
    dim: int,
    request: Request,
) -> Outputs:
    """Add up the blocks' outputs; ``places`` holds their positions among ``dim`` outputs."""
    n, _, n_series = parts[0].means.shape
    means = np.zeros((n, dim, n_series))
    std = None if parts[0].std is None else np.zeros((n, dim))
    covariance = np.zeros((n, dim, dim)) if request.covariance else None
    for part, own in zip(parts, places, strict=True):
        means[:, own] += part.means
        if std is not None and part.std is not None:
            std[:, own] = np.hypot(std[:, own], part.std)
        if covariance is not None and part.covariance is not None:
            covariance[:, own[:, None], own] += part.covariance
    innovations = parts[0].innovations
    if request.likelihood:
        columns = np.argsort(np.concatenate([block.columns for block in blocks]))
        innovations = np.hstack([part.innovations for part in parts])[:, columns]
    log_density = np.sum([part.log_density for part in parts], axis=0)
    end = BlockState([block.states for block in blocks], [part.end for part in parts])
    return Outputs(means, std, covariance, log_density, innovations, end)
