"""Racing the learners, for ``learner="auto"``."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.recurrent.engine import MAX_CORRELATED
from sksignal._algorithms.xmc.recurrent.training import Trained, train
from sksignal._algorithms.xmc.regularisation.validation import TRIAL_ROWS, Validation
from sksignal._algorithms.xmc.regularisation.window_size import (
    learned_window,
    linear_window,
)
from sksignal._algorithms.xmc.settings import Settings
from sksignal._algorithms.xmc.simulation.screening import MAX_COLUMNS
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal.learners import Boosting, Network
from sksignal.learners._protocol import rows_per_path

#: The chain is not tried beyond these. Its cells grow coarse with more states, and the
#: errors of its emission tables add up over the columns.
_MAX_CHAIN_STATES = 4
_MAX_CHAIN_COLUMNS = 12
#: On more continuous states it takes long to count, and the recurrent learner is ahead.
_MAX_CHAIN_STATES_BESIDE_RECURRENT = 2
#: The chain ends the race if the variance within its cells is under this share of its
#: loss, and its loss over the one it expects is near 1.
_MAX_BLUR = 0.01
_CALIBRATED = (0.8, 1.25)
#: Without the chain, these many paths are enough to judge least squares on.
_LINEAR_PATHS = 5000
#: With fewer paths, the recurrent learner's training is too short to be worth a trial.
_MIN_RECURRENT_PATHS = 2000
#: Under screening each target has a network of its own on few columns, so a small one.
_SCREENED_HIDDEN = (32, 32)
#: A network needs more rows than trees to show what it can do, and they cost it less.
_NETWORK_TRIAL_ROWS = 5 * TRIAL_ROWS


class Candidate(NamedTuple):
    """A learner's best showing; ``learner`` is None unless it is a windowed one's object."""

    name: str
    learner: Any
    window: int | None
    loss: float

    @property
    def is_linear(self) -> bool:
        """Whether it is least squares, whatever a user may have called a class."""
        return self.learner is None and self.name == "linear"


class Race(NamedTuple):
    """Every learner's showing, and those that came out of it fully trained."""

    candidates: list[Candidate]
    chain: ChainEngine | None = None
    recurrent: Trained | None = None


def race(validation: Validation, settings: Settings) -> Race:
    """Try least squares and the chain; unless the chain is exact, a network too."""
    data = validation.data
    is_recurrent = _suits_recurrent(data, settings)
    goes_round = data.standardiser.targets.crosses_cut.any()
    most_states = _MAX_CHAIN_STATES
    if is_recurrent and not goes_round:
        most_states = _MAX_CHAIN_STATES_BESIDE_RECURRENT
    is_small = (
        data.n_states <= most_states and data.n_observations <= _MAX_CHAIN_COLUMNS
    )
    has_past = data.process is not None and data.process.n_lags > 0
    tries_chain = settings.window is None and is_small and not has_past
    if is_recurrent and not tries_chain and data.simulator is not None:
        # The network draws its own paths, and least squares need few.
        n_paths = min(data.n_paths, _LINEAR_PATHS)
        validation = validation.on(data.resized(data.n_steps, n_paths))

    size = settings.window or linear_window(validation)
    candidates = [Candidate("linear", None, size, validation.linear_loss(size))]
    chain = None
    if tries_chain:
        chain = ChainEngine.fit(
            data, validation.lead, validation.seed, validation.workers
        )
        loss, expected = validation.engine_loss(chain)
        candidates.append(Candidate("chain", None, None, loss))
        is_continuous = chain.chain().targets.variance.any(axis=0).all()
        if is_continuous and not chain.cells.are_intervals:
            chain.calibration = np.sqrt(loss / expected)
        if goes_round:
            return Race(candidates[1:], chain)  # It alone takes means on a circle.
        # A wandering state will leave the chain's cells, however fine they are.
        may_settle = not (is_recurrent and data.traits.nonstationary)
        if (
            may_settle
            and loss < candidates[0].loss
            and _is_resolved(chain, loss, expected)
        ):
            return Race(candidates, chain)

    if not is_recurrent:
        return Race([*candidates, *_windowed(validation, settings.window)], chain)
    trained = train(replace(data), settings, validation.workers)
    loss, _ = validation.engine_loss(trained.engine)
    return Race([*candidates, Candidate("recurrent", None, None, loss)], chain, trained)


def _suits_recurrent(data: TrainingSet, settings: Settings) -> bool:
    """Tell whether the recurrent learner takes the place of the windowed ones.

    Those alone have a window, a steady state and settings to search. They also screen
    wide models, resolve a diffuse start, and simulate further when a model that changes
    with time is forecast far ahead.
    """
    asks_for_window = (
        settings.window is not None
        or settings.steady_state is not None
        or settings.tune
    )
    is_diffuse = data.process is not None and data.process.diffuse.any()
    if asks_for_window or is_diffuse or not data.time_invariant:
        return False
    n_columns = max(data.n_states, data.n_responses("states"))
    is_narrow = data.n_observations <= MAX_COLUMNS and n_columns <= MAX_CORRELATED
    return is_narrow and (settings.n_paths or data.n_paths) >= _MIN_RECURRENT_PATHS


def _windowed(validation: Validation, window: int | None) -> list[Candidate]:
    """Try a network and boosting, on the same window."""
    data = validation.data
    size = window or learned_window(validation, Network())
    is_screened = data.n_observations > MAX_COLUMNS
    network = Network(hidden=_SCREENED_HIDDEN) if is_screened else Network()
    n_rows = int(min(_NETWORK_TRIAL_ROWS, rows_per_path(network) * data.n_paths))
    network_loss = validation.learned_loss(network, size, n_rows)
    boosting_loss = validation.learned_loss(Boosting(), size, TRIAL_ROWS)
    return [
        Candidate("network", network, size, network_loss),
        Candidate("boosting", Boosting(), size, boosting_loss),
    ]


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
