"""Backward sampling, which is Algorithm 1 of the smoother paper.

For a Markov state,

    p(x_{1:T} | y_{1:T}) = p(x_T | y_{1:T}) prod_{t<T} p(x_t | y_{1:t}, x_{t+1}),

so a path is drawn from its last row back. Each sampler has its own form of the factors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.chain.passes import ESCAPE, draw_before
from sksignal._algorithms.xmc.chain.points import (
    around_centres,
    smoothed_laws,
    smoothed_rows,
    within_intervals,
)
from sksignal._algorithms.xmc.correlations import eigen_root
from sksignal._algorithms.xmc.smoothing.densities import StateDensities
from sksignal._algorithms.xmc.smoothing.recurrent import RecurrentSampler
from sksignal._algorithms.xmc.windowed.design import Design
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._algorithms.xmc.windowed.groups import Group
from sksignal._algorithms.xmc.windowed.history import History
from sksignal._algorithms.xmc.windowed.least_squares import LinearRegressions
from sksignal._core.rows import Rows
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.distributions import MultivariateNormal

#: Directions of the next state with less than this share of the largest variance are
#: known already, and conditioning on them would only magnify rounding.
_KNOWN_DIRECTION = 1e-9
#: Keeps a state without variance from dividing by zero.
_TINY = 1e-300
#: Importance weights cannot correct for states that are never drawn. So under them the
#: chain mixes in this share of the cells' marginal law, which gives every cell a chance
#: and wastes few draws.
_DEFENSIVE_SHARE = 0.01
#: A state counts as continuous if it varies within more than this share of its cells.
_CONTINUOUS_SHARE = 0.5
#: The forward pass holds two float32 laws for every row.
_FILTERING_BYTES = 8.0


class Draw(NamedTuple):
    """One row's standardised draws (n, n_states), and their log densities if asked for."""

    states: Array
    log_density: Array | float = 0.0


@dataclass
class LinearSampler:
    """Gaussian laws, from least squares.

    Attributes
    ----------
    last, pairs : LinearRegressions
        The regressions on the window of x_t, and of (x_t, x_{t+1}) together.
    """

    last: LinearRegressions
    pairs: LinearRegressions
    has_density = True

    @classmethod
    def of(cls, filter: WindowedEngine) -> "LinearSampler":
        """Use the window and the steady state of a linear filter."""
        last = filter.regressions("states", lead=0)
        assert isinstance(last, LinearRegressions)
        pairs = LinearRegressions(last.data, last.window, "pairs", last.steady_state)
        return cls(last, pairs)

    def backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int, density: bool
    ) -> Iterator[Draw]:
        """Yield ``n`` draws for each row, from the last to the first."""
        patterns, values = History.of([(carry, rows)]).windows(self.pairs.window)
        x = None
        for i in reversed(range(len(rows))):
            fit = (self.last if x is None else self.pairs).fit(patterns, i)
            mean = fit.predict(values[0, i][patterns.seen[i]])
            cov = fit.cov
            if x is not None:
                mean, cov = _given_next_state(mean, cov, x)
            root = eigen_root(cov)
            x = mean + rng.standard_normal((n, len(cov))) @ root.T
            if density:
                yield Draw(x, MultivariateNormal(mean, root @ root.T).logpdf(x))
            else:
                yield Draw(x)


def _given_next_state(mean: Array, cov: Array, later: Array) -> tuple[Array, Array]:
    """Condition the Gaussian law of (x_t, x_{t+1}) on draws of x_{t+1}.

    With the gain G = S_12 S_22^-1, the mean is m_1 + G (x_{t+1} - m_2) and the
    covariance S_11 - G S_21.
    """
    k = later.shape[1]
    std = np.sqrt(cov.diagonal()[k:].clip(_TINY))
    scale = np.outer(std, std)
    inverse = np.linalg.pinv(cov[k:, k:] / scale, _KNOWN_DIRECTION, hermitian=True)
    gain = cov[:k, k:] @ (inverse / scale)
    return mean[:k] + (later - mean[k:]) @ gain.T, cov[:k, :k] - gain @ cov[k:, :k]


