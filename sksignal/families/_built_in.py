"""What the built-in families have in common."""

from typing import Any, ClassVar

import numpy as np

from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.families._base import Family
from sksignal.families._compiled import CompiledFamily
from sksignal.families._kernels import MAX_EXPONENT

#: The families of one state by name, each entered by its own class statement.
NAMES: dict[str, type[Family]] = {}


class BuiltIn(CompiledFamily):
    """A compiled family with a name.

    Unless it says otherwise it is log-concave, and its state lies inside an exponential.
    """

    _rugged: ClassVar[bool] = False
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
        """Return the law from ``distributions``. A family with none defines ``sample``."""
        return Family._law(self, x)

    def _law(self, x: Array) -> Law:
        return self._built_in_law(x)
