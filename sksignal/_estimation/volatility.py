"""Stochastic volatility from log squared returns, which are linear in the state."""

from dataclasses import replace

import numpy as np

from sksignal._algorithms.kalman.exact import log_densities
from sksignal._core.process import Process
from sksignal._core.protocol import Model, shortcut
from sksignal._estimation.optimise import Maximum, Precision, maximise
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._parameters.free import Free
from sksignal._parameters.protocol import free_names
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal.models._log_squares import log_squares


def in_closed_form(problem: Problem) -> Estimation:
    """Report the model's own starts, which are the moment estimates."""
    if constrained := [
        name
        for name in free_names(problem.model)
        if getattr(problem.model, name) is not None
    ]:
        raise ValueError(
            f"The closed form estimates whole parameters that are left None, and cannot "
            f"honour {Free.__name__} in {', '.join(constrained)}. Use method='quasi'."
        )
    n, none = len(problem.start), np.zeros(len(problem.start), dtype=bool)
    result = problem.result(
        Maximum(problem.start, np.nan, np.zeros((n, n)), True, none, none),
        "closed_form",
        log_likelihood=None,
    )
    note = "the closed form has no standard errors: use sksignal.bootstrap"
    return replace(
        result, _table=result._table.assign(**{"standard error": np.nan}), _note=note
    )


def by_quasi_likelihood(problem: Problem) -> Estimation:
    """Treat the log squares as Gaussian (Harvey, Ruiz and Shephard, 1994)."""
    series = [replace(rows, values=log_squares(rows.values)) for rows in problem.series]

    def linear(u: Array) -> Model:
        log_square_model = shortcut(problem.at(u).model, "log_square_model")
        assert log_square_model is not None
        return log_square_model()

    process = Process(linear(problem.start))

    def terms(u: Array) -> Array:
        return log_densities(process.at(linear(u)), series)

    found = maximise(
        lambda u: float(terms(u).sum()),
        problem.parameters.bounded,
        precision=Precision(gradient=1e-3),
    )
    # The noise is not Gaussian, so the errors need the sandwich form.
    root = covariance_root(found.cov)
    scores = (
        np.array(
            [terms(found.u + 1e-3 * r) - terms(found.u - 1e-3 * r) for r in root.T]
        )
        / 2e-3
    )
    found = found._replace(cov=root @ np.inner(scores, scores) @ root.T)
    return problem.result(
        found,
        "quasi",
        _note="the likelihood is that of the log squares, as if Gaussian",
    )
