"""A deep mixture density network."""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.learners._base import Density, hold_out
from sksignal.learners._perceptron import DenseNetwork, scaled_epochs, suggest_layers
from sksignal.learners._scaling import (
    OUTLIER_LIMIT,
    SCALING_ROWS,
    FeatureMap,
    TargetScaler,
    squash,
    squash_log_slope,
    unsquash,
)

#: Bounds on a component's log deviation. The likelihood grows without limit as one
#: shrinks onto a single target, and one that is never used could overflow.
_MIN_LOG_STD = -7.0
_MAX_LOG_STD = 5.0
#: Exponents are cut here, above the slow subnormal numbers of single precision.
_MIN_EXPONENT = -60
#: Components that start alike would stay alike, so their means start scattered. With
#: this scatter and this log deviation, the mixture has about the targets' unit variance.
_START_MEAN_STD = 0.7
_START_LOG_STD = -0.4
#: A component that training never used may be absurdly wide, so draws are kept within
#: this distance of the range of the scaled targets.
_RANGE_MARGIN = 0.5
#: A direction with less than this share of the largest variance holds only the
#: rounding of single precision.
_MIN_VARIANCE_SHARE = 1e-7
#: The default number of epochs for 30,000 rows, which trades accuracy against time.
_REFERENCE_EPOCHS = 5
#: ``learning_rate`` is on the scale usual for Adam. SOAP does best with longer steps.
_RATE_FACTOR = 4.0
#: The rare states, which decide between modes, are the last to be learned. A sample
#: large enough to hold them gets an epoch for every so many rows, up to a budget of
#: rows passed over in all.
_ROWS_PER_EPOCH = 12_000
_ROW_BUDGET = 6e5
#: The law has hardly changed between neighbouring times if the neighbour's network
#: loses less than this much log density per row here, and one epoch of fine-tuning
#: gains no more than that. Fine-tuning uses this share of the learning rate.
_UNCHANGED_LOSS = 0.03
_FINE_TUNING_RATE = 1 / 8
#: A row with unusual features is repeated at most this many times in an epoch.
_MAX_REPEATS = 30
#: Keeps collinear features, which have about unit variance, from having any leverage.
_RIDGE = 1e-4


class _Evaluation(NamedTuple):
    """A mixture of ``C`` components at ``n`` targets of ``k`` columns."""

    log_density: Array  # (n,)
    responsibilities: Array  # (C, n)
    log_weights: Array  # (C, n)
    z: Array  # (k, C, n)
    inverse_stds: Array  # (k, C, n)
    unclipped_log_stds: Array  # (k, C, n)


def _components(output: Array, k: int) -> tuple[Array, Array, Array]:
    """Return the log weights (C, n), means and log deviations (k, C, n) in the outputs."""
    table = np.ascontiguousarray(output.T).reshape(2 * k + 1, -1, len(output))
    log_weights = table[0] - table[0].max(axis=0)
    log_weights -= np.log(np.exp(log_weights.clip(_MIN_EXPONENT)).sum(axis=0))
    return log_weights, table[1 : k + 1], table[k + 1 :]


def _evaluate(output: Array, y: Array) -> _Evaluation:
    """Return the mixture's log density at ``y``, with the terms of its gradient."""
    log_weights, means, unclipped = _components(output, y.shape[1])
    log_stds = unclipped.clip(_MIN_LOG_STD, _MAX_LOG_STD)
    inverse_stds = np.exp(-log_stds)
    z = (y.T[:, None] - means) * inverse_stds
    log_terms = log_weights - (0.5 * z * z + log_stds).sum(axis=0)
    # Subtract the largest term, so that exp cannot overflow.
    largest = log_terms.max(axis=0)
    terms = np.exp((log_terms - largest).clip(_MIN_EXPONENT))
    total = terms.sum(axis=0)
    return _Evaluation(
        log_density=largest + np.log(total) - 0.5 * y.shape[1] * LOG_2PI,
        responsibilities=terms / total,
        log_weights=log_weights,
        z=z,
        inverse_stds=inverse_stds,
        unclipped_log_stds=unclipped,
    )


def mixture_loss(output: Array, y: Array) -> tuple[float, Array]:
    """Return minus the mean log density, and its gradient in the outputs.

    This is the loss of Bishop (1994), "Mixture density networks". For one row, with
    the weights ``w = softmax(logits)`` and ``z = (y - mean) / std``::

        p = sum_c w[c] N(y; mean[c], std[c]**2)
        r[c] = w[c] N(y; mean[c], std[c]**2) / p      (the responsibility)

        d(-log p) / d logits[c]  = w[c] - r[c]
        d(-log p) / d mean[c]    = -r[c] z[c] / std[c]
        d(-log p) / d log std[c] = r[c] (1 - z[c]**2)
    """
    mixture = _evaluate(output, y)
    r = mixture.responsibilities
    z = mixture.z
    d_logits = np.exp(mixture.log_weights.clip(_MIN_EXPONENT)) - r
    d_means = -r * z * mixture.inverse_stds
    d_log_stds = r * (1 - z * z)
    # A deviation at its lower bound may widen, but is not pushed further down.
    d_log_stds[(mixture.unclipped_log_stds < _MIN_LOG_STD) & (d_log_stds > 0)] = 0
    table = np.concatenate([d_logits[None], d_means, d_log_stds])
    gradient = table.reshape(-1, len(y)).T / len(y)
    return -float(mixture.log_density.mean()), np.ascontiguousarray(gradient)


