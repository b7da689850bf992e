"""Validating the trained networks on paths that they have not seen."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.encoder import Encoding, encode_backward
from sksignal._algorithms.xmc.recurrent.engine import RecurrentEngine
from sksignal._algorithms.xmc.recurrent.examples import Block
from sksignal._algorithms.xmc.simulation.sources import LONG_BATCH
from sksignal._utils.errors import RowError, warn
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array

#: About this many rows are validated on, which is quick beside the training.
_VALIDATED_ROWS = 15_000
#: The ends of the interval whose coverage is checked, and the coverage it should have.
_LEVELS = (0.1, 0.9)
_NOMINAL_COVERAGE = 0.8
#: The coverage may be off by this much, plus this many standard errors. The rows of a
#: path are dependent, so each path counts as one row in the standard error.
_COVERAGE_TOLERANCE = 0.07
_STANDARD_ERRORS = 1.5
#: A target whose error is below this share of its spread is as good as known, and the
#: coverage of its interval means nothing.
_KNOWN = 0.01
#: The network fails if its loss for a target is this many times that of the baseline, or
#: that of least squares on a window of this many rows.
_MAX_LOSS_RATIO = 2.0
_REFERENCE_WINDOW = 8
#: It also fails if a column's mean log density is this much below a Gaussian law's.
_MAX_DENSITY_SHORTFALL = 0.15
#: A steady state is confirmed on this many paths, this many times as long as the usual.
_LONG_PATHS = 100
_STRETCH = 3
#: It is rejected if the standardised errors at the end of those paths are this many
#: times as large as at the end of the usual length, by this many standard errors.
_MAX_GROWTH = 1.25
_GROWTH_STANDARD_ERRORS = 3.0


class ValidationReport(NamedTuple):
    """How the networks did, on validation paths without gaps.

    Attributes
    ----------
    loss : float
        The mean squared error of the standardised targets, over the last third of the
        rows; for a smoother, over the middle third.
    coverage : float
        The coverage of the continuous targets' 80% intervals; NaN if there are none.
    faults : list of str
        A clause for each check that failed.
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


