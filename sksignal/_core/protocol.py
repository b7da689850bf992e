"""What the rest of the package may ask of a model.

Users subclass ``StateSpaceModel``, so its hooks begin with an underscore and cannot
clash with their own attributes. Other packages never touch those hooks: they call the
functions here, or go through a ``Process``.

A *shortcut* is a hook by which a built-in model states one of its laws in a form that
some method can use directly. It is ignored in a subclass that overrides that law.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

from sksignal._calendar.clock import Clock
from sksignal._core.rows import Rows, Step
from sksignal._utils.errors import warn
from sksignal._utils.origin import is_built_in
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.families import Family


class Model(Protocol):
    """The members of ``StateSpaceModel`` that every model has."""

    time_unit: Any
    time_invariant: bool | None

    def initial(self) -> Law:
        """Return the law of the state at the first row."""

    def transition(self, x: Array, step: Step) -> Law:
        """Return the law of the state at a row, given the one before."""

    def observation(self, x: Array, step: Step) -> Law:
        """Return the law of a row's observations, given its state."""

    def simulate(self, *args: Any, **kwargs: Any) -> Any:
        """Draw ``Paths``."""

    def _simulates_from_laws(self) -> bool: ...

    def _make_clock(self) -> Clock: ...

    def _label_states(self, n_states: int, columns: Sequence[str]) -> list[str]: ...

    def _unused_parameters(self) -> list[str]: ...


class Signal(NamedTuple):
    """An observation that depends on the state through one number, the signal.

    Attributes
    ----------
    family : Family
        The law of the observation given the signal.
    loadings : callable
        Maps rows to the matrices that give their signals, shape (1 or n, 1, n_states).
    """

    family: Family
    loadings: Callable[[Rows], Array]


Shortcut = Literal[
    "transition_matrices",
    "observation_matrices",
    "signal",
    "components",
    "constant_states",
    "autoregression",
    "state_family",
    "log_square_model",
    "moment_estimates",
    "by_column",
    "regimes",
    "reported_states",
]
_ALL_LAWS = ("initial", "transition", "observation", "simulate")

#: The methods that each shortcut stands for. The hook is the name with an underscore.
_STANDS_FOR: dict[Shortcut, tuple[str, ...]] = {
    # (rows) -> Affine: the matrices of all the rows at once.
    "transition_matrices": ("transition",),
    "observation_matrices": ("observation",),
    # () -> Signal.
    "signal": ("observation",),
    # (rows) -> (names, Affine): from the states to what each part adds to the signal.
    "components": ("observation",),
    # () -> the positions of the states that are reported as estimated constants.
    "constant_states": ("transition", "observation"),
    # () -> (persistence, mean) of a single state with an AR(1) mean.
    "autoregression": ("transition",),
    # () -> the family, or its name, that observes a single state.
    "state_family": ("observation",),
    # () -> the linear Gaussian model that approximates the log squared observations.
    "log_square_model": _ALL_LAWS,
    # (values) -> dict: estimates of the parameters in closed form.
    "moment_estimates": _ALL_LAWS,
    # (n_columns) -> one model for each column, or None if the columns share something.
    "by_column": _ALL_LAWS,
    # () -> Regimes: a finite model in arrays, with its score.
    "regimes": ("initial", "transition", "observation"),
    # () -> how many columns of a finite state are reported; the others are their lags.
    "reported_states": ("transition",),
}


def defined_at(model: Model, name: str) -> int:
    """Return the depth at which ``name`` is defined: 0 on the instance, 1 on its class."""
    owners = (model, *type(model).__mro__)
    return next(i for i, owner in enumerate(owners) if name in vars(owner))


def shortcut(model: Model, name: Shortcut) -> Callable[..., Any] | None:
    """Return a shortcut, unless the model has none or overrides a law behind it."""
    hook = getattr(type(model), f"_{name}", None)
    if not callable(hook):
        return None
    depth = defined_at(model, f"_{name}")
    if any(defined_at(model, law) < depth for law in _STANDS_FOR[name]):
        return None
    # A user's own helper may happen to bear the name of a hook.
    if not is_built_in(hook):
        return None
    return getattr(model, f"_{name}")


def declared_names(model: Model, attribute: str) -> tuple[str, ...]:
    """Return ``state_names``, ``observation_names`` or ``exog_names``, maybe empty."""
    names = getattr(model, attribute)
    if names is None:
        return ()
    return (names,) if isinstance(names, str) else tuple(names)


def clock_of(model: Model) -> Clock:
    """Return how the model counts time: its unit, and the lengths of its seasons."""
    return model._make_clock()


def label_states(model: Model, n_states: int, columns: Sequence[str]) -> list[str]:
    """Return the states' names, given those of the observed columns."""
    return model._label_states(n_states, columns)


def warn_of_unused_parameters(model: Model) -> None:
    """Warn of each parameter that was given a value which the laws never read."""
    for reason in model._unused_parameters():
        warn(f"{type(model).__name__}: {reason}")