def _default_epochs(n_rows: int) -> int:
    for_rare_states = min(_ROW_BUDGET / n_rows, n_rows / _ROWS_PER_EPOCH)
    return round(max(scaled_epochs(_REFERENCE_EPOCHS, n_rows), for_rare_states))


def _with_rare_rows_repeated(features: Array) -> Array:
    """Return the rows' indices, each repeated by its leverage over the mean leverage.

    Choosing rows by their features alone leaves the targets' conditional law unchanged.
    """
    centred = features - features.mean(axis=0)
    cov = centred.T.astype(float) @ centred / len(centred)
    inverse = np.linalg.inv(cov + _RIDGE * np.eye(len(cov))).astype(features.dtype)
    leverage = ((centred @ inverse) * centred).sum(axis=1)
    repeats = (leverage / (leverage.mean() + _RIDGE)).clip(1, _MAX_REPEATS)
    return np.repeat(np.arange(len(features)), repeats.astype(int))


class MixtureNetwork(Density):
    """A mixture of Gaussian laws whose parameters a float32 perceptron predicts.

    The targets are first decorrelated and their extremes compressed, so heavy tails do
    no harm. At successive times, each fit starts from the one before. The law of the
    transformed targets ``u``, which are independent within a component, is::

        p(u | x) = sum_c weight[c](x) N(u; mean[c](x), std[c](x)**2)

    Parameters
    ----------
    n_components : int, default=6
        The number of Gaussian laws.
    hidden, epochs, learning_rate, random_state
        As in :class:`Network`.

    See Also
    --------
    ForestDensity : Draws training errors, and so has no density.
    Network : The same perceptron, for the mean alone.

    References
    ----------
    Bishop (1994), "Mixture density networks".

    Vyas and others (2024), "SOAP: improving and stabilizing Shampoo using Adam".

    Moussa (2025), "Simulation smoothing for state space models: an extremum Monte Carlo
    approach".

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.learners import MixtureNetwork
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3))
    >>> y = X[:, :2] + rng.normal(size=(500, 2))
    >>> fitted = MixtureNetwork(epochs=2).fit(X, y)
    >>> fitted.sample(rng, X[:4]).shape, fitted.logpdf(X[:4], y[:4]).shape
    ((4, 2), (4,))

    The smoother trains the density that it is given:

    >>> from sksignal import XMCSmoother
    >>> XMCSmoother(learner=MixtureNetwork(n_components=10))
    XMCSmoother(learner=MixtureNetwork(n_components=10))
    """

    # A row costs more here than in Network, and less than in a forest.
    _rows_per_path: ClassVar[float] = 10.0

    def __init__(
        self,
        *,
        n_components: int = 6,
        hidden: tuple[int, ...] = (48, 48, 48),
        epochs: int | None = None,
        learning_rate: float = 0.005,
        random_state: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.hidden = hidden
        self.epochs = epochs
        self.learning_rate = learning_rate
        self.random_state = random_state

    def _warmed_by(self, neighbour: Any) -> Self:
        self._neighbour = neighbour
        return self

    def fit(
        self, X: Array, y: Array, X_val: Array | None = None, y_val: Array | None = None
    ) -> Self:
        X, y, X_val, y_val = hold_out(X, y, X_val, y_val)
        self.outputs_ = TargetScaler(FeatureMap(X), X, y)
        self._decorrelate(X[:SCALING_ROWS], y[:SCALING_ROWS])
        features = self.outputs_.inputs(X)
        targets, _ = self._scaled(X, y)
        features_val = self.outputs_.inputs(X_val)
        targets_val, _ = self._scaled(X_val, y_val)
        lowest, highest = targets.min(axis=0), targets.max(axis=0)
        self.range_ = lowest - _RANGE_MARGIN, highest + _RANGE_MARGIN

        rng = np.random.default_rng(self.random_state or 0)
        self.net_ = self._untrained(features.shape[1], targets.shape[1], rng)
        rows = _with_rare_rows_repeated(features)
        data = (features[rows], targets[rows], features_val, targets_val)
        # The neighbour is removed, so that a fit does not keep all earlier ones alive.
        neighbour = self.__dict__.pop("_neighbour", None)
        if neighbour is not None and self._start_from(neighbour, data, rng):
            return self
        epochs = self.epochs or _default_epochs(len(rows))
        self.loss_ = self.net_.train(
            data, mixture_loss, epochs, _RATE_FACTOR * self.learning_rate, rng
        )
        return self

    def _start_from(
        self,
        neighbour: "MixtureNetwork",
        data: tuple[Array, Array, Array, Array],
        rng: np.random.Generator,
    ) -> bool:
        """Start from the neighbour's weights if they are better than random ones.

        Return whether the law has hardly changed, so that no more training is needed.
        """
        if neighbour.net_.shapes != self.net_.shapes:
            return False
        _, _, features_val, targets_val = data
        cold_loss, _ = mixture_loss(self.net_(features_val), targets_val)
        warm_loss, _ = mixture_loss(neighbour.net_(features_val), targets_val)
        if warm_loss < cold_loss:
            self.net_.weights = neighbour.net_.weights.copy()
        if not warm_loss < neighbour.loss_ + _UNCHANGED_LOSS:
            return False
        # A law that has changed may have a low loss because it is sharper, which a gain
        # from fine-tuning reveals.
        rate = _FINE_TUNING_RATE * _RATE_FACTOR * self.learning_rate
        self.loss_ = self.net_.train(data, mixture_loss, 1, rate, rng)
        return self.loss_ > warm_loss - _UNCHANGED_LOSS

    def _untrained(
        self, n_features: int, k: int, rng: np.random.Generator
    ) -> DenseNetwork:
        """Return a network for ``k`` targets, whose components start apart."""
        n = self.n_components
        net = DenseNetwork([n_features, *self.hidden, n * (2 * k + 1)], rng)
        # The outputs are the logits, then the means, then the log deviations.
        _, bias = net.layers(net.weights)[-1]
        bias[n : n * (k + 1)] = _START_MEAN_STD * rng.standard_normal(n * k)
        bias[n * (k + 1) :] = _START_LOG_STD
        return net

    def _decorrelate(self, X: Array, y: Array) -> None:
        """Set ``unwhiten_``, which maps uncorrelated values of unit scale to the errors.

        It has a row for each direction in which the errors vary.
        """
        z = (y - self.outputs_.baseline(X)) / self.outputs_.spread
        cov = np.cov(z.clip(-OUTLIER_LIMIT, OUTLIER_LIMIT).T)
        variances, axes = np.linalg.eigh(np.atleast_2d(cov))
        varies = variances > _MIN_VARIANCE_SHARE * variances[-1]
        if not varies.any():
            self.unwhiten_ = np.zeros((1, len(varies)))
            return
        # A single target keeps its robust spread.
        std = np.sqrt(variances[varies]) if len(varies) > 1 else np.ones(1)
        self.unwhiten_ = (axes[:, varies] * std).T * self.outputs_.spread

    def _scaled(self, X: Array, y: Array) -> tuple[Array, Array]:
        """Return the targets as the network sees them, and squashing's log Jacobians."""
        z = (y - self.outputs_.baseline(X)) @ np.linalg.pinv(self.unwhiten_)
        return squash(z).astype(np.float32), squash_log_slope(z).sum(axis=1)

    def sample(self, rng: np.random.Generator, X: Array) -> Array:
        k = len(self.unwhiten_)
        output = self.net_(self.outputs_.inputs(X))
        log_weights, means, log_stds = _components(output, k)
        # Pick a component for each row, and then draw from it.
        cumulative = np.exp(log_weights).cumsum(axis=0)[:-1]
        picks = (cumulative < rng.random(len(X))).sum(axis=0)[None, None]
        mean = np.take_along_axis(means, picks, axis=1)[:, 0]
        log_std = np.take_along_axis(log_stds, picks, axis=1)[:, 0]
        std = np.exp(log_std.clip(_MIN_LOG_STD, _MAX_LOG_STD))
        u = mean + std * rng.standard_normal((k, len(X)))
        z = unsquash(u.T.clip(*self.range_))
        return self.outputs_.baseline(X) + z @ self.unwhiten_

    def logpdf(self, X: Array, y: Array) -> Array:
        if self.unwhiten_.shape[0] < self.unwhiten_.shape[1]:
            raise ValueError("The targets lie in a subspace, and so have no density.")
        u, log_jacobian = self._scaled(X, y)
        output = self.net_(self.outputs_.inputs(X)).astype(float)
        _, log_determinant = np.linalg.slogdet(self.unwhiten_)
        return _evaluate(output, u).log_density + log_jacobian - log_determinant

    def _suggest(self, trial: Any) -> dict[str, Any]:
        return suggest_layers(trial) | {
            "n_components": trial.suggest_int("n_components", 1, 12)
        }
