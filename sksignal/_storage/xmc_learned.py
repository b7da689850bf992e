"""The records of what XMC learns. ``xmc`` describes their fields."""

from typing import Any

import numpy as np

from sksignal._algorithms.xmc.chain.cells import Cells
from sksignal._algorithms.xmc.chain.emissions import Emission
from sksignal._algorithms.xmc.chain.engine import ChainEngine
from sksignal._algorithms.xmc.chain.model import CountedChain
from sksignal._algorithms.xmc.chain.moments import BinMoments
from sksignal._algorithms.xmc.chain.transitions import Transitions
from sksignal._algorithms.xmc.recurrent.engine import RecurrentEngine
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.smoothing.densities import StateDensities, state_design
from sksignal._algorithms.xmc.smoothing.recurrent import RecurrentSampler
from sksignal._algorithms.xmc.smoothing.samplers import (
    ChainSampler,
    DensitySampler,
    LinearSampler,
    Sampler,
)
from sksignal._algorithms.xmc.windowed.design import Block, Design
from sksignal._algorithms.xmc.windowed.engine import Regressions, WindowedEngine
from sksignal._algorithms.xmc.windowed.groups import Group, Kind
from sksignal._algorithms.xmc.windowed.least_squares import (
    POOLED,
    LinearRegressions,
    fit_key,
)
from sksignal._algorithms.xmc.windowed.moments import LeastSquaresFit
from sksignal._algorithms.xmc.windowed.predictive import PredictiveDensity
from sksignal._algorithms.xmc.windowed.windows import EMPTY, UNLIMITED, Window
from sksignal._utils.storage import Record
from sksignal._utils.workers import Workers

_KIND_NAMES = {Kind.USUAL: "usual", Kind.EDGE: "edge", Kind.GAPS: "gaps"}
_KINDS = {name: kind for kind, name in _KIND_NAMES.items()}


def describe_lead(lead: int) -> int | None:
    """Return how many rows past its own an estimate may use, and None for all."""
    return None if lead == UNLIMITED else lead


def rebuild_lead(lead: int | None) -> int:
    """Return the lead of a record."""
    return UNLIMITED if lead is None else lead


def describe_chain(engine: ChainEngine) -> Record:
    """Return the cells, and the counts for each length of paths."""
    return {
        "lead": describe_lead(engine.lead),
        "cells": engine.cells.points,
        "calibration": float(engine.calibration),
        "counts": [
            {"n_steps": n_steps, **_describe_counts(chain)}
            for n_steps, chain in engine.chains.snapshot().items()
        ],
    }


def rebuild_chain(record: Record, data: TrainingSet, workers: Workers) -> ChainEngine:
    """Return the chain of a record."""
    lead = rebuild_lead(record["lead"])
    cells = Cells(record["cells"])
    engine = ChainEngine(data, lead, cells, workers, record["calibration"])
    engine.chains.update({c["n_steps"]: _rebuild_counts(c) for c in record["counts"]})
    return engine


def _describe_counts(chain: CountedChain) -> Record:
    return {
        "transitions": {
            "first_run": chain.transitions.first,
            "run_column": chain.transitions.column,
            "run_bounds": chain.transitions.bounds,
            "probabilities": chain.transitions.data,
            "occupancy": chain.transitions.occupancy,
        },
        "emissions": [
            {
                "edges": emission.edges,
                "probabilities": emission.table,
                "mean": emission.moments.mean,
                "variance": emission.moments.variance,
            }
            for emission in chain.emissions
        ],
        "target_mean": chain.targets.mean,
        "target_variance": chain.targets.variance,
    }


def _rebuild_counts(record: Record) -> CountedChain:
    packed = record["transitions"]
    transitions = Transitions(
        first=packed["first_run"],
        column=packed["run_column"],
        bounds=packed["run_bounds"],
        data=packed["probabilities"],
        occupancy=packed["occupancy"],
    )
    emissions = [
        Emission(e["edges"], e["probabilities"], BinMoments(e["mean"], e["variance"]))
        for e in record["emissions"]
    ]
    targets = BinMoments(record["target_mean"], record["target_variance"])
    return CountedChain(transitions, emissions, targets)


