"""Comparing the learners by their validation loss, for ``learner="auto"``."""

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

#: Least squares extrapolate and cost least, so their loss is discounted to win a tie.
_LINEAR_DISCOUNT = 0.997
#: But they give every row the same spread. Where the true one varies, a learner that
#: follows it is worth a mean that is a little less precise.
_FIXED_SPREAD_PENALTY = 1.05
#: The chain is not tried beyond these. Its cells grow coarse with more states, and the
#: errors of its emission tables add up over the columns.
_MAX_CHAIN_STATES = 4
_MAX_CHAIN_COLUMNS = 12
#: The limit is lower where the recurrent learner is tried too. With more states the
#: chain takes long to count, and is the less accurate of the two.
_MAX_CHAIN_STATES_BESIDE_RECURRENT = 2
#: No other learner is tried if the variance within the chain's cells is under this
#: share of its loss, and the ratio of its loss to the loss that it predicts lies in
#: this range.
_MAX_WITHIN_CELLS = 0.01
_CALIBRATED = (0.8, 1.25)
#: If the chain is not tried, this many paths suffice to judge least squares.
_LINEAR_PATHS = 5000
#: With fewer paths, the recurrent learner's training is too short to be worth a trial.
_MIN_RECURRENT_PATHS = 2000
#: When the columns are screened, each target has its own network on a few of them, so
#: the networks can be small.
_SCREENED_HIDDEN = (32, 32)
#: A network needs more rows than trees to show what it can do, and they cost it less.
_NETWORK_TRIAL_ROWS = 5 * TRIAL_ROWS


class Candidate(NamedTuple):
    """A learner that was tried, with its validation loss.

    Attributes
    ----------
    name : str
    learner : Learner, Density or None
        None for least squares, the chain and the recurrent learner.
    window : int or None
        None for the learners that have no window.
    loss : float
        NaN if it has not been measured yet.
    handicap : float
        The factor on the loss when the candidates are ranked.
    """

    name: str
    learner: Any
    window: int | None
    loss: float
    handicap: float = 1.0

    @property
    def ranked_loss(self) -> float:
        """The loss by which it is compared with the others."""
        return self.loss * self.handicap

    @property
    def is_linear(self) -> bool:
        """Whether it is least squares, and not a user's class of the same name."""
        return self.learner is None and self.name == "linear"


class Comparison(NamedTuple):
    """The candidates, and those learners that had to be fully trained to be compared."""

    candidates: list[Candidate]
    chain: ChainEngine | None = None
    recurrent: Trained | None = None


def linear_candidate(validation: Validation, size: int) -> Candidate:
    """Return least squares on a window of ``size`` rows, with their loss."""
    return Candidate("linear", None, size, validation.linear_loss(size))


def compare_learners(validation: Validation, settings: Settings) -> Comparison:
    """Try least squares and the chain and, unless the chain is as good as exact, more.

    The further candidates are the recurrent learner if it suits the model, and otherwise
    a windowed network and boosting.
    """
    data = validation.data
    tries_recurrent = _suits_recurrent(data, settings)
    has_full_circle = bool(data.standardiser.targets.crosses_cut.any())
    max_chain_states = _MAX_CHAIN_STATES
    if tries_recurrent and not has_full_circle:
        max_chain_states = _MAX_CHAIN_STATES_BESIDE_RECURRENT
    tries_chain = settings.window is None and _suits_chain(data, max_chain_states)
    if tries_recurrent and not tries_chain and data.simulator is not None:
        # The network draws its own paths, and least squares need few.
        n_paths = min(data.n_paths, _LINEAR_PATHS)
        validation = validation.on(data.resized(data.n_steps, n_paths))

    size = settings.window or linear_window(validation)
    spread_varies = validation.linear_spread_varies(size)
    linear = linear_candidate(validation, size)._replace(
        handicap=_FIXED_SPREAD_PENALTY if spread_varies else _LINEAR_DISCOUNT
    )
    candidates = [linear]
    chain = None
    if tries_chain:
        chain, loss, expected = _calibrated_chain(validation)
        candidates.append(Candidate("chain", None, None, loss))
        if has_full_circle:  # Only the chain takes means on a circle.
            return Comparison(candidates[1:], chain)
        # A nonstationary state will leave the chain's cells, however fine they are.
        may_stop = not (tries_recurrent and data.traits.nonstationary)
        leads = loss < linear.ranked_loss
        if may_stop and leads and _is_nearly_exact(chain, loss, expected):
            return Comparison(candidates, chain)

    if not tries_recurrent:
        return Comparison([*candidates, *_windowed(validation, settings.window)], chain)
    # Training sets ``count_spacing`` from its own paths, so it gets a copy of the data.
    trained = train(replace(data), settings, validation.workers)
    loss, _ = validation.engine_loss(trained.engine)
    candidates.append(Candidate("recurrent", None, None, loss))
    return Comparison(candidates, chain, trained)


def _suits_chain(data: TrainingSet, max_states: int) -> bool:
    """Tell whether the model is small enough for the chain, and reads no past rows."""
    if data.process is not None and data.process.n_lags:
        return False
    return data.n_states <= max_states and data.n_observations <= _MAX_CHAIN_COLUMNS


def _calibrated_chain(validation: Validation) -> tuple[ChainEngine, float, float]:
    """Count the chain, and return it with its loss and the loss that it predicts.

    The coarse cells of a continuous vector overstate the spread, which is rescaled here
    to match the loss.
    """
    chain = ChainEngine.fit(
        validation.data, validation.lead, validation.seed, validation.workers
    )
    loss, expected = validation.engine_loss(chain)
    is_continuous = chain.chain().targets.variance.any(axis=0).all()
    if is_continuous and not chain.cells.are_intervals:
        chain.calibration = np.sqrt(loss / expected)
    return chain, loss, expected


def _suits_recurrent(data: TrainingSet, settings: Settings) -> bool:
    """Tell whether the recurrent learner takes the place of the windowed ones.

    Only the windowed learners have a window, a steady state and settings to search. They
    also screen wide models, resolve a diffuse start, and simulate further when a model
    that changes with time is forecast far ahead.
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


def _is_nearly_exact(chain: ChainEngine, loss: float, expected: float) -> bool:
    """Tell whether the chain's cells are fine, and its loss is the ``expected`` one.

    The test is trusted only for the states of a model with laws and one observed column,
    where the chain's assumptions of independence hold.
    """
    data = chain.data
    if data.process is None or not data.process.has_laws:
        return False
    if data.n_observations > 1 or data.standardiser.target is not None:
        return False
    counted = chain.chain()
    occupancy = counted.transitions.occupancy[-1]
    within_cells = occupancy @ counted.targets.variance.mean(axis=1)
    low, high = _CALIBRATED
    return bool(
        within_cells < _MAX_WITHIN_CELLS * loss and low < loss / expected < high
    )
