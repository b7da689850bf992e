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
from sksignal._algorithms.xmc.recurrent.encoder import (
    Encoder,
    Encoding,
    backward_features,
    encode_backward,
)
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
from sksignal._algorithms.xmc.recurrent.laws import ColumnLaws, Correlations, Errors
from sksignal._algorithms.xmc.recurrent.network import (
    SEGMENT_ROWS,
    Labels,
    RecurrentNetwork,
)
from sksignal._algorithms.xmc.recurrent.validation import (
    ValidationReport,
    is_steady,
    validate,
)
from sksignal._algorithms.xmc.settings import DEFAULT_PATHS, Settings
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers, single_blas_thread

#: The number of training steps at the default number of paths. It grows with this power
#: of the number of paths, so a fit on few paths is quick, but passes over them more
#: often.
_DEFAULT_STEPS = 3750
_STEPS_EXPONENT = 0.7
#: The paths of a batch: few enough for its gates to stay in the cache.
_BATCH_PATHS = 32
#: The filter takes a step for each of this many parts of a batch, since many small
#: steps gain more from the same rows. Paths shorter than a segment make small batches
#: already, and are not split.
_FILTER_PARTS = 2
#: Each simulated row is to be used at least this many times, which limits their number.
_MIN_PASSES = 2.5
#: The GRU has this many units for each state, within these limits.
_UNITS_PER_STATE = 8
_UNIT_LIMITS = (48, 96)
#: The weight in the loss of the observations, and of the components. The targets have
#: 1.
_SIDE_WEIGHT = 0.2
#: The steps for each head of laws at the default size, and the power of the network's
#: steps with which they grow. The heads of correlations get this share of them.
_LAW_STEPS = 750
_LAW_EXPONENT = 0.65
_CORRELATION_SHARE = 0.4
#: The laws learn from this many rows for each of their steps, as far as memory allows.
_LAW_ROWS_PER_STEP = 300
_MAX_LAW_ROWS = 800_000


