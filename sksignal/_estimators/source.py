"""What ``fit`` hands to an estimator's ``_prepare``, and what it gets back."""

from typing import Any, NamedTuple

from sksignal._algorithms.base import Engine
from sksignal._core.process import Process
from sksignal._series.columns import Schema
from sksignal._series.tables import Panel
from sksignal.distributions._base import Support
from sksignal.models import Paths, StateSpaceModel


class Source(NamedTuple):
    """What ``fit`` was given: a model, simulated paths or a series.

    Attributes
    ----------
    model : StateSpaceModel or None
        A private copy. It may have free parameters only where there is a ``panel``.
    schema : Schema
        What is known of the columns.
    panel : Panel or None
        The series, in ``fit(X)``.
    paths : Paths or None
        The paths, in ``fit(paths)``.
    from_paths : bool
        Whether ``fit`` was given paths and the estimator has no ``model`` argument.
        XMC then learns from those very paths, and simulates none.
    """

    model: StateSpaceModel | None
    schema: Schema
    panel: Panel | None = None
    paths: Paths | None = None
    from_paths: bool = False


class Prepared(NamedTuple):
    """What an estimator made of a ``Source``.

    Attributes
    ----------
    engine : Engine
        The method, ready to run.
    process : Process or None
        The model with its estimates in place, if there is a model.
    state_names : list of str
        The names of the columns that the engine estimates.
    attributes : dict
        The estimator's fitted attributes, which are set only once ``fit`` has succeeded.
    supports : list of Support or None
        The values that each observed column can take. None leaves that to the process.
    """

    engine: Engine
    process: Process | None
    state_names: list[str]
    attributes: dict[str, Any]
    supports: list[Support] | None = None
