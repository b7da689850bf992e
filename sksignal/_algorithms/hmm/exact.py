"""The hidden Markov filter and smoother behind the engine interface."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import (
    Engine,
    Request,
    Result,
    simulate_ahead,
    simulate_rows,
)
from sksignal._algorithms.hmm.labels import Labels
from sksignal._algorithms.hmm.observations import summarise_observations
from sksignal._algorithms.hmm.passes import Moves, backward, forward, one_further
from sksignal._algorithms.hmm.paths import draw_backward, viterbi
from sksignal._algorithms.hmm.tables import Tables
from sksignal._algorithms.summaries import Summaries
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array

#: A forecast whose laws read future observations is simulated, with this many paths.
#: Its mean then errs by about 0.3% of its standard deviation.
_FORECAST_PATHS = 100_000


def is_finite(process: Process) -> bool:
    """Tell whether the state has few values and the observation has a density."""
    return process.finite_states is not None and process.has_density("observation")


def log_densities(process: Process, series: list[Rows]) -> Array:
    """Return the log predictive densities of the rows of all the series, end to end.

    The process must have a finite state.
    """
    tables = Tables(process)
    return np.concatenate([filter_rows(tables, None, rows).terms for rows in series])


class Filtered(NamedTuple):
    """A forward pass over ``n`` rows.

    Attributes
    ----------
    moves : Moves
    log_densities : ndarray of shape (n, n_values)
        The log density of each row under each value of the state.
    predicted, filtered : ndarray of shape (n, n_values)
        The log probabilities of the values, before and after each row is observed.
    terms : ndarray of shape (n,)
        The log predictive densities.
    """

    moves: Moves
    log_densities: Array
    predicted: Array
    filtered: Array
    terms: Array

    def smoothed(self) -> Array:
        """Return the log probabilities (n, n_values) given all the rows."""
        return backward(self.moves, self.predicted, self.filtered)


def filter_rows(tables: Tables, carry: Array | None, rows: Rows) -> Filtered:
    """Run the forward pass, or refuse a row that the model cannot have given."""
    moves, table = tables.moves(rows), tables.log_densities(rows)
    before = tables.first() if carry is None else carry
    predicted, filtered, terms = forward(moves, before, table)
    if not np.isfinite(terms).all():
        i = int(np.isfinite(terms).argmin())
        name = tables.process.name
        if (table[i, predicted[i] > -np.inf] == -np.inf).all():
            reason = (
                f"the observation is impossible under every state that {name} can be in. "
                "Check that value, or give it, or a move that leads to it, some chance."
            )
        else:
            reason = (
                f"{name}.observation() has a density that is infinite or NaN. Give it "
                "some noise in every state."
            )
        raise RowError(rows.start + i, reason)
    terms[~table.any(axis=1)] = 0.0  # A missing row's term is only rounding error.
    return Filtered(moves, table, predicted, filtered, terms)


def _draw_indices(logs: Array, rng: np.random.Generator, n: int) -> Array:
    """Draw the indices of ``n`` values, from their log probabilities."""
    return rng.choice(len(logs), n, p=np.exp(logs))


class ForwardFilter(Engine):
    """The exact filter. Its carry is the last row's filtered log probabilities."""

    def __init__(self, process: Process) -> None:
        self.process = process
        self.labels = Labels.of(process)

    @cached_property
    def tables(self) -> Tables:
        """The model's laws, as arrays."""
        return Tables(self.process)

    def run(self, carry: Array | None, rows: Rows, request: Request) -> Result:
        found = filter_rows(self.tables, carry, rows)
        logs = found.predicted if request.horizon else found.filtered
        for _ in range(min(request.horizon, len(rows)) - 1):
            logs = one_further(found.moves, logs)
        return self._result(found, logs, rows, request)

    def advance(self, carry: Array | None, rows: Rows) -> Array:
        return filter_rows(self.tables, carry, rows).filtered[-1].copy()

    def _result(
        self, found: Filtered, logs: Array, rows: Rows, request: Request
    ) -> Result:
        if request.of == "states":
            result = self.labels.summarise(np.exp(logs), request)
        else:
            result = summarise_observations(self.tables, np.exp(logs), rows, request)
        result.log_density = found.terms
        result.carry = found.filtered[-1].copy()
        return result

    def forecast(self, carry: Array | None, rows: Rows, request: Request) -> Result:
        process = self.process
        reads_past = "past" in process.reads["transition"] or (
            process.n_lags and request.of == "observations"
        )
        exact = ForwardFilter.run(
            self, carry, rows[:1] if reads_past else rows, request
        )
        if len(exact.mean) == len(rows):
            return exact
        # Only the first row's past is known, so only that row's law is exact.
        result = self._simulated_forecast(carry, rows, request)
        for name in ("mean", "std", "quantiles", "covariance"):
            if getattr(exact, name) is not None:
                getattr(result, name)[0] = getattr(exact, name)[0]
        return result

    def _simulated_forecast(
        self, carry: Array | None, rows: Rows, request: Request
    ) -> Result:
        """Summarise paths that feed their own observations back to the laws."""
        process = self.process
        n = _FORECAST_PATHS
        rng = make_rng(0, "forecast")  # The result depends on the data alone.
        start = self._draw_states(carry, rng, n)
        weights = np.full(n, 1 / n)
        is_of_states = request.of == "states"
        dim = len(self.labels.values) if is_of_states else process.n_observations
        circular = process.circular(request.of)
        summaries = Summaries(len(rows), dim, rows.start, request, circular)
        for i, (x, y) in enumerate(simulate_rows(process, start, rows, rng)):
            summaries.add(i, self.labels.indicate(x) if is_of_states else y, weights)
        result = summaries.result()
        result.log_density = np.zeros(len(rows))
        return result

    def draw_ahead(
        self, carry: Array | None, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        x = self._draw_states(carry, rng, n_draws)
        return simulate_ahead(self.process, x, rows, rng)

    def _draw_states(
        self, carry: Array | None, rng: np.random.Generator, n: int
    ) -> Array:
        logs = self.tables.first() if carry is None else carry
        return self.tables.states.values[_draw_indices(logs, rng, n)]


class ForwardBackwardSmoother(ForwardFilter):
    """The exact smoother, which also draws whole paths and finds the most likely one."""

    def run(self, carry: Array | None, rows: Rows, request: Request) -> Result:
        found = filter_rows(self.tables, carry, rows)
        return self._result(found, found.smoothed(), rows, request)

    def sample(
        self, carry: Array | None, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw paths of labels given all of ``rows``, shape (n_draws, n, n_reported)."""
        found = filter_rows(self.tables, carry, rows)
        paths = np.empty((len(rows), n_draws), dtype=np.int64)
        paths[-1] = _draw_indices(found.filtered[-1], rng, n_draws)
        uniforms = rng.random(paths.shape)
        draw_backward(*self._log_moves(found.moves), found.filtered, uniforms, paths)
        return self._labels_at(paths.T)

    def most_likely_path(self, carry: Array | None, rows: Rows) -> Array:
        """Return the labels (n, n_reported) of the path of highest probability."""
        found = filter_rows(self.tables, carry, rows)
        first = found.predicted[0]
        path = viterbi(*self._log_moves(found.moves), first, found.log_densities)
        return self._labels_at(path)

    def _log_moves(self, moves: Moves) -> tuple[Array, Array, Array]:
        """Return the moves' targets, their log probabilities, and each row's matrix."""
        targets = self.tables.states.targets
        with np.errstate(divide="ignore"):
            logs = np.log(moves.probabilities).reshape(-1, *targets.shape)
        return targets, logs, moves.entering

    def _labels_at(self, indices: Array) -> Array:
        reported = self.tables.states.values[:, : self.labels.n_reported]
        return reported.astype(np.int64)[indices]
