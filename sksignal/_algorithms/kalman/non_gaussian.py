"""Filtering and smoothing a linear Gaussian state whose signal is seen through a family."""

from dataclasses import dataclass

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result, gaussian_quantiles
from sksignal._algorithms.kalman.filtering import Wanted, kalman_filter
from sksignal._algorithms.kalman.laplace import (
    Approximation,
    SignalDensity,
    first_guess,
)
from sksignal._algorithms.kalman.moments import (
    mapped,
    moments_of,
    predicted,
    standard_deviations,
)
from sksignal._algorithms.kalman.smoothing import require_identified
from sksignal._algorithms.kalman.state import Moments, State
from sksignal._algorithms.kalman.system import System
from sksignal._algorithms.summaries import Summaries
from sksignal._core.process import Process
from sksignal._core.protocol import (
    Signal,
)
from sksignal._core.rows import Rows
from sksignal._core.system import gaussian_start, matrices, stacked
from sksignal._utils.errors import RowError, warn
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine
from sksignal.families import Family
from sksignal.families._protocol import law_at, traits, typical_state

_BLANK, _END = np.full((1, 1, 1), np.nan), Wanted(means=False)
_N_DRAWS = 2000
_GRID = np.linspace(-7, 7, 57)


def _tilted(
    family: Family, y: float, mean: float, variance: float
) -> tuple[float, float, float]:
    """Return the signal's mean and variance given ``y``, and the log density of ``y``.

    The grid closes in on the posterior, however much sharper than the prior it is.
    """
    centre, width = mean, variance**0.5
    for _ in range(40):
        nodes = centre + width * _GRID
        logs = family.log_density(y, nodes) - (nodes - mean) ** 2 / (2 * variance)
        weights = np.exp(logs - logs.max())
        total, before = weights.sum(), width
        centre = weights @ nodes / total
        spread = weights @ (nodes - centre) ** 2 / total
        if max(weights[0], weights[-1]) > 1e-6:
            width *= 2
        elif (width := max(spread**0.5, width / 8)) > before / 3:
            break
    mass = total * before * (_GRID[1] - _GRID[0]) / np.sqrt(2 * np.pi * variance)
    return centre, spread, logs.max() + np.log(mass)


