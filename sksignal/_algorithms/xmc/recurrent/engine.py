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
from sksignal._algorithms.xmc.recurrent.encoder import (
    Encoder,
    Encoding,
    Memory,
    encode_backward,
)
from sksignal._algorithms.xmc.recurrent.examples import Responses
from sksignal._algorithms.xmc.recurrent.laws import ColumnLaws, Correlations
from sksignal._algorithms.xmc.recurrent.network import RecurrentNetwork
from sksignal._algorithms.xmc.simulation.targets import components
from sksignal._algorithms.xmc.simulation.training_set import (
    NO_OBSERVATION_LAW,
    TrainingSet,
)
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
#: Without a steady state, a series or a forecast may be longer than the paths by one
#: part in this many before it is warned of.
_SLACK_ONE_IN = 4
#: What a stream asks for.
_POINT = Request(point=True)


class Heads(NamedTuple):
    """A recurrent network, and the heads that give the laws of its errors.

    Attributes
    ----------
    network : RecurrentNetwork
        It gives each response's mean and standard deviation.
    marginals : ColumnLaws
        The law of each response's standardised error, on its own.
    correlations : dict of Correlations
        The keys are those of "states", "observations" and "components" that have from
        two to ``MAX_CORRELATED`` columns.
    """

    network: RecurrentNetwork
    marginals: ColumnLaws
    correlations: dict[str, Correlations]


