"""Choosing the form of the backward laws, and their settings."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.recurrent.engine import RecurrentEngine
from sksignal._algorithms.xmc.regularisation.choice import Choice, regularise
from sksignal._algorithms.xmc.regularisation.tuning import can_tune, tune
from sksignal._algorithms.xmc.regularisation.validation import TRIAL_ROWS, Validation
from sksignal._algorithms.xmc.settings import Settings
from sksignal._algorithms.xmc.simulation.sizing import is_only_linear
from sksignal._algorithms.xmc.smoothing.densities import StateDensities, state_design
from sksignal._algorithms.xmc.smoothing.recurrent import RecurrentSampler
from sksignal._algorithms.xmc.smoothing.samplers import (
    ChainSampler,
    DensitySampler,
    LinearSampler,
    Sampler,
)
from sksignal._algorithms.xmc.windowed.design import Design
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._algorithms.xmc.windowed.groups import Group, Kind
from sksignal._algorithms.xmc.windowed.windows import UNLIMITED, Window
from sksignal._utils.errors import warn
from sksignal._utils.random import make_rng
from sksignal.learners import Density, ForestDensity, MixtureNetwork, Network
from sksignal.learners._base import seeded
from sksignal.learners._protocol import has_logpdf

#: A whole density takes more rows to learn than a mean does.
_TUNING_ROWS = 3 * TRIAL_ROWS
#: The names by which the built-in densities are reported.
_NAMES: dict[type, str] = {MixtureNetwork: "network", ForestDensity: "forest"}


def choose_sampler(
    validation: Validation, settings: Settings, keep: bool
) -> tuple[Sampler, Choice]:
    """Return the sampler that ``settings.learner`` names, or the kind that filters best.

    A backward law depends on the window only through the filter's law, so a filter
    also sets the window and the steady state. The choice's engine is that filter.
    ``keep`` says whether learned densities are kept between calls.
    """
    is_density = isinstance(settings.learner, Density)
    filter_learner = Network() if is_density else settings.learner
    choice = regularise(
        validation, replace(settings, learner=filter_learner, tune=0, draws_paths=True)
    )
    filter = choice.engine
    if isinstance(filter, RecurrentEngine):
        _warn_of_density_settings("the recurrent network", settings, keep)
        return RecurrentSampler(filter), choice
    if isinstance(filter, ChainEngine):
        _warn_of_density_settings("the chain", settings, keep)
        filter.lead = UNLIMITED
        return ChainSampler(filter), choice
    process = filter.data.process
    if process is not None and filter.window.size < process.n_lags:
        # The next state depends on these rows, whether or not this one does.
        filter = _with_window(filter, process.n_lags)
        choice = choice._replace(
            engine=filter,
            winner=choice.winner._replace(window=process.n_lags),
            steady_state=filter.steady_state,
        )
    if filter.learner is None:
        linear = LinearSampler.of(filter)
        if is_only_linear(filter.data, settings) or linear.last.has_gaussian_errors():
            _warn_of_density_settings("least squares", settings, keep)
            return linear, choice

    density = settings.learner if is_density else MixtureNetwork()
    return _density_sampler(choice, density, settings, keep)


def _density_sampler(
    choice: Choice, density: Density, settings: Settings, keep: bool
) -> tuple[Sampler, Choice]:
    """Return a sampler of learned densities, and the filter's choice updated for it."""
    filter = choice.engine
    assert isinstance(filter, WindowedEngine)
    if not can_tune(density, settings):
        settings = replace(settings, tune=0)
    last = _densities(filter, density, settings, keep, given_next_state=False)
    earlier = _densities(filter, density, settings, keep, given_next_state=True)

    # The carry is the filter's, and must hold the rows that either window needs.
    longest = max(last.design.window.size, earlier.design.window.size)
    filter = _with_window(filter, longest)
    winner = choice.winner._replace(
        name=_NAMES.get(type(density), type(density).__name__),
        learner=earlier.density,
        window=earlier.design.window.size,
    )
    candidates = choice.candidates if settings.learner == "auto" else [winner]
    choice = Choice(filter, winner, earlier.design.steady_state, candidates)
    return DensitySampler(last, earlier), choice


def _with_window(filter: WindowedEngine, size: int) -> WindowedEngine:
    """Return an unfitted filter like this one, with a window of ``size`` rows."""
    window = Window(size, lead=0)
    return WindowedEngine(
        data=filter.data,
        learner=filter.learner,
        window=window,
        steady_state=filter.steady_state_for(window),
        seed=filter.seed,
        workers=filter.workers,
    )


def _warn_of_density_settings(learner: str, settings: Settings, keep: bool) -> None:
    """Warn of the arguments that have no effect on a sampler without learned densities."""
    if settings.tune:
        warn(
            f"tune={settings.tune} has no effect: the paths are drawn by {learner}, "
            "with no density to tune. Set tune=0, or learner='network'."
        )
    if not keep:
        warn(
            f"low_memory=True has no effect: the paths are drawn by {learner}, with no "
            "densities to free. Set low_memory=False."
        )


def _densities(
    filter: WindowedEngine,
    density: Density,
    settings: Settings,
    keep: bool,
    given_next_state: bool,
) -> StateDensities:
    """Return the densities of the last row or of those before, each tuned on its own."""

    def loss(candidate: Any, size: int) -> float:
        return _density_loss(candidate, state_design(filter, size, given_next_state))

    size = filter.window.size
    if settings.tune:
        max_window = Validation(filter.data, 0, filter.seed, filter.workers).max_window
        density, size = tune(loss, density, size, max_window, settings)
    design = state_design(filter, size, given_next_state)
    return StateDensities(design, density, keep, filter.workers)


def _density_loss(density: Density, design: Design) -> float:
    """Return the validation loss at the latest time: minus the mean log density.

    A law without a density gets twice the energy score, which is also a proper scoring
    rule: E|X - x| + E|X' - x| - E|X - X'|, for independent draws X and X'.
    """
    latest = design.data.n_steps - 1 - int(design.given_next_state)
    group = Group(Kind.USUAL, () if design.data.time_invariant else (latest,))
    (table,) = design.tables(group, _TUNING_ROWS)
    fitted = seeded(density, design.seed).fit(*table)
    if has_logpdf(fitted):
        return -float(fitted.logpdf(table.X_val, table.y_val).mean())

    def distance(a: Any, b: Any) -> Any:
        return np.linalg.norm(a - b, axis=1).mean()

    first = fitted.sample(make_rng(design.seed, "energy", 0), table.X_val)
    second = fitted.sample(make_rng(design.seed, "energy", 1), table.X_val)
    to_truth = distance(first, table.y_val) + distance(second, table.y_val)
    return float(to_truth - distance(first, second))
