"""The check that a smoother's early rows rest on more than a few particles."""

from collections.abc import Iterator

import numpy as np

from sksignal._algorithms.particle.backward import Smoothed
from sksignal._algorithms.particle.particles import pooled_size
from sksignal._algorithms.particle.record import PassRecord
from sksignal._utils.errors import RowError

#: The variance of fewer distinct draws than this errs by about half.
_FEW = 10.0
#: To be warned of, they must also be under this share of the paths, since a user may
#: ask for few paths.
_SHARE = 0.05


def check_degeneracy(
    rows: Iterator[Smoothed], record: PassRecord
) -> Iterator[Smoothed]:
    """Yield the ``rows``, and record a warning if one rests on few distinct particles.

    Paths merge as they go back, so only the rows 0, 1, 2, 4, 8, ... are counted.
    """
    for row in rows:
        is_counted = row.i.bit_count() <= 1
        if is_counted and record.first_warning is None:
            size = _distinct_size(row)
            if size < min(_FEW, _SHARE * len(row.x)):
                record.first_warning = RowError(
                    record.start + row.i,
                    f"the smoothed law rests on about {size:.0f} distinct particles, so "
                    "its mean is noisy and its spread too small, as at rows near or "
                    "before it. Raise n_particles. If every state has noise with a "
                    "density, use method='mcmc' with no lag; else set a short lag=, or "
                    "use XMCSmoother.",
                )
        yield row


def _distinct_size(row: Smoothed) -> float:
    """Return the least effective number of distinct particles, or of a state's values.

    A state without noise can lose its values while the particles stay distinct. It is
    counted only if most of the filter's values differed, as a discrete state's do not.
    """
    if not np.ptp(row.candidates, axis=0).any():
        return np.inf  # The row is known exactly.
    sizes = [pooled_size(row.indices, row.weights)]
    for values in row.candidates.T:
        distinct, labels = np.unique(values, return_inverse=True)
        if 2 * len(distinct) > len(values):
            sizes.append(pooled_size(labels[row.indices], row.weights))
    return min(sizes)
