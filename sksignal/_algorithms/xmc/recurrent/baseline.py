"""A Kalman filter whose estimates the network corrects, for nonstationary states.

A network cannot extrapolate to levels that it never saw. But if shifting a
nonstationary state only shifts the later states and observations, a linear filter's
innovations do not depend on the level. The network then reads those innovations in
place of the observations, and corrects the filter's estimates.

If such a state enters the observations in another way, its spread is still far larger
than a filter's error, and a network alone would use most of its capacity to track it.
The baseline is then an extended Kalman filter on a learned ``Curve``, and the network
also reads the level. That filter is valid only within the range of the paths.
"""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.curve import NO_CURVE, Curve, fit_curve
from sksignal._algorithms.xmc.recurrent.examples import Block, Examples
from sksignal._algorithms.xmc.recurrent.kernels import linear_filter
from sksignal._algorithms.xmc.recurrent.network import Labels
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.simulation.traits import is_nonstationary
from sksignal._core.rows import Step
from sksignal._utils.typing import Array
from sksignal.learners._scaling import robust_scale

#: The number of paths that the filter is fitted on, and the number of states at which
#: the effect of a shift is tested.
_FITTED_PATHS = 1000
_PROBED_STATES = 50
#: The shifts that are tested, in standardised units. Each is made at a different time,
#: and under a different run of inputs.
_SHIFTS = (1.0, -10.0, 10.0)
#: A response to a shift that varies by less than this varies only by rounding.
_SHIFT_TOLERANCE = 1e-6
#: Errors are cut at this many robust deviations, so that heavy tails have a variance.
_OUTLIER = 5.0
#: The robust regression takes this many rounds, and its scale from about this many rows.
_ROBUST_ROUNDS = 3
_ROBUST_SCALE_ROWS = 5000
#: This share of the largest variance is added to each response's, so that one which is
#: known exactly still has a scale.
_VARIANCE_FLOOR = 1e-6
#: A curve is learned from this many rows. It needs more than a linear fit does, since
#: it must cover the whole range of the states.
_CURVE_ROWS = 300_000
#: An extended filter is kept if its RMSE is under the first share of the spread for
#: some nonstationary state, and under the second share for every state. Above the
#: first, the network does as well alone.
_TRACKED_SHARE = 0.1
_LOST_SHARE = 1.1