def validate(engine: RecurrentEngine, paths: Block) -> ValidationReport:
    """Check the engine's loss, the coverage of its intervals, and its likelihood."""
    n_steps = len(paths.states)
    paths = paths.take(np.arange(paths.n_paths)[: _VALIDATED_ROWS // n_steps + 1])
    encoder = engine.encoder
    heads = engine.smoother or engine.filter
    horizon = max(-engine.lead, 0)
    filtered = encoder.encode(
        paths.observations, paths.covariates, encoder.initial_memory()
    )
    encoding = filtered
    if engine.smoother is not None:
        encoding = encode_backward(
            filtered, encoder.network, heads.network, engine.lead
        )
    for _ in range(min(horizon, n_steps)):
        encoding = engine.predicted(None, encoding, paths.covariates)

    targets = engine.responses.columns("states")
    truth = paths.values[..., targets]
    mean, _ = encoding.moments(heads.network)
    errors = truth - mean[..., targets]
    # Without a baseline, the estimate to beat is the centre of the paths, which is 0.
    baseline_errors = truth
    if encoding.baseline_moments is not None:
        baseline_errors = truth - encoding.baseline_moments[0][..., targets]
    faults = []

    rows = _validated_rows(n_steps, engine.lead)
    linear_loss = np.minimum(
        _mean_square(baseline_errors[rows]),
        _least_squares_loss(paths, truth, rows, horizon),
    )
    ratio = (_mean_square(errors[rows]) / (linear_loss + _KNOWN**2)).max()
    # A ratio of two mean squares over n paths has a standard error of up to 2 / sqrt(n).
    if not ratio <= _MAX_LOSS_RATIO * (1 + 2 / np.sqrt(paths.n_paths)):
        faults.append(f"its loss for a state is {ratio:.2g} times a linear estimate's")

    is_uncertain = _median_size(errors) > _KNOWN * _median_size(baseline_errors)
    coverage = _coverage(engine, encoding, truth, is_uncertain)
    variance = _NOMINAL_COVERAGE * (1 - _NOMINAL_COVERAGE) / paths.n_paths
    tolerance = _COVERAGE_TOLERANCE + _STANDARD_ERRORS * np.sqrt(variance)
    if abs(coverage - _NOMINAL_COVERAGE) > tolerance:
        faults.append(f"its 80% intervals cover {coverage:.0%}")

    shortfall = _density_shortfall(engine, filtered, paths)
    if not shortfall <= _MAX_DENSITY_SHORTFALL:
        faults.append(
            f"its log-likelihood is too low by at least {shortfall:.2g} per row"
        )
    return ValidationReport(float(np.mean(errors[rows] ** 2)), coverage, faults)


def is_steady(engine: RecurrentEngine) -> bool:
    """Tell whether the filter's standardised errors keep their size on longer paths."""
    data = engine.data
    encoder = engine.encoder
    if not data.time_invariant:
        return True  # It refuses rows that it was not trained on.
    if data.traits.nonstationary and not encoder.holds_at_any_level:
        return False  # Sooner or later, a state leaves the range of the paths.
    if data.simulator is None:
        return True
    n_steps = _STRETCH * data.n_steps
    length = n_steps + data.traits.lookahead
    try:
        states, observations = data.simulator(length, LONG_BATCH, _LONG_PATHS)
        paths = data.standardiser(states, observations, n_steps)
    except RowError:
        return False  # Longer paths explode.
    shared = engine.covariates.at(data.simulator.rows(length, LONG_BATCH)[:n_steps])
    covariates = shared[:, None].repeat(paths.targets.shape[1], axis=1)
    encoding = encoder.encode(paths.observations, covariates, encoder.initial_memory())
    targets = engine.responses.columns("states")
    mean, std = (moment[..., targets] for moment in encoding.moments(encoder.network))
    sizes = np.abs(paths.targets - mean) / std
    half = data.n_steps // 2
    # A calibrated error has a mean size of at most 1, and a Gaussian one of 0.8.
    usual = np.maximum(sizes[half : data.n_steps].mean(axis=(0, 1)), np.sqrt(2 / np.pi))
    excess = sizes[n_steps - data.n_steps + half :].mean(axis=0) - _MAX_GROWTH * usual
    noise = _GROWTH_STANDARD_ERRORS * excess.std(axis=0) / np.sqrt(len(excess))
    return bool((excess.mean(axis=0) <= noise).all())


def _validated_rows(n_steps: int, lead: int) -> slice:
    """Return the last third of the rows, moved back by up to a third for a smoother."""
    stop = n_steps - min(max(lead, 0), n_steps // 3)
    return slice(stop - max(n_steps // 3, 1), stop)


def _least_squares_loss(paths: Block, truth: Array, rows: slice, horizon: int) -> Array:
    """Return each target's loss on half the paths, by a regression on the other half."""
    times = np.arange(rows.start, rows.stop)
    lagged = times[:, None] - horizon - np.arange(_REFERENCE_WINDOW)
    window = paths.observations[lagged.clip(0)] * (lagged >= 0)[..., None, None]
    X = window.transpose(0, 2, 1, 3).reshape(len(times), paths.n_paths, -1)
    X = np.concatenate([X, np.ones_like(X[..., :1])], axis=2, dtype=float)
    y = truth[rows]
    covariates, responses = (part[:, ::2].reshape(-1, part.shape[2]) for part in (X, y))
    coefficients = np.linalg.lstsq(covariates, responses, rcond=None)[0]
    return _mean_square(y[:, 1::2] - X[:, 1::2] @ coefficients)


def _coverage(
    engine: RecurrentEngine, encoding: Encoding, truth: Array, is_uncertain: Array
) -> float:
    """Return the share of ``truth`` within the intervals, or NaN if no target counts.

    A target counts if it ``is_uncertain``, is continuous, and differs between paths.
    """
    band = engine.quantiles(
        encoding, engine.smoother or engine.filter, "states", _LEVELS
    )
    low, high = band.reshape(*truth.shape, 2).transpose(3, 0, 1, 2)
    is_continuous = engine.responses.spacing[engine.responses.columns("states")] == 0
    varies = np.ptp(truth, axis=1).max(axis=0) > 0
    inside = ((low <= truth) & (truth <= high))[
        ..., is_uncertain & is_continuous & varies
    ]
    return float(inside.mean()) if inside.size else np.nan


def _density_shortfall(
    engine: RecurrentEngine, filtered: Encoding, paths: Block
) -> float:
    """Return how far the mean log predictive density falls below a Gaussian law's.

    That law has the network's own mean and standard deviation. The result is that of the
    worst continuous column, and at least 0.
    """
    predicted = engine.predicted(None, filtered, paths.covariates)
    columns = engine.responses.columns("observations")
    y = paths.observations.astype(float)
    mean, std = (m[..., columns] for m in predicted.moments(engine.encoder.network))
    gaussian = -(((y - mean) / std) ** 2 + LOG_2PI) / 2 - np.log(std)
    learned = engine.log_densities(predicted, y.reshape(-1, y.shape[2]))
    shortfalls = (gaussian.reshape(learned.shape) - learned).mean(axis=0)
    return shortfalls[engine.responses.spacing[columns] == 0].max(initial=0.0)


def _mean_square(errors: Array) -> Array:
    return np.mean(errors**2, axis=(0, 1))


def _median_size(errors: Array) -> Array:
    return np.median(np.abs(errors), axis=(0, 1))
