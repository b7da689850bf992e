"""Backward sampling: each row's states given the window and the next row's states.

This is Algorithm 2 of Moussa (2025), "Simulation smoothing for state space models: an
extremum Monte Carlo approach". A sampler yields, from the last row back, the
standardised draws (n_draws, n_states) and, if asked, their log densities.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sksignal._algorithms.xmc.chain import ChainEngine
from sksignal._algorithms.xmc.densities import Densities
from sksignal._algorithms.xmc.design import Group
from sksignal._algorithms.xmc.linear import LinearRegressions
from sksignal._algorithms.xmc.passes import ESCAPE, draw_before
from sksignal._algorithms.xmc.windowed import History
from sksignal._algorithms.xmc.windows import Views, Window
from sksignal._core.rows import Rows
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.distributions import MultivariateNormal

Draw = tuple[Array, Array | float]


class Sampler(Protocol):
    """What ``PathEngine`` draws with."""

    def backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int, density: bool
    ) -> Iterator[Draw]:
        """Yield each row's draws, from the last to the first."""


def _looks(carry: Any, rows: Rows, window: Window) -> tuple[Views, Array]:
    _, views, values = zip(*History.of([(carry, rows)]).chunks(window), strict=True)
    return Views(*map(np.concatenate, zip(*views, strict=True))), np.concatenate(
        values, axis=1
    )


@dataclass
class LinearSampler:
    """Gaussian laws, from the least squares fit of a state and the next together."""

    last: LinearRegressions
    pairs: LinearRegressions

    def backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int, density: bool
    ) -> Iterator[Draw]:
        views, values = _looks(carry, rows, self.pairs.window)
        x = None
        for i in reversed(range(len(rows))):
            line = (self.last if x is None else self.pairs).line(views, i)
            mean, cov = (
                values[0, i][views.seen[i]] @ line.slopes + line.intercept,
                line.cov,
            )
            if x is not None:
                k = x.shape[1]
                size = np.sqrt(cov.diagonal()[k:].clip(1e-300))
                inverse = np.linalg.pinv(
                    cov[k:, k:] / np.outer(size, size), 1e-9, hermitian=True
                )
                gain = cov[:k, k:] @ (inverse / np.outer(size, size))
                mean, cov = (
                    mean[:k] + (x - mean[k:]) @ gain.T,
                    cov[:k, :k] - gain @ cov[k:, :k],
                )
            variances, axes = np.linalg.eigh((cov + cov.T) / 2)
            root = axes * np.sqrt(variances.clip(0))
            x = mean + rng.standard_normal((n, len(cov))) @ root.T
            yield (
                x,
                MultivariateNormal(mean, root @ root.T).logpdf(x) if density else 0.0,
            )


@dataclass
class DensitySampler:
    """Learned densities: one kind for the last row, and one for the rows before."""

    last: Densities
    earlier: Densities

    def prepare(self) -> None:
        """Fit what a series of the simulated length, without gaps, needs."""
        sample = self.last.design.sample
        t = np.arange(sample.n_steps)
        for densities, times in ((self.last, t[-1:]), (self.earlier, t[:-1])):
            if len(times):
                views = Views.plain(
                    densities.design.window, times, len(t), sample.n_observations
                )
                densities.prepare([group for group, _ in densities.design.split(views)])

    def backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int, density: bool
    ) -> Iterator[Draw]:
        x = np.empty((n, 0))
        for densities, part in (
            (self.last, slice(-1, None)),
            (self.earlier, slice(-1)),
        ):
            groups, features = _features(densities, carry, rows, part)
            for fitted, own in zip(
                densities.each(groups[::-1]), features[::-1], strict=True
            ):
                X = np.hstack([x, np.broadcast_to(own, (n, len(own)))], dtype=own.dtype)
                x = np.reshape(fitted.sample(rng, X), (n, -1))
                yield x, fitted.logpdf(X, x) if density else 0.0


def _features(
    densities: Densities, carry: Any, rows: Rows, part: slice
) -> tuple[list[Group], list[Array]]:
    design = densities.design
    found: dict[int, tuple[Group, Array]] = {}
    views, values = _looks(carry, rows, design.window)
    views, values = views.take(part), values[:, part]
    for group, members in design.split(views) if len(views.t) else ():
        (X,) = design.features(group, views.take(members), values[:, members])
        found |= {i: (group, row) for i, row in zip(members.tolist(), X, strict=True)}
    ordered = [found[i] for i in sorted(found)]
    return [group for group, _ in ordered], [row for _, row in ordered]


@dataclass
class ChainSampler:
    """Draws cells backward, then a point within each."""

    engine: ChainEngine

    @property
    def has_density(self) -> bool:
        """Whether the cells are intervals of a continuous state, with known volumes."""
        atoms = self.engine.chain(0).targets
        return bool(
            self.engine.cells.points.ndim == 1 and np.mean(atoms.variance > 0) > 0.5
        )

    def backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int, density: bool
    ) -> Iterator[Draw]:
        check_memory(
            8.0 * len(rows) * len(self.engine.cells),
            "The chain's laws",
            "Split the series.",
        )
        chain = self.engine.chain(rows.stop)
        filtered = chain.filter(carry, rows)[1]
        escape = float(ESCAPE)
        if density:  # Weights can mend only what is drawn, so every cell gets a chance.
            escape, occupancy = 0.01, chain.transitions.occupancy
            filtered += (
                escape
                * occupancy[
                    np.arange(rows.start, rows.stop).clip(max=len(occupancy) - 1)
                ]
            )
        passed = filtered[-1].cumsum(dtype=float)
        cells = np.searchsorted(passed, rng.random(n) * passed[-1])
        chances = filtered[-1, cells] / passed[-1]
        for i in reversed(range(len(rows))):
            if i + 1 < len(rows):
                t = rows.start + i + 1
                cells, chances = draw_before(
                    chain.transitions, t, filtered[i], cells, rng.random(n), escape
                )
            if self.has_density:
                x, log_density = self._within_bins(cells, rng)
                yield x[:, None], np.log(chances) + log_density if density else 0.0
            else:
                mean, variance = chain.targets
                yield (
                    mean[cells]
                    + np.sqrt(variance[cells])
                    * rng.standard_normal((n, mean.shape[1])),
                    0.0,
                )

    def _within_bins(
        self, cells: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw evenly within each bin, or with an exponential tail in the outer two."""
        edges, mean = self.engine.cells.points, self.engine.chain(0).targets.mean[:, 0]
        starts = np.append(edges[0], edges)
        widths = np.concatenate(
            [[mean[0] - edges[0]], np.diff(edges), [mean[-1] - edges[-1]]]
        )
        u, outer = rng.random(len(cells)), (cells == 0) | (cells == len(edges))
        u[outer] = -np.log1p(-u[outer])
        return starts[cells] + widths[cells] * u, -np.log(np.abs(widths))[
            cells
        ] - u * outer