@dataclass
class RecurrentEngine(Engine):
    """Evaluates the trained networks on standardised values. The carry is a ``Memory``.

    Unlike the windowed engine, it trains nothing after the fit.

    Attributes
    ----------
    lead : int
        As in a ``Window``: positive for a smoother.
    filter, smoother : Heads
        The smoother is None unless ``lead`` is positive.
    predictive : ColumnLaws
        The joint law of a row, given the context that it has if all its cells are missing.
    backward : BackwardLaws or None
        The laws from which paths are drawn, if paths are wanted.
    is_steady : bool
        Whether it can be trusted on series that are longer than its training paths.
    states_are : {"states", "components"}
        Which responses are returned when the states are requested.
    """

    data: TrainingSet
    lead: int
    covariates: Covariates
    responses: Responses
    encoder: Encoder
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
            n_bytes = 8 * _SMOOTHING_VALUES * len(rows) * self.encoder.network.n_units
            check_memory(n_bytes, "Smoothing by the network", "Split the series.")
            return self._pass(carry, rows, request, self.smoother)
        if request == _POINT and carry is not None and len(rows.values) == 1:
            return self._update(carry, rows)
        return self.forecast(carry, rows, request)

    def _update(self, carry: Memory, row: Rows) -> Result:
        """Do for one row what ``_pass`` does, with less overhead."""
        covariates = self.covariates.at(row)[None]
        mean, carry = self.encoder.update(row.values[None], covariates, carry)
        return Result(
            self._bounded(mean, self.states_are),
            carry=carry,
            warning=self._warning(row),
        )

    def _bounded(self, means: Array, of: str) -> Array:
        """Return the columns ``of`` of ``means`` (n, n_responses), within bounds."""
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
            chunk = rows[start : start + step + overlap]
            part = self._pass(carry, chunk, request, self.filter)
            parts.append(part[overlap if start else 0 :])
            carry = self.advance(carry, chunk[:step]) if overlap else part.carry
        return replace(Result.joined(parts), warning=self._warning(rows))

    def advance(self, carry: Memory | None, rows: Rows) -> Any:
        for start in range(0, len(rows), _CHUNK_ROWS):
            encoding, _ = self.encode(carry, rows[start : start + _CHUNK_ROWS])
            carry = self.encoder.memory(encoding, -1, 0)
        return carry

    def draw_ahead(
        self, carry: Memory | None, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw future rows (n_draws, n, p), each encoded in turn as if it were observed."""
        memory = carry or self.encoder.initial_memory()
        columns = self.responses.columns("observations")
        nothing = np.full((1, n_draws, self.responses.n_observations), np.nan)
        draws = np.empty((n_draws, len(rows), nothing.shape[2]))
        for i, shared in enumerate(self.covariates.at(rows)):
            covariates = np.broadcast_to(shared, (1, n_draws, len(shared)))
            predicted = self.encoder.encode(nothing, covariates, memory)
            mean, std = (
                m[0, :, columns] for m in predicted.moments(self.filter.network)
            )
            snap = partial(self.snapped_errors, mean, std, "observations")
            z = self.predictive.sample(predicted.contexts[0], rng, snap)
            draws[:, i] = mean + std * z
            seen = self.encoder.encode(draws[None, :, i], covariates, memory)
            memory = self.encoder.memory(seen, 0)
        return draws

    def snapped_errors(self, mean: Array, std: Array, of: str, z: Array) -> Array:
        """Move errors ``z`` so that ``mean + std z`` is a value that can occur."""
        return (self.responses.snapped(mean + std * z, of) - mean) / std

    def encode(self, carry: Memory | None, rows: Rows) -> tuple[Encoding, Array]:
        """Return the filter's encoding of one series, and its covariates (n, 1, c)."""
        covariates = self.covariates.at(rows)[:, None]
        start = carry or self.encoder.initial_memory()
        return self.encoder.encode(rows.values[:, None], covariates, start), covariates

    def predicted(
        self, carry: Memory | None, encoding: Encoding, covariates: Array
    ) -> Encoding:
        """Return the encoding in which each row is predicted from the row before it.

        Applied h times to the filter's encoding, this gives the h-step predictions.
        """
        start = carry or self.encoder.initial_memory()
        p = self.responses.n_observations
        return self.encoder.one_step_ahead(encoding, covariates, start, p)

    def _pass(
        self, carry: Memory | None, rows: Rows, request: Request, heads: Heads
    ) -> Result:
        """Return the result for ``rows``, by the filter's or the smoother's ``heads``."""
        of = self.states_are if request.of == "states" else request.of
        # Without fresh draws, the network has learned only the cells that it cannot see.
        needs_fresh_draws = of == "observations" and not request.horizon
        if needs_fresh_draws and not self.responses.redrawn and rows.observed.any():
            raise ValueError(NO_OBSERVATION_LAW)
        filtered, covariates = self.encode(carry, rows)
        encoding = filtered
        if heads is self.smoother:
            encoding = encode_backward(
                encoding, self.filter.network, heads.network, self.lead
            )
        for _ in range(min(request.horizon, len(rows))):
            encoding = self.predicted(carry, encoding, covariates)
        result = self._summarise(encoding, heads, of, request)
        if request.likelihood:
            predicted = self.predicted(carry, filtered, covariates)
            result.log_density = self.log_densities(predicted, rows.values).sum(axis=1)
        result.carry = self.encoder.memory(filtered, -1, 0)
        result.warning = self._warning(rows)
        return result

    def log_densities(self, predicted: Encoding, y: Array) -> Array:
        """Return the log density of each cell of ``y`` (n, p), given all earlier cells."""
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
        self, encoding: Encoding, heads: Heads, of: str, request: Request
    ) -> Result:
        """Return the means, and whatever else is requested, of the columns ``of``."""
        columns = self.responses.columns(of)
        mean, std = encoding.moments(heads.network)
        std = std[:, 0, columns]
        result = Result(self._bounded(mean[:, 0], of))
        if request.spread:
            result.std = std
        if request.levels:
            result.quantiles = self.quantiles(encoding, heads, of, request.levels)
        if request.covariance:
            if std.shape[1] > MAX_CORRELATED:
                raise ValueError(
                    f"The recurrent learner gives covariances of up to {MAX_CORRELATED} "
                    f"columns, and here are {std.shape[1]}. Pick some states with "
                    "target=, or use learner='linear' or 'network'."
                )
            result.covariance = (
                heads.correlations[of].covariances(encoding.contexts[:, 0], std)
                if of in heads.correlations
                else outer_products(std)
            )
        return result

    def quantiles(
        self, encoding: Encoding, heads: Heads, of: str, levels: Sequence[float]
    ) -> Array:
        """Return the quantiles (n * n_series, k, n_levels) of the columns ``of``."""
        columns = self.responses.columns(of)
        contexts = encoding.contexts.reshape(-1, encoding.contexts.shape[2])
        mean, std = (
            moment[..., columns].reshape(len(contexts), 1, -1)
            for moment in encoding.moments(heads.network)
        )
        z = heads.marginals.quantiles(contexts, columns, levels).swapaxes(1, 2)
        return self.responses.snapped(mean + std * z, of).swapaxes(1, 2)

    def _warning(self, rows: Rows) -> RowError | None:
        """Return a warning if ``rows`` go beyond the trained length, inputs or steps."""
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
        return self.covariates.warning(rows, self.data.process)