def describe_windowed(engine: WindowedEngine) -> Record:
    """Return the window, the learner, and all that has been fitted."""
    predictive = engine.predictive.snapshot().get(engine.window.size)
    return {
        "learner": engine.learner,
        "window": engine.window.size,
        "lead": describe_lead(engine.window.lead),
        "steady_state": engine.steady_state,
        "seed": engine.seed,
        "steady_fit": engine.steady_fit and _describe_fit(engine.steady_fit),
        "regressions": [
            {"of": of, "lead": describe_lead(lead), **_describe_regressions(fitted)}
            for (of, lead), fitted in engine.fitted.snapshot().items()
        ],
        "predictive": predictive and _describe_predictive(predictive),
    }


def rebuild_windowed(
    record: Record, data: TrainingSet, workers: Workers
) -> WindowedEngine:
    """Return the windowed engine of a record."""
    engine = WindowedEngine(
        data=data,
        learner=record["learner"],
        window=Window(record["window"], rebuild_lead(record["lead"])),
        steady_state=record["steady_state"],
        seed=record["seed"],
        workers=workers,
        steady_fit=record["steady_fit"] and _rebuild_fit(record["steady_fit"]),
    )
    for stored in record["regressions"]:
        empty = engine.regressions(stored["of"], rebuild_lead(stored["lead"]))
        _restore_regressions(empty, stored)
    if record["predictive"] is not None:
        density = _rebuild_predictive(record["predictive"], engine)
        engine.predictive.update({engine.window.size: density})
    return engine


def _describe_fit(fit: LeastSquaresFit) -> Record:
    return {"slopes": fit.slopes, "intercept": fit.intercept, "error_cov": fit.cov}


def _rebuild_fit(record: Record) -> LeastSquaresFit:
    return LeastSquaresFit(record["slopes"], record["intercept"], record["error_cov"])


def _describe_least_squares(linear: LinearRegressions) -> list[Record]:
    records = []
    for (time, offset_bytes, seen_bytes), fit in linear.fits.snapshot().items():
        offsets = np.frombuffer(offset_bytes, np.int64)
        seen = np.frombuffer(seen_bytes, bool).reshape(len(offsets), -1)
        pattern = {
            "time": None if time == POOLED else time,
            "offsets": offsets[offsets != EMPTY],
            "seen": seen[offsets != EMPTY],
        }
        records.append(pattern | _describe_fit(fit))
    return records


def _restore_least_squares(linear: LinearRegressions, records: list[Record]) -> None:
    for record in records:
        n_empty = linear.window.size - len(record["offsets"])
        offsets = np.concatenate([np.full(n_empty, EMPTY), record["offsets"]])
        unseen = np.zeros((n_empty, linear.data.n_observations), bool)
        seen = np.concatenate([unseen, record["seen"]])
        time = POOLED if record["time"] is None else record["time"]
        linear.fits.update({fit_key(time, offsets, seen): _rebuild_fit(record)})


def _describe_group(group: Group) -> Record:
    return {"kind": _KIND_NAMES[group.kind], "times": group.times}


def _rebuild_group(record: Record) -> Group:
    return Group(_KINDS[record["kind"]], tuple(record["times"]))


def _describe_design(design: Design) -> Record:
    blocks = vars(design).get("blocks")  # Reading the property might simulate paths.
    return {
        "window": design.window.size,
        "steady_state": design.steady_state,
        "joint": design.joint,
        "blocks": blocks
        and [{"responses": b.responses, "columns": b.columns} for b in blocks],
        "least_squares": _describe_least_squares(design.linear),
    }


