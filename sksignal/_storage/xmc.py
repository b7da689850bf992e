"""The records of the XMC estimators.

A field may be added, with a default for the files that lack it, but none may change its
meaning. Stored regressions also fix the order of their features, which
``_algorithms/xmc/windowed/features.py`` sets out. All that was learned is in
standardised units. Every list of learned parts holds those trained so far: what is
absent is trained at first use, from the seeds.

method "xmc"
    ``loss``, ``extrapolates``, the plausible standardised range ``low`` to ``high``,
    the ``training`` set, and a ``chain``, ``recurrent`` or ``windowed`` learner, the
    others None. ``xmc_recurrent`` describes the second.
method "xmc_paths"
    A ``filter`` of method "xmc", its ``sampler``, ``n_draws``, ``importance``, ``seed``.
counts
    Of "xmc": flags of the "states" and the "observations" whose quantiles are rounded.
    Where it is None or absent, none are.
findings, limits
    Of "xmc" and "xmc_paths": the fields of ``Findings`` and ``StateLimits``. Where they
    are None or absent, nothing is checked.
training
    A ``simulation`` (seed, diffuse start, any typical inputs and uneven steps) or the
    user's ``paths``, the other None.
    Sizes, traits, the ``target``, ``scales`` and ``precision``. ``count_spacing`` may be
    None, and is then found again.
lead
    How many rows past its own an estimate may use; None for all.
least squares fit
    For the ``time`` (None if pooled) and the pattern: the ``offsets`` of the window's
    rows, and which of their cells are ``seen``.
group
    ``kind`` is "usual", "edge" or "gaps"; ``times`` is empty if pooled.
design
    ``window``, ``steady_state``, ``joint``, ``blocks`` (None until they were needed),
    and the ``least_squares`` fits that serve as features.
transitions
    Sparse matrices, packed as ``chain.transitions.Transitions`` describes.
"""

from typing import Any

import numpy as np

from sksignal._algorithms.base import Engine
from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.checks.findings import Findings
from sksignal._algorithms.xmc.checks.likelihood import LikelihoodCheck
from sksignal._algorithms.xmc.prediction import XMCEngine
from sksignal._algorithms.xmc.recurrent.encoder import Memory
from sksignal._algorithms.xmc.recurrent.engine import RecurrentEngine
from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.inputs import Inputs
from sksignal._algorithms.xmc.simulation.scaling import Standardiser
from sksignal._algorithms.xmc.simulation.sources import (
    GivenPaths,
    SimulatedPaths,
    Simulator,
)
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.simulation.traits import Traits
from sksignal._algorithms.xmc.smoothing.engine import PathEngine
from sksignal._algorithms.xmc.smoothing.limits import StateLimits
from sksignal._algorithms.xmc.windowed.history import RecentRows
from sksignal._core.diffuse import StandIn
from sksignal._core.process import Process
from sksignal._storage import xmc_learned as learned
from sksignal._storage import xmc_recurrent as recurrent
from sksignal._utils.storage import Record
from sksignal._utils.workers import Workers


def describe(engine: XMCEngine | PathEngine) -> Record:
    """Return the record of an engine. It shares arrays with it, but no container."""
    if isinstance(engine, PathEngine):
        return {
            "method": "xmc_paths",
            "filter": describe(engine.filter),
            "sampler": learned.describe_sampler(engine.sampler),
            "n_draws": engine.n_draws,
            "importance": engine.importance,
            "seed": engine.seed,
            "limits": engine.limits and engine.limits._asdict(),
        }
    record = {
        "method": "xmc",
        "loss": engine.loss,
        "low": engine.low,
        "high": engine.high,
        "extrapolates": engine.extrapolates,
        "findings": engine.findings and _describe_findings(engine.findings),
        "counts": engine.counts,
        "training": _describe_training(engine.data),
        "chain": None,
        "recurrent": None,
        "windowed": None,
    }
    if isinstance(engine.inner, RecurrentEngine):
        return record | {"recurrent": recurrent.describe(engine.inner)}
    if isinstance(engine.inner, ChainEngine):
        return record | {"chain": learned.describe_chain(engine.inner)}
    return record | {"windowed": learned.describe_windowed(engine.inner)}


def rebuild(record: Record, process: Process | None, workers: Workers) -> Engine:
    """Return the engine of a record, training and simulating nothing."""
    if record["method"] == "xmc":
        return _rebuild_filter(record, process, workers)
    filter = _rebuild_filter(record["filter"], process, workers)
    return PathEngine(
        filter=filter,
        sampler=learned.rebuild_sampler(record["sampler"], filter.inner),
        n_draws=record["n_draws"],
        importance=record["importance"],
        seed=record["seed"],
        limits=StateLimits(**record["limits"]) if record.get("limits") else None,
    )


