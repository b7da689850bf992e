"""The records of the methods that carry particles."""

from dataclasses import replace
from typing import Any

from sksignal._algorithms.base import Engine
from sksignal._algorithms.divergence import Cusum
from sksignal._algorithms.particle.ensemble import EnsembleFilter
from sksignal._algorithms.particle.importance import (
    AdaptedFilter,
    AuxiliaryFilter,
    BootstrapFilter,
    GuidedFilter,
)
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.presmoothed import PresmoothedFilter
from sksignal._algorithms.particle.smoothing import BackwardSmoother
from sksignal._core.process import Process
from sksignal._utils.storage import Record
from sksignal._utils.workers import Workers

_SIZE = ("n_particles", "seed", "lanes")
_RESAMPLING = (*_SIZE, "scheme", "threshold")

#: Each filter's engine, and the fields of its record.
_FILTERS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "particle_bootstrap": (BootstrapFilter, _RESAMPLING),
    "particle_auxiliary": (AuxiliaryFilter, _RESAMPLING),
    "particle_adapted": (AdaptedFilter, _RESAMPLING),
    "particle_guided": (GuidedFilter, (*_RESAMPLING, "proposal")),
    "particle_ensemble": (EnsembleFilter, (*_SIZE, "inflation", "localisation")),
    "particle_presmoothed": (
        PresmoothedFilter,
        (*_SIZE, "continuous", "match_moments", "smoothing"),
    ),
}
_METHODS = {engine: method for method, (engine, _) in _FILTERS.items()}
_CARRIED = ("x", "log_weights", "weights", "effective_size", "diffuse")


def describe(engine: Engine) -> Record:
    """Return the method's settings and its seed."""
    if isinstance(engine, BackwardSmoother):
        return {
            "method": "particle_smoother",
            "filter": describe(engine.filter),
            "backward": engine.method,
            "lag": engine.lag,
        }
    method = _METHODS[type(engine)]
    settings = {name: getattr(engine, name) for name in _FILTERS[method][1]}
    return {"method": method, **settings}


def rebuild(record: Record, process: Process, workers: Workers) -> Any:
    """Return the engine of a record."""
    if record["method"] == "particle_smoother":
        forward = rebuild(record["filter"], process, workers)
        return BackwardSmoother(forward, record["backward"], record["lag"])
    engine, fields = _FILTERS[record["method"]]
    settings = {name: record[name] for name in fields if name in record}
    # An older record has no ``lanes``, and its filter keeps NumPy's own random numbers.
    settings.setdefault("lanes", False)
    return engine(process, **settings)


def describe_carry(particles: Particles) -> Record:
    """Return the last particles and their weights; no later pass needs ancestors."""
    record = {name: getattr(particles, name) for name in (*_CARRIED, "past")}
    return record | {"suspicion": particles.cusum._asdict()}


def rebuild_carry(record: Record) -> Particles:
    """Return the particles of a record."""
    carried = {name: record[name] for name in _CARRIED}
    cusum = Cusum(**record.get("suspicion", {}))
    particles = Particles(**carried, past=record.get("past"), cusum=cusum)
    return replace(
        particles, has_zeros=not particles.weights.all()
    ).weightless_replaced()
