"""A quantile regression forest."""

from typing import Any, ClassVar, Self

import numpy as np

from sksignal._utils.checks import check_int
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.learners._base import Density, Learner, MedianImputer
from sksignal.learners._scaling import FeatureMap, TargetScaler
from sksignal.learners._trees import (
    FlatForest,
    leaf_average,
    leaf_draws,
    leaf_quantiles,
)

#: Features are compressed beyond this quantile of their size, which outliers do not
#: move. It need not be precise, so it is taken from the first rows.
_SPREAD_QUANTILE = 0.9
_SPREAD_ROWS = 10_000
#: Keeps the spread of a feature that is nearly always zero positive.
_TINY = 1e-30
#: Each tree lists every row in a leaf, and has a node for every few rows. That takes
#: about this many bytes for each row and tree.
_BYTES_PER_ROW = 32.0
#: A leaf keeps at most this multiple of ``min_samples_split`` rows. Tied features can
#: make a leaf vast, and every prediction passes over its rows.
_LEAF_CAPACITY = 2


class Forest(Learner):
    """Extremely randomised trees whose leaves keep their rows, and so give quantiles.

    The law of the target at ``x`` is that of the training targets, with the weights::

        w[i](x) = mean over trees of (1 if row i is in the leaf of x) / (rows in that leaf)

    Parameters
    ----------
    n_estimators : int, default=32
        The number of trees.
    min_samples_split : int, default=16
        The fewest rows in a node that is split.
    max_features : float, default=1.0
        The share of the features that a split tries. This and the two above are as in
        scikit-learn's ``ExtraTreesRegressor``.
    random_state : int, optional
        The seed.

    See Also
    --------
    Boosting, Network : Learners of the mean alone.
    ForestDensity : The same trees, for drawing paths.

    References
    ----------
    Meinshausen (2006), "Quantile regression forests".

    Geurts, Ernst and Wehenkel (2006), "Extremely randomized trees".

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.learners import Forest
    >>> X = np.random.default_rng(0).normal(size=(2000, 1))
    >>> fitted = Forest().fit(X, np.abs(X[:, 0]))
    >>> fitted.predict(np.array([[-1.0], [0.5]])).round(1)
    array([1. , 0.5])

    An estimator trains the learner that it is given:

    >>> from sksignal import XMCFilter
    >>> XMCFilter(learner=Forest(n_estimators=100), loss="median")
    XMCFilter(learner=Forest(n_estimators=100), loss='median')
    """

    def __init__(
        self,
        *,
        n_estimators: int = 32,
        min_samples_split: int = 16,
        max_features: float = 1.0,
        random_state: int | None = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_split = min_samples_split
        self.max_features = max_features
        self.random_state = random_state

    def fit(
        self, X: Array, y: Array, X_val: Array | None = None, y_val: Array | None = None
    ) -> Self:
        return self._grow(X, y, y)

    def _grow(self, X: Array, y: Array, split_targets: Array) -> Self:
        """Grow trees that explain ``split_targets``, and keep ``y`` in their leaves."""
        from sklearn.ensemble import ExtraTreesRegressor  # Slow to import.

        n_bytes = _BYTES_PER_ROW * check_int("n_estimators", self.n_estimators) * len(X)
        check_memory(n_bytes, "The forest", "Lower n_estimators or n_paths.")
        self.filler_ = MedianImputer(np.asarray(X, dtype=np.float32))
        # Cuts are drawn evenly over a feature's range, which outliers would stretch.
        sizes = np.abs(self.filler_(X)[:_SPREAD_ROWS])
        self.spread_ = np.quantile(sizes, _SPREAD_QUANTILE, axis=0) + _TINY
        forest = ExtraTreesRegressor(
            self.n_estimators,
            min_samples_split=self.min_samples_split,
            max_features=self.max_features,
            random_state=self.random_state or 0,
        )
        features = self._features(X)
        forest.fit(features, split_targets)
        capacity = _LEAF_CAPACITY * self.min_samples_split
        self.trees_ = FlatForest.of(forest, features, capacity)
        self.y_ = np.array(y, dtype=np.float32)
        return self

    def _features(self, X: Array) -> Array:
        """Return the features for the trees: imputed, and with outliers compressed."""
        squashed = np.arcsinh(self.filler_(np.asarray(X)) / self.spread_)
        return np.ascontiguousarray(squashed, dtype=np.float32)

    def predict(self, X: Array) -> Array:
        return leaf_average(self.trees_, self._features(X), self.y_.astype(float))

    def _mean_square(self, X: Array) -> Array:
        return leaf_average(self.trees_, self._features(X), self.y_.astype(float) ** 2)

    def _quantiles(self, X: Array, levels: tuple[float, ...]) -> Array:
        order = self.y_.argsort(kind="stable")
        ranks = np.empty(len(order), dtype=np.int32)
        ranks[order] = np.arange(len(order))
        features = self._features(X)
        return leaf_quantiles(
            self.trees_, features, self.y_[order], ranks, np.array(levels)
        )

    def _suggest(self, trial: Any) -> dict[str, Any]:
        return {
            "min_samples_split": trial.suggest_int(
                "min_samples_split", 4, 300, log=True
            ),
            "max_features": trial.suggest_float("max_features", 0.2, 1.0),
        }


class ForestDensity(Density):
    """A conditional law that resamples training errors from the leaves of a forest.

    A draw is a baseline, as in :class:`Network`, plus the error of one training row. It
    picks a tree, and then a row in the leaf that the features fall in, so its cost does
    not grow with the number of rows. The law is discrete, and gives no importance weights.

    Parameters
    ----------
    n_estimators : int, default=12
    min_samples_split : int, default=10
    max_features : float, default=1.0
    random_state : int, optional
        As in :class:`Forest`.

    See Also
    --------
    MixtureNetwork : A continuous law, which gives importance weights.
    Forest : The same trees, for means and quantiles.

    References
    ----------
    Meinshausen (2006), "Quantile regression forests".

    Geurts, Ernst and Wehenkel (2006), "Extremely randomized trees".

    Moussa (2025), "Simulation smoothing for state space models: an extremum Monte Carlo
    approach".

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.learners import ForestDensity
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3))
    >>> y = X[:, :2] + rng.normal(size=(500, 2))
    >>> ForestDensity().fit(X, y).sample(rng, X[:4]).shape
    (4, 2)

    The smoother trains the density that it is given:

    >>> from sksignal import XMCSmoother
    >>> XMCSmoother(learner=ForestDensity(n_estimators=50))
    XMCSmoother(learner=ForestDensity(n_estimators=50))
    """

    # The leaves keep every row, so more rows also cost memory.
    _rows_per_path: ClassVar[float] = 2.0
    _suggest = Forest._suggest  # type: ignore[assignment]

    def __init__(
        self,
        *,
        n_estimators: int = 12,
        min_samples_split: int = 10,
        max_features: float = 1.0,
        random_state: int | None = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.min_samples_split = min_samples_split
        self.max_features = max_features
        self.random_state = random_state

    def fit(
        self, X: Array, y: Array, X_val: Array | None = None, y_val: Array | None = None
    ) -> Self:
        self.outputs_ = TargetScaler(FeatureMap(X), X, y)
        errors = y - self.outputs_.baseline(X)
        split_targets = errors / self.outputs_.spread
        # A subclass may have parameters of its own, which a forest does not take.
        forest = Forest(
            n_estimators=self.n_estimators,
            min_samples_split=self.min_samples_split,
            max_features=self.max_features,
            random_state=self.random_state,
        )
        self.forest_ = forest._grow(X, errors, split_targets.squeeze())
        return self

    def sample(self, rng: np.random.Generator, X: Array) -> Array:
        forest = self.forest_
        rows = leaf_draws(forest.trees_, forest._features(X), rng.random((2, len(X))))
        return self.outputs_.baseline(X) + forest.y_[rows]
