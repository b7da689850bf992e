"""Filtering and smoothing a linear Gaussian state whose signal is seen through a family."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import (
    Engine,
    Request,
    Result,
    gaussian_quantiles,
    simulate_ahead,
)
from sksignal._algorithms.kalman.laplace import Approximation, at_mode
from sksignal._algorithms.kalman.matching import Matched, predict, update
from sksignal._algorithms.kalman.moments import (
    covariances,
    draw_state,
    mapped,
    moments_of,
    predicted,
    standard_deviations,
)
from sksignal._algorithms.kalman.signal import (
    SignalDensity,
    first_guess,
    signal_map,
    signal_system,
)
from sksignal._algorithms.kalman.smoothing import require_identified
from sksignal._algorithms.kalman.state import Moments, State
from sksignal._algorithms.summaries import Summaries
from sksignal._core.components import component_map
from sksignal._core.process import Process
from sksignal._core.protocol import Signal
from sksignal._core.rows import Rows
from sksignal._core.system import gaussian_start
from sksignal._utils.angles import NO_COLUMNS
from sksignal._utils.errors import RowError, warn
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine
from sksignal.families._protocol import law_at

#: This many antithetic draws leave a mean with an error of about 1% of its deviation.
_N_DRAWS = 2000
#: Summaries of fewer effective draws than this are not to be trusted.
_LEAST_EFFECTIVE_DRAWS = 10
#: The filter warns of a signal whose bias it puts at this many standard deviations. That
#: estimate is of first order, and against a grid it is about half of a large bias.
_LARGEST_ERROR = 0.7
#: It also warns of a log density that may be off by this much, enough to sway a test.
_LARGEST_DENSITY_ERROR = 2.0

Carry = Matched | State | None


@dataclass
class ApproximateEngine(Engine):
    """The assumed density filter, which matches a Gaussian state to each posterior."""

    process: Process
    seed: int

    @property
    def _declared(self) -> Signal:
        signal = self.process.signal
        assert signal is not None
        return signal

    def _start(self, carry: Carry) -> Matched:
        if carry is None:
            start = gaussian_start(self.process)
            assert start is not None
            carry = State.initial(start)
        return carry if isinstance(carry, Matched) else Matched.of(carry)

    def _readout(self, rows: Rows, request: Request) -> Affine | None:
        """Return the map from the states to the signal or the components, if asked for."""
        if request.of == "components":
            return component_map(self.process, rows)
        return signal_map(self.process, rows) if request.of == "observations" else None

    def run(self, carry: Carry, rows: Rows, request: Request) -> Result:
        matched = start = self._start(carry)
        system = signal_system(self.process, rows)
        by_row = []
        log_density = np.zeros(len(rows))
        warning = None
        for i, y in enumerate(rows.values[:, 0]):
            now = system.during(slice(i, i + 1))
            row = rows.start + i
            matched = predict(now, matched, row)
            if not np.isnan(y):
                with np.errstate(all="ignore"):
                    found = update(now, matched, self._declared.family, y)
                if not np.isfinite(found.log_density):
                    raise RowError(
                        row, "the observation is impossible under the model."
                    )
                if warning is None and (
                    found.error > _LARGEST_ERROR
                    or found.density_error > _LARGEST_DENSITY_ERROR
                ):
                    warning = _skew_warning(row)
                matched, log_density[i] = found.matched, found.log_density
            by_row.append(moments_of(matched.state))

        moments = Moments.joined(by_row)
        for _ in range(request.horizon):
            moments = predicted(moments, system.transition, start.state, not rows.start)
        result = self._summarised(moments, rows, request)
        return replace(result, log_density=log_density, carry=matched, warning=warning)

    def draw_ahead(
        self, carry: Carry, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        x = draw_state(self._start(carry).state, rng, n_draws)
        return simulate_ahead(self.process, x, rows, rng)

    def _summarised(self, moments: Moments, rows: Rows, request: Request) -> Result:
        """Return what is requested of the Gaussian law of each row's state."""
        if (readout := self._readout(rows, request)) is not None:
            moments = mapped(moments, readout)
        mean, std = moments.means[..., 0], standard_deviations(moments)
        if request.of != "observations":
            result = Result(mean, std, gaussian_quantiles(mean, std, request.levels))
            result.covariance = covariances(moments) if request.covariance else None
            return result
        noise = make_rng(self.seed, "signal").standard_normal((_N_DRAWS // 2, 1, 1))
        signals = mean + np.where(np.isinf(std), 0, std) * np.vstack([noise, -noise])
        weights = np.full(_N_DRAWS, 1 / _N_DRAWS)
        return self._of_draws(signals, weights, np.isinf(std), rows, request)

    def _of_draws(
        self, draws: Array, weights: Array, unknown: Array, rows: Rows, request: Request
    ) -> Result:
        """Summarise weighted ``draws`` (n_draws, n, dim), or observations at such signals."""
        circular = NO_COLUMNS
        if request.of == "observations":
            circular = self.process.circular("observations")
        summaries = Summaries(len(rows), draws.shape[2], rows.start, request, circular)
        for i in range(len(rows)):
            if request.of == "observations":
                law = law_at(self._declared.family, draws[:, i])
                summaries.add_law(i, law, weights, make_rng(self.seed, "observe"))
            else:
                summaries.add(i, draws[:, i], weights)
            summaries.unknown(i, unknown[i])
        return summaries.result()


class _WeightedPaths(NamedTuple):
    """Paths (n_draws, n, m) drawn around the mode, with their normalised weights."""

    approximation: Approximation
    paths: Array
    weights: Array
    log_likelihood: float

    @property
    def n_effective(self) -> float:
        return 1 / (self.weights @ self.weights)


class ApproximateSmoothingEngine(ApproximateEngine):
    """The smoother that draws paths around their mode, and gives them importance weights."""

    def _draw_weighted(
        self,
        carry: Carry,
        rows: Rows,
        rng: np.random.Generator | None = None,
        n_draws: int = _N_DRAWS,
    ) -> _WeightedPaths:
        """Find the mode of the path, and draw weighted paths around it."""
        unit, guess = first_guess(self.process, rows)
        density = SignalDensity(self.process, rows, unit)
        with np.errstate(all="ignore"):
            found = at_mode(density, self._start(carry).state, guess)
            if len(self.process.circular("observations")):
                found = self._likelier_mode(found, carry, rows)
            paths = found.draws(rng or make_rng(self.seed, "summary"), n_draws // 2 + 1)
            logs = found.log_weights(paths)
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        return _WeightedPaths(found, paths, weights, found.log_likelihood(logs))

    def _likelier_mode(
        self, found: Approximation, carry: Carry, rows: Rows
    ) -> Approximation:
        """Return the likelier of ``found`` and the mode nearest to the filter's path.

        Angles give many modes, and the filter may count their whole turns better.
        """
        filtered = ApproximateEngine.run(self, carry, rows, Request()).mean
        guess = found.density.of(filtered[None])[0]
        other = at_mode(found.density, found.start, guess)
        return max(
            (found, other),
            key=lambda one: one.log_likelihood(one.log_weights(one.mode[None])),
        )

    def run(self, carry: Carry, rows: Rows, request: Request) -> Result:
        if not rows.observed.any():
            return super().run(carry, rows, request)
        weighted = self._draw_weighted(carry, rows)
        draws = weighted.paths
        moments = weighted.approximation.smoothed.moments
        if (readout := self._readout(rows, request)) is not None:
            draws = (readout.matrix @ draws[..., None])[..., 0] + readout.offset
            moments = mapped(moments, readout)
        unknown = _is_diffuse(moments)
        separated = weighted.approximation.separated
        if request.of == "observations":
            unknown[separated] = False  # Whatever its signal, such a row is certain.
        result = self._of_draws(draws, weighted.weights, unknown, rows, request)
        if request.likelihood:
            result.log_density = self._log_densities(carry, rows, weighted)
        n_effective = np.full(len(rows), weighted.n_effective)
        result.diagnostics = {"effective_sample_size": n_effective}
        result.warning = _collapse_warning(weighted, rows)
        if separated.any() and request.of != "observations":
            result.warning = _separation_warning(separated, rows)
        return result

    def _log_densities(
        self, carry: Carry, rows: Rows, weighted: _WeightedPaths
    ) -> Array:
        """Return the filter's log densities, corrected to the total that the weights give.

        The least likely row takes the correction, since the filter errs in the tails.
        """
        log_density = super().run(carry, rows, Request()).log_density
        assert log_density is not None
        is_separated = weighted.approximation.separated.any()
        if weighted.n_effective >= _LEAST_EFFECTIVE_DRAWS and not is_separated:
            least_likely = np.where(rows.observed, log_density, np.inf).argmin()
            log_density[least_likely] += weighted.log_likelihood - log_density.sum()
        return log_density

    def advance(self, carry: Carry, rows: Rows) -> Carry:
        if rows.observed.any():
            weighted = self._draw_weighted(carry, rows)
            # Only the filter's state remembers the zeros that the approximation omits.
            if not weighted.approximation.separated.any():
                end = weighted.approximation.end()
                mean = weighted.weights @ weighted.paths[:, -1]
                shift = mean[:, None] - moments_of(end).means[0]
                return end._replace(mean=end.mean + shift)
        return super().run(carry, rows, Request()).carry

    def forecast(self, carry: Carry, rows: Rows, request: Request) -> Result:
        return super().run(carry, rows, request)

    def sample(
        self, carry: Carry, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw paths given all of ``rows``, shape (n_draws, n, n_states)."""
        weighted = self._draw_weighted(carry, rows, rng, max(2 * n_draws, _N_DRAWS))
        found, paths, weights, _ = weighted
        if found.separated.any():
            raise _separation_warning(found.separated, rows)
        require_identified(found.smoothed.moments, rows.start)
        if warning := _collapse_warning(weighted, rows):
            warn(str(warning))
        return paths[rng.choice(len(paths), n_draws, p=weights)]


def _is_diffuse(moments: Moments) -> Array:
    """Flag the entries (n, dim) that the data do not identify."""
    flags = np.zeros(moments.means.shape[:2], dtype=bool)
    if len(moments.diffuse_basis):
        flags[: len(moments.diffuse_basis)] = moments.diffuse_basis.any(axis=2)
    return flags


def _skew_warning(row: int) -> RowError:
    return RowError(
        row,
        "earlier rows, such as a run of zeros, left the state's law skewed, and this row "
        "falls in its tail. The filter's Gaussian state and its likelihood may be far "
        "off. KalmanSmoother does not rest on that approximation.",
    )


def _separation_warning(separated: Array, rows: Rows) -> RowError:
    return RowError(
        rows.start + int(separated.argmax()),
        f"a diffuse state is seen only through zeros (or ones), in {separated.sum()} rows "
        "from this one, so it has no finite estimate. The other rows' signal is right. "
        'Ask for the "observations", or mark those rows as missing.',
    )


def _collapse_warning(weighted: _WeightedPaths, rows: Rows) -> RowError | None:
    if weighted.n_effective >= _LEAST_EFFECTIVE_DRAWS:
        return None
    return RowError(
        rows.stop - 1,
        "the importance weights have collapsed to an effective sample size of "
        f"{weighted.n_effective:.1f}. Smooth the series in shorter parts, or use "
        "KalmanFilter.",
    )