def _restore_design(design: Design, record: Record) -> None:
    design.steady_state = design.linear.steady_state = record["steady_state"]
    design.joint = record["joint"]
    if record["blocks"] is not None:
        design.blocks = [Block(b["responses"], b["columns"]) for b in record["blocks"]]
    _restore_least_squares(design.linear, record["least_squares"])


def _describe_regressions(regressions: Regressions) -> Record:
    if isinstance(regressions, LinearRegressions):
        return {"least_squares": _describe_least_squares(regressions)}
    return {
        "design": _describe_design(regressions.design),
        "means": [
            _describe_group(group) | {"learners": list(learners)}
            for group, learners in regressions.means.snapshot().items()
        ],
        "spreads": [
            _describe_group(group) | {"forests": [list(block) for block in forests]}
            for group, forests in regressions.spreads.snapshot().items()
        ],
    }


def _restore_regressions(regressions: Regressions, record: Record) -> None:
    if isinstance(regressions, LinearRegressions):
        _restore_least_squares(regressions, record["least_squares"])
        return
    _restore_design(regressions.design, record["design"])
    regressions.means.update(_by_group(record["means"], "learners"))
    regressions.spreads.update(_by_group(record["spreads"], "forests"))


def _by_group(records: list[Record], field: str) -> dict[Group, Any]:
    return {_rebuild_group(record): record[field] for record in records}


def _describe_predictive(density: PredictiveDensity) -> Record:
    return {
        "gaussian": density.gaussian,
        "design": _describe_design(density.design),
        "densities": [
            _describe_group(group)
            | {"seen": np.frombuffer(seen, bool).copy(), "density": network}
            for (group, seen), network in density.networks.snapshot().items()
        ],
    }


def _rebuild_predictive(record: Record, engine: WindowedEngine) -> PredictiveDensity:
    density = PredictiveDensity(engine.predictive_design(), record["gaussian"])
    _restore_design(density.design, record["design"])
    for stored in record["densities"]:
        key = _rebuild_group(stored), stored["seen"].tobytes()
        density.networks.update({key: stored["density"]})
    return density


def describe_sampler(sampler: Sampler) -> Record:
    """Return what a backward sampler holds beyond its filter."""
    if isinstance(sampler, ChainSampler):
        return {"kind": "chain"}
    if isinstance(sampler, RecurrentSampler):
        return {"kind": "recurrent"}
    if isinstance(sampler, LinearSampler):
        return {"kind": "linear", "pairs": _describe_least_squares(sampler.pairs)}
    return {
        "kind": "density",
        "last": _describe_densities(sampler.last),
        "earlier": _describe_densities(sampler.earlier),
    }


def rebuild_sampler(
    record: Record, filter: ChainEngine | RecurrentEngine | WindowedEngine
) -> Sampler:
    """Return the backward sampler of a record."""
    if isinstance(filter, ChainEngine):
        return ChainSampler(filter)
    if isinstance(filter, RecurrentEngine):
        return RecurrentSampler(filter)
    if record["kind"] == "linear":
        sampler = LinearSampler.of(filter)
        _restore_least_squares(sampler.pairs, record["pairs"])
        return sampler
    return DensitySampler(
        last=_rebuild_densities(record["last"], filter, given_next_state=False),
        earlier=_rebuild_densities(record["earlier"], filter, given_next_state=True),
    )


def _describe_densities(densities: StateDensities) -> Record:
    return {
        "learner": densities.density,
        "low_memory": not densities.keep,
        "design": _describe_design(densities.design),
        "densities": [
            _describe_group(group) | {"density": density}
            for group, density in densities.fitted.snapshot().items()
        ],
    }


def _rebuild_densities(
    record: Record, filter: WindowedEngine, given_next_state: bool
) -> StateDensities:
    design = state_design(filter, record["design"]["window"], given_next_state)
    _restore_design(design, record["design"])
    keep = not record["low_memory"]
    densities = StateDensities(design, record["learner"], keep, filter.workers)
    densities.fitted.update(_by_group(record["densities"], "density"))
    return densities
