"""A linear filter that follows a level wherever it wanders.

A network cannot extrapolate to levels that it never saw. But where shifting a wandering
state only shifts what follows, a linear filter's errors do not depend on the level. The
network then reads those errors in place of the observations, and corrects its estimates.

Where a wandering state enters the observations in another way, its spread is still far
larger than the filter's error, and a network alone would spend itself on tracking it. The
filter is then an extended one, on a learned ``Curve``, and the network is told the level
too. That holds only as far as the paths went.
"""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.curve import STRAIGHT, Curve, fit_curve
from sksignal._algorithms.xmc.recurrent.examples import Block, Examples
from sksignal._algorithms.xmc.recurrent.kernels import linear_filter
from sksignal._algorithms.xmc.recurrent.network import Goals
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.simulation.traits import is_nonstationary
from sksignal._core.rows import Step
from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale

#: The paths that the filter is fitted on, and the states at which shifts are tried.
_FITTED_PATHS = 1000
_PROBED_STATES = 50
#: The shifts, in the state's own units of spread, and the runs of inputs they meet.
_SHIFTS = (1.0, -10.0, 10.0)
#: A response to a shift that varies by less than this varies only by rounding.
_SHIFT_TOLERANCE = 1e-6
#: Errors are cut at this many robust deviations, so that heavy tails have a variance.
_OUTLIER = 5.0
#: Keeps a response that is known exactly from having no scale, relative to the noise.
_VARIANCE_FLOOR = 1e-6
#: A curve is learned from more paths than a line, as it must know their whole range.
_CURVE_ROWS = 300_000
#: An extended filter is kept if its RMSE is under the first share of the spread for some
#: state that wanders, and under the second for every state. Above the first, the network
#: does as well alone.
_TRACKED_SHARE = 0.1
_LOST_SHARE = 1.1


class Baseline(NamedTuple):
    """x_t = A (x_{t-1}, c_t, 1) + N(0, Q), and responses R (x_t, c_t, 1) + N(0, noise).

    Attributes
    ----------
    start : ndarray of shape (n_states + 1, n_states)
        The covariance of the first state, with its mean as the last row.
    first_observed : int
        Where the observations begin among the responses.
    curve : Curve
        What is added to the observations' rows of R, and scales their noise.
    """

    A: Array
    Q: Array
    R: Array
    noise: Array
    start: Array
    first_observed: int
    curve: Curve = STRAIGHT

    @property
    def is_linear(self) -> bool:
        """Whether its errors are the same at any level."""
        return not self.curve.hidden.size

    def with_level(self, covariates: Array, laws: Array) -> Array:
        """Return the covariates, followed by the state's mean if the errors depend on it."""
        if self.is_linear:
            return covariates
        return np.concatenate([covariates, laws[..., -1, :]], axis=2)

    def filter(
        self, y: Array, covariates: Array, start: Array
    ) -> tuple[Array, Array, Array]:
        """Return the innovations, the laws after each row, and the responses' moments."""
        n, n_series, _ = y.shape
        innovations = y.astype(float)
        laws = np.empty((n + 1, n_series, *self.start.shape))
        laws[0] = start
        moments = np.empty((2, n, n_series, len(self.R)))
        linear_filter(
            self[:4],
            self.curve[:],
            self.first_observed,
            innovations,
            covariates,
            laws,
            moments,
        )
        return innovations, laws[1:], moments


