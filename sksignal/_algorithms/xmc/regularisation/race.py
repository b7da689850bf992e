"""Racing the learners, for ``learner="auto"``."""

from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.regularisation.validation import TRIAL_ROWS, Validation
from sksignal._algorithms.xmc.regularisation.window_size import learned_window
from sksignal._algorithms.xmc.simulation.screening import MAX_COLUMNS
from sksignal._algorithms.xmc.windowed.design import MAX_ROWS
from sksignal.learners import Boosting, Network
from sksignal.learners._protocol import rows_per_path

#: The chain is not tried beyond these. Its cells grow coarse with more states, and the
#: errors of its emission tables add up over the columns.
_MAX_CHAIN_STATES = 4
_MAX_CHAIN_COLUMNS = 12
#: The chain ends the race if the variance within its cells is under this share of its
#: loss, and its loss over the one it expects is near 1.
_MAX_BLUR = 0.01
_CALIBRATED = (0.8, 1.25)
#: Under screening each target has a network of its own on few columns, so a small one.
_SCREENED_HIDDEN = (32, 32)
#: Each round has this many times the rows of the last. A round that could not at least
#: double them would tell nothing new.
_ROUND_GROWTH = 5
_MIN_ROUND_GROWTH = 2
#: A round is hoped to gain at most this share of the loss, and this share of what the
#: round before gained, since learning curves flatten.
_MAX_GAIN = 0.3
_GAIN_DECAY = 0.7
#: If nothing gets below this share of the linear loss, the problem is taken as linear.
_NONLINEAR_GAIN = 0.99


class Candidate(NamedTuple):
    """A learner's best showing; ``learner`` is None for least squares and the chain."""

    name: str
    learner: Any
    window: int | None
    loss: float

    @property
    def is_linear(self) -> bool:
        """Whether it is least squares, whatever a user may have called a class."""
        return self.learner is None and self.name == "linear"


def race(
    validation: Validation, window: int | None, linear: Candidate
) -> tuple[ChainEngine | None, list[Candidate]]:
    """Try each learner cheaply, and give more rows only to those that could still win."""
    data = validation.data
    candidates = [linear]
    chain = None
    settled = False
    is_small = (
        data.n_states <= _MAX_CHAIN_STATES and data.n_observations <= _MAX_CHAIN_COLUMNS
    )
    if window is None and is_small and not (data.process and data.process.n_lags):
        chain = ChainEngine.fit(
            data, validation.lead, validation.seed, validation.workers
        )
        loss, expected = validation.engine_loss(chain)
        candidates.append(Candidate("chain", None, None, loss))
        is_continuous = chain.chain().targets.variance.any(axis=0).all()
        if is_continuous and not chain.cells.are_intervals:
            chain.calibration = np.sqrt(loss / expected)
        settled = loss < linear.loss and _is_resolved(chain, loss, expected)

    size = window or learned_window(validation, Network())
    is_screened = data.n_observations > MAX_COLUMNS
    network = Network(hidden=_SCREENED_HIDDEN) if is_screened else Network()
    for learner in (network, Boosting()):
        n_rows = TRIAL_ROWS
        most = min(rows_per_path(learner) * data.n_paths, MAX_ROWS)
        loss = validation.learned_loss(learner, size, n_rows)
        gain = np.inf
        while not settled and _MIN_ROUND_GROWTH * n_rows < most:
            best = min(candidate.loss for candidate in candidates)
            cannot_win = loss - min(gain, _MAX_GAIN * loss) > best
            looks_linear = min(loss, best) > _NONLINEAR_GAIN * linear.loss
            if cannot_win or (n_rows > TRIAL_ROWS and (looks_linear or loss < best)):
                break
            n_rows = int(min(_ROUND_GROWTH * n_rows, most))
            before = loss
            loss = validation.learned_loss(learner, size, n_rows)
            gain = _GAIN_DECAY * (before - loss)
        candidates.append(
            Candidate(type(learner).__name__.lower(), learner, size, loss)
        )
        # Where the network has had its chance, trees seldom do better with more rows.
        settled = True
    return chain, candidates


def _is_resolved(chain: ChainEngine, loss: float, expected: float) -> bool:
    """Tell whether the chain is as good as exact: fine cells, and the error it expects."""
    data, counted = chain.data, chain.chain()
    if data.process is None or not data.process.has_laws:
        return False
    if data.n_observations > 1 or data.standardiser.target is not None:
        return False
    blur = counted.transitions.occupancy[-1] @ counted.targets.variance.mean(axis=1)
    low, high = _CALIBRATED
    return bool(blur < _MAX_BLUR * loss and low < loss / expected < high)
