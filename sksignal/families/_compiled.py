"""The base class of the families whose formulas are compiled."""

import math
from typing import Any, ClassVar

import numpy as np

import sksignal.families._kernels as kernels
from sksignal._utils.checks import check_choice
from sksignal._utils.typing import Array
from sksignal.distributions._base import (
    CIRCLE,
    COUNTS,
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Support,
)
from sksignal.families._base import Family
from sksignal.families._formulas import Formulas, addresses, attribute_values, collect
from sksignal.families._kernels import PackedFamily

_SUPPORTS = {
    "real": REAL,
    "positive": POSITIVE,
    "non_negative": NON_NEGATIVE,
    "proportions": Support(0, 1, open=True),
    "integers": Support(integer=True),
    "counts": COUNTS,
    "binary": Support(0, 1, integer=True),
    "angles": CIRCLE,
}

#: For each member of a compiled family, the methods whose override makes it untrue.
_OUTDATED_BY = {
    "score": {"log_density"},
    "curvature": {"log_density", "score"},
    "curvature_range": {"log_density", "score", "curvature"},
    "information": {"log_density"},
    "sample": {"log_density"},
    "scipy_distribution": {"log_density", "sample"},
    "_law": {"log_density", "sample"},
    "_typical_state": {"log_density"},
    "_is_kinked": {"log_density"},
    "_is_multimodal": {"log_density", "score"},
}
#: The methods through which a family states its law.
LAW_METHODS = ("log_density", "score", "curvature", "information", "sample")


def _owner(kind: type, name: str) -> type:
    """Return the class from which ``kind`` takes its member ``name``."""
    return next(base for base in kind.__mro__ if name in vars(base))


