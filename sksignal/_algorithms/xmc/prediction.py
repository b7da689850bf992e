"""Step 3: evaluate the fitted functions in the data's units, and warn where in doubt."""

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
from sksignal._algorithms.xmc.simulation.traits import FLOAT32_ROUNDING, count_spacing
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
#: To see how the range grows with the number of paths, that of all paths is compared
#: with that of one path in this many.
_FEW_ONE_IN = 50
#: The plausible range has a margin, so that data from the model itself do not warn. It
#: is the first share of the growth that more paths might bring, and at least the second
#: share of the range.
_GROWTH_MARGIN = 0.5
_MIN_MARGIN = 0.05
#: An integrated random walk spreads as t ** 1.5, which bounds a plain random walk too.
_SPREAD_POWER = 1.5
#: Diffuse states are simulated from a wide law that stands in for the flat one. A state
#: counts as still diffuse while its standard deviation exceeds this share of that
#: law's, which is many times what any informative observation would leave.
_STILL_DIFFUSE = 0.3
#: Rounding leaves an error of about 2e-8 of the paths' spread in a fit, so a standard
#: deviation below this share of that spread may be mostly rounding.
_LEAST_RESOLVED = 1e-7
#: The initial law is blamed for that if its own spread exceeds this share of the
#: paths'.
_WIDE_START = 0.5
#: The spread of the initial law is estimated from this many draws.
_N_FIRST_STATES = 200


