"""A deep mixture density network."""

from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.learners._base import Density, hold_out
from sksignal.learners._perceptron import DenseNetwork, suggest_layers
from sksignal.learners._scaling import FeatureMap, TargetScaler, squash

_NARROWEST = -7.0


def _components(output: Array, k: int) -> tuple[Array, Array, Array]:
    """Read outputs as log weights (C, n), and means and log deviations (k, C, n)."""
    table = np.ascontiguousarray(output.T).reshape(2 * k + 1, -1, len(output))
    logits = table[0] - table[0].max(axis=0)
    logits -= np.log(np.exp(logits.clip(-60)).sum(axis=0))
    return logits, table[1 : k + 1], table[k + 1 :]


def _joint(output: Array, y: Array) -> tuple[Array, ...]:
    """Return the log density, each component's share of it, and what it was made of."""
    logits, means, logs = _components(output, y.shape[1])
    bounded = logs.clip(_NARROWEST, 5.0)
    precision = np.exp(-bounded)
    z = (y.T[:, None] - means) * precision
    terms = logits - (0.5 * z * z + bounded).sum(axis=0)
    top = terms.max(axis=0)
    shares = np.exp((terms - top).clip(-60))
    total = shares.sum(axis=0)
    log_density = top + np.log(total) - 0.5 * y.shape[1] * LOG_2PI
    return log_density, shares / total, logits, z, precision, logs


def mixture_loss(output: Array, y: Array) -> tuple[float, Array]:
    """Return minus the mean log density, and its gradient in the outputs."""
    log_density, shares, logits, z, precision, logs = _joint(output, y)
    widening = shares * (1 - z * z)
    widening[(logs < _NARROWEST) & (widening > 0)] = 0
    parts = (np.exp(logits.clip(-60)) - shares)[None], -shares * z * precision, widening
    gradient = np.concatenate(parts).reshape(-1, len(y)).T / len(y)
    return -float(log_density.mean()), np.ascontiguousarray(gradient)


class MixtureNetwork(Density):
    """A mixture of Gaussian laws whose parameters a float32 perceptron predicts.

    The targets are first decorrelated and their extremes compressed, so heavy tails do
    no harm. At successive times, each fit starts from the one before.

    Parameters
    ----------
    n_components : int, default=6
    hidden, epochs, learning_rate, random_state
        As in :class:`Network`.

    Examples
    --------
    >>> from sksignal import XMCSmoother
    >>> from sksignal.learners import MixtureNetwork
    >>> XMCSmoother(learner=MixtureNetwork(n_components=10))
    XMCSmoother(learner=MixtureNetwork(n_components=10))
    """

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
        self._decorrelate(X[:50_000], y[:50_000])
        inputs, rng = (
            self.outputs_.inputs,
            np.random.default_rng(self.random_state or 0),
        )
        data = (
            inputs(X),
            self._scaled(X, y)[0],
            inputs(X_val),
            self._scaled(X_val, y_val)[0],
        )
        k, n = data[1].shape[1], self.n_components
        self.range_ = data[1].min(axis=0) - 0.5, data[1].max(axis=0) + 0.5
        self.net_ = DenseNetwork([data[0].shape[1], *self.hidden, n * (2 * k + 1)], rng)
        # Components that start alike would stay alike.
        bias = self.net_.layers(self.net_.weights)[-1][1]
        bias[n : n * (k + 1)], bias[n * (k + 1) :] = (
            0.7 * rng.standard_normal(n * k),
            -0.4,
        )
        # The rare states, which decide between modes, are the last to be learned.
        usual = max(9 * (30_000 / len(X)) ** 0.25, min(1.6e6 / len(X), len(X) / 4000))
        epochs, rate = self.epochs or round(usual), self.learning_rate
        neighbour = self.__dict__.pop("_neighbour", None)
        if neighbour is not None and neighbour.net_.shapes == self.net_.shapes:
            cold, warm = (
                mixture_loss(net(data[2]), data[3])[0]
                for net in (self.net_, neighbour.net_)
            )
            if warm < cold:
                self.net_.weights = neighbour.net_.weights.copy()
            if warm < neighbour.loss_ + 0.03:  # The law has hardly changed.
                epochs, rate = 1, rate / 8
        self.loss_ = self.net_.train(data, mixture_loss, epochs, rate, rng)
        return self

    def _decorrelate(self, X: Array, y: Array) -> None:
        """Find the directions in which the errors vary; in others they are exactly 0."""
        z = (y - self.outputs_.baseline(X)) / self.outputs_.spread
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(z.clip(-20, 20).T)))
        live = variances > 1e-7 * variances[-1]
        std = np.sqrt(variances[live]) if len(live) > 1 else np.ones(1)
        self.unwhiten_ = (
            (axes[:, live] * std).T * self.outputs_.spread
            if live.any()
            else np.zeros((1, len(live)))
        )

    def _scaled(self, X: Array, y: Array) -> tuple[Array, Array]:
        """Return the targets as the network sees them, and the log Jacobians."""
        z = (y - self.outputs_.baseline(X)) @ np.linalg.pinv(self.unwhiten_)
        return squash(z).astype(np.float32), -0.5 * np.log1p((z / 3) ** 2).sum(axis=1)

    def sample(self, rng: np.random.Generator, X: Array) -> Array:
        k = len(self.unwhiten_)
        logits, means, logs = _components(self.net_(self.outputs_.inputs(X)), k)
        picks = (np.exp(logits).cumsum(axis=0)[:-1] < rng.random(len(X))).sum(axis=0)
        pick = partial(np.take_along_axis, indices=picks[None, None], axis=1)
        u = pick(means) + np.exp(
            pick(logs).clip(_NARROWEST, 5.0)
        ) * rng.standard_normal((k, 1, len(X)))
        # A component that training never used may be absurdly wide.
        z = 3 * np.sinh(u[:, 0].T.clip(*self.range_) / 3)
        return self.outputs_.baseline(X) + z @ self.unwhiten_

    def logpdf(self, X: Array, y: Array) -> Array:
        if self.unwhiten_.shape[0] < self.unwhiten_.shape[1]:
            raise ValueError("The targets lie in a subspace, and so have no density.")
        u, jacobian = self._scaled(X, y)
        output = self.net_(self.outputs_.inputs(X)).astype(float)
        return _joint(output, u)[0] + jacobian - np.linalg.slogdet(self.unwhiten_)[1]

    def _suggest(self, trial: Any) -> dict[str, Any]:
        return suggest_layers(trial) | {
            "n_components": trial.suggest_int("n_components", 1, 12)
        }
