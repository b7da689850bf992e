"""The prior density of the optimiser's point."""

from typing import Any

import numpy as np

from sksignal._estimation.parameters import LIMIT, ParameterMap
from sksignal._parameters.free import Free
from sksignal._parameters.protocol import free_names
from sksignal._utils.errors import warn
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._foreign import as_law
from sksignal.distributions._protocol import dimension

#: The step of the map's Jacobian. It is accurate until a value is within 1e-8 of a
#: bound.
_STEP = 1e-6


class Prior:
    """The priors that a model's ``Free`` parameters carry, moved to the coordinates.

    With the values ``v(u)`` of a point ``u``::

        log p(u) = sum_j log p_j(v_j(u)) + log |det dv/du|

    A prior is cut at its parameter's bounds, which changes only a constant.
    """

    def __init__(self, parameters: ParameterMap[Any]) -> None:
        self._parameters = parameters
        self._laws: list[tuple[Law, slice]] = []
        lacking = []
        for label, free, own in parameters.marks():
            if free is None or free.prior is None:
                lacking.append(label)
            else:
                self._laws.append((_checked_law(label, free, own), own))
        if lacking:
            raise ValueError(
                f"sample_parameters needs a prior for each free parameter, and these have "
                f"none: {', '.join(lacking)}. Write, say, {lacking[0]}=Free(1.0, "
                "prior=Gamma(2.0, 1.0)), or give them values."
            )
        self._check_start()
        _warn_of_unused(parameters)

    def __call__(self, point: Array) -> float:
        parameters = self._parameters
        if (np.abs(point[parameters.bounded]) >= LIMIT).any():
            return -np.inf
        values = parameters.free_values(point)
        total = sum(_log_density(law, values[own]) for law, own in self._laws)
        if not np.isfinite(total):
            return -np.inf
        moved = [parameters.free_values(point + s) for s in _STEP * np.eye(len(point))]
        return float(total + np.linalg.slogdet((moved - values) / _STEP)[1])

    def _check_start(self) -> None:
        labels = self._parameters.labels
        values = self._parameters.free_values(np.zeros(len(labels)))
        for law, own in self._laws:
            if not np.isfinite(_log_density(law, values[own])):
                raise ValueError(
                    f"{labels[own.start]} starts at {values[own.start]:g}, which its prior "
                    f"{law!r} rules out. Start where the prior has density."
                )


def _warn_of_unused(parameters: ParameterMap[Any]) -> None:
    """Warn of a prior on an entry that the others determine."""
    used = {id(free) for _, free, _ in parameters.marks()}
    given = parameters.owner.get_params()
    for name in free_names(parameters.owner):
        entries = np.array(given[name], dtype=object).flat
        if any(
            getattr(e, "prior", None) is not None and id(e) not in used for e in entries
        ):
            warn(
                f"An entry of {name} follows from the others, as the diagonal of a "
                "transition matrix does, so its prior is ignored. Leave that prior out."
            )


def _checked_law(label: str, free: Free, own: slice) -> Law:
    law = as_law(free.prior, f"The prior of {label}")
    n_entries = own.stop - own.start
    if dimension(law) not in (None, 1, n_entries):
        raise ValueError(
            f"The prior of {label} has {dimension(law)} columns. Give it one, which serves "
            f"every entry, or one for each of the {n_entries} free entries."
        )
    return law


def _log_density(law: Law, values: Array) -> float:
    is_joint = dimension(law) == len(values)
    return float(law.logpdf(values[None] if is_joint else values[:, None]).sum())
