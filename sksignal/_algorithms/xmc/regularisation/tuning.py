"""The Bayesian search over the window and a learner's settings."""

from collections.abc import Callable
from typing import Any

from sksignal._algorithms.xmc.settings import Settings
from sksignal._utils.errors import warn
from sksignal._utils.random import derive_seed
from sksignal.learners._protocol import has_search_space, suggest

#: Optuna's default number of random trials before the guided ones. A short search gets
#: fewer, so that half of its trials are guided.
_MAX_RANDOM_TRIALS = 10
#: The starting window is already a good one, so none over this many times it is tried.
_MAX_WINDOW_FACTOR = 4


def can_tune(learner: Any, settings: Settings) -> bool:
    """Tell whether a search is asked for and possible, and warn if it is not possible."""
    if not settings.tune:
        return False
    if settings.window is None or (learner is not None and has_search_space(learner)):
        return True
    warn(
        f"tune={settings.tune} has no effect: the window is given, and this learner has "
        "no settings that tune searches. Leave window as None, or set tune=0 and use "
        "GridSearchCV."
    )
    return False


def tune(
    loss: Callable[[Any, int], float],
    learner: Any,
    size: int,
    max_window: int,
    settings: Settings,
) -> tuple[Any, int]:
    """Return the learner and the window's size that have the lowest ``loss``.

    The search is by the tree-structured Parzen estimator, and must beat the given
    ``learner`` and ``size`` to replace them. ``learner`` is None for least squares. The
    window is searched only if the user did not set it.
    """
    import optuna

    largest = min(max_window, _MAX_WINDOW_FACTOR * size)
    best = learner, size
    best_loss = loss(learner, size)
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        sampler = optuna.samplers.TPESampler(
            seed=derive_seed(settings.seed, "tune"),
            n_startup_trials=min(_MAX_RANDOM_TRIALS, settings.tune // 2 + 1),
        )
        study = optuna.create_study(sampler=sampler)
        for _ in range(settings.tune):
            trial = study.ask()
            if settings.window is None:
                size = trial.suggest_int("window", 1, largest, log=True)
            candidate = None if learner is None else suggest(learner, trial)
            trial_loss = loss(candidate, size)
            study.tell(trial, trial_loss)
            if trial_loss < best_loss:
                best = candidate, size
                best_loss = trial_loss
    finally:
        optuna.logging.set_verbosity(verbosity)
    return best
