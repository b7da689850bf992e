"""Laws that read past observations, through ``step.past``."""

from collections.abc import Callable
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sksignal._core.rows import Step
from sksignal._utils.typing import Array
from sksignal.distributions._base import Law

#: A model's ``transition`` or ``observation``: it maps states and a step to a law.
LawAt = Callable[[Array, Step], Law]

#: Laws agree if their log densities do to this error, which allows for rounding.
_AGREEMENT = 1e-8
#: A law without a density is compared by the draws of this many states.
_COMPARED_DRAWS = 50


def declared_lags(model: Any) -> int:
    """Return the ``n_lags`` of a model that is known to read ``step.past``."""
    n_lags = model.n_lags
    if isinstance(n_lags, bool) or not isinstance(n_lags, Integral) or n_lags < 1:
        raise ValueError(
            f"{type(model).__name__} reads step.past, so its n_lags must be an integer "
            f"of at least 1: the most rows that it looks back. Got {n_lags!r}."
        )
    return int(n_lags)


def presample_of(model: Any, n_lags: int, n_columns: int) -> Array:
    """Return the observations before the first row, oldest first."""
    given = getattr(model, "presample", None)
    with suppress(TypeError, ValueError):
        values = np.asarray(0.0 if given is None else given, dtype=float)
        if values.ndim == 1 and n_columns == 1:
            values = values[:, None]
        if np.isfinite(values).all():
            return np.broadcast_to(values, (n_lags, n_columns))
    raise ValueError(
        f"{type(model).__name__}.presample must be finite, and broadcast to (n_lags, "
        f"n_observations) = {(n_lags, n_columns)}, oldest row first; got {given!r}."
    )


class PathByPath(Law):
    """A law that is built anew for each path, since it takes only one past at a time.

    ``LinearNormal(x, matrix=step.past(), ...)`` is such a law: all its rows share the
    matrix.
    """

    def __init__(self, law_at: LawAt, x: Array, step: Step) -> None:
        self._laws = [law_at(x[[i]], step.of_paths([i])) for i in range(len(x))]

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.vstack([law.sample(rng, 1) for law in self._laws])

    def logpdf(self, value: ArrayLike) -> Array:
        rows = np.atleast_2d(value)
        rows = np.broadcast_to(rows, (len(self._laws), rows.shape[1]))
        pairs = zip(self._laws, rows, strict=True)
        return np.concatenate([law.logpdf(row) for law, row in pairs])

    @property
    def mean(self) -> Array:
        return np.vstack([law.mean for law in self._laws])


def takes_many_pasts(law_at: LawAt, x: Array, step: Step) -> bool:
    """Tell whether a law gives each of the states ``x`` its own past from ``step``.

    A law that reads ``step.past()[0]`` does not: it silently gives every state the
    first path's past. The test compares one call on all the paths with a call on each.
    """
    # Outside its intended shapes, a user's law may fail in any way.
    with suppress(Exception), np.errstate(all="ignore"):
        apart = PathByPath(law_at, x, step)
        together = law_at(x, step)
        values = apart.sample(np.random.default_rng(0), len(x))
        if together.sample(np.random.default_rng(0), len(x)).shape != values.shape:
            return False
        try:
            expected = apart.logpdf(values)
        except ValueError:
            return _draws_follow_pasts(law_at, x[[0]], step)
        found = together.logpdf(values)
        return np.allclose(found, expected, _AGREEMENT, _AGREEMENT, equal_nan=True)
    return False


def _draws_follow_pasts(law_at: LawAt, x: Array, step: Step) -> bool:
    """Tell whether, under one seed, the pasts of later paths move the draws."""
    n = _COMPARED_DRAWS

    def draws(paths: list[int]) -> Array:
        law = law_at(np.repeat(x, n, axis=0), step.of_paths(paths))
        return law.sample(np.random.default_rng(0), n)

    first = draws([0] * n)
    if np.array_equal(first, draws([1] * n)):
        return True  # The past has no effect at this state.
    return not np.array_equal(first, draws([0] + [1] * (n - 1)))