@dataclass
class Training:
    """The stages of a fit, which share the paths and one random generator.

    Attributes
    ----------
    n_steps : int
        The number of steps of gradient descent for a recurrent network.
    """

    examples: Examples
    n_steps: int
    rng: np.random.Generator

    @property
    def n_law_steps(self) -> int:
        """The steps for each head of laws."""
        size = self.n_steps / _DEFAULT_STEPS
        return int(np.ceil(_LAW_STEPS * size**_LAW_EXPONENT))

    def batches(self) -> Iterator[tuple[Block, Array]]:
        """Yield batches of paths for ever, each with its observations under new gaps."""
        paths = self.examples.training
        while True:
            order = self.rng.permutation(paths.n_paths)
            for chosen in np.array_split(order, max(len(order) // _BATCH_PATHS, 1)):
                block = paths.take(chosen)
                yield block, with_gaps(block.observations, self.rng)

    def law_batches(self, n_steps: int) -> Iterator[tuple[Block, Array]]:
        """Yield the batches for a head of laws that is trained for ``n_steps`` steps."""
        n_rows = min(_LAW_ROWS_PER_STEP * n_steps, _MAX_LAW_ROWS)
        for block, y in self.batches():
            yield block, y
            n_rows -= len(y) * block.n_paths
            if n_rows <= 0:
                return

    def labels(self, block: Block, y: Array, encoding: Encoding) -> Labels:
        """Return the responses of a batch, with their weights."""
        responses = self.examples.responses
        weights = np.empty(block.values.shape, np.float32)
        for of in ("states", "observations", "components"):
            part = weights[..., responses.columns(of)]
            part[:] = (1 if of == "states" else _SIDE_WEIGHT) / max(part.shape[2], 1)
        if not responses.redrawn:
            weights[..., responses.columns("observations")] *= np.isnan(y)
        return Labels(
            encoding.relative(block.signals), encoding.relative(block.values), weights
        )

    def filter(self, data: TrainingSet) -> Encoder:
        """Train the forward network."""
        paths = self.examples.training
        baseline = fit_baseline(data, self.examples, self.n_steps, self.rng)
        # Each observed cell gives its value, its log size and a flag for a gap.
        n_features = 3 * paths.observations.shape[2] + paths.covariates.shape[2]
        if baseline is not None and not baseline.is_linear:
            n_features += data.n_states
        n_units = int(np.clip(_UNITS_PER_STATE * data.n_states, *_UNIT_LIMITS))
        network = RecurrentNetwork.untrained(
            n_features, n_units, paths.values.shape[2], self.rng
        )
        encoder = Encoder(network, baseline)
        n_parts = _FILTER_PARTS if len(paths.states) >= SEGMENT_ROWS else 1

        def batches() -> Iterator[tuple[Array, Labels]]:
            for block, y in self.batches():
                encoding = encoder.features(
                    y, block.covariates, encoder.initial_memory()
                )
                labels = self.labels(block, y, encoding)
                for part in np.array_split(np.arange(block.n_paths), n_parts):
                    yield (
                        encoding.contexts.take(part, axis=1),
                        Labels(*(array.take(part, axis=1) for array in labels)),
                    )

        # A network that corrects a baseline has less to learn, and needs no extra steps.
        n_steps = n_parts * self.n_steps if baseline is None else self.n_steps
        network.train(batches(), n_steps)
        return encoder

    def smoother(self, encoder: Encoder) -> RecurrentNetwork:
        """Train the backward network, whose features are the forward one's contexts."""
        n_units = encoder.network.n_units
        n_responses = len(self.examples.responses.spacing)
        n_features = encoder.network.head.shapes[0][0] + n_responses
        network = RecurrentNetwork.untrained(n_features, n_units, n_responses, self.rng)

        def batches() -> Iterator[tuple[Array, Labels]]:
            for block, y in self.batches():
                encoding = encoder.encode(y, block.covariates, encoder.initial_memory())
                features = backward_features(encoding, encoder.network)[::-1].copy()
                labels = self.labels(block, y, encoding)
                yield features, Labels(*(array[::-1] for array in labels))

        network.train(batches(), self.n_steps)
        return network

    def errors(
        self, values: Array, encoding: Encoding, network: RecurrentNetwork
    ) -> Errors:
        """Return the standardised errors of ``network`` in all the responses ``values``."""
        mean, std = encoding.moments(network)
        spacing = self.examples.responses.spacing
        return Errors(encoding.contexts, (values - mean) / std, spacing / std)

    def heads(
        self, encoder: Encoder, smoother: RecurrentNetwork | None = None
    ) -> Heads:
        """Train the laws of the filter's errors, or those of the smoother's."""
        responses = self.examples.responses
        network = smoother or encoder.network
        parts = []
        for block, y in self.law_batches(self.n_law_steps):
            encoding = encoder.encode(y, block.covariates, encoder.initial_memory())
            if smoother is not None:
                encoding = encode_backward(encoding, encoder.network, smoother, len(y))
            parts.append(self.errors(block.values, encoding, network))
            if not responses.redrawn:
                # The law of an observed cell is never used, so it is trained on noise.
                seen = ~np.isnan(y)
                z = parts[-1].z[..., responses.columns("observations")]
                z[seen] = self.rng.standard_normal(seen.sum())
        errors = Errors.joined(parts)
        none_given = np.zeros(errors.z.shape, bool)
        marginals = ColumnLaws.fit(errors, none_given, self.n_law_steps, self.rng)
        n_steps = int(np.ceil(_CORRELATION_SHARE * self.n_law_steps))
        correlations = {}
        for of in ("states", "observations", "components"):
            z = errors.z[:, responses.columns(of)]
            if 1 < z.shape[1] <= MAX_CORRELATED:
                correlations[of] = Correlations.fit(
                    errors.contexts, z, n_steps, self.rng
                )
        return Heads(network.in_double(), marginals, correlations)

    def predictive(self, encoder: Encoder) -> ColumnLaws:
        """Train the law of a row, given the rows before it."""
        columns = self.examples.responses.columns("observations")
        parts, seen = [], []
        for block, y in self.law_batches(self.n_law_steps):
            start = encoder.initial_memory()
            p = y.shape[2]
            encoding = encoder.encode(y, block.covariates, start)
            predicted = encoder.one_step_ahead(encoding, block.covariates, start, p)
            contexts, z, spacing = self.errors(block.values, predicted, encoder.network)
            parts.append(Errors(contexts, z[..., columns], spacing[..., columns]))
            seen.append(~np.isnan(y).reshape(-1, p))
        return ColumnLaws.fit(
            Errors.joined(parts), np.concatenate(seen), self.n_law_steps, self.rng
        )

    def backward(self, encoder: Encoder, data: TrainingSet) -> BackwardLaws:
        """Train the laws of the last state, and of each state given the next."""
        return fit_backward(
            self.law_batches(BACKWARD_MULTIPLE * self.n_law_steps),
            encoder,
            self.examples.responses,
            n_lags=0 if data.process is None else data.process.n_lags,
            n_steps=self.n_law_steps,
            rng=self.rng,
        )


class Trained(NamedTuple):
    """An engine, its validation report, and the observations that it was trained on."""

    engine: RecurrentEngine
    report: ValidationReport
    observations: Array


def train(data: TrainingSet, settings: Settings, workers: Workers) -> Trained:
    """Simulate paths, train every network that ``settings`` call for, and validate them."""
    n_paths = settings.n_paths or DEFAULT_PATHS
    if data.simulator is None:
        n_paths = data.n_paths
    n_steps = round(_DEFAULT_STEPS * (n_paths / DEFAULT_PATHS) ** _STEPS_EXPONENT)
    n_rows = int(n_steps * _BATCH_PATHS * SEGMENT_ROWS / _MIN_PASSES)
    examples = draw_examples(data, n_rows, workers)
    responses = examples.responses
    # Set here, so that the main paths need not be simulated only to find the counts.
    data.count_spacing = responses.spacing[responses.columns("observations")]
    training = Training(examples, n_steps, make_rng(settings.seed, "recurrent"))
    with single_blas_thread():
        encoder = training.filter(data)
        heads = training.heads(encoder)
        engine = RecurrentEngine(
            data=data,
            lead=settings.lead,
            covariates=examples.covariates,
            responses=responses,
            encoder=replace(encoder, network=heads.network),
            filter=heads,
            predictive=training.predictive(encoder),
        )
        if settings.lead > 0:
            engine.smoother = training.heads(encoder, training.smoother(encoder))
        if settings.draws_paths:
            engine.backward = training.backward(encoder, data)
        report = validate(engine, examples.validation)
        engine.is_steady = is_steady(engine)
    return Trained(engine, report, examples.training.observations)
