"""The chain learner: a finite Markov chain counted in the simulated paths.

It needs no window, and gaps cost it nothing. It is right only if the state is Markov
and the observed columns are independent given the state, and accurate only if the
cells are narrow beside what the data leave unknown. Validation tells.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.xmc.cells import Atoms, Cells
from sksignal._algorithms.xmc.counting import Emission, Transitions
from sksignal._algorithms.xmc.passes import ahead, backward, forward
from sksignal._algorithms.xmc.sample import Draws, Sample
from sksignal._core.rows import Rows
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal.learners._binning import find_bins

_CHUNK_CELLS = 2_000_000
_POOLED_VECTORS = 4_000_000


class Chain(NamedTuple):
    """The counts, with the columns' emission tables stacked for the compiled pass."""

    transitions: Transitions
    emissions: list[Emission]
    table: Array
    targets: Atoms

    @classmethod
    def of(cls, draws: Draws, cells: Cells, sample: Sample) -> "Chain":
        """Count in the training paths."""
        n_paths = len(draws.paths(False))
        if sample.invariant and cells.points.ndim > 1:
            n_paths = min(n_paths, _POOLED_VECTORS // draws.n_steps)
        states, y, targets = (a[:, :n_paths] for a in draws)
        tasks = [(part,) for part in np.array_split(states, min(len(states), 8))]
        found = np.concatenate(
            list(sample.workers.map(cells.find, tasks, len(tasks), "Counting"))
        )
        emissions = [
            Emission.of(
                found, np.ascontiguousarray(column), cells.blend(), sample.invariant
            )
            for column in np.moveaxis(y, 2, 0)
        ]
        return cls(
            Transitions.of(found, len(cells), sample.invariant),
            emissions,
            np.concatenate([e.table.reshape(-1, len(cells)) for e in emissions]),
            Atoms.of(found.ravel(), targets.reshape(-1, targets.shape[2]), len(cells)),
        )

    def bins(self, rows: Rows) -> tuple[Array, Array]:
        """Return each cell's bin, and that bin's row of the stacked table."""
        own = np.empty(rows.values.shape, dtype=np.int64)
        stacked, base = np.empty_like(own), 0
        for j, emission in enumerate(self.emissions):
            own[:, j] = find_bins(
                emission.edges, np.ascontiguousarray(rows.values[:, j])
            )
            n_times, n_bins, _ = emission.table.shape
            times = np.arange(rows.start, rows.stop) if n_times > 1 else 0
            stacked[:, j] = own[:, j] + (base + times * n_bins)
            base += n_times * n_bins
        stacked[own < 0] = -1
        return own, stacked

    def filter(self, carry: Array | None, rows: Rows) -> tuple[Array, Array, Array]:
        """Return the predicted and filtered laws, and the log masses of the bins."""
        carry = self.transitions.occupancy[0] if carry is None else carry
        return forward(
            self.transitions, self.table, self.bins(rows)[1], rows.start, carry
        )


@dataclass
class ChainEngine(Engine):
    """Filters and smooths on standardised values. The carry is a law of the cells.

    Attributes
    ----------
    lead : int
        As in a ``Window``: positive for a smoother.
    calibration : float
        Scales the states' spread: coarse cells blur the dynamics, and so overstate it.
    """

    sample: Sample
    lead: int
    cells: Cells
    calibration: float = 1.0
    _chains: dict[int, Chain] = field(default_factory=dict)

    @classmethod
    def fit(cls, sample: Sample, lead: int, seed: int) -> "ChainEngine":
        """Choose the cells and count the chain."""
        draws = sample.draws()
        n_states, n_paths = draws.states.shape[2], len(draws.paths(False))
        n_moves = n_paths * (draws.n_steps if sample.invariant else 1)
        if n_states == 1:
            # Pooled moves are many but alike; at one time, few cells are in use at all.
            n_cells = int(
                np.clip((0.5 if sample.invariant else 2) * np.sqrt(n_moves), 30, 400)
            )
        else:
            n_moves = min(n_moves, _POOLED_VECTORS)
            most = 1500 * (n_states - 1)
            n_cells = int(
                np.clip(
                    n_moves / (600 if sample.invariant else 50), 50, min(most, 4000)
                )
            )
        states = draws.states[:, : min(n_paths, 20_000)].reshape(-1, n_states)
        engine = cls(sample, lead, Cells.of(states, n_cells, make_rng(seed, "cells")))
        engine.chain(0)
        return engine

    def chain(self, stop: int) -> Chain:
        """Return a chain that covers the rows before ``stop``."""
        length = self.sample.n_steps
        if stop > length and not self.sample.invariant:
            length = self.sample.draws(stop).n_steps
        if length not in self._chains:
            self._chains[length] = Chain.of(
                self.sample.draws(length), self.cells, self.sample
            )
        return self._chains[length]

    def run(self, carry: Array | None, rows: Rows, request: Request) -> Result:
        step = max(_CHUNK_CELLS // len(self.cells), 2 * request.horizon)
        if self.lead > 0:
            size = 12.0 * len(rows) * len(self.cells)
            check_memory(
                size, "Smoothing by the chain", "Set window, or split the series."
            )
        if self.lead > 0 or len(rows) <= step:
            return self._pass(carry, rows, request, self.lead)[0]
        parts, overlap = [], request.horizon
        for start in range(0, len(rows) - overlap, step):
            result, filtered = self._pass(
                carry, rows[start : start + step + overlap], request, 0
            )
            parts.append(result[overlap if start else 0 :])
            carry = filtered[min(step, len(filtered)) - 1]
        return Result.joined(parts)

    def forecast(self, carry: Array | None, rows: Rows, request: Request) -> Result:
        return self._pass(carry, rows, request, 0)[0]

    def advance(self, carry: Array | None, rows: Rows) -> Array:
        step = _CHUNK_CELLS // len(self.cells)
        for start in range(0, len(rows), step):
            carry = self.chain(rows.stop).filter(carry, rows[start : start + step])[1][
                -1
            ]
        return np.array(carry)

    def _pass(
        self, carry: Array | None, rows: Rows, request: Request, lead: int
    ) -> tuple[Result, Array]:
        chain = self.chain(rows.stop)
        predicted, filtered, log_mass = chain.filter(carry, rows)
        if lead > 0:
            p = backward(chain.transitions, predicted, filtered, rows.start, lead)
        elif request.horizon > 1:
            p = ahead(chain.transitions, filtered, rows.start, request.horizon)
        else:
            p = predicted if request.horizon else filtered
        if request.of == "states":
            result = _summarise(p, chain.targets, request, self.calibration)
        else:
            result = _observations(p, chain, rows, request)
        if request.likelihood:
            bins = chain.bins(rows)[0]
            for j, emission in enumerate(chain.emissions):
                widths = emission.log_widths(
                    rows.values[:, j], bins[:, j], self.sample.lattices[j]
                )
                log_mass -= np.where(bins[:, j] < 0, 0.0, widths)
            result.log_density = log_mass
        result.carry = filtered[-1].copy()
        return result, filtered


def _summarise(p: Array, atoms: Atoms, request: Request, factor: float = 1.0) -> Result:
    p = p.astype(float)
    result = Result(p @ atoms.mean)
    if request.spread:
        result.std = factor * atoms.std(p, result.mean)
    if request.levels:
        result.quantiles = atoms.quantiles(p, request.levels)
        if factor != 1 and not request.point:
            result.quantiles += (factor - 1) * (
                result.quantiles - result.mean[..., None]
            )
    return result


def _observations(p: Array, chain: Chain, rows: Rows, request: Request) -> Result:
    columns, p = [], p.astype(float)
    for emission in chain.emissions:
        if len(emission.table) == 1:
            mass = p @ emission.table[0].T
        else:
            mass = (emission.table[rows.start : rows.stop] @ p[:, :, None])[..., 0]
        columns.append(_summarise(mass, emission.atoms, request))
    return Result.joined(columns, axis=1)
