"""Backward sampling from the recurrent learner's laws."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sksignal._algorithms.xmc.recurrent.backward import given_next_state
from sksignal._algorithms.xmc.recurrent.engine import RecurrentEngine
from sksignal._core.rows import Rows
from sksignal._utils.typing import Array


@dataclass
class RecurrentSampler:
    """Draws each state given the filter's summary of the rows so far, and the next."""

    filter: RecurrentEngine

    @property
    def has_density(self) -> bool:
        """Whether every state is continuous."""
        responses = self.filter.responses
        return not responses.spacing[responses.columns("states")].any()

    def backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int, density: bool
    ) -> Iterator[tuple[Array, Any]]:
        """Yield ``n`` draws for each row, last to first; if asked, their log densities."""
        engine, laws = self.filter, self.filter.backward
        assert laws is not None
        states = np.s_[:, 0, engine.responses.columns("states")]
        reading, covariates = engine.read(carry, rows)
        predicted = engine.predicted(carry, reading, covariates)
        means, stds = (m[states] for m in reading.moments(engine.filter.network))
        ahead, ahead_stds = (
            m[states] for m in predicted.moments(engine.filter.network)
        )
        x = None
        for i in reversed(range(len(rows))):
            contexts = reading.contexts[i].repeat(n, axis=0)
            law, mean, std = laws.last, means[i], stds[i]
            if x is not None:
                e = (x - ahead[i + 1]) / ahead_stds[i + 1]
                level = x if engine.reader.baseline is None else 0 * x
                later = covariates[i + 1].repeat(n, axis=0)
                contexts = given_next_state(contexts, later, e, level)
                law = laws.earlier
                mean = mean + std * (e @ laws.gain)
                std = std * laws.spread
            z = law.sample(
                contexts, rng, partial(engine.snapped_errors, mean, std, "states")
            )
            x = engine.responses.snapped(mean + std * z, "states")
            yield x, law.log_density(contexts, z, 0 * z).sum(axis=1) if density else 0.0