def describe_carry(carry: Any) -> Record:
    """Return the record of a window's rows, a network's memory or a chain's law."""
    if isinstance(carry, Memory):
        return {"summary": carry.summary, "linear": carry.linear}
    if isinstance(carry, RecentRows):
        return {"positions": carry.positions, "values": carry.values}
    return {"cell_probabilities": carry}


def rebuild_carry(record: Record) -> Any:
    """Return the carry of a record."""
    if "summary" in record:
        return Memory(record["summary"], record["linear"])
    if "cell_probabilities" in record:
        return record["cell_probabilities"]
    return RecentRows(record["positions"], record["values"])


def _rebuild_filter(
    record: Record, process: Process | None, workers: Workers
) -> XMCEngine:
    data = _rebuild_training(record["training"], process, workers)
    inner: Any
    if record["chain"] is not None:
        inner = learned.rebuild_chain(record["chain"], data, workers)
    elif record["windowed"] is not None:
        inner = learned.rebuild_windowed(record["windowed"], data, workers)
    else:
        inner = recurrent.rebuild(record["recurrent"], data)
    return XMCEngine(
        inner=inner,
        loss=record["loss"],
        low=record["low"],
        high=record["high"],
        extrapolates=record["extrapolates"],
        findings=_rebuild_findings(record.get("findings")),
        counts=record.get("counts"),
    )


def _describe_findings(findings: Findings) -> Record:
    likelihood = findings.likelihood.snapshot().get(None)
    return {
        "unsteady_from": findings.unsteady_from,
        "likelihood": likelihood and likelihood._asdict(),
    }


def _rebuild_findings(record: Record | None) -> Findings | None:
    if record is None:
        return None
    findings = Findings(record["unsteady_from"])
    if record["likelihood"] is not None:
        findings.likelihood.update({None: LikelihoodCheck(**record["likelihood"])})
    return findings


def _describe_training(data: TrainingSet) -> Record:
    source, standardiser = data.source, data.standardiser
    simulation = paths = None
    if isinstance(source, GivenPaths):
        paths = {
            "states": source.arrays.states,
            "observations": source.arrays.observations,
            "targets": None if standardiser.target is None else source.arrays.targets,
        }
    else:
        simulation = {
            "seed": source.simulator.seed,
            "diffuse_centre": source.simulator.diffuse.centre,
            "diffuse_std": source.simulator.diffuse.std,
            "inputs": data.inputs and data.inputs._asdict(),
        }
    scales = {
        "states": standardiser.states,
        "observations": standardiser.observations,
        "targets": standardiser.targets,
    }
    return {
        "simulation": simulation,
        "paths": paths,
        "n_steps": data.n_steps,
        "n_paths": data.n_paths,
        "dt": data.dt,
        "time_invariant": data.traits.time_invariant,
        "nonstationary": data.traits.nonstationary,
        "lookahead": data.traits.lookahead,
        "target": standardiser.target,
        "scales": {name: scale._asdict() for name, scale in scales.items()},
        "precision": standardiser.dtype.name,
        "count_spacing": vars(data).get("count_spacing"),
    }


def _rebuild_training(
    record: Record, process: Process | None, workers: Workers
) -> TrainingSet:
    scales = {
        name: recurrent.rebuild_scale(scale) for name, scale in record["scales"].items()
    }
    standardiser = Standardiser(
        target=record["target"],
        states=scales["states"],
        observations=scales["observations"],
        targets=scales["targets"],
        dtype=np.dtype(record["precision"]),
    )
    source: GivenPaths | SimulatedPaths
    if (paths := record["paths"]) is not None:
        targets = paths["states"] if paths["targets"] is None else paths["targets"]
        arrays = PathArrays(paths["states"], paths["observations"], targets)
        source = GivenPaths(arrays, standardiser)
    else:
        assert process is not None
        simulation = record["simulation"]
        diffuse = StandIn(simulation["diffuse_centre"], simulation["diffuse_std"])
        inputs = Inputs(**simulation["inputs"]) if simulation.get("inputs") else None
        simulator = Simulator(
            process, diffuse, record["dt"], simulation["seed"], inputs
        )
        source = SimulatedPaths(simulator, standardiser, workers)
    traits = Traits(
        record["time_invariant"], record["nonstationary"], record["lookahead"]
    )
    data = TrainingSet(
        source, traits, record["n_steps"], record["n_paths"], process, record["dt"]
    )
    if record["count_spacing"] is not None:
        data.count_spacing = record["count_spacing"]
    return data