class CompiledFamily(Family):
    """A family whose formulas are compiled by Numba, as the built-in ones are.

    A subclass writes these methods for one observation and one state, both floats:

    ``log_density(self, y, x)``
        Required.
    ``derivatives(self, y, x)``
        The score and the curvature, as a pair. By default they are taken numerically.
    ``information(self, x)``
        The expected curvature, which only Fisher scaling needs.

    They may read any attribute or property of ``self`` that is a number, and are
    compiled when the family is first used. Its ``log_density``, ``score``, ``curvature``
    and ``information`` then take arrays. All else is plain Python, as in :class:`Family`.

    The class statement takes four keywords:

    ``support``
        The values that an observation can take: ``"real"`` (the default), ``"positive"``,
        ``"non_negative"``, ``"proportions"``, ``"integers"``, ``"counts"``, ``"binary"``
        or ``"angles"``.
    ``is_location``
        Whether the state is in the units of the observations. False by default.
    ``is_volatility``
        Whether the state is a log variance, to which leverage applies. False by default.
    ``n_columns``
        1 (the default) or 2. With 2, ``y`` is a pair, in which one cell may be NaN.

    If such a family is subclassed in turn, the methods that are overridden run in Python.

    See Also
    --------
    Family : For a density that Numba cannot compile.

    References
    ----------
    Lam, Pitrou and Seibert (2015), "Numba: a LLVM-based Python JIT compiler".

    Examples
    --------
    >>> import math
    >>> from sksignal.families import CompiledFamily
    >>> class Rayleigh(CompiledFamily, support="positive"):
    ...     def log_density(self, y, x):
    ...         return math.log(y) - x - y * y * math.exp(-x) / 2
    >>> Rayleigh().score([1.0, 2.0], 0.0).round(4)
    array([-0.5,  1. ])
    """

    _formulas: ClassVar[Formulas | None] = None
    _is_multimodal: ClassVar[bool] = False
    #: Those of ``LAW_METHODS`` that a subclass has overridden in Python.
    _overridden: ClassVar[frozenset[str]] = frozenset()
    #: A transform of the observation, such as its logarithm, to be computed once per row.
    #: If it is set, the formulas take as ``y`` the pair of the value and its transform.
    _second_cell: ClassVar[Any] = None
    #: An explicit filter has diverged beyond this state.
    _largest_state: ClassVar[float] = math.inf

    def __init_subclass__(
        cls,
        *,
        support: str | None = None,
        is_location: bool | None = None,
        is_volatility: bool | None = None,
        n_columns: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init_subclass__(**kwargs)
        if support is not None:
            check_choice("support", support, tuple(_SUPPORTS))
            cls._support = _SUPPORTS[support]
        if is_location is not None:
            cls._is_location = is_location
            # A location may jump to an outlier, which makes the likelihood multimodal.
            # That is assumed unless a base class has said otherwise.
            if _owner(cls, "_is_multimodal") is CompiledFamily:
                cls._is_multimodal = is_location
        if is_volatility is not None:
            cls._is_volatility = is_volatility
        if n_columns is not None:
            if n_columns not in (1, 2) or cls._formulas is not None:
                raise ValueError(
                    "n_columns must be 1 or 2, and given by the class that has the "
                    f"formulas; got {n_columns!r} from {cls.__name__}."
                )
            cls._n_columns = n_columns
        if cls._formulas is not None:
            cls._drop_outdated_members()
        elif cls.log_density is not CompiledFamily.log_density:
            cls._collect_formulas()

    @classmethod
    def _collect_formulas(cls) -> None:
        """Move the class's formulas to ``_formulas``, and give it methods for arrays."""
        for name in ("score", "curvature"):
            if _owner(cls, name) is not CompiledFamily:
                raise TypeError(
                    f"{cls.__name__}.{name} would not be compiled. Define "
                    "derivatives(self, y, x), which returns the score and the curvature."
                )
        takes_pair = cls._n_columns == 2 or cls._second_cell is not None
        cls._formulas = formulas = collect(cls, CompiledFamily, takes_pair)
        has_information = "information" in formulas.functions
        methods = {
            "log_density": CompiledFamily.log_density,
            "information": (CompiledFamily if has_information else Family).information,
        }
        for name in formulas.functions.keys() & vars(cls).keys():
            delattr(cls, name)
        for name, method in methods.items():
            setattr(cls, name, method)

    @classmethod
    def _drop_outdated_members(cls) -> None:
        """Replace each member that an override makes untrue by that of ``Family``."""
        compiled = _owner(cls, "_formulas").__mro__
        overridden = {name for name in LAW_METHODS if _owner(cls, name) not in compiled}
        for name, causes in _OUTDATED_BY.items():
            if causes & overridden and _owner(cls, name) in compiled:
                setattr(cls, name, vars(Family)[name])
        cls._overridden = frozenset(overridden)

    @property
    def _unit(self) -> float:
        """The size of a typical move of the state; NaN if it is not known."""
        return math.nan

    def _packed(self) -> PackedFamily:
        """Return the ``PackedFamily`` that the kernels take."""
        formulas, name = self._formulas, type(self).__name__
        if formulas is None:
            raise NotImplementedError(f"{name} must define log_density().")
        free = [key for key in self._domains if not np.isscalar(getattr(self, key))]
        if free:
            raise ValueError(f"{name} needs a number for {', '.join(free)}.")
        values = attribute_values(formulas, self)
        # Only the general solver reads the least curvature, which may be slow to find.
        has_own_update = "_implicit_update" in formulas.functions
        least_curvature = -math.inf if has_own_update else self.curvature_range[0]
        fields = (
            values,
            *addresses(formulas),
            formulas.takes_pair,
            self._is_location,
            self._score_scale(),
            least_curvature,
            self._unit,
            self._largest_state,
        )
        return np.array(fields, dtype=kernels.PACKED_DTYPE)[()]

    def _cells(self, y: Array) -> Array:
        """Return rows (n, columns) as the pairs of cells that the kernels take."""
        if self._n_columns == 2:
            return np.array(y, dtype=float, order="C")
        cells = np.empty((len(y), 2))
        cells[:, 0] = second = y[:, 0]
        if self._second_cell is not None:
            with np.errstate(all="ignore"):
                second = self._second_cell(second)
        cells[:, 1] = second
        return cells

    def _tabulate(self, y: Any, x: Any, quantity: int) -> Any:
        """Broadcast ``y`` against ``x``, and evaluate a formula at each pair."""
        y = np.asarray(y, dtype=float)
        if self._n_columns == 1:
            y = y[..., None]
        shape = np.broadcast_shapes(y.shape[:-1], np.shape(x))
        rows = np.broadcast_to(y, (*shape, self._n_columns))
        states = np.empty(shape)
        states[...] = x
        cells = self._cells(rows.reshape(-1, self._n_columns))
        values = kernels.tabulate(self._packed(), cells, states.ravel(), quantity)
        return values.reshape(shape)[()]

    def log_density(self, y: Any, x: Any) -> Any:
        """Return the log density of ``y`` at the states ``x``; the two broadcast."""
        return self._tabulate(y, x, kernels.LOG_DENSITY)

    def score(self, y: Any, x: Any) -> Any:
        """Return the derivative of the log density in ``x``."""
        return self._tabulate(y, x, kernels.SCORE)

    def curvature(self, y: Any, x: Any) -> Any:
        """Return minus the derivative of the score in ``x``."""
        return self._tabulate(y, x, kernels.CURVATURE)

    def information(self, x: Any) -> Any:
        """Return the expected curvature at ``x``, which Fisher scaling divides by."""
        any_row = np.ones(self._n_columns).squeeze()
        return self._tabulate(any_row, x, kernels.INFORMATION)
