"""From the XMC objects of format 1 to the records that ``_storage/xmc.py`` describes.

Each ``old`` is a stand-in from ``addresses``. All that it had trained is kept.
"""

from typing import Any

import numpy as np

from sksignal._utils.storage import Record

# The codes of format 1, which do not follow those of today's code.
_EMPTY_SLOT = -(2**40)
_UNLIMITED_LEAD = 2**40
_POOLED = -1
_GROUP_KINDS = ("usual", "edge", "gaps")
_SCALE_NAMES = {"markov": "states", "states": "targets", "observations": "observations"}


def engine_record(old: Any) -> Record:
    """Return the record of an ``XMCEngine`` or a ``PathEngine``."""
    if type(old).__name__ == "PathEngine":
        return {
            "method": "xmc_paths",
            "filter": engine_record(old.filter),
            "sampler": _sampler(old.sampler),
            "n_draws": old.n_draws,
            "importance": old.weigh_by is not None,
            "seed": old.seed,
        }
    is_chain = type(old.inner).__name__ == "ChainEngine"
    return {
        "method": "xmc",
        "loss": old.loss,
        "low": old.low,
        "high": old.high,
        "extrapolates": old.extrapolates,
        "training": _training(old.sample),
        "chain": _chain(old.inner) if is_chain else None,
        "windowed": None if is_chain else _windowed(old.inner),
    }


def carry_record(old: Any) -> Record:
    """Return the record of a window's last rows, or of the law of a chain's cells."""
    if isinstance(old, np.ndarray):
        return {"cell_probabilities": old}
    return {"positions": old.positions, "values": old.values}


def _private(old: Any, name: str) -> Any:
    """Return a stored attribute whose name began with an underscore."""
    return vars(old)[f"_{name}"]


def _training(old: Any) -> Record:
    simulation = paths = None
    if old.simulation is None:
        draws = _private(old, "drawn")[old.n_steps]
        paths = {
            "states": draws.states,
            "observations": draws.observations,
            "targets": None if old.target is None else draws.targets,
        }
    else:
        simulation = {
            "seed": old.simulation.seed,
            "diffuse_centre": old.simulation.wide.centre,
            "diffuse_std": old.simulation.wide.std,
        }
    return {
        "simulation": simulation,
        "paths": paths,
        "n_steps": old.n_steps,
        "n_paths": old.n_paths,
        "dt": float(old.dt),
        "time_invariant": old.invariant,
        "nonstationary": old.wanders,
        "lookahead": old.lookahead,
        "target": old.target,
        "scales": {_SCALE_NAMES[k]: scale._asdict() for k, scale in old.scales.items()},
        "precision": np.dtype(old.dtype).name,
        "count_spacing": vars(old).get("lattices"),
    }


def _lead(old: int) -> int | None:
    return None if old == _UNLIMITED_LEAD else old


def _chain(old: Any) -> Record:
    return {
        "lead": _lead(old.lead),
        "cells": old.cells.points,
        "calibration": float(old.calibration),
        "counts": [
            _counts(n_steps, chain)
            for n_steps, chain in _private(old, "chains").items()
        ],
    }


def _counts(n_steps: int, old: Any) -> Record:
    return {
        "n_steps": n_steps,
        "transitions": {
            "first_run": old.transitions.first,
            "run_column": old.transitions.column,
            "run_bounds": old.transitions.bounds,
            "probabilities": old.transitions.data,
            "occupancy": old.transitions.occupancy,
        },
        "emissions": [
            {
                "edges": emission.edges,
                "probabilities": emission.table,
                "mean": emission.atoms.mean,
                "variance": emission.atoms.variance,
            }
            for emission in old.emissions
        ],
        "target_mean": old.targets.mean,
        "target_variance": old.targets.variance,
    }


def _windowed(old: Any) -> Record:
    steady = _private(old, "steady")
    predictive = _private(old, "predictive")
    return {
        "learner": old.learner,
        "window": old.window.size,
        "lead": _lead(old.window.lead),
        "steady_state": old.steady_state,
        "seed": old.seed,
        "steady_fit": steady and _fit(steady),
        "regressions": [
            {"of": of, "lead": _lead(lead), **_regressions(regressions)}
            for (of, lead), regressions in _private(old, "regressions").items()
        ],
        "predictive": predictive and _predictive(predictive),
    }


def _fit(old: Any) -> Record:
    return {"slopes": old.slopes, "intercept": old.intercept, "error_cov": old.cov}


def _least_squares(old: Any) -> list[Record]:
    records = []
    for (time, offset_bytes, seen_bytes), line in _private(old, "cache").items():
        offsets = np.frombuffer(offset_bytes, np.int64)
        seen = np.frombuffer(seen_bytes, bool).reshape(len(offsets), -1)
        pattern = {
            "time": None if time == _POOLED else time,
            "offsets": offsets[offsets != _EMPTY_SLOT],
            "seen": seen[offsets != _EMPTY_SLOT],
        }
        records.append(pattern | _fit(line))
    return records


def _group(old: Any) -> Record:
    return {"kind": _GROUP_KINDS[old.kind], "times": old.times}


def _design(old: Any) -> Record:
    # These two were computed at first use, and may be absent.
    blocks = vars(old).get("blocks")
    linear = vars(old).get("linear")
    return {
        "window": old.window.size,
        "steady_state": old.steady_state,
        "joint": old.joint,
        "blocks": blocks
        and [{"responses": b.targets, "columns": b.columns} for b in blocks],
        "least_squares": [] if linear is None else _least_squares(linear),
    }


def _regressions(old: Any) -> Record:
    if type(old).__name__ == "LinearRegressions":
        return {"least_squares": _least_squares(old)}
    return {
        "design": _design(old.design),
        "means": [
            _group(g) | {"learners": fits} for g, fits in _private(old, "means").items()
        ],
        "spreads": [
            _group(g) | {"forests": fits}
            for g, fits in _private(old, "spreads").items()
        ],
    }


def _predictive(old: Any) -> Record:
    return {
        "gaussian": old.gaussian,
        "design": _design(old.design),
        "densities": [
            _group(group)
            | {"seen": np.frombuffer(seen, bool).copy(), "density": network}
            for (group, seen), network in _private(old, "networks").items()
        ],
    }


def _sampler(old: Any) -> Record:
    kind = type(old).__name__
    if kind == "ChainSampler":
        return {"kind": "chain"}
    if kind == "LinearSampler":
        return {"kind": "linear", "pairs": _least_squares(old.pairs)}
    return {
        "kind": "density",
        "last": _densities(old.last),
        "earlier": _densities(old.earlier),
    }


def _densities(old: Any) -> Record:
    return {
        "learner": old.density,
        "low_memory": not old.keep,
        "design": _design(old.design),
        "densities": [
            _group(g) | {"density": fit} for g, fit in _private(old, "fitted").items()
        ],
    }
