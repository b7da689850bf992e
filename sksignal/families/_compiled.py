"""The families whose formulas are compiled."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import betaln

import sksignal.families._kernels as kernels
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.families._base import Family
from sksignal.families._kernels import Shape


class Constants(NamedTuple):
    """The numbers in a family's formulas; a family sets those that it uses."""

    shape: float = 1.0
    scale: float = 1.0
    #: The term of the log density that depends on neither observation nor state.
    log_constant: float = 0.0
    #: For EGB2, the variance at a scale of one.
    variance: float = 1.0


def t_constant(df: float, spread: float) -> float:
    """Return the log of Student's density at its centre; ``spread`` is df * scale**2."""
    return float(-betaln(df / 2, 0.5) - np.log(spread) / 2)


#: Each formula of a built-in family, and the methods whose override outdates it.
_OUTDATED_BY = {
    "score": {"log_density"},
    "curvature": {"log_density", "score"},
    "curvature_range": {"log_density", "score", "curvature"},
    "information": {"log_density"},
    "sample": {"log_density"},
    "scipy_distribution": {"log_density", "sample"},
    "_law": {"log_density", "sample"},
    "_typical_state": {"log_density"},
    "_rugged": {"log_density", "score"},
}
#: The methods through which a family states its law.
LAW_METHODS = ("log_density", "score", "curvature", "information", "sample")


def _is_built_in(kind: type, name: str) -> bool:
    """Tell whether ``kind`` takes its member ``name`` from a class of this package."""
    owner = next(base for base in kind.__mro__ if name in vars(base))
    return owner.__module__.startswith("sksignal.")


class Compiled(Family):
    """A family that takes its density and derivatives from the kernels.

    A user's subclass may override part of the law. The formulas that rest on that part
    then give way to the general methods of ``Family``.
    """

    _code: ClassVar[int]
    _rugged: ClassVar[bool] = False
    #: The methods of the law that no longer follow the kernels.
    _overridden: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        overridden = {name for name in LAW_METHODS if not _is_built_in(cls, name)}
        for name, causes in _OUTDATED_BY.items():
            if causes & overridden and _is_built_in(cls, name):
                setattr(cls, name, vars(Family)[name])
        cls._overridden = frozenset(overridden)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _constants(self) -> Constants:
        """Return the numbers that the family's formulas need."""
        return Constants()

    def _shape(self) -> Shape:
        """Return the family as the kernels take it: its code, then its constants."""
        free = [name for name in self._domains if not np.isscalar(getattr(self, name))]
        if free:
            raise ValueError(
                f"{type(self).__name__} needs a number for {', '.join(free)}."
            )
        shape, scale, log_constant, variance = map(float, self._constants())
        return self._code, shape, scale, log_constant, variance

    def _cells(self, y: Array) -> Array:
        """Return rows (n, columns) as the pairs of cells that the kernels take."""
        if self._n_columns == 2:
            return np.array(y, dtype=float, order="C")
        with np.errstate(all="ignore"):
            second = np.log(y) if self._code == kernels.WEIBULL else y
        return np.hstack([y, second], dtype=float)

    def _tabulate(self, y: Any, x: Any, quantity: int) -> Any:
        """Broadcast ``y`` against ``x``, and evaluate a formula at each pair."""
        y = np.asarray(y, dtype=float)
        if self._n_columns == 1:
            y = y[..., None]
        shape = np.broadcast_shapes(y.shape[:-1], np.shape(x))
        rows = np.broadcast_to(y, (*shape, self._n_columns))
        cells = self._cells(rows.reshape(-1, self._n_columns))
        states = np.array(np.broadcast_to(x, shape), dtype=float).ravel()
        values = kernels.tabulate(self._shape(), cells, states, quantity)
        return values.reshape(shape)[()]

    def log_density(self, y: Any, x: Any) -> Any:
        return self._tabulate(y, x, kernels.LOG_DENSITY)

    def score(self, y: Any, x: Any) -> Any:
        return self._tabulate(y, x, kernels.SCORE)

    def curvature(self, y: Any, x: Any) -> Any:
        return self._tabulate(y, x, kernels.CURVATURE)

    def information(self, x: Any) -> Any:
        any_row = np.ones(self._n_columns).squeeze()
        return self._tabulate(any_row, x, kernels.INFORMATION)

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        return self._built_in_law(x[:, None]).sample(rng, len(x))[:, 0]

    def _built_in_law(self, x: Array) -> Law:
        """Return the law from ``distributions``. A family with none defines ``sample``."""
        return Family._law(self, x)

    def _law(self, x: Array) -> Law:
        return self._built_in_law(x)
