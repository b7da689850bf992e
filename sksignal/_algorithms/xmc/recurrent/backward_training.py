"""Training the laws of backward sampling, on what the filter has read."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from sksignal._algorithms.xmc.recurrent.backward import (
    BackwardLaws,
    describe_later,
    following,
    given_next_state,
)
from sksignal._algorithms.xmc.recurrent.examples import Block, Responses
from sksignal._algorithms.xmc.recurrent.laws import ColumnLaws
from sksignal._algorithms.xmc.recurrent.reader import Reader
from sksignal._utils.typing import Array
from sksignal.learners._scaling import squash

#: The law given the next state is sharp, and gets this many times the steps of another.
BACKWARD_MULTIPLE = 4
#: A state that the next one fixes to within this share of the filter's error is tied to
#: it. No scale is smaller.
_MIN_SPREAD = 1e-3
#: The rows that the ties are read from.
_TIE_ROWS = 20_000
#: The chance that a row is shown as if the series ended within ``n_lags`` rows of it.
_END_CHANCE = 0.15


def fit_backward(
    batches: Iterable[tuple[Block, Array]],
    reader: Reader,
    responses: Responses,
    *,
    n_lags: int,
    n_steps: int,
    rng: np.random.Generator,
) -> BackwardLaws:
    """Learn from paths and their observations with gaps; a plain law gets ``n_steps``."""
    parts = defaultdict(list)
    for block, y in batches:
        for name, array in _tables(block, y, reader, responses, n_lags, rng).items():
            parts[name].append(array.reshape(-1, array.shape[-1]).astype(np.float32))
    table = {name: np.concatenate(parts.pop(name)) for name in list(parts)}

    def fit(contexts: Array, z: Array, spacing: Array, steps: int) -> ColumnLaws:
        usable = np.ones(z.shape, bool)
        return ColumnLaws.fit(contexts, (z, spacing), usable, steps, rng)

    last = fit(table["contexts"], table["last_z"], table["last_spacing"], n_steps)
    given, z, e, spacing = (table[name] for name in ("given", "z", "e", "spacing"))
    gain = np.linalg.lstsq(squash(e).astype(float), squash(z), rcond=_MIN_SPREAD)[0]
    rest = z - e @ gain
    spread = np.maximum(squash(rest).std(axis=0), _MIN_SPREAD)
    earlier = fit(given, rest / spread, spacing / spread, BACKWARD_MULTIPLE * n_steps)
    missing = None
    if n_lags:
        missing = fit(table["around"], table["cells"], table["cell_spacing"], n_steps)
    ties = _ties(table["pairs"], np.median(table["std"], axis=0))
    return BackwardLaws(last, earlier, gain, spread, missing, ties)


def _tables(
    block: Block,
    y: Array,
    reader: Reader,
    responses: Responses,
    n_lags: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Return the features and the errors of a batch, by name."""
    states = np.s_[..., responses.columns("states")]
    cells = np.s_[..., responses.columns("observations")]
    values = np.concatenate([block.values[states], block.observations], axis=2)
    drawn = np.s_[..., : values.shape[2]]
    start = reader.blank()
    reading = reader.read(y, block.covariates, start)
    predicted = reader.one_row_later(reading, block.covariates, start, y.shape[2])
    mean, std = (moment[drawn] for moment in reading.moments(reader.network))
    ahead, ahead_std = (moment[drawn] for moment in predicted.moments(reader.network))
    z = (values - mean) / std
    spacing = responses.spacing[drawn] / std
    e = ((values - ahead) / ahead_std)[states][1:]
    # Under a baseline the network must not depend on the level.
    levels = values * (reader.baseline is None)
    # Any row could be the last of a series, and that law needs fewer of them.
    some = np.s_[:, ::BACKWARD_MULTIPLE]
    tables = {
        "contexts": reading.contexts[some],
        "last_z": z[states][some],
        "last_spacing": spacing[states][some],
        "given": given_next_state(
            reading.contexts[:-1], block.covariates[1:], e, levels[states][1:]
        ),
        "z": z[states][:-1],
        "e": e,
        "spacing": spacing[states][:-1],
        "std": std[states][:-1],
        "pairs": np.concatenate([values[states][:-1], values[states][1:]], axis=2),
    }
    if not n_lags:
        return tables

    errors = following(values, n_lags) - following(ahead, 1)
    errors /= following(ahead_std, 1)
    ends = rng.random(y.shape[:2]) < _END_CHANCE
    n_left = np.where(ends, rng.integers(n_lags, size=ends.shape), n_lags)
    errors[np.arange(n_lags) >= n_left[..., None]] = np.nan
    later = describe_later(
        errors, following(levels, n_lags), following(block.covariates, n_lags)
    )
    has_gap: Any = np.isnan(y).any(axis=2)
    # The later rows tell more than the next state only through a gap that they read.
    reads_gap = has_gap.copy()
    for k in range(1, n_lags):
        reads_gap[k:] |= has_gap[:-k]
    relevant = (later * reads_gap[..., None])[:-1]
    tables["given"] = np.concatenate([tables["given"], relevant], axis=2)
    around = [reading.contexts, squash(z[states]), squash(levels[states]), later]
    tables["around"] = np.concatenate(around, axis=2)[has_gap]
    # What is drawn for a cell that was seen is never used: any law will do.
    noise = rng.standard_normal(y.shape)
    tables["cells"] = np.where(np.isnan(y), z[cells], noise)[has_gap]
    tables["cell_spacing"] = (spacing[cells] * np.isnan(y))[has_gap]
    return tables


def _ties(pairs: Array, std: Array) -> Array | None:
    """Find the directions in which x_t is a linear function of x_{t+1}, if any."""
    k = len(std)
    pairs = pairs[:_TIE_ROWS].astype(float)
    regressors = np.hstack([pairs[:, k:], np.ones((len(pairs), 1))])
    slopes = np.linalg.lstsq(regressors, pairs[:, :k], rcond=None)[0]
    residuals = (pairs[:, :k] - regressors @ slopes) / std
    variances, axes = np.linalg.eigh(residuals.T @ residuals / len(pairs))
    directions = axes[:, variances < _MIN_SPREAD**2] / std[:, None]
    return np.vstack([directions, -slopes @ directions]) if directions.size else None
