"""The Kalman filter and smoother behind the engine interface."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sksignal._algorithms.base import UNIT_STEP, Engine, Request, Result, simulate_ahead
from sksignal._algorithms.kalman.blocks import (
    LEAST_STATES,
    Block,
    BlockState,
    find_blocks,
    split_state,
    whole,
)
from sksignal._algorithms.kalman.filtering import (
    Filtered,
    Wanted,
    filter_row,
    kalman_filter,
)
from sksignal._algorithms.kalman.moments import draw_state, predicted
from sksignal._algorithms.kalman.outputs import (
    Outputs,
    from_blocks,
    readout_of,
    summarised,
)
from sksignal._algorithms.kalman.panels import filter_each
from sksignal._algorithms.kalman.smoothing import (
    draw_deviations,
    kalman_smoother,
    require_identified,
)
from sksignal._algorithms.kalman.state import Moments, State
from sksignal._algorithms.kalman.system import System
from sksignal._core.components import component_map
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._core.system import gaussian_start, is_constant, nonlinear_part
from sksignal._utils.errors import RowError
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine

_METHODS = ("transition", "observation")
_POINT = Request(point=True)
_ONLY_THE_END = Wanted(means=False)
_ONLY_MEANS = Wanted()
#: Series run side by side in lanes, this many at most, so that a row stays in the cache.
_MOST_LANES = 256
#: Fewer series than this take longer in lanes than each in the small kernel.
_FEW_LANES = 8

Carry = State | BlockState | None


def log_densities(process: Process, series: list[Rows], by_row: bool = True) -> Array:
    """Return the log predictive densities of the rows of all the series, end to end.

    The process must be linear and Gaussian. With ``by_row=False`` only their sum has a
    meaning, and it is computed faster.
    """
    start = gaussian_start(process)
    assert start is not None
    wanted = Wanted(means=False, likelihood="rows" if by_row else "total")
    state = State.initial(start)
    system = None
    parts = []
    for rows in series:
        if system is None or not all(is_constant(process, m, rows) for m in _METHODS):
            system = System.of(process, rows)
        filtered = kalman_filter(system, state, rows.values[..., None], 0, wanted)
        parts.append(filtered.log_density[:, 0])
    return np.concatenate(parts)


class KalmanEngine(Engine):
    """The exact Kalman filter. Its carry is the last filtered state, whole or in blocks."""

    exact_innovations = True

    def __init__(self, process: Process) -> None:
        process.require_laws("A Kalman method")
        part = nonlinear_part(process)
        start = gaussian_start(process)
        if part or start is None:
            raise ValueError(
                f"The Kalman methods need a linear Gaussian model, and {process.name}."
                f"{part}() does not declare one: initial() must be Gaussian or Diffuse, "
                "and the others LinearNormal(x, ...) of the x they were given. "
                "ParticleFilter and XMCFilter need no linearity."
            )
        self.process = process
        self.initial = State.initial(start)
        self._constant = None
        if all(is_constant(process, method, UNIT_STEP) for method in _METHODS):
            self._constant = System.of(process, UNIT_STEP)

    def system(self, rows: Rows) -> System:
        """Return the matrices for ``rows``."""
        if self._constant is not None and rows.dt is None:
            return self._constant
        return System.of(self.process, rows)

    def run(self, carry: Carry, rows: Rows, request: Request) -> Result:
        values = rows.values[..., None]
        is_one_point = len(values) == 1 and request == _POINT
        if is_one_point and isinstance(carry, State) and carry.diffuse is None:
            # A stream's update. Choosing blocks and kernels would take most of its time.
            end = filter_row(self.system(rows), carry, values, rows.start)
            return Result(end.mean.T.copy(), carry=end)
        found = self._by_blocks(carry, rows, values, request)
        return found.result(0, request, found.end)

    def advance(self, carry: Carry, rows: Rows) -> Carry:
        system = self.system(rows)
        values = rows.values[..., None]
        blocks, split = self._split(system, carry)
        if split is None:
            state = whole(carry or self.initial)
            return kalman_filter(system, state, values, rows.start, _ONLY_THE_END).end
        ends = [
            kalman_filter(
                block.system, state, _columns(values, block), rows.start, _ONLY_THE_END
            ).end
            for block, state in zip(blocks, split.parts, strict=True)
        ]
        return BlockState(split.members, ends)

    def draw_ahead(
        self, carry: Carry, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        x = draw_state(whole(carry or self.initial), rng, n_draws)
        return simulate_ahead(self.process, x, rows, rng)

    def run_many(
        self, series: Sequence[tuple[Carry, Rows]], request: Request
    ) -> list[Result] | None:
        """Run in lanes the series that share their start, their matrices and their gaps."""
        if self.process.n_lags:
            return None  # Each series' own past sets its matrices.
        groups = _alike_groups(series)
        results: list[Any] = [None] * len(series)
        few = [i for group in groups if len(group) < _FEW_LANES for i in group]
        try:
            found = self._run_each([series[i] for i in few], request) if few else None
            if found is not None:
                for i, result in zip(few, found, strict=True):
                    results[i] = result
            elif len(groups) == len(series):
                return None
            for members in groups:
                if results[members[0]] is None:
                    found = self._run_alike([series[i] for i in members], request)
                    for i, result in zip(members, found, strict=True):
                        results[i] = result
        except RowError:
            # The caller then runs each series alone, and can name the one at fault.
            return None
        return results

    def _run_alike(
        self, series: list[tuple[Carry, Rows]], request: Request
    ) -> list[Result]:
        """Pass in lanes over series that differ only in their observed values."""
        results = []
        for at in range(0, len(series), _MOST_LANES):
            lanes = series[at : at + _MOST_LANES]
            by_series = np.stack([rows.values for _, rows in lanes])
            values = np.ascontiguousarray(np.moveaxis(by_series, 0, 2))
            found = self._by_blocks(*lanes[0], values, request)
            results += [found.result(i, request, None) for i in range(len(lanes))]
        return results

    def _run_each(
        self, series: list[tuple[Carry, Rows]], request: Request
    ) -> list[Result] | None:
        """Filter series with gaps of their own, where only their means are asked for."""
        system = self._constant
        only_means = request._replace(of="states", point=False) == Request()
        if system is None or not only_means:
            return None
        if any(rows.dt is not None or isinstance(c, BlockState) for c, rows in series):
            return None
        starts = [(whole(carry or self.initial), rows) for carry, rows in series]
        if (means := filter_each(system, starts)) is None:
            return None
        if (readout := self._readout(system, series[0][1], request)) is not None:
            means = [x @ readout.matrix[0].T + readout.offset[0] for x in means]
        return list(map(Result, means))

    @cached_property
    def _constant_blocks(self) -> tuple[list[Block], BlockState | None]:
        assert self._constant is not None
        blocks = find_blocks(self._constant)
        return blocks, split_state(self.initial, blocks) if blocks else None

    def _split(
        self, system: System, carry: Carry
    ) -> tuple[list[Block], BlockState | None]:
        """Return the independent blocks and the state of each, if there are any."""
        if len(self.initial.cov) < LEAST_STATES:
            return [], None
        if system is not self._constant:
            blocks = find_blocks(system)
        elif carry is None:
            return self._constant_blocks
        else:
            blocks = self._constant_blocks[0]
        return blocks, split_state(carry or self.initial, blocks) if blocks else None

    def _by_blocks(
        self, carry: Carry, rows: Rows, values: Array, request: Request
    ) -> Outputs:
        """Pass over ``values`` (n, p, n_series), block by block if the model has blocks."""
        system = self.system(rows)
        readout = self._readout(system, rows, request)
        blocks, split = self._split(system, carry)
        if split is None:
            state = whole(carry or self.initial)
            passed = self._pass(system, state, values, rows.start, request)
            return summarised(*passed, readout, request)
        parts, places = [], []
        for block, state in zip(blocks, split.parts, strict=True):
            own_values = _columns(values, block)
            passed = self._pass(block.system, state, own_values, rows.start, request)
            place, own_readout = readout_of(block, readout, request)
            parts.append(summarised(*passed, own_readout, request))
            places.append(place)
        dim = len(self.initial.cov) if readout is None else readout.matrix.shape[1]
        found = from_blocks(parts, places, blocks, dim, request)
        if request.of == "components" and readout is not None:
            found.means[:] += readout.offset[..., None]
        return found

    def _readout(self, system: System, rows: Rows, request: Request) -> Affine | None:
        """Return the map from the states to what is requested, or None for the states."""
        if request.of == "components":
            return component_map(self.process, rows)
        return system.observation if request.of == "observations" else None

    def _pass(
        self, system: System, state: State, values: Array, start: int, request: Request
    ) -> tuple[Moments, Filtered]:
        """Return the states' moments and the filter's output, for a block or the whole."""
        wanted = _ONLY_MEANS
        if request.spread or request.levels:
            is_direct = request.of == "states" and not (
                request.horizon or request.covariance
            )
            wanted = Wanted(spread="variances" if is_direct else "covs")
            if not is_direct:
                # Predicting the rows' covariances makes further copies of them.
                n_copies = 5 if request.horizon else 2
                check_memory(
                    8.0 * n_copies * len(values) * state.cov.size,
                    "The covariances of all rows",
                    "Pass fewer rows at a time, or forecast fewer steps.",
                )
        if request.likelihood:
            wanted = wanted._replace(likelihood="rows")
        filtered = kalman_filter(system, state, values, start, wanted)
        moments = filtered.moments
        for _ in range(request.horizon):
            moments = predicted(moments, system.transition, state, start == 0)
        return moments, filtered


class KalmanSmoothingEngine(KalmanEngine):
    """The exact Kalman smoother, which also draws whole paths."""

    def _run_each(self, series: list[tuple[Carry, Rows]], request: Request) -> None:
        return None

    def _pass(
        self, system: System, state: State, values: Array, start: int, request: Request
    ) -> tuple[Moments, Filtered]:
        spread = request.spread or bool(request.levels)
        _check_memory(state, values, spread)
        moments = kalman_smoother(system, state, values, start, spread).moments
        # The carry and the one-step densities are the filter's, which costs far less.
        wanted = Wanted(means=False, likelihood="rows" if request.likelihood else None)
        filtered = kalman_filter(system, state, values, start, wanted)
        return moments, filtered

    def sample(
        self, carry: Carry, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw paths given all of ``rows``, shape (n_draws, n, n_states)."""
        system = self.system(rows)
        state = whole(carry or self.initial)
        values = rows.values[..., None]
        _check_memory(state, values, False)
        moments = kalman_smoother(system, state, values, rows.start, False).moments
        require_identified(moments, rows.start)
        draws = draw_deviations(system, state, rows.values, rows.start, rng, n_draws)
        draws += moments.means[..., 0]
        return draws


def _alike_groups(series: Sequence[tuple[Carry, Rows]]) -> list[list[int]]:
    """Group the positions of the series that differ only in their observed values."""
    groups: dict[Any, list[int]] = {}
    for i, (carry, rows) in enumerate(series):
        steps = [a.tobytes() for a in (rows.dt, rows.exog) if a is not None]
        key = id(carry), rows.start, np.isnan(rows.values).tobytes(), *steps
        groups.setdefault(key, []).append(i)
    return list(groups.values())


def _check_memory(state: State, values: Array, spread: bool) -> None:
    """Refuse to smooth rows whose covariances, lanes and gains would not fit."""
    n, p, n_series = values.shape
    m = len(state.cov)
    k = 0 if state.diffuse is None else state.diffuse.basis.shape[1]
    n_lanes = 2 * n_series + k * (3 if spread else 2)
    check_memory(
        8.0 * n * (m * m + m * p + (m + p) * (n_lanes + 4)),
        "Smoothing",
        "Smooth the series in overlapping parts, or use KalmanFilter.",
    )


def _columns(values: Array, block: Block) -> Array:
    """Return the ``values`` (n, p, n_series) of the columns that observe a block."""
    return values.take(block.columns, axis=1)