@dataclass
class XMCEngine(Engine):
    """Standardises a series, runs a learner's engine on it, and restores the units.

    Attributes
    ----------
    inner : ChainEngine, RecurrentEngine or WindowedEngine
        The learner's engine, which works on standardised values.
    loss : {"mean", "median", "mode"}
        Which summary of the state's law is the point estimate.
    low, high : ndarray of shape (n_observations,)
        The range of the standardised simulated observations, with a margin.
    extrapolates : bool
        Whether the learner is linear, or corrects a linear filter.
    findings : Findings or None
        The outcome of the checks at the end of the fit. The recurrent learner has none.
    counts : dict or None
        For "states" and "observations", flags of the columns whose quantiles are
        rounded. The recurrent learner has none, since it rounds its own.
    """

    inner: ChainEngine | RecurrentEngine | WindowedEngine
    loss: str
    low: Array
    high: Array
    extrapolates: bool
    findings: Findings | None = None
    counts: dict[str, Array] | None = None

    draws_past: ClassVar[bool] = True

    @classmethod
    def of(cls, choice: Choice, loss: str, findings: Findings | None) -> "XMCEngine":
        """Record what later calls need from the paths, and free the paths if large."""
        inner = choice.engine
        data = inner.data
        observations = choice.observations
        if observations is None:
            observations = data.paths().observations
        low, high = _plausible_range(observations)
        _ = data.count_spacing  # Cached now, so that a likelihood need not simulate.
        counts = None if isinstance(inner, RecurrentEngine) else _find_counts(data)
        data.source.release()
        follows_level = (
            isinstance(inner, RecurrentEngine) and inner.encoder.holds_at_any_level
        )
        extrapolates = choice.winner.is_linear or follows_level
        return cls(inner, loss, low, high, extrapolates, findings, counts)

    @property
    def data(self) -> TrainingSet:
        """The paths that the engine learns from."""
        return self.inner.data

    @cached_property
    def _of_components(self) -> "XMCEngine":
        """An engine with the same learner and carry, whose targets are the components."""
        if isinstance(self.inner, RecurrentEngine):
            return replace(self, inner=self.inner.of_components())
        inner = self.inner.with_data(self.data.of_components())
        return replace(self, inner=inner, counts=None)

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
        """Return the one-step log predictive density of each row, of shape (n,)."""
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
        """Draw future rows (n_draws, n, p), each from its law given the rows before."""
        self._check_steps(rows)
        draws = self.data.as_observations(
            self.inner.draw_ahead(carry, rows, rng, n_draws)
        )
        self.data.source.release()
        return draws

    def standardised(self, rows: Rows, check: bool = True) -> Rows:
        """Return ``rows`` with standardised values.

        If ``check``, warn of values or rows beyond those that were simulated, and
        refuse rows for which a time-varying model has no regression.
        """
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
        """Refuse time steps that differ from the even step of the simulated paths."""
        inputs = self.data.inputs
        trained_on_uneven_steps = inputs is not None and inputs.dt is not None
        if rows.dt is None or trained_on_uneven_steps:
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
        """Warn of the first standardised value that lies outside the plausible range."""
        middle = (self.high + self.low) / 2
        half = (self.high - self.low) / 2
        if self.extrapolates and self.data.traits.nonstationary:
            # Longer paths would spread further, and a linear fit stays valid there.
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
        """Return the request, with the quantiles added that a median or a mode needs."""
        if not request.point or self.loss == "mean":
            return request
        levels = (0.5,) if self.loss == "median" else _MODE_LEVELS
        return request._replace(levels=levels)

    def _restored(self, result: Result, rows: Rows, request: Request) -> Result:
        """Convert a standardised result to the data's units, in place, and return it."""
        data = self.data
        scale = data.standardiser.scale_of(request.of)
        centre, unit = scale.centre, scale.unit
        result.mean = centre + unit * result.mean
        if result.quantiles is not None:
            quantiles = centre[:, None] + unit[:, None] * result.quantiles
            if request.point:
                point = _median_or_mode(quantiles)[..., None]
                result.mean = self._onto_whole_numbers(point, request.of)[..., 0]
                result.quantiles = None
            else:
                result.quantiles = self._onto_whole_numbers(quantiles, request.of)
        if result.std is not None:
            if request.of == "states" and rows.start == 0 and len(rows):
                self._warn_if_start_is_wide(result.std, unit, rows)
            result.std = unit * result.std
        if result.covariance is not None:
            result.covariance = np.outer(unit, unit) * result.covariance
        if len(scale.circular):
            self._wrap(result, scale, request)
        if result.log_density is not None:
            if self.findings is not None:
                self.findings.of_likelihood(self.inner).warn(result.log_density, rows)
            # The Jacobian of the standardisation, for the cells that are observed.
            seen = ~np.isnan(rows.values)
            result.log_density -= seen @ np.log(data.standardiser.observations.unit)
        if rows.start == 0 and data.simulator and data.simulator.diffuse.std.any():
            self._undo_stand_in(data.simulator.diffuse, result, rows, request)
        if len(rows) > 1:
            data.source.release()
        return result

    def _onto_whole_numbers(self, quantiles: Array, of: Subject) -> Array:
        """Round the quantiles (n, dim, n_levels) of counts, and any that are all but whole.

        A lower bound a hair above zero would leave out every true zero, of a count or
        of a censored value.
        """
        tolerance = FLOAT32_ROUNDING * self.data.standardiser.scale_of(of).unit
        if self.counts is not None:
            tolerance = np.where(self.counts[of], 0.5, tolerance)
        whole = quantiles.round() + 0.0  # Adding zero turns -0.0 into 0.0.
        return np.where(
            np.abs(quantiles - whole) <= tolerance[:, None], whole, quantiles
        )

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
        """Warn if a regression estimates an angle that goes all round the circle."""
        if scale.crosses_cut.any() and not isinstance(self.inner, ChainEngine):
            j = scale.crosses_cut.argmax()
            warn(
                f"The angle in column {j} goes all round the circle, and this learner "
                "averages it as a number, so its estimates near "
                f"{wrap(scale.centre[j] + np.pi):.2f} are wrong. Use learner='chain' on up "
                "to three states, a target that gives its sine and cosine, or ParticleFilter."
            )

    def _warn_if_start_is_wide(self, std: Array, unit: Array, rows: Rows) -> None:
        """Warn if a very wide initial law leaves only rounding in ``std``."""
        process = self.data.process
        first_observed = int(rows.observed.argmax())
        is_lost = std[first_observed] < _LEAST_RESOLVED
        is_state = self.data.standardiser.target is None
        if process is None or not is_state or not is_lost.any():
            return
        # A discrete state, or one that is observed without noise, may be known exactly.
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
                f"The spread at position {first_observed} is lost to rounding, since the "
                "initial law is ten million times as wide or more. Narrow the initial "
                "law, or use Diffuse."
            )

    def _undo_stand_in(
        self, diffuse: StandIn, result: Result, rows: Rows, request: Request
    ) -> None:
        """Correct a result for the wide law that stood in for a diffuse start.

        The likelihood becomes the diffuse likelihood, and a standard deviation that the
        data have not yet reduced becomes infinite.
        """
        if result.log_density is not None and rows.observed.any():
            result.log_density[rows.observed.argmax()] += diffuse.log_volume
        if request.of == "observations" or self.data.standardiser.target is None:
            self._mark_diffuse(result, rows, request.of)

    def _mark_diffuse(self, result: Result, rows: Rows, of: Subject) -> None:
        """Set to infinity each standard deviation that is still that of a diffuse start."""
        simulator = self.data.simulator
        if result.std is None or rows.start or simulator is None:
            return
        process = simulator.process
        widths = simulator.diffuse.std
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


def _find_counts(data: TrainingSet) -> dict[str, Array]:
    """Flag the targets and the observed columns that only ever hold whole numbers."""
    of_targets = count_spacing(data.paths().targets, data.standardiser.targets)
    return {"states": of_targets > 0, "observations": data.count_spacing > 0}


def _plausible_range(y: Array) -> tuple[Array, Array]:
    """Return the range of each column of ``y`` (n_steps, n_paths, p), with a margin."""
    lows, highs = y.min(axis=0), y.max(axis=0)  # The extremes of each path.
    low, high = lows.min(axis=0), highs.max(axis=0)
    # With more paths, the range may grow by as much as it did after the first few.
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
    """Return the median if it is the only quantile given, and otherwise the mode.

    For the mode, the last axis of ``quantiles`` holds those at ``_MODE_LEVELS``.
    """
    if quantiles.shape[-1] == 1:
        return quantiles[..., 0]
    widths = quantiles[..., _MODE_SPAN:] - quantiles[..., :-_MODE_SPAN]
    middle = widths.argmin(axis=-1)[..., None] + _MODE_SPAN // 2
    return np.take_along_axis(quantiles, middle, axis=-1)[..., 0]