@dataclass
class DensitySampler:
    """Learned densities: one kind for the last row, and one for the rows before."""

    last: StateDensities
    earlier: StateDensities
    has_density = True

    def prepare(self) -> None:
        """Fit what a series of the simulated length, without gaps, needs."""
        t = np.arange(self.last.design.data.n_steps)
        for densities, times in ((self.last, t[-1:]), (self.earlier, t[:-1])):
            if len(times):
                densities.prepare(densities.design.gapless_groups(times))

    def backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int, density: bool
    ) -> Iterator[Draw]:
        """Yield ``n`` draws for each row, from the last to the first."""
        history = History.of([(carry, rows)])
        x = np.empty((n, 0))  # The last row has no next state.
        for densities, part in (
            (self.last, slice(-1, None)),
            (self.earlier, slice(-1)),
        ):
            groups, features = _features_backward(densities.design, history, part)
            for fitted, own in zip(densities.each(groups), features, strict=True):
                X = np.hstack([x, np.broadcast_to(own, (n, len(own)))], dtype=own.dtype)
                x = np.reshape(fitted.sample(rng, X), (n, -1))
                yield Draw(x, fitted.logpdf(X, x)) if density else Draw(x)


def _features_backward(
    design: Design, history: History, part: slice
) -> tuple[list[Group], list[Array]]:
    """Return the group and the features of each row in ``part``, the last row first."""
    patterns, values = history.windows(design.window)
    patterns, values = patterns.take(part), values[:, part]
    if not len(patterns.t):
        return [], []
    groups, features = {}, {}
    for group, members in design.grouping.split(patterns):
        (X,) = design.features(group, patterns.take(members), values[:, members])
        for i, row in zip(members.tolist(), X, strict=True):
            groups[i] = group
            features[i] = row
    order = sorted(groups, reverse=True)
    return [groups[i] for i in order], [features[i] for i in order]


@dataclass
class ChainSampler:
    """Draws cells backward, then a point within each."""

    engine: ChainEngine

    @property
    def has_density(self) -> bool:
        """Whether the cells are intervals of a continuous state, with known volumes."""
        varies = self.engine.chain().targets.variance > 0
        is_continuous = bool(varies.mean() > _CONTINUOUS_SHARE)
        return self.engine.cells.are_intervals and is_continuous

    def backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int, density: bool
    ) -> Iterator[Draw]:
        """Yield ``n`` draws for each row, from the last to the first."""
        check_memory(
            _FILTERING_BYTES * len(rows) * self.engine.cells.n_cells,
            "The chain's laws",
            "Split the series.",
        )
        chain = self.engine.chain(rows.stop)
        laws = chain.filter(carry, rows)
        filtered = laws.filtered
        escape = _DEFENSIVE_SHARE if density else float(ESCAPE)
        if density:
            occupancy = chain.transitions.occupancy
            times = np.arange(rows.start, rows.stop).clip(max=len(occupancy) - 1)
            filtered += escape * occupancy[times]
        cumulative = filtered[-1].cumsum(dtype=float)
        cells = np.searchsorted(cumulative, rng.random(n) * cumulative[-1])
        chances = filtered[-1, cells] / cumulative[-1]

        has_density = self.has_density
        edges = self.engine.cells.points
        means = chain.targets.mean[:, 0]
        # Both are lazy, and only one is read.
        probabilities = smoothed_laws(chain, laws, rows.start)
        smoothed = smoothed_rows(chain, laws, rows.start)
        noise = np.zeros((n, chain.targets.mean.shape[1]))
        for i in reversed(range(len(rows))):
            if i + 1 < len(rows):
                t = rows.start + i + 1
                cells, chances = draw_before(
                    chain.transitions, t, filtered[i], cells, rng.random(n), escape
                )
            if has_density and density:
                # The density is flat within a cell, which the weights will correct.
                x, log_density = within_intervals(
                    cells, rng.random(n), edges, means, None
                )
                yield Draw(x, np.log(chances) + log_density)
            elif has_density:
                p = next(probabilities)
                yield Draw(within_intervals(cells, rng.random(n), edges, means, p)[0])
            else:
                # The noise has the state's own autocorrelation, to keep the paths smooth.
                row = next(smoothed)
                fresh = rng.standard_normal(noise.shape)
                noise = (
                    row.correlation * noise + np.sqrt(1 - row.correlation**2) * fresh
                )
                yield Draw(around_centres(cells, noise, chain.targets, row))


Sampler = RecurrentSampler | LinearSampler | DensitySampler | ChainSampler
