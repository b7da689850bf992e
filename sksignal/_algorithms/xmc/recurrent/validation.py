"""Judging the trained networks on paths that they have not seen."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.engine import RecurrentEngine
from sksignal._algorithms.xmc.recurrent.examples import Block
from sksignal._algorithms.xmc.recurrent.reader import read_backward
from sksignal._utils.errors import RowError, warn
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array

_JUDGED_ROWS = 15_000
#: The 80% interval, and how far its coverage may lie from that. The rows of a path are
#: alike, so few paths are allowed this many standard errors of one row each besides.
_LEVELS = (0.1, 0.9)
_COVERAGE_TOLERANCE = 0.07
_STANDARD_ERRORS = 1.5
#: A target whose error is below this share of its spread is as good as known, and its
#: interval says nothing.
_KNOWN = 0.01
#: The network fails if a target's loss is this many times that of the baseline or of least
#: squares on this many rows, or if a cell's log density is this much below a Gaussian's.
_MAX_LOSS_RATIO = 2.0
_YARDSTICK_WINDOW = 8
_MAX_DENSITY_LOSS = 0.15
#: A steady state is confirmed on this many paths, this many times as long as the usual.
#: It fails if the errors, over their stated deviation, are this many times as large at
#: their end as at the end of the usual length, by this many standard errors.
_LONG_PATHS = 100
_STRETCH = 3
_MAX_GROWTH = 1.25
_GROWTH_STANDARD_ERRORS = 3.0
#: The number of a batch that nothing else uses.
_LONG_BATCH = 2**30 - 1


class Verdict(NamedTuple):
    """How the networks did, on paths without gaps.

    Attributes
    ----------
    loss : float
        The mean squared error of the standardised targets, over the last third of the
        rows; for a smoother, over the middle third.
    coverage : float
        That of the 80% intervals of the continuous targets; NaN if there are none.
    faults : list of str
        What failed.
    """

    loss: float
    coverage: float
    faults: list[str]

    def warn(self) -> None:
        """Warn if anything failed."""
        if self.faults:
            warn(
                "The recurrent learner failed its validation on simulated paths: "
                f"{'; '.join(self.faults)}. Raise n_paths, which trains it for longer, "
                "or use another learner or a particle method."
            )


def judge(engine: RecurrentEngine, paths: Block) -> Verdict:
    """Return the loss and the coverage, and compare them with what they should be."""
    n_steps = len(paths.states)
    paths = paths.take(np.arange(paths.n_paths)[: _JUDGED_ROWS // n_steps + 1])
    reader, heads = engine.reader, engine.smoother or engine.filter
    reading = reader.read(paths.observations, paths.covariates, reader.blank())
    predicted = engine.predicted(None, reading, paths.covariates)
    if engine.smoother is not None:
        reading = read_backward(reading, reader.network, heads.network, engine.lead)
    for _ in range(min(-engine.lead, n_steps)):
        reading = engine.predicted(None, reading, paths.covariates)

    targets = engine.responses.columns("states")
    truth = paths.values[..., targets]
    third = max(n_steps // 3, 1)
    stop = n_steps - min(max(engine.lead, 0), n_steps // 3)
    judged = slice(stop - third, stop)
    errors = truth - reading.moments(heads.network)[0][..., targets]
    loss = float(np.mean(errors[judged] ** 2))
    plain = truth - (0 if reading.anchor is None else reading.anchor[0][..., targets])
    faults = []
    linear = np.minimum(
        np.mean(plain[judged] ** 2, axis=(0, 1)),
        _least_squares_loss(paths, truth, judged, max(-engine.lead, 0)),
    )
    ratio = (np.mean(errors[judged] ** 2, axis=(0, 1)) / (linear + _KNOWN**2)).max()
    # A ratio of two mean squares over n paths has a standard error of up to 2 / sqrt(n).
    if not ratio <= _MAX_LOSS_RATIO * (1 + 2 / np.sqrt(paths.n_paths)):
        faults.append(f"its loss for a state is {ratio:.2g} times a linear estimate's")

    band = engine.quantiles(reading, heads, "states", _LEVELS)
    low, high = band.reshape(*truth.shape, 2).transpose(3, 0, 1, 2)
    is_open = engine.responses.spacing[targets] == 0
    is_open &= _size(errors) > _KNOWN * _size(plain)
    is_open &= np.ptp(truth, axis=1).max(axis=0) > 0
    inside = ((low <= truth) & (truth <= high))[..., is_open]
    coverage = float(inside.mean()) if inside.size else np.nan
    noise = _STANDARD_ERRORS * np.sqrt(0.8 * 0.2 / paths.n_paths)
    if abs(coverage - 0.8) > _COVERAGE_TOLERANCE + noise:
        faults.append(f"its 80% intervals cover {coverage:.0%}")

    observed = engine.responses.columns("observations")
    y = paths.observations.astype(float)
    mean, std = (m[..., observed] for m in predicted.moments(reader.network))
    gaussian = -(((y - mean) / std) ** 2 + LOG_2PI) / 2 - np.log(std)
    learned = engine.log_densities(predicted, y.reshape(-1, y.shape[2]))
    shortfalls = (gaussian.reshape(learned.shape) - learned).mean(axis=0)
    shortfall = shortfalls[engine.responses.spacing[observed] == 0].max(initial=0.0)
    if not shortfall <= _MAX_DENSITY_LOSS:
        faults.append(f"its log-likelihood is at least {shortfall:.2g} a row too low")
    return Verdict(loss, coverage, faults)


def is_steady(engine: RecurrentEngine) -> bool:
    """Tell whether the filter's errors stay as it states them, on longer paths."""
    data, reader = engine.data, engine.reader
    if not data.time_invariant:
        return True  # It refuses rows that it was not trained on.
    if data.traits.nonstationary and not reader.holds_at_any_level:
        return False  # Sooner or later a state gets to where no path has been.
    if data.simulator is None:
        return True
    n_steps = _STRETCH * data.n_steps
    length = n_steps + data.traits.lookahead
    try:
        paths = data.standardiser(
            *data.simulator(length, _LONG_BATCH, _LONG_PATHS), n_steps
        )
    except RowError:
        return False  # Longer paths explode.
    shared = engine.covariates.at(data.simulator.rows(length, _LONG_BATCH)[:n_steps])
    covariates = shared[:, None].repeat(paths.targets.shape[1], axis=1)
    reading = reader.read(paths.observations, covariates, reader.blank())
    targets = engine.responses.columns("states")
    mean, std = (moment[..., targets] for moment in reading.moments(reader.network))
    sizes = np.abs(paths.targets - mean) / std
    half = data.n_steps // 2
    # A calibrated error has a mean size of at most 1, and a Gaussian one of 0.8.
    usual = np.maximum(sizes[half : data.n_steps].mean(axis=(0, 1)), np.sqrt(2 / np.pi))
    excess = sizes[n_steps - data.n_steps + half :].mean(axis=0) - _MAX_GROWTH * usual
    noise = _GROWTH_STANDARD_ERRORS * excess.std(axis=0) / np.sqrt(len(excess))
    return bool((excess.mean(axis=0) <= noise).all())


def _least_squares_loss(
    paths: Block, truth: Array, judged: slice, horizon: int
) -> Array:
    """Return each target's loss on half the paths, by a regression on the other half."""
    times = np.arange(judged.start, judged.stop)
    rows = times[:, None] - horizon - np.arange(_YARDSTICK_WINDOW)
    window = paths.observations[rows.clip(0)] * (rows >= 0)[..., None, None]
    X = window.transpose(0, 2, 1, 3).reshape(len(times), paths.n_paths, -1)
    X = np.concatenate([X, np.ones_like(X[..., :1])], axis=2, dtype=float)
    y = truth[judged]
    covariates, responses = (part[:, ::2].reshape(-1, part.shape[2]) for part in (X, y))
    fitted = np.linalg.lstsq(covariates, responses, rcond=None)[0]
    return np.mean((y[:, 1::2] - X[:, 1::2] @ fitted) ** 2, axis=(0, 1))


def _size(errors: Array) -> Array:
    return np.median(np.abs(errors), axis=(0, 1))
