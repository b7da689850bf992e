"""Backward sampling from the recurrent learner's laws."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sksignal._algorithms.xmc.recurrent.backward import (
    describe_later,
    following,
    given_next_state,
)
from sksignal._algorithms.xmc.recurrent.engine import RecurrentEngine
from sksignal._core.rows import Rows
from sksignal._utils.typing import Array
from sksignal.learners._scaling import squash


@dataclass
class RecurrentSampler:
    """Draws each state given the filter's context at its row, and the next state."""

    filter: RecurrentEngine

    @property
    def has_density(self) -> bool:
        """Whether every state is continuous."""
        responses = self.filter.responses
        return not responses.spacing[responses.columns("states")].any()

    @property
    def draws_gaps(self) -> bool:
        """Whether it draws the missing cells that the model reads as its past."""
        laws = self.filter.backward
        return laws is not None and laws.missing is not None

    def backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int, density: bool
    ) -> Iterator[tuple[Array, Any]]:
        """Yield ``n`` draws for each row and their log densities, from the last row back.

        The log densities are 0 unless ``density``, and omit a constant that all draws
        share.
        """
        engine = self.filter
        laws = engine.backward
        assert laws is not None
        states = np.s_[:, 0, engine.responses.columns("states")]
        encoding, covariates = engine.encode(carry, rows)
        predicted = engine.predicted(carry, encoding, covariates)
        filtered = encoding.moments(engine.filter.network)
        forecast = predicted.moments(engine.filter.network)
        means, stds = (moment[states] for moment in filtered)
        ahead, ahead_stds = (moment[states] for moment in forecast)
        later = None
        if self.draws_gaps:
            later = _LaterRows(engine, rows, covariates, filtered, forecast, n)
        next_state = None
        for i in reversed(range(len(rows))):
            contexts = given = encoding.contexts[i].repeat(n, axis=0)
            law = laws.last
            mean, std = means[i], stds[i]
            if next_state is not None:
                e = (next_state - ahead[i + 1]) / ahead_stds[i + 1]
                level = engine.encoder.visible_levels(next_state)
                next_covariates = covariates[i + 1].repeat(n, axis=0)
                given = given_next_state(contexts, next_covariates, e, level)
                if later is not None:
                    given = np.hstack([given, later.features(i) * later.reads_gap(i)])
                # z_t = e_{t+1} gain + spread r_t, and the residual r_t is what is drawn.
                law = laws.earlier
                mean = mean + std * (e @ laws.gain)
                std = std * laws.spread
            snap = partial(engine.snapped_errors, mean, std, "states")
            z = law.sample(given, rng, snap)
            x = mean + std * z
            if next_state is not None and not density:
                x = laws.constrained(x, next_state, stds[i])
            x = engine.responses.snapped(x, "states")
            if density:
                yield x, law.log_density(given, z, np.zeros_like(z)).sum(axis=1)
            else:
                yield x, 0.0
            if later is not None:
                later.prepend(i, x, contexts, rng)
            next_state = x


class _LaterRows:
    """The states and observations of each draw's next ``n_lags`` rows, gaps filled in."""

    def __init__(
        self,
        engine: RecurrentEngine,
        rows: Rows,
        covariates: Array,
        filtered: tuple[Array, Array],
        forecast: tuple[Array, Array],
        n_draws: int,
    ) -> None:
        assert engine.data.process is not None
        self.engine = engine
        self.process = engine.data.process
        self.rows = rows
        width = engine.responses.columns("observations").stop
        self.means, self.stds = (moment[:, 0, :width] for moment in filtered)
        self.ahead, self.ahead_stds = (following(m[..., :width], 1) for m in forecast)
        self.covariates = following(covariates, self.process.n_lags)
        self.values = np.full((n_draws, self.process.n_lags, width), np.nan)

    def features(self, i: int) -> Array:
        """Return the features (n_draws, k) of the rows after row ``i``."""
        errors = (self.values - self.ahead[i]) / self.ahead_stds[i]
        levels = self.engine.encoder.visible_levels(self.values)
        return describe_later(errors, levels, self.covariates[i])

    def reads_gap(self, i: int) -> bool:
        """Tell whether the row after row ``i`` reads a missing cell as its past."""
        return bool(np.isnan(self.process.past_of(self.rows.step(i + 1))).any())

    def prepend(
        self, i: int, x: Array, contexts: Array, rng: np.random.Generator
    ) -> None:
        """Draw the missing cells of row ``i`` given its states ``x``, and add that row."""
        engine = self.engine
        k = x.shape[1]
        y = np.tile(self.rows.values[i], (len(x), 1))
        if np.isnan(y[0]).any():
            assert engine.backward is not None
            assert engine.backward.missing is not None
            z = (x - self.means[i, :k]) / self.stds[i, :k]
            level = engine.encoder.visible_levels(x)
            features = np.hstack([contexts, squash(z), squash(level), self.features(i)])
            mean, std = self.means[i, k:], self.stds[i, k:]

            def snap(errors: Array) -> Array:
                snapped = engine.snapped_errors(mean, std, "observations", errors)
                return np.where(np.isnan(y), snapped, errors)

            drawn = mean + std * engine.backward.missing.sample(features, rng, snap)
            y = np.where(np.isnan(y), drawn, y)
        row = np.hstack([x, y])[:, None]
        self.values = np.concatenate([row, self.values[:, :-1]], axis=1)
