"""A neural network regressor."""

from typing import Any, ClassVar, Self

import numpy as np

from sksignal._utils.typing import Array
from sksignal.learners._base import Learner, hold_out
from sksignal.learners._perceptron import (
    DenseNetwork,
    scaled_epochs,
    squared_error,
    suggest_layers,
)
from sksignal.learners._scaling import FeatureMap, TargetScaler

#: The default number of epochs for 30,000 rows, which trades accuracy against time.
_REFERENCE_EPOCHS = 6
#: ``learning_rate`` is on the scale usual for Adam. SOAP does best with longer steps.
_RATE_FACTOR = 2.0


class Network(Learner):
    """A small float32 multilayer perceptron, one fit of which serves all states and times.

    It minimises the squared error of::

        prediction(x) = baseline(x) + spread * perceptron(x)

    where the baseline is a least squares fit if that explains most of the target, and a
    constant otherwise. Unlike the other learners, it also takes targets of shape
    (n, n_targets), and then predicts that shape.

    Parameters
    ----------
    hidden : tuple of int, default=(64, 64, 64)
        The widths of the hidden layers.
    epochs : int, optional
        The most passes over the rows; the best on the validation rows is kept. By
        default 6 for 30,000 rows, and 2 for a million.
    learning_rate : float, default=0.005
        Sets the size of the optimiser's steps, which rises briefly and then falls
        linearly to zero.
    random_state : int, optional
        The seed.

    See Also
    --------
    Boosting : Boosted trees, with a fit for each state.
    Forest : Gives quantiles as well as the mean.
    MixtureNetwork : A network that gives a whole law, for drawing paths.

    References
    ----------
    Vyas and others (2024), "SOAP: improving and stabilizing Shampoo using Adam".

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.learners import Network
    >>> X = np.random.default_rng(0).normal(size=(2000, 1))
    >>> fitted = Network().fit(X, np.abs(X[:, 0]))
    >>> fitted.predict(np.array([[-1.0], [0.5]])).round(1)
    array([1. , 0.5])

    An estimator trains the learner that it is given:

    >>> from sksignal import XMCFilter
    >>> XMCFilter(learner=Network(hidden=(128, 128)))
    XMCFilter(learner=Network(hidden=(128, 128)))
    """

    _joint: ClassVar[bool] = True
    # Rows are cheap for a network, and one fit must cover all times.
    _rows_per_path: ClassVar[float] = 40.0

    def __init__(
        self,
        *,
        hidden: tuple[int, ...] = (64, 64, 64),
        epochs: int | None = None,
        learning_rate: float = 0.005,
        random_state: int | None = None,
    ) -> None:
        self.hidden = hidden
        self.epochs = epochs
        self.learning_rate = learning_rate
        self.random_state = random_state

    def fit(
        self, X: Array, y: Array, X_val: Array | None = None, y_val: Array | None = None
    ) -> Self:
        X, y, X_val, y_val = hold_out(X, y, X_val, y_val)
        self.target_shape_ = y.shape[1:]
        self.inputs_ = FeatureMap(X)
        self.outputs_ = TargetScaler(self.inputs_, X, y.reshape(len(y), -1))
        features, targets = self._scaled(X, y)
        data = (features, targets, *self._scaled(X_val, y_val))
        rng = np.random.default_rng(self.random_state or 0)
        self.net_ = DenseNetwork(
            [features.shape[1], *self.hidden, targets.shape[1]], rng
        )
        epochs = self.epochs or round(scaled_epochs(_REFERENCE_EPOCHS, len(X)))
        rate = _RATE_FACTOR * self.learning_rate
        self.net_.train(data, squared_error, epochs, rate, rng)
        return self

    def _scaled(self, X: Array, y: Array) -> tuple[Array, Array]:
        """Return the features and the targets as the network sees them."""
        errors = y.reshape(len(y), -1) - self.outputs_.baseline(X)
        return self.inputs_(X), (errors / self.outputs_.spread).astype(np.float32)

    def predict(self, X: Array) -> Array:
        X = np.asarray(X)
        errors = self.outputs_.spread * self.net_(self.inputs_(X))
        mean = self.outputs_.baseline(X) + errors
        return mean.reshape(len(X), *self.target_shape_)

    def _suggest(self, trial: Any) -> dict[str, Any]:
        return suggest_layers(trial)
