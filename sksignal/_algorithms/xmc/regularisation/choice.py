"""Choosing the learner, its window and its steady state."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.recurrent.engine import RecurrentEngine
from sksignal._algorithms.xmc.recurrent.training import Trained, train
from sksignal._algorithms.xmc.regularisation.comparison import (
    Candidate,
    compare_learners,
    linear_candidate,
)
from sksignal._algorithms.xmc.regularisation.steady_state import find_steady_state
from sksignal._algorithms.xmc.regularisation.tuning import can_tune, tune
from sksignal._algorithms.xmc.regularisation.validation import Validation
from sksignal._algorithms.xmc.regularisation.window_size import (
    learned_window,
    linear_window,
    unconfined_linear_window,
)
from sksignal._algorithms.xmc.settings import Settings
from sksignal._algorithms.xmc.simulation.sizing import is_only_linear
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._algorithms.xmc.windowed.windows import Window
from sksignal._utils.errors import warn
from sksignal._utils.typing import Array
from sksignal.learners import Learner

#: A trial in the search over settings has this many rows for each path. That is nearer
#: to the final fit than a trial in the comparison of learners, since the best settings
#: depend on the number of rows.
_TUNING_ROWS_PER_PATH = 3
#: The chain's cells are coarse if they hold more than this share of a state's filtered
#: variance. The blur adds up over the rows, so the spread can then be 20% too wide.
_COARSE_CELLS = 0.1


class Choice(NamedTuple):
    """What was chosen on the validation paths.

    Attributes
    ----------
    engine : ChainEngine, RecurrentEngine or WindowedEngine
        The winner's engine. A windowed one has fitted none of its regressions yet.
    winner : Candidate
    steady_state : int or None
        The row from which one fit serves all later rows; None if there is no such row.
    candidates : list of Candidate
        Every learner that was tried.
    observations : ndarray or None
        The observations that the winner learned from, if not those of the main paths.
    coverage : float
        The coverage of the winner's 80% intervals; NaN where it was not measured.
    """

    engine: ChainEngine | RecurrentEngine | WindowedEngine
    winner: Candidate
    steady_state: int | None
    candidates: list[Candidate]
    observations: Array | None = None
    coverage: float = np.nan


def regularise(validation: Validation, settings: Settings) -> Choice:
    """Choose the learner, the window and the steady state, unless ``settings`` fix them."""
    if settings.learner == "recurrent" or validation.data.inputs is not None:
        trained = train(validation.data, settings, validation.workers)
        winner = Candidate("recurrent", None, None, trained.report.loss)
        return _recurrent_choice(trained, winner, [winner], settings)

    chain = recurrent = None
    learner = settings.learner
    size = settings.window
    if learner == "chain":
        chain = ChainEngine.fit(
            validation.data, settings.lead, settings.seed, validation.workers
        )
        _warn_of_coarse_cells(chain, validation)
        candidates = [Candidate("chain", None, None, np.nan)]
    elif isinstance(learner, Learner):
        size = size or learned_window(validation, learner)
        candidates = [Candidate(type(learner).__name__.lower(), learner, size, np.nan)]
    elif is_only_linear(validation.data, settings):
        if size is None:
            validation, size = unconfined_linear_window(validation, settings)
        candidates = [linear_candidate(validation, size)]
    else:
        candidates, chain, recurrent = compare_learners(validation, settings)

    # The chain's cells end where the paths do, while a baseline holds at any level.
    follows_level = (
        recurrent is not None and recurrent.engine.encoder.holds_at_any_level
    )
    eligible = [
        one for one in candidates if not (follows_level and one.name == "chain")
    ]
    winner = min(eligible, key=lambda one: one.ranked_loss)
    if recurrent is not None and winner.name == "recurrent":
        return _recurrent_choice(recurrent, winner, candidates, settings)
    if chain is not None and winner.name == "chain":
        _warn_of_what_is_ignored("the chain", settings)
        steady_state = 0 if validation.data.time_invariant else None
        return Choice(chain, winner, steady_state, candidates)
    return _windowed_choice(validation, winner, candidates, settings)


def _windowed_choice(
    validation: Validation,
    winner: Candidate,
    candidates: list[Candidate],
    settings: Settings,
) -> Choice:
    """Tune a windowed learner if that is asked for, and find its steady state."""
    if can_tune(winner.learner, settings):
        winner = _tuned(winner, validation, settings)
        if len(candidates) == 1:  # Its loss is measured once it is trained.
            candidates = [winner._replace(loss=np.nan)]
    assert winner.window is not None
    window = Window(winner.window, settings.lead)
    if not validation.data.time_invariant:
        steady_state = None
    elif settings.steady_state is None:
        steady_state = find_steady_state(validation, winner.learner, window)
    else:
        steady_state = max(settings.steady_state, window.back)
    engine = WindowedEngine(
        data=validation.data,
        learner=winner.learner,
        window=window,
        steady_state=steady_state,
        seed=settings.seed,
        workers=validation.workers,
    )
    return Choice(engine, winner, steady_state, candidates)


def _recurrent_choice(
    trained: Trained, winner: Candidate, candidates: list[Candidate], settings: Settings
) -> Choice:
    """Return the choice of the recurrent learner, and warn if it cannot be trusted."""
    _warn_of_what_is_ignored("the recurrent network", settings)
    simulator = trained.engine.data.simulator
    if (
        simulator
        and simulator.diffuse.std.any()
        and not trained.engine.encoder.baseline
    ):
        warn(
            "The recurrent learner cannot resolve the wide law that stands in for "
            f"{simulator.process.name}'s diffuse start, so it may be far off. Give the "
            "model an initial law near the data, or use a Kalman or particle method."
        )
    else:
        trained.report.warn()
    is_steady = trained.engine.data.time_invariant and trained.engine.is_steady
    steady_state = 0 if is_steady else None
    return Choice(
        engine=trained.engine,
        winner=winner,
        steady_state=steady_state,
        candidates=candidates,
        observations=trained.observations,
        coverage=trained.report.coverage,
    )


def _tuned(winner: Candidate, validation: Validation, settings: Settings) -> Candidate:
    """Return ``winner`` with the settings and the window that the search finds best."""
    n_rows = _TUNING_ROWS_PER_PATH * validation.data.n_paths

    def loss(learner: Learner | None, size: int) -> float:
        if learner is None:
            return validation.linear_loss(size)
        return validation.learned_loss(learner, size, n_rows)

    if winner.learner is None:
        size = settings.window or linear_window(validation)
    else:
        size = settings.window or learned_window(validation, winner.learner)
    learner, size = tune(loss, winner.learner, size, validation.max_window, settings)
    return winner._replace(learner=learner, window=size)


def _warn_of_coarse_cells(chain: ChainEngine, validation: Validation) -> None:
    """Warn if the data fix some state more finely than the chain's cells do."""
    scale = validation.data.standardiser
    # A target may vary within a cell by its nature, and an angle does so across the cut.
    if scale.target is not None or scale.targets.crosses_cut.any():
        return
    counted = chain.chain()
    within_cells = counted.transitions.occupancy[-1] @ counted.targets.variance
    filtered = validation.estimates(chain)[1].mean(axis=(0, 1))
    if (is_coarse := within_cells > _COARSE_CELLS * filtered).any():
        warn(
            f"The chain's cells are too coarse for state {is_coarse.argmax()}, which the "
            "data fix more finely. Its spread will be too wide, and its drawn paths too "
            "rough. Set learner='auto'."
        )


def _warn_of_what_is_ignored(learner: str, settings: Settings) -> None:
    """Warn of the arguments that have no effect on a learner without a window."""
    if settings.tune:
        warn(
            f"tune={settings.tune} has no effect: the learner is {learner}, which has "
            "no settings to search. Set tune=0, or name another learner to tune."
        )
    if settings.steady_state:
        warn(
            f"steady_state={settings.steady_state} has no effect: the learner is "
            f"{learner}, which is the same from the first row on. Leave steady_state at "
            "'auto', or name another learner."
        )
