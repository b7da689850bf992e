"""A network for the density of a series, as a function of the model's parameters.

The cells of a series are read one by one, along each row and then down the rows. Before
each, the network gives its law as a mixture. By the chain rule::

    log p(y | parameters) = sum_t sum_j log p(y[t, j] | earlier cells, parameters)

A missing cell has no term, and is flagged among the features of the cells after it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.kernels import write_features
from sksignal._algorithms.xmc.recurrent.mixture import (
    REAL_WIDTH,
    Intervals,
    interval_loss,
    log_masses,
    untrained_mixture,
)
from sksignal._algorithms.xmc.recurrent.network import RecurrentNetwork
from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale, squash_log_slope

#: The GRU and the head's layers have this many units for one column, and this many more
#: for each further column.
_UNITS, _UNITS_PER_COLUMN = 32, 8
#: A column is differenced if its changes have less than this share of its spread. A
#: network could not carry a nonstationary level forward precisely enough.
_PERSISTENT = 0.5
#: Keeps the square of a standardised value within single precision.
_LARGEST = 1e15
#: This many cells, over all the paths, are evaluated at once, so as to stay in the
#: cache.
_BLOCK_CELLS = 2048


class Coded(NamedTuple):
    """Paths as the network sees them, cell by cell.

    Attributes
    ----------
    features : ndarray of shape (n_cells, n_paths, n_features)
    cells : Intervals
        The interval around each cell's value, in arrays of shape (n_cells, n_paths, 1).
        A missing cell has no weight.
    log_widths : ndarray of shape (n_paths,)
        The summed log widths of the real cells' intervals, in the data's units.
    """

    features: Array
    cells: Intervals
    log_widths: Array


@dataclass(frozen=True)
class Coding:
    """How each column is standardised. Every attribute has shape (n_columns,).

    A cell becomes ``z = (y - base) / unit``. The base is the ``centre``, or for a column
    that is ``differenced`` its last observed value. ``spread`` is the scale of the
    undifferenced values, and ``whole`` flags the columns of whole numbers.
    """

    centre: Array
    spread: Array
    unit: Array
    differenced: Array
    whole: Array

    @classmethod
    def of(cls, columns: list[Array], whole: Array) -> "Coding":
        """Take the scales from the observed values of each column."""
        centre, spread = np.hstack([robust_scale(c[:, None]) for c in columns])
        changes = [np.diff(column, prepend=column[0]) for column in columns]
        _, change = np.hstack([robust_scale(c[:, None]) for c in changes])
        differenced = change < _PERSISTENT * spread
        unit = np.asarray(np.where(differenced, change, spread))
        return cls(centre, spread, unit, np.asarray(differenced), whole)

    def _last_observed(self, y: Array) -> Array:
        """Return each column's last observed value before each row, and at the end."""
        padded = np.concatenate([np.broadcast_to(self.centre, y[:1].shape), y])
        rows = np.arange(len(padded))[:, None, None]
        latest = np.maximum.accumulate(np.where(np.isnan(padded), 0, rows), axis=0)
        return np.take_along_axis(padded, latest, axis=0)

    def __call__(self, y: Array, covariates: Array, parameters: Array) -> Coded:
        """Encode ``y`` (n, n_paths, p), with ``covariates`` (n, c) that the paths share.

        ``parameters`` has shape (n_paths, k). They are the last of the features.
        """
        n, n_paths, p = y.shape
        last = self._last_observed(y)
        base = np.where(self.differenced, last[:-1], self.centre)
        z = ((y - base) / self.unit).clip(-_LARGEST, _LARGEST)
        levels = ((last[1:] - self.centre) / self.spread).clip(-_LARGEST, _LARGEST)

        # Before cell j come this row's earlier columns, and the rest of the last row.
        now = np.concatenate([z, levels[..., self.differenced]], axis=2)
        before = np.concatenate([np.full_like(now[:1], np.nan), now[:-1]])
        column_of = np.concatenate([np.arange(p), np.flatnonzero(self.differenced)])
        is_earlier = column_of < np.arange(p)[:, None, None]
        latest = np.where(is_earlier, now[:, None], before[:, None])

        # The first column needs no flag of its own.
        parts = [covariates[:, None, None], np.eye(p)[:, None, 1:], parameters]
        known = np.concatenate(
            [np.broadcast_to(a, (n, p, n_paths, a.shape[-1])) for a in parts], axis=3
        )
        width = 3 * latest.shape[3] + known.shape[3]
        features = np.empty((n * p, n_paths, width), np.float32)
        write_features(
            *(a.reshape(n * p, n_paths, -1) for a in (latest, known)), features
        )

        seen = ~np.isnan(z)
        z = np.where(seen, z, 0.0)
        cells = Intervals.around(z, self.whole / self.unit)._replace(weights=seen)
        log_widths = np.log(REAL_WIDTH * self.unit) - squash_log_slope(z)
        in_turn = (a.swapaxes(1, 2).reshape(n * p, n_paths, 1) for a in cells)
        return Coded(
            features,
            Intervals(*(a.astype(np.float32) for a in in_turn)),
            (log_widths * (seen & ~self.whole)).sum(axis=(0, 2)),
        )


def train_density(
    batches: Iterator[Coded], n_columns: int, n_steps: int, rng: np.random.Generator
) -> RecurrentNetwork:
    """Train a new network to give the law of each cell of the ``batches``."""
    n_features = next(batches).features.shape[2]
    n_units = _UNITS + _UNITS_PER_COLUMN * (n_columns - 1)
    network = RecurrentNetwork.untrained(n_features, n_units, 1, rng)
    network.head = untrained_mixture([n_units + n_features, n_units, n_units], 1, rng)
    examples = ((batch.features, batch.cells) for batch in batches)
    network.train(examples, n_steps, loss=interval_loss)
    return network


def log_densities(network: RecurrentNetwork, coded: Coded, parameters: Array) -> Array:
    """Return the log density (m, n_paths) of each path, at ``parameters`` (m, k)."""
    n_cells, n_paths, _ = coded.features.shape
    m, k = parameters.shape
    totals = np.zeros(m * n_paths)
    summary: Array | float = 0.0
    length = max(_BLOCK_CELLS // len(totals), 1)
    for start in range(0, n_cells, length):
        block = slice(start, start + length)
        features = np.tile(coded.features[block], (1, m, 1))
        features[..., -k:] = np.repeat(parameters, n_paths, axis=0)
        contexts = network.contexts(features, summary)
        summary = contexts[-1, :, : network.n_units]
        cells = Intervals(
            *(np.tile(a[block], (1, m, 1)).reshape(-1, 1) for a in coded.cells)
        )
        output = network.head(contexts.reshape(-1, contexts.shape[2]))
        terms = cells.weights * log_masses(output, cells)[0]
        totals += terms.reshape(len(features), -1).sum(axis=0, dtype=float)
    return totals.reshape(m, n_paths) - coded.log_widths
