"""Filtering and smoothing by the counted chain."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.chain.cells import Cells
from sksignal._algorithms.xmc.chain.model import CountedChain, choose_cells, find_visits
from sksignal._algorithms.xmc.chain.passes import ahead, backward
from sksignal._algorithms.xmc.chain.summaries import summarise, summarise_observations
from sksignal._algorithms.xmc.chain.visits import Donors, mixture_covariances
from sksignal._algorithms.xmc.correlations import outer_products, with_deviations
from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers

#: A filter holds this many probabilities at once, whatever the length of the series.
_CHUNK_VALUES = 2_000_000
#: A smoother holds three float32 laws for every row: predicted, filtered and smoothed.
_SMOOTHING_BYTES = 12.0
#: With this much probability in the outermost cells, the lack of cells beyond them
#: matters.
_AT_EDGE = 0.03


@dataclass
class ChainEngine(Engine):
    """Filters and smooths standardised values. The carry is a law of the cells.

    Attributes
    ----------
    lead : int
        As in a ``Window``: positive for a smoother.
    calibration : float
        A factor on the states' spread, which coarse cells overstate.
    chains : Cache
        The counted chains, by the length of their paths. A model that changes with time
        needs longer paths to forecast.
    visits : Cache
        The cells of those paths, once covariances or joint draws have needed them.
    """

    data: TrainingSet
    lead: int
    cells: Cells
    workers: Workers
    calibration: float = 1.0
    chains: Cache[int, CountedChain] = field(default_factory=Cache)
    visits: Cache[int, Array] = field(default_factory=partial(Cache, transient=True))

    @classmethod
    def fit(
        cls, data: TrainingSet, lead: int, seed: int, workers: Workers
    ) -> "ChainEngine":
        """Choose the cells and count the chain."""
        if data.process is not None and data.process.n_lags:
            raise ValueError(
                "learner='chain' counts moves that depend on the state alone, and "
                f"{data.process.name} reads step.past. Use learner='auto'."
            )
        engine = cls(data, lead, choose_cells(data, seed), workers)
        engine.chain()
        return engine

    def chain(self, stop: int = 0) -> CountedChain:
        """Return a chain that covers the rows before ``stop``."""
        data = self.data
        length = data.n_steps if data.time_invariant else data.length_for(stop)
        return self.chains.get(
            length,
            lambda: CountedChain.of(
                data.paths(length), self.cells, data.time_invariant, self.workers
            ),
        )

    def run(self, carry: Array | None, rows: Rows, request: Request) -> Result:
        if self.lead > 0:
            check_memory(
                _SMOOTHING_BYTES * len(rows) * self.cells.n_cells,
                "Smoothing by the chain",
                "Set window, or split the series.",
            )
        step = max(_CHUNK_VALUES // self.cells.n_cells, 2 * request.horizon)
        if self.lead > 0 or len(rows) <= step:
            return self._pass(carry, rows, request, self.lead)[0]
        # Chunks overlap by the horizon, over which a pass's first rows may be wrong.
        overlap = request.horizon
        parts = []
        for start in range(0, len(rows) - overlap, step):
            chunk = rows[start : start + step + overlap]
            result, filtered = self._pass(carry, chunk, request, lead=0)
            parts.append(result[overlap if start else 0 :])
            carry = filtered[min(step, len(filtered)) - 1]
        warning = next((part.warning for part in parts if part.warning), None)
        return replace(Result.joined(parts), warning=warning)

    def forecast(self, carry: Array | None, rows: Rows, request: Request) -> Result:
        return self._pass(carry, rows, request, lead=0)[0]

    def with_data(self, data: TrainingSet) -> "ChainEngine":
        """Return this engine for ``data``, which has other targets of the same paths."""
        return replace(self, data=data, chains=Cache())

    def draw_ahead(
        self, carry: Array | None, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw future rows (n_draws, n, p), by resampling the moves of the simulated paths.

        At each row, a draw copies the next cell and observation of a path that was in
        the same cell. That keeps the dependence between the observed columns.
        """
        paths, visited = self._visits(rows.stop)
        n_cells = self.cells.n_cells
        n_paths = visited.shape[1]
        pooled = Donors(visited[:-1], n_cells) if self.data.time_invariant else None
        if carry is not None:
            p = carry.astype(float)
            cells = rng.choice(n_cells, n_draws, p=p / p.sum())
        draws = np.empty((n_draws, *rows.values.shape))
        for i, t in enumerate(range(rows.start, rows.stop)):
            # ``place`` holds the time and the path that each draw copies.
            if t == 0:
                place: Any = 0, rng.integers(n_paths, size=n_draws)
            elif pooled is None:
                place = t, Donors(visited[t - 1], n_cells).draw(cells, rng)
            else:
                before, path = np.divmod(pooled.draw(cells, rng), n_paths)
                place = before + 1, path
            cells = visited[place]
            draws[:, i] = paths.observations[place]
        return draws

    def _visits(self, stop: int) -> tuple[PathArrays, Array]:
        """Return the paths behind ``chain(stop)``, and the cells that they visit."""
        data = self.data
        paths = data.paths(0 if data.time_invariant else stop)
        return paths, self.visits.get(
            paths.n_steps,
            lambda: find_visits(paths, self.cells, data.time_invariant, self.workers),
        )

    def _covariances(self, p: Array, std: Array, rows: Rows, of: str) -> Array:
        """Return covariances with the deviations ``std``, under the cells' laws ``p``."""
        if std.shape[1] == 1:
            return outer_products(std)
        paths, visited = self._visits(rows.stop)
        values = paths.responses(of)[:, : visited.shape[1]]
        if of == "states" or self.data.time_invariant:
            return with_deviations(mixture_covariances(p, visited, values), std)
        by_row = [
            mixture_covariances(p[[i]], visited[t], values[t])
            for i, t in enumerate(range(rows.start, rows.stop))
        ]
        return with_deviations(np.concatenate(by_row), std)

    def advance(self, carry: Array | None, rows: Rows) -> Array:
        step = _CHUNK_VALUES // self.cells.n_cells
        for start in range(0, len(rows), step):
            chunk = rows[start : start + step]
            carry = self.chain(rows.stop).filter(carry, chunk).filtered[-1]
        return np.array(carry)

    def _pass(
        self, carry: Array | None, rows: Rows, request: Request, lead: int
    ) -> tuple[Result, Array]:
        """Return the result, and the filtered laws of the cells."""
        chain = self.chain(rows.stop)
        predicted, filtered, log_mass = chain.filter(carry, rows)
        if lead > 0:
            p = backward(chain.transitions, predicted, filtered, rows.start, lead)
        elif request.horizon > 1:
            p = ahead(chain.transitions, filtered, rows.start, request.horizon)
        else:
            p = predicted if request.horizon else filtered
        p = p.astype(float)
        scale = self.data.standardiser.scale_of(request.of)
        if request.of == "states":
            result = summarise(p, chain.targets, scale, request, self.calibration)
        else:
            result = summarise_observations(p, chain, scale, rows, request)
        if request.covariance and result.std is not None:
            result.covariance = self._covariances(p, result.std, rows, request.of)
        if request.likelihood:
            result.log_density = self._as_density(log_mass, chain, rows)
        result.carry = filtered[-1].copy()
        if self.data.traits.nonstationary:
            result.warning = self._warning_at_edge(chain, carry, p, rows)
        return result, filtered

    def _warning_at_edge(
        self, chain: CountedChain, carry: Array | None, p: Array, rows: Rows
    ) -> RowError | None:
        """Return a warning for the first row whose state is in the outermost cells."""
        at_edge = p @ chain.edge_cells > _AT_EDGE
        was_at_edge = carry is not None and carry @ chain.edge_cells > _AT_EDGE
        # A stream is warned as it arrives there, and not at every row.
        if not at_edge.any() or (was_at_edge and len(rows) == 1):
            return None
        return RowError(
            rows.start + int(at_edge.argmax()),
            f"the state wanders to the edge of what was simulated in {self.data.n_steps} "
            "rows, beyond which the chain cannot follow it. Fit with "
            f"n_steps={max(rows.stop, 2 * self.data.n_steps)} or more, or use a particle "
            "method.",
        )

    def _as_density(self, log_mass: Array, chain: CountedChain, rows: Rows) -> Array:
        """Divide the probability of each row's bins by their widths."""
        bins = chain.bins(rows)
        for j, emission in enumerate(chain.emissions):
            widths = emission.log_widths(
                rows.values[:, j], bins[:, j], self.data.count_spacing[j]
            )
            log_mass = log_mass - np.where(bins[:, j] < 0, 0.0, widths)
        return log_mass
