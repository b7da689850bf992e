"""Objects that are described by their constructor's arguments."""

import inspect
from copy import copy, deepcopy
from functools import cache
from typing import Any, Self, TypeVar

import numpy as np

Owner = TypeVar("Owner")


@cache
def _defaults(constructor: Any) -> dict[str, Any]:
    """Return the default of each argument of a constructor, by name."""
    if constructor is object.__init__:
        return {}
    arguments = list(inspect.signature(constructor).parameters.values())[1:]
    if any(a.kind in (a.VAR_POSITIONAL, a.VAR_KEYWORD) for a in arguments):
        raise TypeError(
            f"{constructor.__qualname__} must name each parameter: no *args or **kwargs."
        )
    return {a.name: a.default for a in arguments}


def _equal(a: Any, b: Any) -> bool:
    return a is b or np.array_equal(np.array(a, object), np.array(b, object))


def _one_line(value: Any) -> str:
    """Return a parameter's value as it is printed."""
    if isinstance(value, float):
        return f"{value:.6g}"
    return " ".join(repr(value).split())


def replaced(owner: Owner, values: dict[str, Any]) -> Owner:
    """Return a shallow copy with other attributes, without running its constructor."""
    result = object.__new__(type(owner))
    result.__dict__ = vars(owner) | values
    return result


def split_nested(
    params: dict[str, Any],
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return the plain parameters, and those named ``part__name`` by their part."""
    plain = {}
    nested: dict[str, dict[str, Any]] = {}
    for key, value in params.items():
        prefix, separator, name = key.partition("__")
        if separator:
            nested.setdefault(prefix, {})[name] = value
        else:
            plain[key] = value
    return plain, nested


class Parameterized:
    """A base class with ``get_params``, ``set_params``, cloning, equality and printing."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters by name; with ``deep``, those of nested ones too."""
        params = {}
        for name in _defaults(type(self).__init__):
            if not hasattr(self, name):
                raise AttributeError(
                    f"{type(self).__name__}.__init__ must store its argument {name!r} "
                    f"as self.{name}."
                )
            params[name] = getattr(self, name)
        if deep:
            for prefix, child in self._children().items():
                nested = child.get_params().items()
                params |= {f"{prefix}__{name}": value for name, value in nested}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters by name, nested ones as ``part__name``, and return self."""
        own = self.get_params(deep=False)
        direct = {name: value for name, value in params.items() if name in own}
        if direct:
            # The constructor runs again, in case it derives other attributes.
            self.__init__(**(own | direct))  # type: ignore[misc]
        for key in params.keys() - direct.keys():
            prefix, _, name = key.partition("__")
            if not name or prefix not in self._children():
                raise ValueError(
                    f"{type(self).__name__} has no parameter {key!r}; it has "
                    f"{', '.join(self.get_params()) or 'none'}."
                )
            self._children()[prefix].set_params(**{name: params[key]})
        return self

    def _children(self) -> dict[str, "Parameterized"]:
        """Return the parameters that have named parameters of their own."""
        params = self.get_params(deep=False).items()
        return {name: v for name, v in params if isinstance(v, Parameterized)}

    def _with(self, **params: Any) -> Self:
        """Return a copy at other values, which shares what it leaves unchanged."""
        plain, nested = split_nested(params)
        if nested:
            children = self._children()
            plain |= {name: children[name]._with(**own) for name, own in nested.items()}
        return copy(self).set_params(**plain)

    def __sklearn_clone__(self) -> Self:
        return deepcopy(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Parameterized) or type(self) is not type(other):
            return False
        mine, theirs = self.get_params(deep=False), other.get_params(deep=False)
        return all(_equal(mine[name], theirs[name]) for name in mine)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        defaults = _defaults(type(self).__init__)
        with np.printoptions(precision=4, threshold=12, linewidth=1000):
            shown = [
                f"{name}={_one_line(value)}"
                for name, value in self.get_params(deep=False).items()
                if not _equal(value, defaults[name])
            ]
        return f"{type(self).__name__}({', '.join(shown)})"
