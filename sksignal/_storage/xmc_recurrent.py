"""The record of XMC's recurrent learner. It is complete, since nothing is trained later.

A dense network is a list of matrices, each with its bias as the last row. The order of
the features is that of ``recurrent/kernels.py`` and ``recurrent/covariates.py``.
``baseline``, ``smoother`` and ``backward`` are None where they are not needed.
"""

from dataclasses import asdict

from sksignal._algorithms.xmc.recurrent.backward import BackwardLaws
from sksignal._algorithms.xmc.recurrent.baseline import Baseline
from sksignal._algorithms.xmc.recurrent.covariates import Covariates
from sksignal._algorithms.xmc.recurrent.curve import NO_CURVE, Curve
from sksignal._algorithms.xmc.recurrent.encoder import Encoder
from sksignal._algorithms.xmc.recurrent.engine import Heads, RecurrentEngine
from sksignal._algorithms.xmc.recurrent.examples import Responses
from sksignal._algorithms.xmc.recurrent.laws import ColumnLaws, Correlations
from sksignal._algorithms.xmc.recurrent.network import RecurrentNetwork
from sksignal._algorithms.xmc.simulation.scaling import Scale
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._storage.xmc_learned import describe_lead, rebuild_lead
from sksignal._utils.storage import Record
from sksignal._utils.typing import Array
from sksignal.learners._perceptron import DenseNetwork


def describe(engine: RecurrentEngine) -> Record:
    """Return the weights, and what turns rows into features."""
    responses = engine.responses
    baseline = engine.encoder.baseline
    backward = engine.backward
    return {
        "lead": describe_lead(engine.lead),
        "is_steady": engine.is_steady,
        "covariates": asdict(engine.covariates),
        "responses": {
            "n_targets": responses.n_targets,
            "n_observations": responses.n_observations,
            **responses.scale._asdict(),
            "spacing": responses.spacing,
            "bounds": responses.bounds,
            "redrawn": responses.redrawn,
        },
        "baseline": baseline and _describe_baseline(baseline),
        "filter": _describe_heads(engine.filter),
        "predictive": _matrices(engine.predictive.network),
        "smoother": engine.smoother and _describe_heads(engine.smoother),
        "backward": backward
        and {
            "last": _matrices(backward.last.network),
            "earlier": _matrices(backward.earlier.network),
            "gain": backward.gain,
            "spread": backward.spread,
            "missing": backward.missing and _matrices(backward.missing.network),
            "ties": backward.ties,
        },
    }


def rebuild_scale(record: Record) -> Scale:
    """Return a scale. Older files lack its flags, and hold no angles."""
    return Scale(**record) if "is_angle" in record else Scale.without_angles(**record)


def rebuild(record: Record, data: TrainingSet) -> RecurrentEngine:
    """Return the engine of a record."""
    responses = dict(record["responses"])
    backward = record["backward"]
    scale = rebuild_scale(
        {name: responses.pop(name) for name in Scale._fields if name in responses}
    )
    filter = _rebuild_heads(record["filter"])
    return RecurrentEngine(
        data=data,
        lead=rebuild_lead(record["lead"]),
        covariates=Covariates(**record["covariates"]),
        responses=Responses(scale=scale, **responses),
        encoder=Encoder(
            filter.network, record["baseline"] and _rebuild_baseline(record["baseline"])
        ),
        is_steady=record["is_steady"],
        filter=filter,
        predictive=_laws(record["predictive"]),
        smoother=record["smoother"] and _rebuild_heads(record["smoother"]),
        backward=backward
        and BackwardLaws(
            last=_laws(backward["last"]),
            earlier=_laws(backward["earlier"]),
            gain=backward["gain"],
            spread=backward["spread"],
            missing=backward.get("missing") and _laws(backward["missing"]),
            ties=backward.get("ties"),
        ),
    )


def _describe_baseline(baseline: Baseline) -> Record:
    return {**baseline._asdict(), "curve": baseline.curve._asdict()}


def _rebuild_baseline(record: Record) -> Baseline:
    curve = Curve(**record["curve"]) if "curve" in record else NO_CURVE
    return Baseline(**{**record, "curve": curve})


def _matrices(network: DenseNetwork) -> list[Array]:
    return network.matrices(network.weights)


def _laws(matrices: list[Array]) -> ColumnLaws:
    return ColumnLaws(DenseNetwork.of(matrices))


def _describe_heads(heads: Heads) -> Record:
    return {
        "entry": heads.network.entry,
        "feedback": heads.network.feedback,
        "moments": _matrices(heads.network.head),
        "marginals": _matrices(heads.marginals.network),
        "correlations": [
            {"of": of, "matrices": _matrices(head.network)}
            for of, head in heads.correlations.items()
        ],
    }


def _rebuild_heads(record: Record) -> Heads:
    head = DenseNetwork.of(record["moments"])
    correlations = {
        stored["of"]: Correlations(DenseNetwork.of(stored["matrices"]))
        for stored in record["correlations"]
    }
    network = RecurrentNetwork(record["entry"], record["feedback"], head)
    return Heads(network, _laws(record["marginals"]), correlations)
