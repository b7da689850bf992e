"""From the laws of the cells to a result."""

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.xmc.chain.model import CountedChain
from sksignal._algorithms.xmc.chain.moments import BinMoments
from sksignal._algorithms.xmc.simulation.scaling import Scale
from sksignal._core.rows import Rows
from sksignal._utils.angles import TURN, wrap
from sksignal._utils.typing import Array

#: Rows whose mean directions lie in one sector of this width are summarised together,
#: with the circle cut opposite the sector's middle. That is within 0.05 radians of each
#: row's own cut.
_SECTOR = TURN / 64


def summarise(
    p: Array,
    moments: BinMoments,
    scale: Scale,
    request: Request,
    calibration: float = 1.0,
) -> Result:
    """Return the requested summaries of the bins' values, under laws ``p`` (n, n_bins).

    An angle that goes all round the circle gets its circular mean, and its spread and
    quantiles are taken around that mean.
    """
    result = _on_the_line(p, moments, request, calibration)
    for j in np.flatnonzero(scale.crosses_cut):
        unit = scale.unit[j]
        angles = unit * moments.mean[:, [j]]
        direction = np.angle(p @ np.exp(1j * angles))[:, 0]
        sectors = _SECTOR * np.round(direction / _SECTOR)
        for sector in np.unique(sectors):
            rows = sectors == sector
            turned = (sector + wrap(angles - sector)) / unit
            bins = BinMoments(turned, moments.variance[:, [j]])
            part = _on_the_line(p[rows], bins, request, calibration)
            result.mean[rows, j] = mean = direction[rows] / unit
            if result.std is not None and part.std is not None:
                result.std[rows, j] = np.hypot(part.std[:, 0], part.mean[:, 0] - mean)
            if result.quantiles is not None and part.quantiles is not None:
                result.quantiles[rows, j] = part.quantiles[:, 0]
    return result


def _on_the_line(
    p: Array, moments: BinMoments, request: Request, calibration: float
) -> Result:
    """Return the summaries that ``summarise`` gives, treating no column as an angle."""
    result = Result(p @ moments.mean)
    if request.spread:
        result.std = calibration * moments.std(p, result.mean)
    if request.levels:
        result.quantiles = moments.quantiles(p, request.levels)
        if calibration != 1 and not request.point:
            deviations = result.quantiles - result.mean[..., None]
            result.quantiles += (calibration - 1) * deviations
    return result


def summarise_observations(
    p: Array, chain: CountedChain, scale: Scale, rows: Rows, request: Request
) -> Result:
    """Summarise a fresh draw of each row, under the cells' laws ``p`` (n, n_cells)."""
    columns = []
    for j, emission in enumerate(chain.emissions):
        if len(emission.table) == 1:
            mass = p @ emission.table[0].T
        else:
            mass = (emission.table[rows.start : rows.stop] @ p[:, :, None])[..., 0]
        columns.append(summarise(mass, emission.moments, scale.take([j]), request))
    return Result.joined(columns, axis=1)
