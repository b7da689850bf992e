"""The base class of the observation families."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sksignal._parameters.free import Estimable
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import REAL, Support, as_rows
from sksignal.families._differences import CURVATURE_STEP, SCORE_STEP, stencil

#: The curvature's step is this many times the score's. The score may itself be a
#: difference, and a wider step keeps its rounding error small.
_WIDER_STEP = 100
#: States to try as a constant fit: on a log scale they span seventeen orders of magnitude.
_TRIAL_STATES = np.linspace(-20, 20, 81)
#: That fit is only a start for a search, so a few hundred rows are enough.
_TRIAL_ROWS = 500


class Family(Estimable):
    """The density of an observation given one number, the state.

    A subclass needs to define only :meth:`log_density`, whose derivatives are then taken
    numerically. Its constructor must store each argument under the argument's name. Those
    given as :class:`sksignal.Free` are estimated. If it also defines :meth:`sample`, it
    can be used to forecast, and be simulated inside ``LatentAR``.

    A subclass of a built-in family inherits only what its overrides leave true. If it
    overrides :meth:`log_density`, it loses the parent's derivatives, information, sampler
    and ``curvature_range``, unless it defines them too.

    Attributes
    ----------
    curvature_range : tuple of float
        The least and the greatest curvature over all observations and states, on which
        the guarantees of stability rest. Unbounded unless a subclass says otherwise.

    See Also
    --------
    CompiledFamily : The same, at the speed of the built-in families.
    sksignal.ImplicitScoreFilter : Tracks the state of a family.
    sksignal.models.LatentAR : An autoregressive state observed through a family.

    References
    ----------
    Creal, Koopman and Lucas (2013), "Generalized autoregressive score models with
    applications".

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.families import Family
    >>> class Gumbel(Family):
    ...     def log_density(self, y, x):
    ...         return x - y - np.exp(x - y)
    >>> Gumbel().curvature(1.0, 1.0).round(4)
    np.float64(1.0)
    """

    # These are documented in ``Traits``, through which other packages read them.
    _n_columns: ClassVar[int] = 1
    _support: ClassVar[Support] = REAL
    _state_support: ClassVar[Support] = REAL
    _is_location: ClassVar[bool] = False
    _is_volatility: ClassVar[bool] = False
    _is_multimodal: ClassVar[bool] = True
    _is_kinked: ClassVar[bool] = False
    _curvature_jumps: ClassVar[bool] = False

    @property
    def curvature_range(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def log_density(self, y: Any, x: Any) -> Any:
        """Return the log density of the observations ``y`` at the states ``x``.

        Parameters
        ----------
        y : float or ndarray
            The observations. For a family of two columns, the last axis holds the pair.
        x : float or ndarray
            The states, which broadcast against the observations.

        Returns
        -------
        float or ndarray
            One value for each observation and state, in their broadcast shape.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_density().")

    def score(self, y: Any, x: Any) -> Any:
        """Return the derivative of the log density in ``x``.

        The shapes are those of :meth:`log_density`. Some built-in families multiply the
        score, the curvature and the information by a constant, which they document.
        """
        h, below, _, above = self._stencil(y, x)
        return self._score_scale() * (above - below) / (2 * h)

    def curvature(self, y: Any, x: Any) -> Any:
        """Return minus the derivative of the score in ``x``."""
        h = _WIDER_STEP * self._stencil(y, x)[0]
        return (self.score(y, x - h) - self.score(y, x + h)) / (2 * h)

    def _score_scale(self) -> float:
        """Return the factor by which the score and the curvature are multiplied."""
        return 1.0

    def _noise_scale(self) -> float:
        """Return the rough size of the noise around a state that is a location."""
        return getattr(self, "scale", 1.0)

    def _quantile_level(self) -> float | None:
        """Return the share of observations below the state, if that is what it tracks."""
        return None

    def _averaged_derivatives(
        self, y: Array, x: Array, std: Array
    ) -> tuple[Array, Array]:
        """Return a kinked family's unscaled score and curvature, over ``N(x, std**2)``."""
        raise NotImplementedError

    def _stencil(self, y: Any, x: Any) -> tuple[Any, Any, Any, Any]:
        """Return a step ``h``, and the log density at ``x - h``, ``x`` and ``x + h``."""
        at = self.log_density(y, x)

        def evaluate(h: Any) -> tuple[Any, Any, Any]:
            return self.log_density(y, x - h), at, self.log_density(y, x + h)

        return stencil(evaluate, np.asarray(x)[()], SCORE_STEP)

    def _derivatives(self, y: Any, x: float) -> tuple[float, float]:
        """Return the score and the curvature at one state, from one stencil if possible."""
        kind = type(self)
        if kind.score is not Family.score or kind.curvature is not Family.curvature:
            return self.score(y, x), self.curvature(y, x)
        x = float(x)

        def evaluate(h: float) -> list[float]:
            return self.log_density(y, np.array([x - h, x, x + h])).tolist()

        h, below, at, above = stencil(evaluate, x, CURVATURE_STEP)
        scale = self._score_scale()
        score = scale * (above - below) / (2 * h)
        curvature = scale * (2 * at - above - below) / h**2
        return score, curvature

    def information(self, x: Any) -> Any:
        """Return the expected curvature at ``x``, which Fisher scaling divides by."""
        raise ValueError(
            f"Fisher scaling needs {type(self).__name__}.information(x). Define it, or "
            "use scaling=0."
        )

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        """Return one observation for each state in ``x`` (n,), as (n,) or (n, 2)."""
        raise ValueError(
            f"Forecasts and simulations need {type(self).__name__}.sample(rng, x), which "
            "draws one observation for each state. Define it."
        )

    def scipy_distribution(self, x: Array) -> Any:
        """Return the law at the states ``x``, as a frozen ``scipy.stats`` distribution.

        It makes one-step quantiles, spreads and probability integral transforms exact.
        Any object will do that has ``cdf``, ``ppf``, ``mean`` and ``std``, and whose
        results broadcast against ``x``. By default there is none, and they are simulated
        with :meth:`sample`.
        """
        return None

    def _correlations(self, x: Array) -> Array:
        """Return the columns' correlation matrix at each of the states ``x`` (n, 1)."""
        return np.ones((1, 1, 1))

    def _law(self, x: Array) -> Law:
        """Return the law of the observations given the states ``x`` (n, 1)."""
        return FamilyLaw(self, x[:, 0])

    def _typical_state(self, values: Array) -> float:
        """Return a rough estimate of a constant state, from ``values`` (n, columns)."""
        y = values[~np.isnan(values).any(axis=1)][:_TRIAL_ROWS]
        grid = np.concatenate([_TRIAL_STATES, np.quantile(y, [0.25, 0.5, 0.75])])
        if self._n_columns == 1:
            y = y[:, 0]
        with np.errstate(all="ignore"):
            fits = [np.sum(self.log_density(y, np.full(len(y), x))) for x in grid]
        return float(grid[np.argmax(np.nan_to_num(fits, nan=-np.inf))])


class FamilyLaw(Law):
    """The law of a family's observations at the states ``x`` (n,)."""

    def __init__(self, family: Family, x: Array) -> None:
        self._family = family
        self._x = x

    @property
    def _dim(self) -> int:
        return self._family._n_columns

    def _supports(self, dim: int) -> list[Support]:
        return [self._family._support] * dim

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        draws = self._family.sample(rng, np.broadcast_to(self._x, n))
        return np.reshape(draws, (n, -1)).astype(float)

    def logpdf(self, value: ArrayLike) -> Array:
        y = as_rows(value, self._dim)
        values = self._family.log_density(y[:, 0] if self._dim == 1 else y, self._x)
        return np.where(np.isnan(y).all(axis=1), 0.0, values)


class FromFunction(Family):
    """The family of a function ``log_density(y, x)``."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function = function

    def log_density(self, y: Any, x: Any) -> Any:
        return self.function(y, x)
