"""The stages of a fit: the filter's network, the smoother's, and the laws of their errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.backward import BackwardLaws
from sksignal._algorithms.xmc.recurrent.backward_training import (
    BACKWARD_MULTIPLE,
    fit_backward,
)
from sksignal._algorithms.xmc.recurrent.baseline import fit_baseline
from sksignal._algorithms.xmc.recurrent.engine import (
    MAX_CORRELATED,
    Heads,
    RecurrentEngine,
)
from sksignal._algorithms.xmc.recurrent.examples import (
    Block,
    Examples,
    draw_examples,
    with_gaps,
)
from sksignal._algorithms.xmc.recurrent.laws import ColumnLaws, Correlations
from sksignal._algorithms.xmc.recurrent.network import (
    SEGMENT_ROWS,
    Goals,
    RecurrentNetwork,
)
from sksignal._algorithms.xmc.recurrent.reader import (
    Reader,
    Reading,
    backward_features,
    read_backward,
)
from sksignal._algorithms.xmc.recurrent.validation import Verdict, is_steady, judge
from sksignal._algorithms.xmc.settings import DEFAULT_PATHS, Settings
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers, single_blas_thread

#: The steps at the default number of paths. They follow this power of that number, so
#: that few paths are a quick fit, and are passed over more often.
_DEFAULT_STEPS = 3750
_STEPS_EXPONENT = 0.7
#: The paths of a batch: few enough for its gates to stay in the cache.
_BATCH_PATHS = 32
#: The filter takes a step for each of this many parts of a batch, since many small steps
#: gain more from the same rows. A batch of paths shorter than a segment is small already.
_FILTER_PARTS = 2
#: No more rows are simulated than would be passed over this many times.
_MIN_PASSES = 2.5
#: The cell has this many units for each state, within these limits.
_UNITS_PER_STATE = 8
_UNIT_LIMITS = (48, 96)
#: The weight of the observations, and that of the components, beside the targets' 1.
_SIDE_WEIGHT = 0.2
#: The laws' steps at the default, which fall more slowly than the network's since they
#: are cheap, and the correlations' share of those.
_LAW_STEPS = 750
_LAW_EXPONENT = 0.65
_CORRELATION_SHARE = 0.4
#: The laws learn from this many rows for each of their steps, as far as memory allows.
_LAW_ROWS_PER_STEP = 300
_MAX_LAW_ROWS = 800_000


class Errors(NamedTuple):
    """Rows of contexts, with the errors and their spacing over their deviation."""

    contexts: Array
    z: Array
    spacing: Array

    @classmethod
    def joined(cls, parts: list["Errors"]) -> "Errors":
        """Join blocks of shape (n, n_series, ...) into float32 rows."""
        return cls(
            *(
                np.concatenate([a.reshape(-1, a.shape[-1]) for a in arrays], dtype="f4")
                for arrays in zip(*parts, strict=True)
            )
        )


@dataclass
class Training:
    """What the stages share."""

    examples: Examples
    n_steps: int
    rng: np.random.Generator

    @property
    def n_law_steps(self) -> int:
        """The steps for each head of laws."""
        return int(
            np.ceil(_LAW_STEPS * (self.n_steps / _DEFAULT_STEPS) ** _LAW_EXPONENT)
        )

    def batches(self) -> Iterator[tuple[Block, Array]]:
        """Yield paths without end, and their observations with gaps drawn afresh."""
        paths = self.examples.training
        while True:
            order = self.rng.permutation(paths.n_paths)
            for chosen in np.array_split(order, max(len(order) // _BATCH_PATHS, 1)):
                block = paths.take(chosen)
                yield block, with_gaps(block.observations, self.rng)

    def law_batches(self, n_steps: int) -> Iterator[tuple[Block, Array]]:
        """Yield as many batches as a head of laws learns from."""
        n_rows = min(_LAW_ROWS_PER_STEP * n_steps, _MAX_LAW_ROWS)
        for block, y in self.batches():
            yield block, y
            if (n_rows := n_rows - len(y) * block.n_paths) <= 0:
                return

    def goals(self, block: Block, y: Array, reading: Reading) -> Goals:
        """Return the responses of a batch, with their weights."""
        responses = self.examples.responses
        weights = np.empty(block.values.shape, np.float32)
        for of in ("states", "observations", "components"):
            part = weights[..., responses.columns(of)]
            part[:] = (1 if of == "states" else _SIDE_WEIGHT) / max(part.shape[2], 1)
        if not responses.redrawn:
            weights[..., responses.columns("observations")] *= np.isnan(y)
        return Goals(
            reading.relative(block.signals), reading.relative(block.values), weights
        )

    def filter(self, data: TrainingSet) -> Reader:
        """Train the forward network."""
        paths = self.examples.training
        baseline = fit_baseline(data, self.examples, self.n_steps, self.rng)
        n_features = 3 * paths.observations.shape[2] + paths.covariates.shape[2]
        if baseline is not None and not baseline.is_linear:
            n_features += data.n_states
        n_units = int(np.clip(_UNITS_PER_STATE * data.n_states, *_UNIT_LIMITS))
        network = RecurrentNetwork.untrained(
            n_features, n_units, paths.values.shape[2], self.rng
        )
        reader = Reader(network, baseline)
        n_parts = _FILTER_PARTS if len(paths.states) >= SEGMENT_ROWS else 1

        def batches() -> Iterator[tuple[Array, Goals]]:
            for block, y in self.batches():
                reading = reader.features(y, block.covariates, reader.blank())
                goals = self.goals(block, y, reading)
                for part in np.array_split(np.arange(block.n_paths), n_parts):
                    yield (
                        reading.contexts.take(part, axis=1),
                        Goals(*(array.take(part, axis=1) for array in goals)),
                    )

        # Behind a baseline the network has less to learn, and needs no more steps.
        n_steps = n_parts * self.n_steps if baseline is None else self.n_steps
        network.train(batches(), n_steps)
        return reader

    def smoother(self, reader: Reader) -> RecurrentNetwork:
        """Train the backward network, on what the forward one has read."""
        n_units = reader.network.n_units
        n_responses = len(self.examples.responses.spacing)
        n_features = reader.network.head.shapes[0][0] + n_responses
        network = RecurrentNetwork.untrained(n_features, n_units, n_responses, self.rng)

        def batches() -> Iterator[tuple[Array, Goals]]:
            for block, y in self.batches():
                reading = reader.read(y, block.covariates, reader.blank())
                features = backward_features(reading, reader.network)[::-1].copy()
                goals = self.goals(block, y, reading)
                yield features, Goals(*(array[::-1] for array in goals))

        network.train(batches(), self.n_steps)
        return network

    def errors(
        self, values: Array, reading: Reading, network: RecurrentNetwork
    ) -> Errors:
        """Return the errors of all the responses ``values``."""
        mean, std = reading.moments(network)
        spacing = self.examples.responses.spacing
        return Errors(reading.contexts, (values - mean) / std, spacing / std)

    def heads(self, reader: Reader, smoother: RecurrentNetwork | None = None) -> Heads:
        """Train the laws of the filter's errors, or those of the smoother's."""
        responses, network = self.examples.responses, smoother or reader.network
        parts = []
        for block, y in self.law_batches(self.n_law_steps):
            reading = reader.read(y, block.covariates, reader.blank())
            if smoother is not None:
                reading = read_backward(reading, reader.network, smoother, len(y))
            parts.append(self.errors(block.values, reading, network))
            if not responses.redrawn:
                # The network is never asked about cells that it sees: any law will do.
                seen = ~np.isnan(y)
                z = parts[-1].z[..., responses.columns("observations")]
                z[seen] = self.rng.standard_normal(seen.sum())
        contexts, z, spacing = Errors.joined(parts)
        marginals = ColumnLaws.fit(
            contexts, (z, spacing), np.zeros(z.shape, bool), self.n_law_steps, self.rng
        )
        n_steps = int(np.ceil(_CORRELATION_SHARE * self.n_law_steps))
        correlations = {
            of: Correlations.fit(contexts, own, n_steps, self.rng)
            for of in ("states", "observations", "components")
            if 1 < (own := z[:, responses.columns(of)]).shape[1] <= MAX_CORRELATED
        }
        return Heads(network.in_double(), marginals, correlations)

    def predictive(self, reader: Reader) -> ColumnLaws:
        """Train the law of a row, given the rows before it."""
        columns = self.examples.responses.columns("observations")
        parts, seen = [], []
        for block, y in self.law_batches(self.n_law_steps):
            start, p = reader.blank(), y.shape[2]
            reading = reader.read(y, block.covariates, start)
            predicted = reader.one_row_later(reading, block.covariates, start, p)
            contexts, z, spacing = self.errors(block.values, predicted, reader.network)
            parts.append(Errors(contexts, z[..., columns], spacing[..., columns]))
            seen.append(~np.isnan(y).reshape(-1, p))
        contexts, z, spacing = Errors.joined(parts)
        return ColumnLaws.fit(
            contexts, (z, spacing), np.concatenate(seen), self.n_law_steps, self.rng
        )

    def backward(self, reader: Reader, data: TrainingSet) -> BackwardLaws:
        """Train the laws of the last state, and of each state given the next."""
        return fit_backward(
            self.law_batches(BACKWARD_MULTIPLE * self.n_law_steps),
            reader,
            self.examples.responses,
            n_lags=0 if data.process is None else data.process.n_lags,
            n_steps=self.n_law_steps,
            rng=self.rng,
        )


class Trained(NamedTuple):
    """An engine, how it did, and the standardised observations that it learned from."""

    engine: RecurrentEngine
    verdict: Verdict
    observations: Array


def train(data: TrainingSet, settings: Settings, workers: Workers) -> Trained:
    """Simulate and train all that a filter, or for a positive lead a smoother, can need."""
    n_paths = (
        data.n_paths if data.simulator is None else settings.n_paths or DEFAULT_PATHS
    )
    n_steps = round(_DEFAULT_STEPS * (n_paths / DEFAULT_PATHS) ** _STEPS_EXPONENT)
    n_rows = int(n_steps * _BATCH_PATHS * SEGMENT_ROWS / _MIN_PASSES)
    examples = draw_examples(data, n_rows, workers)
    responses = examples.responses
    data.count_spacing = responses.spacing[responses.columns("observations")]
    training = Training(examples, n_steps, make_rng(settings.seed, "recurrent"))
    with single_blas_thread():
        reader = training.filter(data)
        heads = training.heads(reader)
        engine = RecurrentEngine(
            data=data,
            lead=settings.lead,
            covariates=examples.covariates,
            responses=responses,
            reader=replace(reader, network=heads.network),
            filter=heads,
            predictive=training.predictive(reader),
        )
        if settings.lead > 0:
            engine.smoother = training.heads(reader, training.smoother(reader))
        if settings.draws_paths:
            engine.backward = training.backward(reader, data)
        verdict = judge(engine, examples.validation)
        engine.is_steady = is_steady(engine)
    return Trained(engine, verdict, examples.training.observations)
