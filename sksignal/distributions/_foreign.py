"""Laws that come from outside: a function, a frozen scipy law, any sampler."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sksignal._utils.typing import Array
from sksignal.distributions._base import Elementwise, Law, Size


class Simulator(Law):
    """A law that can only be drawn from.

    Parameters
    ----------
    draw : callable
        ``draw(rng, n)`` returns an array of shape ``(n, dim)`` or ``(n,)``. It takes
        all its randomness from ``rng``.

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.distributions import Simulator
    >>> larger_of_two = Simulator(lambda rng, n: rng.normal(size=(n, 2)).max(axis=1))
    >>> larger_of_two.sample(np.random.default_rng(0), 5).shape
    (5, 1)
    """

    def __init__(self, draw: Callable[[np.random.Generator, int], ArrayLike]) -> None:
        if not callable(draw):
            raise ValueError(f"draw must be a function of (rng, n); got {draw!r}.")
        self._draw = draw

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        draws = np.asarray(self._draw(rng, n), dtype=float)
        if draws.ndim not in (1, 2) or len(draws) != n:
            raise ValueError(
                f"draw(rng, {n}) must return shape ({n}, dim); got {draws.shape}."
            )
        return draws.reshape(n, -1)


class _Duck(Simulator):
    """An object with a law's methods that does not inherit from ``Law``."""

    def __init__(self, law: Any) -> None:
        super().__init__(law.sample)
        self._law = law

    @property
    def _has_density(self) -> bool:
        return hasattr(self._law, "logpdf")

    def logpdf(self, value: ArrayLike) -> Array:
        return self._law.logpdf(value) if self._has_density else super().logpdf(value)

    @property
    def mean(self) -> Array:
        return self._law.mean if hasattr(self._law, "mean") else super().mean


class _Frozen(Elementwise):
    """A frozen univariate law of ``scipy.stats``."""

    def __init__(self, frozen: Any) -> None:
        self._family = frozen.dist
        shapes = (frozen.dist.shapes or "").replace(",", " ").split()
        given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False))
        super().__init__(**given, **frozen.kwds)

    def _draw(self, rng: np.random.Generator, size: Size, *args: Array) -> Array:
        parameters = {
            # scipy's samplers of counts refuse a whole number held as a float.
            name: value.astype(np.int64) if (value == np.round(value)).all() else value
            for name, value in self._parameters.items()
        }
        return self._family.rvs(size=size, random_state=rng, **parameters)

    def _log_density(self, y: Array, *args: Array) -> Array:
        density = getattr(self._family, "logpmf", None) or self._family.logpdf
        return density(y, **self._parameters)

    def _expectation(self, *args: Array) -> Array:
        return np.asarray(self._family.mean(**self._parameters))


def as_law(law: Any, source: str) -> Law:
    """Return as a ``Law`` what ``source`` gave."""
    if isinstance(law, Law):
        return law
    if hasattr(law, "dist") and hasattr(law, "rvs"):
        return _Frozen(law)
    if callable(getattr(law, "sample", None)):
        return _Duck(law)
    raise ValueError(
        f"{source} must be a law from sksignal.distributions or a frozen univariate "
        f"scipy.stats law; got {type(law).__name__}. Wrap a function that draws in "
        "Simulator(draw)."
    )
