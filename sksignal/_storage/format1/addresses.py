"""Stand-ins at the addresses by which format 1 names private classes and functions.

``pickle`` looks each one up by module and name. A stand-in only receives what was
stored, for ``upgrade`` to read, so today's code owes nothing to the old classes but to
stay away from their addresses.
"""

import sys
from collections import namedtuple
from importlib import import_module
from types import ModuleType
from typing import Any

#: For each module, its classes and functions. A named tuple is followed by its fields.
RETIRED = {
    "_algorithms.engine": [
        "Request of horizon point spread levels likelihood",
        "Result",
    ],
    "_algorithms.kalman.approximate": [
        "ApproximateEngine",
        "ApproximateSmoothingEngine",
    ],
    "_algorithms.kalman.augmented": ["Split proper loads evidence"],
    "_algorithms.kalman.engine": ["KalmanEngine", "KalmanSmoothingEngine"],
    "_algorithms.kalman.forward": [
        "State mean cov flat rank split",
        "System transition observation",
    ],
    "_algorithms.particle.importance": [
        "AdaptedEngine",
        "AuxiliaryEngine",
        "BootstrapEngine",
        "GuidedEngine",
    ],
    "_algorithms.particle.presmoothed": ["EnsembleEngine", "PresmoothedEngine"],
    "_algorithms.particle.smoothing": ["SmoothingEngine"],
    "_algorithms.particle.swarm": [
        "Swarm x log_weights weights size ancestors waiting"
    ],
    "_algorithms.score.engine": ["ScoreEngine"],
    "_algorithms.score.recursion": [
        "Recursion",
        "_Linear",
        "_LocationScale",
        "_Regression",
    ],
    "_algorithms.score.scalar": ["Rule kind power low high"],
    "_algorithms.xmc.cells": ["Atoms mean variance", "Cells points"],
    "_algorithms.xmc.chain": [
        "Chain transitions emissions table targets",
        "ChainEngine",
    ],
    "_algorithms.xmc.counting": [
        "Emission edges table atoms",
        "Transitions first column bounds data occupancy",
    ],
    "_algorithms.xmc.densities": ["Densities", "Predictive"],
    "_algorithms.xmc.design": ["Block targets columns", "Design", "Group kind times"],
    "_algorithms.xmc.engine": ["XMCEngine"],
    "_algorithms.xmc.linear": ["Line", "LinearRegressions"],
    "_algorithms.xmc.paths": ["PathEngine"],
    "_algorithms.xmc.regressions": ["LearnedRegressions"],
    "_algorithms.xmc.sample": [
        "Draws states observations targets",
        "Sample",
        "Scale centre unit",
        "Simulation",
        "_expected_observations",
    ],
    "_algorithms.xmc.samplers": ["ChainSampler", "DensitySampler", "LinearSampler"],
    "_algorithms.xmc.windowed": ["Recent positions values", "WindowedEngine"],
    "_algorithms.xmc.windows": ["Window size lead"],
    "_estimators.bootstrap": ["_serve"],
    "_estimators.forecasting": ["_run"],
    "_estimators.runner": ["Pass", "Position", "Runner"],
    "_series.panel": ["Panel", "Series"],
    "_series.schema": ["Schema"],
    "_series.times": ["Calendar"],
    "_utils.parallel": ["Workers"],
    "distributions._structure": ["Affine matrix offset cov"],
    "learners._base": ["Filler"],
    "learners._perceptron": ["Perceptron"],
    "learners._scaling": ["Inputs", "Outputs"],
    "learners._trees": ["Trees roots feature threshold link bounds members"],
    "models._diffuse": ["StandIn centre std"],
    "models._process": ["Process"],
    "models._rows": ["Rows"],
}

#: Public classes that have moved: the old module, and the one that has them now.
MOVED = {
    "EnsembleKalmanFilter": ("_estimators.presmoothed", "_estimators.ensemble"),
    "Paths": ("models._paths", "_core.paths"),
    "Stability": ("_algorithms.score.theory", "_algorithms.score.stability"),
    "StateSpaceModel": ("models._base", "_core.model"),
}


class Attributes:
    """Stands in for an instance, and holds the attributes that it had."""

    def __setstate__(self, state: Any) -> None:
        # A class with slots stored a pair: its dictionary, and its slots.
        for part in state if isinstance(state, tuple) else [state]:
            vars(self).update(part or {})

    def run(self) -> None:
        """Stand in for ``Runner.run``, which a posterior stored as a bound method."""


def _stand_in(entry: str) -> type:
    name, *fields = entry.split()
    return namedtuple(name, fields) if fields else type(name, (Attributes,), {})


STAND_INS = {
    (module, entry.split()[0]): _stand_in(entry)
    for module, entries in RETIRED.items()
    for entry in entries
}


def _module(name: str) -> ModuleType:
    """Return a module of the package, or an empty one where it no longer exists."""
    name = f"sksignal.{name}"
    try:
        return import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))


def install() -> None:
    """Let ``pickle`` find all that format 1 names. The package must be imported."""
    for (module, name), stand_in in STAND_INS.items():
        vars(_module(module)).setdefault(name, stand_in)
    for name, (old, new) in MOVED.items():
        vars(_module(old)).setdefault(name, getattr(_module(new), name))
