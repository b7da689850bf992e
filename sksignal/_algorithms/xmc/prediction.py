"""Step 3: the fitted functions, applied in the data's own units and with guards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result, Subject
from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.checks.findings import Findings
from sksignal._algorithms.xmc.recurrent.engine import RecurrentEngine
from sksignal._algorithms.xmc.regularisation.choice import Choice
from sksignal._algorithms.xmc.settings import DEFAULT_PATHS
from sksignal._algorithms.xmc.simulation.inputs import STEP_TOLERANCE
from sksignal._algorithms.xmc.simulation.scaling import Scale
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.windowed.engine import WindowedEngine
from sksignal._core.components import component_map
from sksignal._core.diffuse import StandIn
from sksignal._core.rows import Rows
from sksignal._core.system import is_linear, matrices
from sksignal._utils.angles import wrap, wrapped
from sksignal._utils.errors import warn
from sksignal._utils.typing import Array

#: The mode is the middle of the shortest interval over 14 steps of this grid, which
#: holds 28% of the mass. That sets the all-or-nothing loss's tolerance without units.
_MODE_LEVELS = tuple(np.linspace(0.02, 0.98, 49).round(2).tolist())
_MODE_SPAN = 14
#: The range of all paths is compared with that of one in this many, to see how it grows.
_FEW_ONE_IN = 50
#: The margin is this share of the growth that more paths might bring, and at least this
#: share of the range, so that data from the model itself do not warn.
_GROWTH_MARGIN = 0.5
_MIN_MARGIN = 0.05
#: An integrated random walk spreads as t ** 1.5, which covers a plain one too.
_SPREAD_POWER = 1.5
#: A diffuse state that keeps this share of its stand-in's spread is still unknown: the
#: stand-in is many times wider than anything the data leave.
_STILL_DIFFUSE = 0.3
#: Rounding leaves a fit an error of about 2e-8 of the paths' spread, so a standard
#: deviation under this share of it may be mostly that.
_LEAST_RESOLVED = 1e-7
#: The first law is the cause of the paths' spread if it has this share of it.
_WIDE_START = 0.5
#: That is judged from this many draws.
_N_FIRST_STATES = 200


@dataclass
class XMCEngine(Engine):
    """Wraps an engine that works on standardised values.

    Attributes
    ----------
    loss : {"mean", "median", "mode"}
    low, high : ndarray of shape (n_observations,)
        The range of the standardised simulated observations, with a margin.
    extrapolates : bool
        Whether the learner is linear, or corrects a linear filter.
    """

    inner: ChainEngine | RecurrentEngine | WindowedEngine
    loss: str
    low: Array
    high: Array
    extrapolates: bool
    findings: Findings | None = None

    draws_past: ClassVar[bool] = True

    @classmethod
    def of(cls, choice: Choice, loss: str, findings: Findings | None) -> "XMCEngine":
        """Note what later calls need of the paths, and let go of them if large."""
        data = choice.engine.data
        seen = choice.observations
        low, high = _plausible_range(
            data.paths().observations if seen is None else seen
        )
        _ = data.count_spacing  # Cached now, so that a likelihood need not simulate.
        data.source.release()
        inner = choice.engine
        follows_level = (
            isinstance(inner, RecurrentEngine) and inner.reader.holds_at_any_level
        )
        extrapolates = choice.winner.is_linear or follows_level
        return cls(inner, loss, low, high, extrapolates, findings)

    @property
    def data(self) -> TrainingSet:
        """The paths that the engine learns from."""
        return self.inner.data

    @cached_property
    def _of_components(self) -> "XMCEngine":
        """The same learner and carry, with the components in the place of the states."""
        if isinstance(self.inner, RecurrentEngine):
            return replace(self, inner=self.inner.of_components())
        return replace(self, inner=self.inner.learning(self.data.of_components()))

    def run(self, carry: Any, rows: Rows, request: Request) -> Result:
        if request.of == "components":
            return self.run_many([(carry, rows)], request)[0]
        found = self.inner.run(carry, self.standardised(rows), self._for_loss(request))
        return self._restored(found, rows, request)

    def run_many(
        self, series: Sequence[tuple[Any, Rows]], request: Request
    ) -> list[Result]:
        if request.of == "components":
            results = self._of_components.run_many(
                series, request._replace(of="states")
            )
            for result, (_, rows) in zip(results, series, strict=True):
                self._mark_diffuse(result, rows, "components")
            return results
        scaled = [(carry, self.standardised(rows)) for carry, rows in series]
        inner_request = self._for_loss(request)
        found = self.inner.run_many(scaled, inner_request) or [
            self.inner.run(carry, rows, inner_request) for carry, rows in scaled
        ]
        return [
            self._restored(result, rows, request)
            for result, (_, rows) in zip(found, series, strict=True)
        ]

    def log_density(self, carry: Any, rows: Rows) -> Any:
        """Return the rows' one-step log predictive densities."""
        request = Request("observations", horizon=1, likelihood=True)
        found = self.inner.run(carry, self.standardised(rows, check=False), request)
        return self._restored(found, rows, request).log_density

    def advance(self, carry: Any, rows: Rows) -> Any:
        return self.inner.advance(carry, self.standardised(rows, check=False))

    def forecast(self, carry: Any, rows: Rows, request: Request) -> Result:
        self._check_steps(rows)
        if self.findings is not None:
            self.findings.warn_if_unsteady(rows.start)
        return self._restored(self.inner.forecast(carry, rows, request), rows, request)

    def draw_ahead(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Continue the series by the learned law of each row given those before."""
        self._check_steps(rows)
        draws = self.data.as_observations(
            self.inner.draw_ahead(carry, rows, rng, n_draws)
        )
        self.data.source.release()
        return draws

    def standardised(self, rows: Rows, check: bool = True) -> Rows:
        """Return ``rows`` in the paths' units, checked against what was simulated."""
        data = self.data
        self._check_steps(rows)
        scale = data.standardiser.observations
        values, n_outside = scale.apply_within(rows.values, self.low, self.high)
        if check and self.findings is not None:
            self.findings.warn_if_unsteady(rows.stop)
        if check and not data.time_invariant and rows.stop > data.n_steps:
            raise ValueError(
                f"The series reaches row {rows.stop - 1}, but there is no steady state "
                f"and the model was fitted for n_steps={data.n_steps}. Fit with "
                f"n_steps={rows.stop} or more."
            )
        if check and n_outside:
            self._warn_outside(values, rows)
        return Rows(values, rows.start, rows.dt, rows.exog)

    def _check_steps(self, rows: Rows) -> None:
        if rows.dt is None or (self.data.inputs and self.data.inputs.dt is not None):
            return
        steps = rows.dt[1:] if rows.start == 0 else rows.dt
        odd = steps[np.abs(steps / self.data.dt - 1) > STEP_TOLERANCE]
        if len(odd):
            raise ValueError(
                f"XMC was trained on even steps of {self.data.dt:g} time_unit, and here "
                f"is a step of {odd[0]:g}. Fit on a series with such steps, or pass "
                "their times as inputs=, or put the series on a grid with X.asfreq(...)."
            )

    def _warn_outside(self, values: Array, rows: Rows) -> None:
        middle = (self.high + self.low) / 2
        half = (self.high - self.low) / 2
        if self.extrapolates and self.data.traits.nonstationary:
            # Longer paths would have got there, and a line holds wherever they go.
            half = half * max(rows.stop / self.data.n_steps, 1) ** _SPREAD_POWER
        outside = np.argwhere(np.abs(values - middle) > half)
        if len(outside):
            i, j = outside[0]
            warn(
                f"The value {rows.values[i, j]:g} (column {j}, position {rows.start + i}) "
                "lies outside what the model simulated, so the estimates near it are "
                "extrapolated. Check the model and the data's units. For a state that "
                "wanders or starts diffuse, fit on the series itself or raise n_steps."
            )

    def _for_loss(self, request: Request) -> Request:
        """Ask for the quantiles from which a median or a mode is read."""
        if not request.point or self.loss == "mean":
            return request
        levels = (0.5,) if self.loss == "median" else _MODE_LEVELS
        return request._replace(levels=levels)

    def _restored(self, result: Result, rows: Rows, request: Request) -> Result:
        """Return a standardised result in the data's units."""
        data = self.data
        scale = data.standardiser.scale_of(request.of)
        centre, unit = scale.centre, scale.unit
        if request.point and result.quantiles is not None:
            result.mean = _median_or_mode(result.quantiles)
            result.quantiles = None
        result.mean = centre + unit * result.mean
        if result.std is not None:
            if request.of == "states" and rows.start == 0 and len(rows):
                self._warn_if_start_is_wide(result.std, unit, rows)
            result.std = unit * result.std
        if result.covariance is not None:
            result.covariance = np.outer(unit, unit) * result.covariance
        if result.quantiles is not None:
            result.quantiles = centre[:, None] + unit[:, None] * result.quantiles
        if len(scale.circular):
            self._wrap(result, scale, request)
        if result.log_density is not None:
            if self.findings is not None:
                self.findings.of_likelihood(self.inner).warn(result.log_density, rows)
            seen = ~np.isnan(rows.values)
            result.log_density -= seen @ np.log(data.standardiser.observations.unit)
        if rows.start == 0 and data.simulator and data.simulator.diffuse.std.any():
            self._undo_stand_in(data.simulator.diffuse, result, rows, request)
        if len(rows) > 1:
            data.source.release()
        return result

    def _wrap(self, result: Result, scale: Scale, request: Request) -> None:
        """Move each angle's mean onto (-pi, pi], and its quantiles along with it."""
        mean = wrapped(result.mean, scale.circular)
        if result.quantiles is not None:
            result.quantiles = result.quantiles + (mean - result.mean)[..., None]
        result.mean = mean
        only_scores = request.likelihood and not request.spread
        if not only_scores:
            self.warn_of_cut(scale)

    def warn_of_cut(self, scale: Scale) -> None:
        """Warn if a regression is asked for an angle that goes round the circle."""
        if scale.crosses_cut.any() and not isinstance(self.inner, ChainEngine):
            j = scale.crosses_cut.argmax()
            warn(
                f"The angle in column {j} goes all round the circle, and this learner "
                "averages it as a number, so its estimates near "
                f"{wrap(scale.centre[j] + np.pi):.2f} are wrong. Use learner='chain' on up "
                "to three states, a target that gives its sine and cosine, or ParticleFilter."
            )

    def _warn_if_start_is_wide(self, std: Array, unit: Array, rows: Rows) -> None:
        """Warn of a standardised ``std`` that a wide first law has left to rounding."""
        process, i = self.data.process, int(rows.observed.argmax())
        is_lost = std[i] < _LEAST_RESOLVED
        is_state = self.data.standardiser.target is None
        if process is None or not is_state or not is_lost.any():
            return
        # Without noise in the observation, or if it is discrete, a state may be known.
        if (
            not process.has_laws
            or process.jumps
            or not process.has_density("observation")
        ):
            return
        first = process.initial()[0].sample(np.random.default_rng(0), _N_FIRST_STATES)
        is_wide = first.std(axis=0) > _WIDE_START * unit
        if (is_wide & is_lost).any():
            warn(
                f"The spread at position {i} is lost to rounding, "
                "since the initial law is ten million times as wide or more. Narrow it, "
                "or use Diffuse."
            )

    def _undo_stand_in(
        self, diffuse: StandIn, result: Result, rows: Rows, request: Request
    ) -> None:
        """Report what an exactly diffuse start would, where the wide law shows."""
        if result.log_density is not None and rows.observed.any():
            result.log_density[rows.observed.argmax()] += diffuse.log_volume
        if request.of == "observations" or self.data.standardiser.target is None:
            self._mark_diffuse(result, rows, request.of)

    def _mark_diffuse(self, result: Result, rows: Rows, of: Subject) -> None:
        """Make infinite each spread that still shows the stand-in's."""
        simulator = self.data.simulator
        if result.std is None or rows.start or simulator is None:
            return
        process, widths = simulator.process, simulator.diffuse.std
        if not widths.any():
            return
        if of == "components":
            widths = np.linalg.norm(
                component_map(process, rows).matrix * widths, axis=2
            )
        elif of == "observations":
            if process.n_lags or not is_linear(process, "observation"):
                return
            loadings = matrices(process, "observation", rows).matrix
            widths = np.linalg.norm(loadings * widths, axis=2)
        i, j = np.nonzero((widths > 0) & (result.std > _STILL_DIFFUSE * widths))
        result.std[i, j] = np.inf
        if result.covariance is not None:
            result.covariance[i, j, j] = np.inf


def _plausible_range(y: Array) -> tuple[Array, Array]:
    """Return the range of each column of ``y`` (n_steps, n_paths, p), with a margin."""
    lows, highs = y.min(axis=0), y.max(axis=0)
    low, high = lows.min(axis=0), highs.max(axis=0)
    # The range may grow again as it did since the first few paths.
    few = len(lows) // _FEW_ONE_IN + 1
    growth = (high - low) - (highs[:few].max(axis=0) - lows[:few].min(axis=0))
    # Under a Gumbel law, extremes grow with the log of the number of paths.
    extreme_std = np.maximum(lows.std(axis=0), highs.std(axis=0))
    unseen = extreme_std * np.log(DEFAULT_PATHS / len(lows))
    margins = [
        _GROWTH_MARGIN * growth,
        _GROWTH_MARGIN * unseen,
        _MIN_MARGIN * (high - low),
    ]
    margin = np.max(margins, axis=0)
    return low - margin, high + margin


def _median_or_mode(quantiles: Array) -> Array:
    """Return the only quantile, or the mode from those at ``_MODE_LEVELS``."""
    if quantiles.shape[-1] == 1:
        return quantiles[..., 0]
    widths = quantiles[..., _MODE_SPAN:] - quantiles[..., :-_MODE_SPAN]
    middle = widths.argmin(axis=-1)[..., None] + _MODE_SPAN // 2
    return np.take_along_axis(quantiles, middle, axis=-1)[..., 0]
