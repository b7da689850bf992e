"""Filtering, smoothing, forecasts and the likelihood, by the trained networks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.xmc.correlations import outer_products
from sksignal._algorithms.xmc.recurrent.backward import BackwardLaws
from sksignal._algorithms.xmc.recurrent.covariates import Covariates
from sksignal._algorithms.xmc.recurrent.examples import Responses
from sksignal._algorithms.xmc.recurrent.laws import ColumnLaws, Correlations
from sksignal._algorithms.xmc.recurrent.network import RecurrentNetwork
from sksignal._algorithms.xmc.recurrent.reader import (
    Memory,
    Reader,
    Reading,
    read_backward,
)
from sksignal._algorithms.xmc.simulation.targets import components
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array

#: Correlations are learned for at most this many columns, since pairs grow as the square.
MAX_CORRELATED = 16
#: A filter holds the gates of this many rows at once, whatever the length of the series.
_CHUNK_ROWS = 4096
#: A smoother holds about this many float64 values for each unit and row.
_SMOOTHING_VALUES = 12.0
#: Without a steady state, a series or forecast may outrun the paths by one part in this many.
_SLACK_ONE_IN = 4
#: What a stream asks for.
_POINT = Request(point=True)


class Heads(NamedTuple):
    """A network, and the laws of its errors given its contexts.

    Attributes
    ----------
    correlations : dict
        For each subject that has several columns, but not too many.
    """

    network: RecurrentNetwork
    marginals: ColumnLaws
    correlations: dict[str, Correlations]


@dataclass
class RecurrentEngine(Engine):
    """Works on standardised values, and trains nothing. The carry is a ``Memory``.

    Attributes
    ----------
    lead : int
        As in a ``Window``: positive for a smoother.
    filter, smoother : Heads
        The second is None unless ``lead`` is positive.
    predictive : ColumnLaws
        The law of a row, given its context when read with every cell missing.
    backward : BackwardLaws or None
        What draws paths, where those are wanted.
    is_steady : bool
        Whether it can be trusted on series that are longer than its training paths.
    states_are : {"states", "components"}
        What a request for the states gets.
    """

    data: TrainingSet
    lead: int
    covariates: Covariates
    responses: Responses
    reader: Reader
    filter: Heads
    predictive: ColumnLaws
    smoother: Heads | None = None
    backward: BackwardLaws | None = None
    is_steady: bool = True
    states_are: str = "states"

    def of_components(self) -> "RecurrentEngine":
        """Return this engine with the components in the place of the states."""
        assert self.data.process is not None
        columns = self.responses.columns("components")
        scale = self.responses.scale.take(columns)
        data = self.data.retargeted(partial(components, self.data.process), scale)
        return replace(self, data=data, states_are="components")

    def run(self, carry: Memory | None, rows: Rows, request: Request) -> Result:
        if self.smoother is not None:
            n_bytes = 8 * _SMOOTHING_VALUES * len(rows) * self.reader.network.n_units
            check_memory(n_bytes, "Smoothing by the network", "Split the series.")
            return self._pass(carry, rows, request, self.smoother)
        if request == _POINT and carry is not None and len(rows.values) == 1:
            return self._update(carry, rows)
        return self.forecast(carry, rows, request)

    def _update(self, carry: Memory, row: Rows) -> Result:
        """Do for one row what ``_pass`` does, with less overhead."""
        covariates = self.covariates.at(row)[None]
        mean, carry = self.reader.update(row.values[None], covariates, carry)
        return Result(
            self._bounded(mean, self.states_are),
            carry=carry,
            warning=self._warning(row),
        )

    def _bounded(self, means: Array, of: str) -> Array:
        """Return a subject's columns of all the responses' means, within its limits."""
        columns = self.responses.columns(of)
        if not self.responses.is_bounded:
            return means[:, columns]
        low, high = self.responses.bounds
        return np.minimum(np.maximum(means, low), high)[:, columns]

    def forecast(self, carry: Memory | None, rows: Rows, request: Request) -> Result:
        overlap = request.horizon
        step = max(_CHUNK_ROWS, 2 * overlap)
        if len(rows) <= step + overlap:
            return self._pass(carry, rows, request, self.filter)
        # Chunks overlap by the horizon, over which a pass's first rows may be wrong.
        parts = []
        for start in range(0, len(rows) - overlap, step):
            part = self._pass(
                carry, rows[start : start + step + overlap], request, self.filter
            )
            parts.append(part[overlap if start else 0 :])
            carry = (
                self.advance(carry, rows[start : start + step])
                if overlap
                else part.carry
            )
        return replace(Result.joined(parts), warning=self._warning(rows))

    def advance(self, carry: Memory | None, rows: Rows) -> Any:
        for start in range(0, len(rows), _CHUNK_ROWS):
            reading, _ = self.read(carry, rows[start : start + _CHUNK_ROWS])
            carry = self.reader.memory(reading, -1, 0)
        return carry

    def draw_ahead(
        self, carry: Memory | None, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw each row from its predictive law, and read it as if it had been seen."""
        memory = carry or self.reader.blank()
        columns = self.responses.columns("observations")
        nothing = np.full((1, n_draws, self.responses.n_observations), np.nan)
        draws = np.empty((n_draws, len(rows), nothing.shape[2]))
        for i, shared in enumerate(self.covariates.at(rows)):
            covariates = np.broadcast_to(shared, (1, n_draws, len(shared)))
            predicted = self.reader.read(nothing, covariates, memory)
            mean, std = (
                m[0, :, columns] for m in predicted.moments(self.filter.network)
            )
            snap = partial(self.snapped_errors, mean, std, "observations")
            draws[:, i] = mean + std * self.predictive.sample(
                predicted.contexts[0], rng, snap
            )
            seen = self.reader.read(draws[None, :, i], covariates, memory)
            memory = self.reader.memory(seen, 0)
        return draws

    def snapped_errors(self, mean: Array, std: Array, of: str, z: Array) -> Array:
        """Move errors ``z`` so that ``mean + std z`` is a value that can occur."""
        return (self.responses.snapped(mean + std * z, of) - mean) / std

    def read(self, carry: Memory | None, rows: Rows) -> tuple[Reading, Array]:
        """Return the filter's reading of one series, and its covariates."""
        covariates = self.covariates.at(rows)[:, None]
        start = carry or self.reader.blank()
        return self.reader.read(rows.values[:, None], covariates, start), covariates

    def predicted(
        self, carry: Memory | None, reading: Reading, covariates: Array
    ) -> Reading:
        """Return the reading whose every row knows one row less."""
        start, p = carry or self.reader.blank(), self.responses.n_observations
        return self.reader.one_row_later(reading, covariates, start, p)

    def _pass(
        self, carry: Memory | None, rows: Rows, request: Request, heads: Heads
    ) -> Result:
        of = self.states_are if request.of == "states" else request.of
        unseen = request.horizon or (
            not self.responses.redrawn and not rows.observed.any()
        )
        if of == "observations" and not (self.responses.redrawn or unseen):
            raise ValueError(
                "Denoised observations need a model with an observation law. Without "
                "one, XMCFilter(horizon=1) gives the one-step predictions."
            )
        filtered, covariates = self.read(carry, rows)
        reading = filtered
        if heads is self.smoother:
            reading = read_backward(
                reading, self.filter.network, heads.network, self.lead
            )
        for _ in range(min(request.horizon, len(rows))):
            reading = self.predicted(carry, reading, covariates)
        result = self._summarise(reading, heads, of, request)
        if request.likelihood:
            predicted = self.predicted(carry, filtered, covariates)
            result.log_density = self.log_densities(predicted, rows.values).sum(axis=1)
        result.carry = self.reader.memory(filtered, -1, 0)
        result.warning = self._warning(rows)
        return result

    def log_densities(self, predicted: Reading, y: Array) -> Array:
        """Return that of each cell of ``y`` (n, p), given all that came before it."""
        columns = self.responses.columns("observations")
        mean, std = (
            moment[..., columns].reshape(y.shape)
            for moment in predicted.moments(self.filter.network)
        )
        contexts = predicted.contexts.reshape(len(y), -1)
        spacing = self.responses.spacing[columns] / std
        found = self.predictive.log_density(contexts, (y - mean) / std, spacing)
        return found - np.where(np.isnan(y), 0.0, np.log(std))

    def _summarise(
        self, reading: Reading, heads: Heads, of: str, request: Request
    ) -> Result:
        columns = self.responses.columns(of)
        mean, std = reading.moments(heads.network)
        std = std[:, 0, columns]
        result = Result(self._bounded(mean[:, 0], of))
        if request.spread:
            result.std = std
        if request.levels:
            result.quantiles = self.quantiles(reading, heads, of, request.levels)
        if request.covariance:
            if std.shape[1] > MAX_CORRELATED:
                raise ValueError(
                    f"The recurrent learner gives covariances of up to {MAX_CORRELATED} "
                    f"columns, and here are {std.shape[1]}. Pick some states with "
                    "target=, or use learner='linear' or 'network'."
                )
            result.covariance = (
                heads.correlations[of].covariances(reading.contexts[:, 0], std)
                if of in heads.correlations
                else outer_products(std)
            )
        return result

    def quantiles(
        self, reading: Reading, heads: Heads, of: str, levels: Sequence[float]
    ) -> Array:
        """Return an array (n * n_series, k, n_levels)."""
        columns = self.responses.columns(of)
        contexts = reading.contexts.reshape(-1, reading.contexts.shape[2])
        mean, std = (
            moment[..., columns].reshape(len(contexts), 1, -1)
            for moment in reading.moments(heads.network)
        )
        z = heads.marginals.quantiles(contexts, columns, levels).swapaxes(1, 2)
        return self.responses.snapped(mean + std * z, of).swapaxes(1, 2)

    def _warning(self, rows: Rows) -> RowError | None:
        if not self.is_steady:
            n_steps = self.data.n_steps
            trusted = n_steps + n_steps // _SLACK_ONE_IN
            # A stream is warned once, and not at every row.
            if rows.stop > trusted and (len(rows) > 1 or rows.start == trusted):
                return RowError(
                    max(trusted, rows.start),
                    f"the series outruns the {n_steps} rows that the recurrent learner was "
                    "trained on, and longer paths do not confirm a steady state. Fit with "
                    f"steady_state=False and n_steps={rows.stop} or more, or use a "
                    "particle method.",
                )
        return self.covariates.warning(rows)
