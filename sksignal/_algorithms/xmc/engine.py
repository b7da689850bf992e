"""XMC in the data's own units, with its losses and its guards."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.xmc.sample import Sample
from sksignal._core.rows import Rows
from sksignal._utils.errors import warn
from sksignal._utils.typing import Array

_MODE_GRID = tuple(np.linspace(0.02, 0.98, 49).round(2).tolist())
_MODE_SPAN = 14


@dataclass
class XMCEngine(Engine):
    """Wraps an engine that works on standardised values.

    Attributes
    ----------
    low, high : ndarray of shape (n_observations,)
        The range of the standardised simulated observations, with a margin.
    extrapolates : bool
        Whether the learner is linear.
    """

    inner: Engine
    sample: Sample
    loss: str
    low: Array
    high: Array
    extrapolates: bool

    @classmethod
    def around(
        cls, inner: Engine, sample: Sample, loss: str, extrapolates: bool
    ) -> "XMCEngine":
        """Note the simulated range, and let go of the paths if they are large."""
        y = sample.draws().observations
        lows, highs = y.min(axis=0), y.max(axis=0)
        low, high, few = lows.min(axis=0), highs.max(axis=0), len(lows) // 50 + 1
        # The range may grow again by as much as it did since the first few paths.
        growth = (high - low) - (highs[:few].max(axis=0) - lows[:few].min(axis=0))
        # And by what extremes gain, roughly, from this many paths to 100,000.
        unseen = np.maximum(lows.std(axis=0), highs.std(axis=0)) * np.log(
            1e5 / len(lows)
        )
        margin = np.max([growth / 2, unseen / 2, 0.05 * (high - low)], axis=0)
        sample.release()
        return cls(inner, sample, loss, low - margin, high + margin, extrapolates)

    def run(self, carry: Any, rows: Rows, request: Request) -> Result:
        found = self.inner.run(carry, self.standardised(rows), self._widened(request))
        return self._restored(found, rows, request)

    def run_many(
        self, series: Sequence[tuple[Any, Rows]], request: Request
    ) -> list[Result]:
        scaled = [(carry, self.standardised(rows)) for carry, rows in series]
        widened = self._widened(request)
        found = self.inner.run_many(scaled, widened) or [
            self.inner.run(carry, rows, widened) for carry, rows in scaled
        ]
        return [
            self._restored(r, rows, request)
            for r, (_, rows) in zip(found, series, strict=True)
        ]

    def log_density(self, carry: Any, rows: Rows) -> Any:
        """Return the rows' one-step log predictive densities."""
        request = Request("observations", 1, likelihood=True)
        found = self.inner.run(carry, self.standardised(rows, check=False), request)
        return self._restored(found, rows, request).log_density

    def advance(self, carry: Any, rows: Rows) -> Any:
        return self.inner.advance(carry, self.standardised(rows, check=False))

    def forecast(self, carry: Any, rows: Rows, request: Request) -> Result:
        self._check_steps(rows)
        return self._restored(self.inner.forecast(carry, rows, request), rows, request)

    def _check_steps(self, rows: Rows) -> None:
        if rows.dt is not None and (dt := self.sample.dt) is not None:
            steps = rows.dt[1:] if rows.start == 0 else rows.dt
            if len(odd := steps[np.abs(steps / dt - 1) > 1e-9]):
                raise ValueError(
                    f"XMC was trained on even steps of {dt:g} time_unit, and here is a "
                    f"step of {odd[0]:g}. Put the series on an even grid with "
                    "X.asfreq(...), or use a Kalman or particle method."
                )

    def standardised(self, rows: Rows, check: bool = True) -> Rows:
        """Return ``rows`` in the sample's units, checked against what was simulated."""
        sample = self.sample
        self._check_steps(rows)
        values = sample.scales["observations"].apply(rows.values)
        if check and not sample.invariant and rows.stop > sample.n_steps:
            raise ValueError(
                f"The series reaches row {rows.stop - 1}, but there is no steady state "
                f"and the model was fitted for n_steps={sample.n_steps}. Fit with "
                f"n_steps={rows.stop} or more."
            )
        if check and ((values < self.low) | (values > self.high)).any():
            self._warn_outside(values, rows)
        return Rows(values, rows.start)

    def _warn_outside(self, values: Array, rows: Rows) -> None:
        half = (self.high - self.low) / 2
        if self.extrapolates and self.sample.wanders:
            # Longer paths would have got there, and a line holds wherever they go.
            half = half * max(rows.stop / self.sample.n_steps, 1) ** 1.5
        for i, j in np.argwhere(np.abs(values - (self.high + self.low) / 2) > half)[:1]:
            warn(
                f"The value {rows.values[i, j]:g} (column {j}, position {rows.start + i}) "
                "lies outside what the model simulated, so the estimates near it are "
                "extrapolated. Check the model and the data's units. For a state that "
                "wanders or starts diffuse, fit on the series itself or raise n_steps."
            )

    def _widened(self, request: Request) -> Request:
        if not request.point or self.loss == "mean":
            return request
        return request._replace(levels=(0.5,) if self.loss == "median" else _MODE_GRID)

    def _restored(self, result: Result, rows: Rows, request: Request) -> Result:
        centre, unit = self.sample.scales[request.of]
        if request.point and result.quantiles is not None:
            result.mean, result.quantiles = _point(result.quantiles), None
        result.mean = centre + unit * result.mean
        if result.std is not None:
            result.std = unit * result.std
        if result.quantiles is not None:
            result.quantiles = centre[:, None] + unit[:, None] * result.quantiles
        if result.log_density is not None:
            seen = ~np.isnan(rows.values)
            result.log_density -= seen @ np.log(self.sample.scales["observations"].unit)
        if self.sample.simulation and self.sample.simulation.wide.std.any():
            self._undo_stand_in(result, rows, request)
        if len(rows) > 1:
            self.sample.release()
        return result

    def _undo_stand_in(self, result: Result, rows: Rows, request: Request) -> None:
        """Report what an exactly diffuse start would, where the wide law shows."""
        assert self.sample.simulation is not None
        wide = self.sample.simulation.wide
        if rows.start:
            return
        if result.log_density is not None and rows.observed.any():
            result.log_density[rows.observed.argmax()] += wide.log_volume
        if (
            result.std is not None
            and request.of == "states"
            and self.sample.target is None
        ):
            result.std[result.std > np.where(wide.std > 0, 0.3 * wide.std, np.inf)] = (
                np.inf
            )


def _point(quantiles: Array) -> Array:
    """Return the median, or the mode under the all-or-nothing loss.

    The mode is the middle of the shortest interval that holds 28% of the mass, which
    sets that loss's tolerance without reference to units.
    """
    if quantiles.shape[-1] == 1:
        return quantiles[..., 0]
    widths = quantiles[..., _MODE_SPAN:] - quantiles[..., :-_MODE_SPAN]
    middle = widths.argmin(axis=-1)[..., None] + _MODE_SPAN // 2
    return np.take_along_axis(quantiles, middle, axis=-1)[..., 0]
