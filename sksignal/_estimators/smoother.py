"""What the smoothers that draw paths have in common."""

from typing import Any

import numpy as np

from sksignal._estimators.base import SignalEstimator
from sksignal._series.queries import BYTES_PER_DRAW
from sksignal._series.runner import labelled
from sksignal._utils.checks import check_int
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_rng, make_seed
from sksignal._utils.typing import Array, Seed


class PathSmoother(SignalEstimator):
    """An estimator that uses the whole series, and whose engine has ``sample``."""

    _causal = False
    #: The seed of ``sample`` where that is given none. ``_prepare`` supplies it.
    _sampling_seed: int

    def sample(self, X: Any, n_draws: int, random_state: Seed = None) -> Array:
        """Draw whole state paths, given the whole series.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            One series.
        n_draws : int
            The number of paths.
        random_state : int, Generator or None, default=None
            The seed. None takes the one that ``fit`` stored, so that equal calls give
            equal draws.

        Returns
        -------
        ndarray of shape (n_draws, n_steps, n_states)
            The paths, with the rows in the order of ``X``.
        """
        runner = self._fitted()
        n_draws = check_int("n_draws", n_draws)
        panel, (one, *others) = runner.enter(X)
        if others:
            raise ValueError("sample takes one series at a time: loop over them.")
        size = BYTES_PER_DRAW * n_draws * len(one.rows) * len(runner.state_names)
        check_memory(size, "The draws", "Lower n_draws.")
        engine: Any = runner.engine
        seed = self._sampling_seed if random_state is None else make_seed(random_state)
        rng = make_rng(seed, "sample")
        with labelled(one):
            draws = engine.sample(one.origin.carry, one.rows, rng, n_draws)
        by_row = panel.gather([one.select(draws.swapaxes(0, 1))])
        return np.ascontiguousarray(by_row.swapaxes(0, 1))
