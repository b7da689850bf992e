"""Gradient-boosted trees."""

from typing import Any, ClassVar, Self

import numpy as np

from sksignal._utils.typing import Array
from sksignal.learners._base import Learner, hold_out
from sksignal.learners._binning import bin_edges, find_bins


class Boosting(Learner):
    """LightGBM, stopped when the validation loss no longer falls.

    Parameters
    ----------
    learning_rate : float, default=0.08
    min_child_samples : int, default=3
        As in LightGBM.
    num_leaves : int, optional
        By default it grows with the cube root of the number of rows.
    max_rounds : int, default=1000
        The most trees that are grown.
    random_state : int, optional
        The seed.

    Examples
    --------
    >>> from sksignal import XMCFilter
    >>> from sksignal.learners import Boosting
    >>> XMCFilter(learner=Boosting(num_leaves=63))
    XMCFilter(learner=Boosting(num_leaves=63))
    """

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
        self.edges_ = [bin_edges(c[~np.isnan(c)], 250) for c in X[:100_000].T]
        X, X_val = self._binned(X), self._binned(X_val)
        params = {
            "objective": "l2",
            "learning_rate": self.learning_rate,
            "num_leaves": self.num_leaves or max(round(len(X) ** (1 / 3) / 2), 16),
            "feature_fraction": min(max(20 / X.shape[1], 0.25), 1.0),
            "feature_fraction_bynode": 0.7,
            "path_smooth": 10,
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
            callbacks=[lightgbm.early_stopping(20, verbose=False)],
        )
        return self

    def _binned(self, X: Array) -> Array:
        bins = np.column_stack(
            list(
                map(find_bins, self.edges_, np.array(np.transpose(X), float, order="C"))
            )
        )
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
