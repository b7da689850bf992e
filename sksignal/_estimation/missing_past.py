"""What the user is told when the laws read a missing cell through ``step.past``.

Only a method that simulates can integrate such a cell out. Empty first rows, as a
difference leaves, cannot be dropped unasked: the first observed row would then read the
presample in place of their unknown values, and that is another likelihood.
"""

import numpy as np

from sksignal._estimation.problem import Problem
from sksignal._utils.errors import warn

_DROP_LEADING_GAP = "To keep the exact route, begin X at its first observed row."


def _has_only_leading_gaps(problem: Problem) -> bool:
    """Tell whether the laws read missing cells, but only before the first observed row."""
    rest = (rows.values[rows.first_observed : -1] for rows in problem.series)
    return problem.past_is_missing and not any(np.isnan(part).any() for part in rest)


def warn_of_leading_gap(problem: Problem) -> None:
    """Warn if empty first rows alone rule out the exact likelihood of a model."""
    if _has_only_leading_gaps(problem):
        warn(
            f"X begins with empty rows, which {problem.process.name} reads through "
            "step.past, so its likelihood must be simulated, which is far slower. "
            f"{_DROP_LEADING_GAP}"
        )


def refuse_missing_past(problem: Problem, method: str) -> None:
    """Refuse a missing past, on behalf of a ``method`` that cannot draw it."""
    if problem.past_is_missing:
        remedy = "Use method='auto', which draws them."
        if _has_only_leading_gaps(problem):
            remedy += f" {_DROP_LEADING_GAP}"
        raise ValueError(
            f"method={method!r} cannot integrate out the missing cells that "
            f"{problem.process.name} reads through step.past. {remedy}"
        )
