"""Training the laws of backward sampling, whose notation is that of ``backward``."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from sksignal._algorithms.xmc.recurrent.backward import (
    BackwardLaws,
    describe_later,
    following,
    given_next_state,
)
from sksignal._algorithms.xmc.recurrent.encoder import Encoder
from sksignal._algorithms.xmc.recurrent.examples import Block, Responses
from sksignal._algorithms.xmc.recurrent.laws import ColumnLaws, Errors, stacked_rows
from sksignal._utils.typing import Array
from sksignal.learners._scaling import squash

#: The law given the next state is sharp, so it is trained for this many times the steps
#: of the other laws.
BACKWARD_MULTIPLE = 4
#: A combination of states is taken as exactly constrained if the next state fixes it to
#: within this share of the filter's error. No residual gets a smaller spread.
_MIN_SPREAD = 1e-3
#: The number of rows from which the constraints are estimated.
_TIE_ROWS = 20_000
#: The chance that a row is shown as if the series ended within ``n_lags`` rows of it.
_END_CHANCE = 0.15


def fit_backward(
    batches: Iterable[tuple[Block, Array]],
    encoder: Encoder,
    responses: Responses,
    *,
    n_lags: int,
    n_steps: int,
    rng: np.random.Generator,
) -> BackwardLaws:
    """Learn the laws from ``batches`` of paths and of their observations with gaps.

    Each law is trained for ``n_steps`` steps, or a multiple of them.
    """
    parts = defaultdict(list)
    for block, y in batches:
        for name, array in _tables(block, y, encoder, responses, n_lags, rng).items():
            parts[name].append(stacked_rows([array]))
    table = {name: np.concatenate(parts.pop(name)) for name in list(parts)}

    def fit(errors: Errors, steps: int) -> ColumnLaws:
        return ColumnLaws.fit(errors, np.ones(errors.z.shape, bool), steps, rng)

    errors = Errors(table["last_features"], table["last_z"], table["last_spacing"])
    last = fit(errors, n_steps)

    # z_t = e_{t+1} gain + spread r_t, fitted on squashed values to resist outliers.
    z, e = table["z"], table["e"]
    gain = np.linalg.lstsq(squash(e).astype(float), squash(z), rcond=_MIN_SPREAD)[0]
    residuals = z - e @ gain
    spread = np.maximum(squash(residuals).std(axis=0), _MIN_SPREAD)
    errors = Errors(table["features"], residuals / spread, table["spacing"] / spread)
    earlier = fit(errors, BACKWARD_MULTIPLE * n_steps)

    missing = None
    if n_lags:
        errors = Errors(table["gap_features"], table["gap_z"], table["gap_spacing"])
        missing = fit(errors, n_steps)
    ties = _ties(table["pairs"], np.median(table["std"], axis=0))
    return BackwardLaws(last, earlier, gain, spread, missing, ties)


def _tables(
    block: Block,
    y: Array,
    encoder: Encoder,
    responses: Responses,
    n_lags: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Return the training rows that one batch gives, by name.

    Names that begin with "last" are for the law of the last state, and those that begin
    with "gap" for that of missing cells. The rest are for the law given the next state.
    """
    states = np.s_[..., responses.columns("states")]
    observations = np.s_[..., responses.columns("observations")]
    values = np.concatenate([block.values[states], block.observations], axis=2)
    both = np.s_[..., : values.shape[2]]
    start = encoder.initial_memory()
    encoding = encoder.encode(y, block.covariates, start)
    predicted = encoder.one_step_ahead(encoding, block.covariates, start, y.shape[2])
    mean, std = (moment[both] for moment in encoding.moments(encoder.network))
    ahead, ahead_std = (moment[both] for moment in predicted.moments(encoder.network))
    z = (values - mean) / std
    spacing = responses.spacing[both] / std
    e = ((values - ahead) / ahead_std)[states][1:]
    levels = encoder.visible_levels(values)
    # Any row could be the last of a series. That law takes fewer steps, so fewer paths.
    some_paths = np.s_[:, ::BACKWARD_MULTIPLE]
    tables = {
        "last_features": encoding.contexts[some_paths],
        "last_z": z[states][some_paths],
        "last_spacing": spacing[states][some_paths],
        "features": given_next_state(
            encoding.contexts[:-1], block.covariates[1:], e, levels[states][1:]
        ),
        "z": z[states][:-1],
        "e": e,
        "spacing": spacing[states][:-1],
        "std": std[states][:-1],
        "pairs": np.concatenate([values[states][:-1], values[states][1:]], axis=2),
    }
    if not n_lags:
        return tables

    # The next n_lags rows are measured against the one-step prediction from this row.
    errors = following(values, n_lags) - following(ahead, 1)
    errors /= following(ahead_std, 1)
    _hide_rows_past_random_ends(errors, rng)
    later = describe_later(
        errors, following(levels, n_lags), following(block.covariates, n_lags)
    )
    is_missing = np.isnan(y)
    has_gap = np.asarray(is_missing.any(axis=2))
    # The later rows tell more than the next state only through a gap that they read.
    relevant = later * _within_lags_of(has_gap, n_lags)[..., None]
    tables["features"] = np.concatenate([tables["features"], relevant[:-1]], axis=2)

    parts = [encoding.contexts, squash(z[states]), squash(levels[states]), later]
    tables["gap_features"] = np.concatenate(parts, axis=2)[has_gap]
    # The draw for an observed cell is never used, so it is trained on noise.
    noise = rng.standard_normal(y.shape)
    tables["gap_z"] = np.where(is_missing, z[observations], noise)[has_gap]
    tables["gap_spacing"] = (spacing[observations] * is_missing)[has_gap]
    return tables


def _hide_rows_past_random_ends(errors: Array, rng: np.random.Generator) -> None:
    """Set some later rows in ``errors`` (n, n_paths, n_lags, k) to NaN, as at an end."""
    n_lags = errors.shape[2]
    is_near_end = rng.random(errors.shape[:2]) < _END_CHANCE
    n_left = np.where(is_near_end, rng.integers(n_lags, size=is_near_end.shape), n_lags)
    errors[np.arange(n_lags) >= n_left[..., None]] = np.nan


def _within_lags_of(has_gap: Array, n_lags: int) -> Array:
    """Flag each row (n, n_paths) that has a gap, or follows one by under ``n_lags``."""
    flags = has_gap.copy()
    for lag in range(1, n_lags):
        flags[lag:] |= has_gap[:-lag]
    return flags


def _ties(pairs: Array, std: Array) -> Array | None:
    """Return the constraints that make some of x_t a linear function of x_{t+1}, or None.

    ``pairs`` has rows of (x_t, x_{t+1}), and ``std`` is the filter's typical error. The
    constraints are the directions in which the regression of x_t on x_{t+1} leaves no
    residual.
    """
    k = len(std)
    pairs = pairs[:_TIE_ROWS].astype(float)
    regressors = np.hstack([pairs[:, k:], np.ones((len(pairs), 1))])
    slopes = np.linalg.lstsq(regressors, pairs[:, :k], rcond=None)[0]
    residuals = (pairs[:, :k] - regressors @ slopes) / std
    variances, axes = np.linalg.eigh(residuals.T @ residuals / len(pairs))
    directions = axes[:, variances < _MIN_SPREAD**2] / std[:, None]
    return np.vstack([directions, -slopes @ directions]) if directions.size else None