def fit_baseline(
    data: TrainingSet, examples: Examples, n_steps: int, rng: np.random.Generator
) -> Baseline | None:
    """Return the filter, or None if no state wanders or no such filter follows it.

    A curve, if one is needed, is trained for ``n_steps`` steps.
    """
    process = data.process
    if process is None or not examples.responses.redrawn or data.n_steps < 2:
        return None
    if callable(data.standardiser.target) or process.n_lags:
        return None
    if not (data.traits.nonstationary or process.diffuse.any()):
        return None
    n_paths = examples.training.n_paths
    block = examples.training.take(np.arange(0, n_paths, n_paths // _FITTED_PATHS + 1))
    x = block.states.astype(float)
    k = x.shape[2]
    wandering = np.flatnonzero(
        [process.diffuse[i] or is_nonstationary(x[..., [i]]) for i in range(k)]
    )
    slopes = _exact_slopes(data, x[-1, :_PROBED_STATES], wandering)
    if slopes is not None:
        return _linear(block, examples, wandering, slopes)
    if process.diffuse.any():
        return None  # No curve is precise over so wide a law.
    linear = _linear(block, examples, wandering[:0], None)
    if linear is None:
        return None
    extended = _extended(linear, examples, n_steps, rng)
    return extended if _tracks(extended, block, wandering) else None


def _regressors(states: Array, covariates: Array) -> Array:
    """Return rows of (x_t, c_t, 1)."""
    parts = [states, covariates, np.ones_like(states[..., :1])]
    joined = np.concatenate(parts, axis=2, dtype=float)
    return joined.reshape(-1, joined.shape[2])


def _linear(
    block: Block, examples: Examples, fixed: Array, slopes: Array | None
) -> Baseline | None:
    """Fit by regression, but for the ``fixed`` states, whose ``slopes`` are known."""
    x = block.states.astype(float)
    k = x.shape[2]
    if slopes is None:
        slopes = np.empty((k + block.observations.shape[2], 0))
    before = _regressors(x[:-1], block.covariates[1:])
    A, moves = _regression(before, x[1:].reshape(-1, k), fixed, slopes[:k])
    now = _regressors(x, block.covariates)
    values = block.values.reshape(len(now), -1)
    observed = examples.responses.columns("observations")
    known = np.linalg.lstsq(now, values, rcond=None)[0].T[:, fixed]
    known[observed] = slopes[k:]
    R, errors = _regression(now, values, fixed, known)
    Q = moves.T @ moves / len(moves)
    noise = (errors**2).mean(axis=0)
    if not (smallest := max(Q.diagonal().max(), noise.max())):
        return None
    start = np.vstack([np.atleast_2d(np.cov(x[0].T)), x[0].mean(axis=0)])
    noise += _VARIANCE_FLOOR * smallest
    return Baseline(A, Q, R, noise, start, observed.start)


def _extended(
    linear: Baseline, examples: Examples, n_steps: int, rng: np.random.Generator
) -> Baseline:
    """Add a curve that is learned from the errors of the observations' regression."""
    paths, observed = examples.training, examples.responses.columns("observations")
    stride = len(paths.states) * paths.n_paths // _CURVE_ROWS + 1
    block = paths.take(np.arange(0, paths.n_paths, stride))
    now = _regressors(block.states, block.covariates)
    fitted, unit = now @ linear.R[observed].T, np.sqrt(linear.noise[observed])
    signals, values = (
        (responses[..., observed].reshape(fitted.shape) - fitted) / unit
        for responses in (block.signals, block.values)
    )
    errors = Goals(signals, values, np.ones_like(values))
    return linear._replace(curve=fit_curve(now[:, :-1], errors, n_steps, rng))


def _tracks(baseline: Baseline, block: Block, wandering: Array) -> bool:
    """Tell whether the filter leaves the network much less to do, and loses no state."""
    covariates = block.covariates.astype(float)
    _, laws, _ = baseline.filter(block.observations, covariates, baseline.start)
    x = block.states.astype(float)
    error = np.sqrt(np.mean((x - laws[..., -1, :]) ** 2, axis=(0, 1)))
    spread = np.sqrt(x.var(axis=(0, 1)) + _VARIANCE_FLOOR)
    shares = error / spread
    return bool(
        (shares[wandering] < _TRACKED_SHARE).any() and (shares < _LOST_SHARE).all()
    )


def _regression(X: Array, y: Array, fixed: Array, slopes: Array) -> tuple[Array, Array]:
    """Return coefficients, with ``slopes`` for the ``fixed`` columns, and cut errors."""
    free = np.setdiff1d(np.arange(X.shape[1]), fixed)
    y = y - X[:, fixed] @ slopes.T
    inverse = np.linalg.pinv(X[:, free])
    fitted = np.median(y, axis=0) + np.zeros_like(y)
    # Each round pulls outliers towards the fit, and fits again (Huber's estimate).
    for _ in range(3):
        limit = _OUTLIER * robust_scale((y - fitted)[:: len(y) // 5000 + 1])[1]
        found = inverse @ (fitted + (y - fitted).clip(-limit, limit))
        fitted = X[:, free] @ found
    coefficients = np.empty((y.shape[1], X.shape[1]))
    coefficients[:, fixed] = slopes
    coefficients[:, free] = found.T
    return coefficients, (y - fitted).clip(-limit, limit)


def _exact_slopes(data: TrainingSet, z: Array, wandering: Array) -> Array | None:
    """Return how the next state and the observation follow each wandering state.

    The laws are drawn from with the same random numbers before and after a shift. The
    result is None unless the draws move by the same amount at all states and times.
    """
    process, scales = data.process, data.standardiser
    assert process is not None

    def draws(z: Array, step: Step) -> Array:
        x, rng = scales.states.undo(z), np.random.default_rng(0)
        after = process.transition(x, step).sample(rng, len(x))
        y = process.observation(x, step).sample(rng, len(x))
        return np.hstack([scales.states.apply(after), scales.observations.apply(y)])

    steps = [
        Step(t, data.dt)
        if data.simulator is None
        else data.simulator.rows(data.n_steps, batch).step(t)
        for batch, t in enumerate(
            np.linspace(1, data.n_steps - 1, len(_SHIFTS), dtype=int)
        )
    ]
    slopes = []
    for direction in np.eye(z.shape[1])[wandering]:
        try:
            with np.errstate(all="ignore"):
                changes = np.vstack(
                    [
                        (draws(z + shift * direction, step) - draws(z, step)) / shift
                        for shift, step in zip(_SHIFTS, steps, strict=True)
                    ]
                )
        except ValueError:  # The shift left a law's domain.
            return None
        if (
            not np.isfinite(changes).all()
            or np.ptp(changes, 0).max() > _SHIFT_TOLERANCE
        ):
            return None
        slopes.append(changes.mean(axis=0))
    return np.transpose(slopes) if slopes else None
