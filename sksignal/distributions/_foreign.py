"""Adapters that make a ``Law`` of a function, a law of SciPy or any other sampler."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sksignal._utils.typing import Array
from sksignal.distributions._base import Elementwise, Law, Size, Support

_WHOLE_NUMBERS = Support(integer=True)


class Simulator(Law):
    """A law that is given by a function that draws from it.

    It has no density and no known mean, so it suits the methods that only simulate.

    Parameters
    ----------
    draw : callable
        ``draw(rng, n)`` returns an array of shape ``(n, dim)`` or ``(n,)``. It takes
        all its randomness from ``rng``.

    See Also
    --------
    Law : Subclass it to give a density or a mean as well.
    sksignal.XMCFilter : A filter that needs only draws.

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
    """A frozen univariate law of ``scipy.stats``, such as ``stats.norm(0, 1)``."""

    def __init__(self, frozen: Any) -> None:
        self._family = frozen.dist
        shapes = (frozen.dist.shapes or "").replace(",", " ").split()
        given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False))
        given |= frozen.kwds
        super().__init__(**given)
        if self._is_discrete:
            # The support is declared whole only if ``loc`` has an integer type, since a
            # float may be whole at one state and not at the next.
            whole_shift = np.asarray(given.get("loc", 0)).dtype.kind in "iub"
            listed_values = np.asarray(getattr(self._family, "xk", 0))
            if whole_shift and _fits_integers(listed_values):
                self._support = _WHOLE_NUMBERS

    @property
    def _is_discrete(self) -> bool:
        return hasattr(self._family, "logpmf")

    def _draw(self, rng: np.random.Generator, size: Size, *args: Array) -> Array:
        if not self._is_discrete:
            return self._family.rvs(size=size, random_state=rng, **self._parameters)
        # scipy rounds draws after adding ``loc``, though its density and mean keep a
        # fractional ``loc``. So the shift is added here.
        shapes = dict(self._parameters)
        shift = shapes.pop("loc", 0.0)
        # Its samplers refuse a count, such as a number of trials, held as a float.
        described: Any = getattr(self._family, "_shape_info", list)()
        real_valued = {shape.name for shape in described if not shape.integrality}
        for name in shapes.keys() - real_valued:
            if _fits_integers(shapes[name]):
                shapes[name] = shapes[name].astype(np.int64)
        return shift + self._family.rvs(size=size, random_state=rng, **shapes)

    def _log_density(self, y: Array, *args: Array) -> Array:
        density = self._family.logpmf if self._is_discrete else self._family.logpdf
        return density(y, **self._parameters)

    def _expectation(self, *args: Array) -> Array:
        return np.asarray(self._family.mean(**self._parameters))


class _RandomVariable(Elementwise):
    """A law of scipy's newer kind, such as ``stats.Normal(mu=0, sigma=1)``.

    It has broadcast its parameters already, and cannot be rebuilt from them. So one
    array of their common shape, ``layout``, stands for them in ``Elementwise``.
    """

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        low, _ = variable.support()
        self._shape = np.shape(low)
        # scipy does not refuse a parameter outside its domain, but answers with NaN.
        self._is_valid = not np.isnan(low).any()
        if len(self._shape) > 2:
            raise ValueError(
                f"The parameters of a scipy law must broadcast to (n, dim); got shape "
                f"{self._shape}."
            )
        super().__init__(layout=np.zeros(self._shape))
        if _is_scipy(variable, "DiscreteDistribution"):
            self._support = _WHOLE_NUMBERS

    def _draw(self, rng: np.random.Generator, size: Size, layout: Array) -> Array:
        self._require_valid()
        differs_by_row = layout.ndim == 2 and len(layout) > 1
        if differs_by_row and len(layout) != size[0]:
            raise ValueError(
                f"The law has parameters for {len(layout)} rows; asked for {size[0]}."
            )
        # scipy draws the given shape for each element of the parameters.
        shape = () if differs_by_row else size[:1]
        # scipy turns parameters into floats, which its direct samplers of counts refuse.
        method = "inverse_transform" if self._support.integer else None
        return self._variable.sample(shape, rng=rng, method=method).reshape(size)

    def _log_density(self, y: Array, layout: Array) -> Array:
        self._require_valid()
        variable = self._variable
        density = variable.logpmf if self._support.integer else variable.logpdf
        read_per_row = layout.shape != self._shape
        return density(y.T).T if read_per_row else density(y)

    def _expectation(self, layout: Array) -> Array:
        self._require_valid()
        return np.reshape(self._variable.mean(), layout.shape)

    def _require_valid(self) -> None:
        if not self._is_valid:
            raise ValueError(
                f"A parameter of scipy's {type(self._variable).__name__} is NaN or "
                "outside its domain, such as a scale that is not positive. Keep it "
                "inside at every state."
            )

    def __repr__(self) -> str:
        return repr(self._variable)


def _fits_integers(values: Array) -> bool:
    """Tell whether int64 holds all of ``values`` exactly."""
    return bool(np.all((np.round(values) == values) & (np.abs(values) < 2.0**63)))


def _is_scipy(law: Any, *names: str) -> bool:
    """Tell whether ``law`` descends from a class of scipy.stats with one of ``names``.

    Some of these classes are not exported, and some are absent from older releases.
    """
    return any(
        base.__name__ in names and base.__module__.startswith("scipy.stats")
        for base in type(law).__mro__
    )


def as_law(law: Any, source: str) -> Law:
    """Return ``law`` as a ``Law``. In errors, ``source`` names where it came from."""
    if isinstance(law, Law):
        return law
    if _is_scipy(law, "ContinuousDistribution", "DiscreteDistribution", "Mixture"):
        return _RandomVariable(law)
    if _is_scipy(law, "multi_rv_frozen", "poisson_binomial_frozen"):
        raise ValueError(
            f"{source} is a scipy law with vector parameters ({type(law).__name__}), "
            "which cannot vary by row. Use MultivariateNormal or Independent, subclass "
            "Law, or, where no density is needed, write "
            "Simulator(lambda rng, n: law.rvs(size=n, random_state=rng))."
        )
    if hasattr(law, "dist") and hasattr(law, "rvs"):
        return _Frozen(law)
    if _is_scipy(law, "rv_generic") or isinstance(law, type):
        raise ValueError(
            f"{source} is a family of laws, not one law. Call it with its parameters, "
            "as in stats.norm(0, 1), or with none if it has none."
        )
    if callable(getattr(law, "sample", None)):
        return _Duck(law)
    raise ValueError(
        f"{source} must be a law from sksignal.distributions or a univariate "
        f"scipy.stats law; got {type(law).__name__}. Wrap a function that draws in "
        "Simulator(draw)."
    )
