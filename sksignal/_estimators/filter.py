"""What the filters have in common: they can take in new rows as those arrive."""

from typing import Any, Self

from sksignal._estimators.base import SignalEstimator
from sksignal._estimators.stream import Stream


class Filter(SignalEstimator):
    """An estimator whose row ``t`` uses the rows up to ``t``."""

    _causal = True

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Move the carried state past new rows, and leave the parameters as they are.

        Later calls then continue from those rows, as they do from the series given to
        ``fit``. On an estimator that is not fitted, this is ``fit``.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            One row or more, of a series or of many. Their times must come after those
            already taken in. Rows without times are taken to be the next.
        y : None
            Ignored.

        Returns
        -------
        self
            The estimator, whose fitted series now ends at the last row of ``X``.
        """
        if "_runner" not in vars(self):
            return self.fit(X)
        runner = self._fitted()
        if not runner.carry_state:
            raise ValueError(
                "partial_fit moves the carried state, and carry_state=False keeps none. "
                "Fit with carry_state='auto'."
            )
        self._runner = runner.continued(X)
        return self

    def stream(self) -> Stream:
        """Start filtering rows one at a time.

        Returns
        -------
        Stream
            Its ``update(row, time=None)`` gives what ``transform`` gives for that row.
            Updating it leaves the estimator unchanged.
        """
        return Stream(self._fitted())
