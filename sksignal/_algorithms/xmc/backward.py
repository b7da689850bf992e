"""Choosing and fitting the backward sampler."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksignal._algorithms.xmc.chain import ChainEngine
from sksignal._algorithms.xmc.densities import Densities
from sksignal._algorithms.xmc.design import USUAL, Design, Group
from sksignal._algorithms.xmc.linear import LinearRegressions
from sksignal._algorithms.xmc.sample import Sample
from sksignal._algorithms.xmc.samplers import (
    ChainSampler,
    DensitySampler,
    LinearSampler,
    Sampler,
)
from sksignal._algorithms.xmc.selection import TRIAL_ROWS, Trials, search
from sksignal._algorithms.xmc.training import Settings, Trained, train
from sksignal._algorithms.xmc.windowed import WindowedEngine
from sksignal._algorithms.xmc.windows import UNLIMITED, Window
from sksignal._utils.random import make_rng
from sksignal.learners import Density, MixtureNetwork, Network
from sksignal.learners._base import seeded


def train_sampler(
    sample: Sample, settings: Settings, linear: bool, keep: bool
) -> tuple[Trained, Sampler]:
    """Fit the sampler that ``settings.learner`` names, or the one that filters best.

    A backward law depends on the window only through the filter's law, so the filter
    also sets the window and the steady state.
    """
    density = settings.learner if isinstance(settings.learner, Density) else None
    proxy = replace(
        settings, learner=Network() if density else settings.learner, tune=0
    )
    trained = train(sample, proxy, linear)
    engine, sample = trained.engine, trained.sample
    if isinstance(engine, ChainEngine):
        engine.lead = UNLIMITED
        return trained, ChainSampler(engine)
    assert isinstance(engine, WindowedEngine)
    if engine.learner is None:
        last = engine.regressions("states", 0)
        if settings.learner == "linear" or linear or last.is_gaussian():
            return trained, LinearSampler(
                last, LinearRegressions(sample, last.window, "pairs", last.steady_state)
            )
    density = density or MixtureNetwork()
    both = [
        _densities(engine, density, settings, backward, keep)
        for backward in (False, True)
    ]
    sampler = DensitySampler(*both)
    sampler.prepare()
    # The carry is the filter's, and must hold the rows that either window needs.
    longest = Window(max(d.design.window.size for d in both), 0)
    engine = WindowedEngine(
        sample, engine.learner, longest, engine.first_steady(longest), engine.seed
    )
    earlier = sampler.earlier
    name = {"MixtureNetwork": "network", "ForestDensity": "forest"}.get(
        type(density).__name__, type(density).__name__
    )
    choice = trained.choice._replace(
        name=name, learner=earlier.density, window=earlier.design.window.size
    )
    entries = trained.entries if settings.learner == "auto" else [choice]
    return Trained(
        engine, sample, choice, earlier.design.steady_state, entries
    ), sampler


def _densities(
    engine: WindowedEngine, density: Any, settings: Settings, backward: bool, keep: bool
) -> Densities:
    """Return the densities of the last row or of those before, each tuned on its own."""
    sample = engine.sample

    def design(size: int) -> Design:
        window = Window(size, 0)
        return Design(
            sample,
            window,
            "states",
            engine.first_steady(window),
            False,
            engine.seed,
            True,
            backward,
        )

    def loss(candidate: Density, size: int) -> float:
        group = Group(
            USUAL, () if sample.invariant else (sample.n_steps - 1 - backward,)
        )
        (table,) = design(size).tables(group, 3 * TRIAL_ROWS)
        fitted, (X, y) = seeded(candidate, engine.seed).fit(*table), table[2:]
        if type(fitted).logpdf is not Density.logpdf:
            return -float(fitted.logpdf(X, y).mean())
        # The energy score is proper too, and needs only draws.
        first, second = (
            fitted.sample(make_rng(engine.seed, "energy", i), X) for i in (0, 1)
        )
        distances = [
            np.linalg.norm(a - b, axis=1).mean()
            for a, b in ((first, y), (second, y), (first, second))
        ]
        return float(distances[0] + distances[1] - distances[2])

    size = engine.window.size
    if settings.tune:
        largest = None if settings.window else Trials(sample, 0, engine.seed).largest
        density, size = search(loss, density, size, largest, settings.tune, engine.seed)
    return Densities(design(size), density, keep)
