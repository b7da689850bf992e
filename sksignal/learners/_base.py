"""The base classes of learners and densities, and the adapter for other regressors."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone

from sksignal._utils.storage import Stored
from sksignal._utils.typing import Array

#: Where no validation rows are given, one row in this many is held out.
_HOLD_OUT_ONE_IN = 10
#: A value that only fills gaps need not be precise, so it is taken from the first rows.
_MEDIAN_ROWS = 10_000


class Learner(Stored, RegressorMixin, BaseEstimator, ABC):
    """The base class of XMC's regressors, whose ``fit`` is also given validation rows.

    The XMC estimators accept any scikit-learn regressor as their ``learner``. Subclass
    this one to be given the validation rows as well, and NaN for missing cells. A
    parameter ``random_state`` that is None is seeded by the estimator.

    See Also
    --------
    Boosting, Forest, Network : The built-in learners.
    Density : Learns a whole law, for drawing paths.
    sksignal.XMCFilter : The estimator that trains a learner.

    References
    ----------
    Moussa, Blasques and Koopman (2025), "Extremum Monte Carlo filters: signal
    extraction via simulation and regression".

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.learners import Learner
    >>> class Constant(Learner):
    ...     def fit(self, X, y, X_val=None, y_val=None):
    ...         self.mean_ = y.mean()
    ...         return self
    ...
    ...     def predict(self, X):
    ...         return np.full(len(X), self.mean_)
    """

    _stored_as: ClassVar[str] = "learner"
    #: Whether one fit serves all targets, and all times of a time-varying model.
    _joint: ClassVar[bool] = False
    #: How many rows of each path a regression pooled over time can put to use.
    _rows_per_path: ClassVar[float] = 1.0

    @abstractmethod
    def fit(
        self, X: Array, y: Array, X_val: Array | None = None, y_val: Array | None = None
    ) -> Self:
        """Learn the mean of ``y`` given ``X``.

        Parameters
        ----------
        X : ndarray of shape (n, n_features)
            The features, with NaN for missing cells.
        y : ndarray of shape (n,)
            The target.
        X_val, y_val : ndarray, optional
            Validation rows in the same form, on which training may be stopped early.
            Without them, a built-in learner that needs some holds out the last tenth.

        Returns
        -------
        self
        """

    @abstractmethod
    def predict(self, X: Array) -> Array:
        """Return the mean of the target, of shape (n,), at ``X`` (n, n_features)."""

    def _suggest(self, trial: Any) -> dict[str, Any]:
        """Draw settings from an Optuna trial."""
        return {}


def seeded(estimator: Any, seed: int) -> Any:
    """Return a clone in which every ``random_state`` left None is ``seed``."""
    unset = [
        name
        for name, value in estimator.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    return clone(estimator).set_params(**dict.fromkeys(unset, seed))


def hold_out(
    X: Array, y: Array, X_val: Array | None, y_val: Array | None
) -> tuple[Array, Array, Array, Array]:
    """Return X, y, X_val and y_val. If the last two are None, hold out the last tenth."""
    X, y = np.asarray(X), np.asarray(y)
    if X_val is not None and y_val is not None:
        return X, y, np.asarray(X_val), np.asarray(y_val)
    cut = len(X) - max(len(X) // _HOLD_OUT_ONE_IN, 1)
    return X[:cut], y[:cut], X[cut:], y[cut:]


class MedianImputer:
    """Replaces NaN by a column's median, and appends a flag for each such column.

    Only the columns that had NaN in the fitted rows get a median and a flag. In the
    others a NaN becomes 0, which is near the centre of a standardised feature.
    """

    def __init__(self, X: Array) -> None:
        missing = np.isnan(X)
        self.flagged = np.flatnonzero(missing.any(axis=0))
        self.medians = np.zeros(X.shape[1], dtype=X.dtype)
        for j in self.flagged:
            if len(seen := X[~missing[:, j], j][:_MEDIAN_ROWS]):
                self.medians[j] = np.median(seen)

    def __call__(self, X: Array) -> Array:
        missing = np.isnan(X)
        if not len(self.flagged) and not missing.any():
            return X
        return np.hstack([np.where(missing, self.medians, X), missing[:, self.flagged]])


class Outside(Learner):
    """Adapts any scikit-learn regressor, by filling the missing cells for it."""

    def __init__(self, regressor: Any) -> None:
        self.regressor = regressor

    def fit(
        self, X: Array, y: Array, X_val: Array | None = None, y_val: Array | None = None
    ) -> Self:
        self.filler_ = MedianImputer(X)
        self.regressor_ = clone(self.regressor)
        self.regressor_.fit(self.filler_(X).astype(float), y.astype(float))
        return self

    def predict(self, X: Array) -> Array:
        return np.ravel(self.regressor_.predict(self.filler_(X).astype(float)))


class Density(Stored, BaseEstimator, ABC):
    """The law of some targets given features, learned from rows of both.

    ``XMCSmoother`` takes any subclass as its ``learner``. Features are NaN where a
    cell is missing. A parameter ``random_state`` that is None is seeded by the smoother.

    See Also
    --------
    MixtureNetwork, ForestDensity : The built-in densities.
    Learner : Learns a mean, for filtering.
    sksignal.XMCSmoother : The estimator that trains a density.

    References
    ----------
    Moussa (2025), "Simulation smoothing for state space models: an extremum Monte Carlo
    approach".

    Examples
    --------
    >>> from sksignal.learners import Density
    >>> class Unconditional(Density):
    ...     def fit(self, X, y, X_val=None, y_val=None):
    ...         self.y_ = y
    ...         return self
    ...
    ...     def sample(self, rng, X):
    ...         return rng.choice(self.y_, len(X))
    """

    _stored_as: ClassVar[str] = "learner"
    #: How many rows of each path a density pooled over time can put to use.
    _rows_per_path: ClassVar[float] = 1.0

    @abstractmethod
    def fit(
        self, X: Array, y: Array, X_val: Array | None = None, y_val: Array | None = None
    ) -> Self:
        """Learn the law of ``y`` given ``X``.

        Parameters
        ----------
        X : ndarray of shape (n, n_features)
            The features, with NaN for missing cells.
        y : ndarray of shape (n, n_targets)
            The targets.
        X_val, y_val : ndarray, optional
            Validation rows in the same form, as for :meth:`Learner.fit`.

        Returns
        -------
        self
        """

    @abstractmethod
    def sample(self, rng: np.random.Generator, X: Array) -> Array:
        """Draw targets (n, n_targets), one for each row of ``X`` (n, n_features)."""

    def logpdf(self, X: Array, y: Array) -> Array:
        """Return the log density, of shape (n,), of ``y`` (n, n_targets) given ``X``.

        A subclass need define it only for importance weights.
        """
        raise ValueError(
            f"{type(self).__name__} has no density. Use learner='network'."
        )

    def _warmed_by(self, neighbour: Any) -> Self:
        """Let the next ``fit`` start from a fit at a neighbouring time, if that helps."""
        return self

    def _suggest(self, trial: Any) -> dict[str, Any]:
        """Draw settings from an Optuna trial."""
        return {}
