"""Moment estimates that a model can give in closed form."""

import numpy as np

from sksignal._estimation.maximum import Maximum
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._parameters.protocol import free_names
from sksignal.models import StateSpaceModel


def given_as_free(model: StateSpaceModel) -> list[str]:
    """Return the free parameters that are not None, and so have starts or bounds."""
    return [name for name in free_names(model) if getattr(model, name) is not None]


def in_closed_form(problem: Problem) -> Estimation:
    """Report the model's own starting values, which are its moment estimates."""
    if names := given_as_free(problem.model):
        raise ValueError(
            "The closed form estimates whole parameters that are left None, and cannot "
            f"honour Free in {', '.join(names)}. Use method='quasi'."
        )
    k = len(problem.start)
    found = Maximum.without_search(problem.start, np.nan)
    return problem.result(
        found._replace(cov=np.full((k, k), np.nan)),
        "closed_form",
        note="the closed form has no standard errors: use sksignal.bootstrap",
    )
