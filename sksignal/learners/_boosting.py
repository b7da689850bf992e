"""Gradient-boosted trees."""

from typing import Any, ClassVar, Self

import numpy as np

from sksignal._utils.typing import Array
from sksignal.learners._base import Learner, hold_out
from sksignal.learners._binning import bin_edges, find_bins

#: Just under LightGBM's limit of 255 bins, so that it can keep these as they are.
_N_BINS = 250
#: The bins are placed from the first rows, which bounds the cost of sorting.
_BINNING_ROWS = 100_000
#: The default number of leaves is a multiple of the cube root of the number of rows, as
#: for the bins of a histogram, but never too few for features to interact.
_LEAVES_PER_CUBE_ROOT = 0.5
_MIN_LEAVES = 16
#: A tree sees about this many features, so that a long window costs little more than a
#: short one, but at least this share of them, so that each is seen often.
_FEATURES_PER_TREE = 20
_MIN_TREE_SHARE = 0.25
#: The share of those that a split sees, which makes successive trees differ.
_SPLIT_SHARE = 0.7
#: A leaf is shrunk towards its parent as if by this many rows, since leaves may be tiny.
_SMOOTHING_ROWS = 10
#: The rounds without a gain after which training stops; the validation loss is noisy.
_PATIENCE = 20


class Boosting(Learner):
    """LightGBM, stopped when the validation loss no longer falls.

    Each round fits a tree to the errors that are left, and adds a share of it::

        f[m](x) = f[m-1](x) + learning_rate * tree[m](x)

    Parameters
    ----------
    learning_rate : float, default=0.08
        The share of each tree that is added.
    num_leaves : int, optional
        The most leaves in a tree. By default it grows with the cube root of the number
        of rows.
    min_child_samples : int, default=3
        The fewest rows in a leaf.
    max_rounds : int, default=1000
        The most trees that are grown.
    random_state : int, optional
        The seed.

    See Also
    --------
    Forest : Gives quantiles as well as the mean.
    Network : One smooth fit for all states and times.

    References
    ----------
    Friedman (2001), "Greedy function approximation: a gradient boosting machine".

    Ke et al. (2017), "LightGBM: a highly efficient gradient boosting decision tree".

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.learners import Boosting
    >>> X = np.random.default_rng(0).normal(size=(2000, 1))
    >>> fitted = Boosting().fit(X, np.abs(X[:, 0]))
    >>> fitted.predict(np.array([[-1.0], [0.5]])).round(1)
    array([1. , 0.5])

    An estimator trains the learner that it is given:

    >>> from sksignal import XMCFilter
    >>> XMCFilter(learner=Boosting(num_leaves=63))
    XMCFilter(learner=Boosting(num_leaves=63))
    """

    # Trees cost time in proportion to their rows, so they take few from each path.
    _rows_per_path: ClassVar[float] = 4.0

    def __init__(
        self,
        *,
        learning_rate: float = 0.08,
        num_leaves: int | None = None,
        min_child_samples: int = 3,
        max_rounds: int = 1000,
        random_state: int | None = None,
    ) -> None:
        self.learning_rate = learning_rate
        self.num_leaves = num_leaves
        self.min_child_samples = min_child_samples
        self.max_rounds = max_rounds
        self.random_state = random_state

    def fit(
        self, X: Array, y: Array, X_val: Array | None = None, y_val: Array | None = None
    ) -> Self:
        import lightgbm

        X, y, X_val, y_val = hold_out(X, y, X_val, y_val)
        # LightGBM's own bins hold equal counts, which leaves the tails too coarse.
        columns = X[:_BINNING_ROWS].T
        self.edges_ = [bin_edges(c[~np.isnan(c)], _N_BINS) for c in columns]
        X, X_val = self._binned(X), self._binned(X_val)
        usual_leaves = round(_LEAVES_PER_CUBE_ROOT * len(X) ** (1 / 3))
        tree_share = max(_FEATURES_PER_TREE / X.shape[1], _MIN_TREE_SHARE)
        params = {
            "objective": "l2",
            "learning_rate": self.learning_rate,
            "num_leaves": self.num_leaves or max(usual_leaves, _MIN_LEAVES),
            "feature_fraction": min(tree_share, 1.0),
            "feature_fraction_bynode": _SPLIT_SHARE,
            "path_smooth": _SMOOTHING_ROWS,
            "min_data_in_bin": 1,
            "min_child_samples": self.min_child_samples,
            "seed": self.random_state or 0,
            "force_col_wise": True,
            # Regressions run side by side, and give the same trees however many do.
            "num_threads": 1,
            "verbosity": -1,
        }
        training = lightgbm.Dataset(X, y, params=params)
        self.booster_ = lightgbm.train(
            params,
            training,
            self.max_rounds,
            valid_sets=[lightgbm.Dataset(X_val, y_val, reference=training)],
            callbacks=[lightgbm.early_stopping(_PATIENCE, verbose=False)],
        )
        return self

    def _binned(self, X: Array) -> Array:
        """Return the number of each cell's bin, or NaN where the cell is missing."""
        columns = np.array(np.transpose(X), float, order="C")
        bins = np.column_stack(list(map(find_bins, self.edges_, columns)))
        return np.where(bins < 0, np.float32("nan"), bins)

    def predict(self, X: Array) -> Array:
        return np.asarray(self.booster_.predict(self._binned(X), num_threads=1))

    def _suggest(self, trial: Any) -> dict[str, Any]:
        return {
            "learning_rate": trial.suggest_float("learning_rate", 0.03, 0.3, log=True),
            "num_leaves": trial.suggest_int("num_leaves", 4, 128, log=True),
            "min_child_samples": trial.suggest_int(
                "min_child_samples", 2, 300, log=True
            ),
        }