@dataclass
class ApproximateEngine(Engine):
    """Keeps a Gaussian state, with the exact mean and variance after each row."""

    process: Process
    seed: int

    @property
    def _declared(self) -> Signal:
        signal = self.process.signal
        assert signal is not None
        return signal

    @property
    def _family(self) -> Family:
        return self._declared.family

    def _start(self, carry: State | None) -> State:
        start = gaussian_start(self.process)
        assert start is not None
        return carry or State.initial(start)

    def _signal(self, rows: Rows) -> Affine:
        return stacked(self._declared.loadings(rows), np.zeros(1), np.zeros((1, 1)))

    def run(self, carry: State | None, rows: Rows, request: Request) -> Result:
        state = start = self._start(carry)
        transition, signal = (
            matrices(self.process, "transition", rows),
            self._signal(rows),
        )
        states, log_density = [], np.zeros(len(rows))
        for i, y in enumerate(rows.values[:, 0]):
            observation = signal._replace(
                matrix=signal.matrix[[min(i, len(signal.matrix) - 1)]]
            )
            system = System(transition, observation)
            state = kalman_filter(system, state, _BLANK, rows.start + i, _END).end
            if not np.isnan(y):
                state, log_density[i] = self._update(system, state, y)
                if not np.isfinite(log_density[i]):
                    raise RowError(
                        rows.start + i, "the observation is impossible under the model."
                    )
            states.append(moments_of(state))
        moments = Moments.joined(states)
        for _ in range(request.horizon):
            moments = predicted(moments, transition, start, rows.start == 0)
        if request.of == "observations":
            moments = mapped(moments, signal)
        mean, std = moments.means[..., 0], standard_deviations(moments)
        result = Result(mean, std, gaussian_quantiles(mean, std, request.levels))
        if request.of == "observations":
            noise = make_rng(self.seed, "signal").standard_normal((_N_DRAWS // 2, 1, 1))
            signals = mean + np.where(np.isinf(std), 0, std) * np.vstack(
                [noise, -noise]
            )
            result = self._observations(
                rows, signals, np.full(_N_DRAWS, 1 / _N_DRAWS), request, np.isinf(std)
            )
        result.log_density, result.carry = log_density, state
        return result

    def _update(self, system: System, state: State, y: float) -> tuple[State, float]:
        family = self._family
        signal = mapped(moments_of(state), system.observation)
        mean, variance = signal.means.item(), standard_deviations(signal).item() ** 2
        if variance <= 0:
            return state, float(family.log_density(y, mean))
        wide = (
            (30 * getattr(family, "scale", 1.0)) ** 2
            if traits(family).is_location
            else 9.0
        )
        if state.diffuse is not None and variance > wide:
            # A flat prior has no moments to match, and after a count of 0 not even a mode.
            centre, spread, log_mass = _tilted(
                family, y, typical_state(family, np.array([[y]])), wide
            )
            noise = np.full((1, 1, 1), spread)
            noisy = System(system.transition, system.observation._replace(cov=noise))
            wanted = Wanted(means=False, likelihood="total")
            found = kalman_filter(noisy, state, np.full((1, 1, 1), centre), 0, wanted)
            return found.end, found.log_density.item() + log_mass + np.log(
                2 * np.pi * wide
            ) / 2
        centre, spread, log_mass = _tilted(family, y, mean, variance)
        if state.diffuse is not None and spread < variance:
            noise = 1 / (1 / spread - 1 / variance)
            value = noise * (centre / spread - mean / variance)
            noisy = System(
                system.transition,
                system.observation._replace(cov=np.full((1, 1, 1), noise)),
            )
            return kalman_filter(
                noisy, state, np.full((1, 1, 1), value), 0, _END
            ).end, log_mass
        gain = state.cov @ system.observation.matrix[0, 0] / variance
        cov = state.cov + np.outer(gain, gain) * (spread - variance)
        return state._replace(
            mean=state.mean + gain[:, None] * (centre - mean), cov=cov
        ), log_mass

    def _observations(
        self,
        rows: Rows,
        signals: Array,
        weights: Array,
        request: Request,
        unknown: Array,
    ) -> Result:
        """Summarise fresh observations at weighted ``signals`` (draws, n, 1)."""
        summaries = Summaries(len(rows), 1, rows.start, request)
        for i in range(len(rows)):
            summaries.add_law(
                i,
                law_at(self._family, signals[:, i]),
                weights,
                make_rng(self.seed, "observe"),
            )
            summaries.unknown(i, unknown[i])
        return summaries.result()


class ApproximateSmoothingEngine(ApproximateEngine):
    """Draws around the mode of the whole path, and weights the draws."""

    def _weighted(
        self, carry: State | None, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> tuple[Approximation, Array, Array]:
        unit, guess = first_guess(self.process, rows)
        with np.errstate(all="ignore"):
            found = Approximation.at_mode(
                SignalDensity(self.process, rows, unit), self._start(carry), guess
            )
            paths = found.draws(rng, n_draws // 2 + 1)
            logs = found.log_weights(paths)
        weights = np.exp(logs - logs.max())
        return found, paths, weights / weights.sum()

    def run(self, carry: State | None, rows: Rows, request: Request) -> Result:
        filtered = super().run(carry, rows, Request()) if request.likelihood else None
        if not rows.observed.any():
            return super().run(carry, rows, request)
        found, paths, weights = self._weighted(
            carry, rows, make_rng(self.seed, "summary"), _N_DRAWS
        )
        moments = found.smoothed.moments
        if request.of == "observations":
            unknown = _is_flat(mapped(moments, self._signal(rows)))
            result = self._observations(
                rows, found.signal.of(paths), weights, request, unknown
            )
        else:
            summaries = Summaries(len(rows), self.process.n_states, rows.start, request)
            for i, flags in enumerate(_is_flat(moments)):
                summaries.add(i, paths[:, i], weights)
                summaries.unknown(i, flags)
            result = summaries.result()
        result.log_density = None if filtered is None else filtered.log_density
        result.diagnostics = {
            "effective_sample_size": np.full(len(rows), 1 / (weights @ weights))
        }
        result.warning = _collapse_warning(weights, rows)
        return result

    def advance(self, carry: State | None, rows: Rows) -> State:
        if not rows.observed.any():
            return super().run(carry, rows, Request()).carry
        found, paths, weights = self._weighted(
            carry, rows, make_rng(self.seed, "summary"), _N_DRAWS
        )
        end = found.end()
        shift = (weights @ paths[:, -1])[:, None] - moments_of(end).means[0]
        return end._replace(mean=end.mean + shift)

    def forecast(self, carry: State | None, rows: Rows, request: Request) -> Result:
        return super().run(carry, rows, request)

    def sample(
        self, carry: State | None, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw paths given all of ``rows``, shape (n_draws, n, n_states)."""
        found, paths, weights = self._weighted(
            carry, rows, rng, max(2 * n_draws, _N_DRAWS)
        )
        require_identified(found.smoothed.moments, rows.start)
        if warning := _collapse_warning(weights, rows):
            warn(str(warning))
        return paths[rng.choice(len(paths), n_draws, p=weights)]


def _is_flat(moments: Moments) -> Array:
    flags = np.zeros(moments.means.shape[:2], dtype=bool)
    if len(moments.flats):
        flags[: len(moments.flats)] = moments.flats.any(axis=2)
    return flags


def _collapse_warning(weights: Array, rows: Rows) -> RowError | None:
    if (size := 1 / (weights @ weights)) >= 10:
        return None
    return RowError(
        rows.stop - 1,
        f"the importance weights have collapsed to an effective sample size of {size:.1f}. "
        "Smooth the series in shorter parts, or use KalmanFilter.",
    )
