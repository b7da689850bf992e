"""The families whose formulas are compiled."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import betaln

from sksignal._utils.typing import Array
from sksignal.families._base import Family
from sksignal.families._kernels import WEIBULL, Shape, tabulate


def t_constant(df: float, spread: float) -> float:
    """Return the log of Student's density at its centre; ``spread`` is df * scale**2."""
    return float(-betaln(df / 2, 0.5) - np.log(spread) / 2)


class Compiled(Family):
    """Takes its density and derivatives from the kernels."""

    _code: ClassVar[int]
    _rugged: ClassVar[bool] = False

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _numbers(self) -> tuple[float, ...]:
        """Return the shape, the scale, the constant and the factor, as far as used."""
        return ()

    def _shape(self) -> Shape:
        if free := [
            name for name in self._domains if not np.isscalar(getattr(self, name))
        ]:
            raise ValueError(
                f"{type(self).__name__} needs a number for {', '.join(free)}."
            )
        numbers = self._numbers()
        a, scale, constant, factor = map(
            float, (*numbers, *(1, 1, 0, 1)[len(numbers) :])
        )
        return self._code, a, scale, constant, factor

    def _cells(self, y: Array) -> Array:
        """Return rows (n, columns) as the pairs of cells that the kernels take."""
        if self._n_columns == 2:
            return np.array(y, dtype=float, order="C")
        with np.errstate(all="ignore"):
            return np.hstack(
                [y, np.log(y) if self._code == WEIBULL else y], dtype=float
            )

    def _tabulate(self, y: Any, x: Any, what: int) -> Any:
        y = np.asarray(y, dtype=float)
        y = y[..., None] if self._n_columns == 1 else y
        shape = np.broadcast_shapes(y.shape[:-1], np.shape(x))
        rows = np.broadcast_to(y, (*shape, self._n_columns)).reshape(
            -1, self._n_columns
        )
        states = np.array(np.broadcast_to(x, shape), dtype=float).ravel()
        return tabulate(self._shape(), self._cells(rows), states, what).reshape(shape)[
            ()
        ]

    def log_density(self, y: Any, x: Any) -> Any:
        return self._tabulate(y, x, 0)

    def score(self, y: Any, x: Any) -> Any:
        return self._tabulate(y, x, 1)

    def curvature(self, y: Any, x: Any) -> Any:
        return self._tabulate(y, x, 2)

    def information(self, x: Any) -> Any:
        return self._tabulate(np.ones(self._n_columns).squeeze(), x, 3)

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        return self._law(x[:, None]).sample(rng, len(x))[:, 0]