class Baseline(NamedTuple):
    """A Gaussian state space model that is fitted to the paths by regression.

    With the covariates c_t::

        x_t         = A (x_{t-1}, c_t, 1) + N(0, Q)
        responses_t = R (x_t, c_t, 1) + N(0, diag(noise))

    Attributes
    ----------
    A : ndarray of shape (n_states, n_states + n_covariates + 1)
    Q : ndarray of shape (n_states, n_states)
    R : ndarray of shape (n_responses, n_states + n_covariates + 1)
    noise : ndarray of shape (n_responses,)
    start : ndarray of shape (n_states + 1, n_states)
        The covariance of the first state, with its mean as the last row.
    first_observed : int
        The index of the first observed column among the responses.
    curve : Curve
        A nonlinear term that is added to the observations' means, and scales their noise.
    """

    A: Array
    Q: Array
    R: Array
    noise: Array
    start: Array
    first_observed: int
    curve: Curve = NO_CURVE

    @property
    def is_linear(self) -> bool:
        """Whether there is no curve, so that its errors do not depend on the level."""
        return not self.curve.hidden.size

    def with_level(self, covariates: Array, laws: Array) -> Array:
        """Return the covariates, followed by the state's mean if there is a curve."""
        if self.is_linear:
            return covariates
        return np.concatenate([covariates, laws[..., -1, :]], axis=2)

    def filter(
        self, y: Array, covariates: Array, start: Array
    ) -> tuple[Array, Array, Array]:
        """Filter ``y`` (n, n_series, p), from the state's law ``start`` at the row before.

        Returns
        -------
        innovations : ndarray of shape (n, n_series, p)
            They are standardised, and NaN where ``y`` is.
        laws : ndarray of shape (n, n_series, n_states + 1, n_states)
            The state's filtered covariance, with its mean as the last row.
        moments : ndarray of shape (2, n, n_series, n_responses)
            The responses' means and standard deviations.
        """
        n, n_series, _ = y.shape
        innovations = y.astype(float)
        laws = np.empty((n + 1, n_series, *self.start.shape))
        laws[0] = start
        moments = np.empty((2, n, n_series, len(self.R)))
        linear_filter(
            (self.A, self.Q, self.R, self.noise),
            tuple(self.curve),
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
    """Return the baseline, or None if the states are stationary or no filter tracks them.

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
    nonstationary = np.flatnonzero(
        [process.diffuse[i] or is_nonstationary(x[..., [i]]) for i in range(k)]
    )
    slopes = _exact_slopes(data, x[-1, :_PROBED_STATES], nonstationary)
    if slopes is not None:
        return _linear(block, examples, nonstationary, slopes)
    if process.diffuse.any():
        return None  # No curve is precise over so wide a law.
    linear = _linear(block, examples, fixed=np.empty(0, int), slopes=None)
    if linear is None:
        return None
    extended = _extended(linear, examples, n_steps, rng)
    return extended if _tracks(extended, block, nonstationary) else None


def _regressors(states: Array, covariates: Array) -> Array:
    """Return rows of (x_t, c_t, 1)."""
    parts = [states, covariates, np.ones_like(states[..., :1])]
    joined = np.concatenate(parts, axis=2, dtype=float)
    return joined.reshape(-1, joined.shape[2])


def _linear(
    block: Block, examples: Examples, fixed: Array, slopes: Array | None
) -> Baseline | None:
    """Fit the linear model by regression; return None if it has no noise at all.

    The coefficients of the ``fixed`` states are not estimated, but taken from
    ``slopes``, as ``_exact_slopes`` gives them.
    """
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
    largest_variance = max(Q.diagonal().max(), noise.max())
    if not largest_variance:
        return None
    start = np.vstack([np.atleast_2d(np.cov(x[0].T)), x[0].mean(axis=0)])
    noise += _VARIANCE_FLOOR * largest_variance
    return Baseline(A, Q, R, noise, start, observed.start)


def _extended(
    linear: Baseline, examples: Examples, n_steps: int, rng: np.random.Generator
) -> Baseline:
    """Add a curve that is learned from the errors of the observations' regression."""
    paths = examples.training
    observed = examples.responses.columns("observations")
    stride = len(paths.states) * paths.n_paths // _CURVE_ROWS + 1
    block = paths.take(np.arange(0, paths.n_paths, stride))
    now = _regressors(block.states, block.covariates)
    fitted = now @ linear.R[observed].T
    unit = np.sqrt(linear.noise[observed])
    signals, values = (
        (responses[..., observed].reshape(fitted.shape) - fitted) / unit
        for responses in (block.signals, block.values)
    )
    errors = Labels(signals, values, np.ones_like(values))
    return linear._replace(curve=fit_curve(now[:, :-1], errors, n_steps, rng))


def _tracks(baseline: Baseline, block: Block, nonstationary: Array) -> bool:
    """Tell whether the filter tracks some nonstationary state closely, and loses none."""
    covariates = block.covariates.astype(float)
    _, laws, _ = baseline.filter(block.observations, covariates, baseline.start)
    x = block.states.astype(float)
    error = np.sqrt(np.mean((x - laws[..., -1, :]) ** 2, axis=(0, 1)))
    spread = np.sqrt(x.var(axis=(0, 1)) + _VARIANCE_FLOOR)
    shares = error / spread
    return bool(
        (shares[nonstationary] < _TRACKED_SHARE).any() and (shares < _LOST_SHARE).all()
    )


def _regression(X: Array, y: Array, fixed: Array, slopes: Array) -> tuple[Array, Array]:
    """Regress ``y`` on ``X`` robustly; return the coefficients and the clipped residuals.

    The ``fixed`` columns of ``X`` get the coefficients ``slopes``.
    """
    free = np.setdiff1d(np.arange(X.shape[1]), fixed)
    y = y - X[:, fixed] @ slopes.T
    inverse = np.linalg.pinv(X[:, free])
    fitted = np.median(y, axis=0) + np.zeros_like(y)
    stride = len(y) // _ROBUST_SCALE_ROWS + 1
    # Each round pulls outliers towards the fit, and fits again (Huber's estimate).
    for _ in range(_ROBUST_ROUNDS):
        _, spread = robust_scale((y - fitted)[::stride])
        limit = _OUTLIER * spread
        found = inverse @ (fitted + (y - fitted).clip(-limit, limit))
        fitted = X[:, free] @ found
    coefficients = np.empty((y.shape[1], X.shape[1]))
    coefficients[:, fixed] = slopes
    coefficients[:, free] = found.T
    return coefficients, (y - fitted).clip(-limit, limit)


def _exact_slopes(data: TrainingSet, z: Array, nonstationary: Array) -> Array | None:
    """Return the slopes of (x_{t+1}, y_t) in each nonstationary state, if constant.

    The laws are drawn from at the standardised states ``z``, with the same random numbers
    before and after a shift. The result has shape (n_states + p, len(nonstationary)). It
    is None unless the draws move by the same amount at all states and times.
    """
    process = data.process
    scales = data.standardiser
    assert process is not None

    def draws(z: Array, step: Step) -> Array:
        rng = np.random.default_rng(0)
        x = scales.states.undo(z)
        after = process.transition(x, step).sample(rng, len(x))
        y = process.observation(x, step).sample(rng, len(x))
        return np.hstack([scales.states.apply(after), scales.observations.apply(y)])

    steps = _spaced_steps(data, len(_SHIFTS))
    slopes = []
    for direction in np.eye(z.shape[1])[nonstationary]:
        try:
            with np.errstate(all="ignore"):
                by_shift = [
                    (draws(z + shift * direction, step) - draws(z, step)) / shift
                    for shift, step in zip(_SHIFTS, steps, strict=True)
                ]
        except ValueError:  # The shift left a law's domain.
            return None
        changes = np.vstack(by_shift)
        if not np.isfinite(changes).all():
            return None
        if np.ptp(changes, axis=0).max() > _SHIFT_TOLERANCE:
            return None
        slopes.append(changes.mean(axis=0))
    return np.transpose(slopes) if slopes else None


def _spaced_steps(data: TrainingSet, n: int) -> list[Step]:
    """Return ``n`` steps at evenly spaced times, each from its own run of inputs."""
    times = np.linspace(1, data.n_steps - 1, n, dtype=int)
    if data.simulator is None:
        return [Step(t, data.dt) for t in times]
    return [
        data.simulator.rows(data.n_steps, batch).step(t)
        for batch, t in enumerate(times)
    ]
