"""What the built-in families have in common."""

from typing import Any, ClassVar

import numpy as np

from sksignal._parameters.free import first_values
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._moments import KnownVariances
from sksignal.families._base import Family, FamilyLaw
from sksignal.families._compiled import CompiledFamily
from sksignal.families._kernels import MAX_EXPONENT

#: The families of one state by name, each entered by its own class statement.
NAMES: dict[str, type[Family]] = {}


class BuiltIn(CompiledFamily):
    """A compiled family that users can ask for by name.

    The defaults suit a log-concave density whose state is the argument of an exponential.
    """

    _is_multimodal: ClassVar[bool] = False
    _largest_state: ClassVar[float] = MAX_EXPONENT

    def __init_subclass__(cls, *, name: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if name is not None:
            NAMES[name] = cls

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    @property
    def _unit(self) -> float:
        return 1.0

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        return self._built_in_law(x[:, None]).sample(rng, len(x))[:, 0]

    def _built_in_law(self, x: Array) -> Law:
        """Return the law at the states ``x`` (n, 1).

        A family either returns a law of ``distributions`` here, or defines ``sample``. Unlike
        ``_law``, this is never replaced when a user's subclass overrides the density.
        """
        return Family._law(self, x)

    def _law(self, x: Array) -> Law:
        return self._built_in_law(x)

    def _value_or_start(self, name: str, start: float) -> float:
        """Return a parameter's value or, while it is still free, where its search starts."""
        value = getattr(self, name)
        return start if value is None else first_values(value).item()


class LawWithMoments(FamilyLaw, KnownVariances):
    """A family's law at the states ``x`` (n, 1), with a known mean and variance.

    Both come from the family's ``scipy_distribution``, which must be quick to construct.
    """

    def __init__(self, family: Family, x: Array) -> None:
        super().__init__(family, x[:, 0])

    @property
    def mean(self) -> Array:
        return self._family.scipy_distribution(self._x[:, None]).mean()

    def _means_and_variances(self) -> tuple[Array, Array]:
        distribution = self._family.scipy_distribution(self._x[:, None])
        return distribution.mean(), np.square(distribution.std())
