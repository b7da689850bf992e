"""The entry point of estimation, and the list of its routes."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from sksignal._algorithms.hmm.exact import is_finite
from sksignal._algorithms.kalman.laplace import has_gaussian_state
from sksignal._algorithms.particle.additive import has_additive_noise
from sksignal._core.process import Process
from sksignal._core.protocol import clock_of, shortcut, warn_of_unused_parameters
from sksignal._core.rows import Rows
from sksignal._core.system import nonlinear_part
from sksignal._estimation.choice import Route, has_density, run_route
from sksignal._estimation.closed_form import in_closed_form
from sksignal._estimation.forward import by_forward
from sksignal._estimation.gaussian import by_ensemble, by_unscented, has_moments
from sksignal._estimation.iterated import by_iterated_filtering
from sksignal._estimation.kalman import by_kalman
from sksignal._estimation.laplace import by_laplace
from sksignal._estimation.learned.route import MOST_COLUMNS, by_learning, can_be_learned
from sksignal._estimation.moments import by_moments
from sksignal._estimation.particle import FEW_STATES, by_particles
from sksignal._estimation.problem import Options, Problem
from sksignal._estimation.quasi import by_quasi_likelihood
from sksignal._estimation.result import Estimation, combine, warn_if_unreliable
from sksignal._parameters.protocol import free_names
from sksignal._series.columns import Schema
from sksignal._series.passes import rows_of
from sksignal._series.tables import Panel, read_panel
from sksignal._utils.checks import check_choice, check_int, check_n_jobs
from sksignal._utils.errors import warn
from sksignal._utils.random import make_seed
from sksignal._utils.typing import Array, Seed
from sksignal._utils.workers import Workers
from sksignal.models import StateSpaceModel


def _is_euclidean(process: Process) -> bool:
    """Tell whether the states can be sorted and averaged, as continuous resampling does."""
    return process.is_continuous and not len(process.circular("states"))


def _has_few_states(process: Process) -> bool:
    return process.n_states <= FEW_STATES


def _may_have_several_modes(process: Process) -> bool:
    """Tell whether a nonlinear mean or an angle may make the states' law multimodal."""
    return has_additive_noise(process) or len(process.circular("observations")) > 0


def _always(process: Process) -> bool:
    return True


#: In order of preference.
ROUTES = {
    "kalman": Route(
        by_kalman,
        lambda p: not nonlinear_part(p),
        "a linear Gaussian model",
        simulates=False,
    ),
    "forward": Route(
        by_forward,
        is_finite,
        "a finite state and an observation density",
        simulates=False,
    ),
    "closed_form": Route(
        in_closed_form,
        lambda p: shortcut(p.model, "moment_estimates") is not None,
        "MultivariateStochasticVolatility",
        simulates=False,
    ),
    "presmoothed": Route(
        partial(by_particles, method="presmoothed"),
        lambda p: p.has_laws and has_additive_noise(p) and _is_euclidean(p),
        "a continuous state that is no angle, observed with additive Gaussian noise",
        draws_past=True,
        suits=_has_few_states,
    ),
    "laplace": Route(
        by_laplace,
        lambda p: has_density(p) and has_gaussian_state(p),
        "a linear Gaussian state and an observation density",
        needs_check=_may_have_several_modes,
    ),
    "particle": Route(
        partial(by_particles, method="particle"),
        lambda p: has_density(p) and _is_euclidean(p),
        "a continuous state that is no angle, and an observation density",
        draws_past=True,
        suits=_has_few_states,
    ),
    "unscented": Route(
        by_unscented,
        has_moments,
        "laws with means and covariances, and states that move those means",
        simulates=False,
        suits=lambda p: has_density(p) and p.is_continuous,
        needs_check=_always,
    ),
    "ensemble": Route(
        by_ensemble,
        lambda p: p.has_laws and has_additive_noise(p) and not p.jumps,
        "a continuous state, observed with additive Gaussian noise",
        draws_past=True,
        suits=has_density,
        needs_check=_always,
    ),
    "iterated": Route(
        by_iterated_filtering,
        has_density,
        "an observation density",
        draws_past=True,
        needs_check=_always,
    ),
    "learned": Route(
        by_learning,
        can_be_learned,
        f"at most {MOST_COLUMNS} observed columns, and no diffuse state",
        draws_past=True,
        suits=lambda p: not has_density(p),
    ),
    "moments": Route(
        by_moments, lambda p: True, "", draws_past=True, needs_check=_always
    ),
    "quasi": Route(
        by_quasi_likelihood,
        lambda p: shortcut(p.model, "log_square_model") is not None,
        "a stochastic volatility model with Gaussian noise",
        simulates=False,
    ),
}


def estimate(
    model: StateSpaceModel,
    X: Any,
    method: str = "auto",
    *,
    n_simulations: int | None = None,
    statistics: Callable[[Array], Any] | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Estimation:
    """Estimate a model's free parameters.

    Parameters
    ----------
    model : StateSpaceModel
        Its parameters that are :class:`Free`, or None in a built-in model, are
        estimated. It is left unchanged.
    X : array-like of shape (n_steps, n_columns)
        A series, or many that share the parameters.
    method : str, default="auto"
        ``"auto"`` takes the first of these that suits the model's laws. It checks an
        approximation against a particle filter's likelihood, and goes on to the next
        route if they disagree.

        - ``"kalman"``: the exact likelihood of a linear Gaussian model.
        - ``"forward"``: the exact likelihood of a finite state, from several starts.
        - ``"closed_form"``: moments, for ``MultivariateStochasticVolatility``.
        - ``"presmoothed"``: the pre-smoothed particle filter's likelihood, for
          additive Gaussian observation noise.
        - ``"laplace"``: importance sampling around the Laplace approximation, for a
          linear Gaussian state under any observation density.
        - ``"particle"``: a continuous particle filter's likelihood, for any
          observation density.
        - ``"unscented"``, ``"ensemble"``: those Kalman filters' likelihoods, for nearly
          Gaussian models of more than two states.
        - ``"iterated"``: iterated filtering, for any observation density, whatever the
          states and however the transition is simulated.
        - ``"learned"``: a likelihood that a network learns from simulated series, for a
          model with no density. Its effort is in proportion to ``n_simulations`` (200).
        - ``"moments"``: simulated moments, for anything that can be simulated.
        - ``"quasi"``: the Kalman filter on log squared returns, for volatility models.
    n_simulations : int, optional
        The number of particles (2,048, or 256 beyond two states), importance draws (200,
        in antithetic pairs), members of the ensemble (1,000 or more) or simulated data sets
        (20 to 500). ``"iterated"`` tunes its particles, from 1,000 to 3,000. A larger
        number lowers the Monte Carlo error. A route that simulates nothing warns if it
        is given.
    statistics : callable, optional
        For ``"moments"``, which it implies: maps a series (n_steps, n_columns) to a
        vector, such as the estimates of a simpler model. The default statistics are
        robust to heavy tails.
    random_state : int, Generator or None, default=0
        The seed of the common random numbers, for the routes that simulate.
    n_jobs : int, optional
        How many independent starts or simulations run at once, through joblib. It does
        not change the result.
    verbose : int, default=0
        If positive, show a count of the evaluations, and of the searches.

    Returns
    -------
    Estimation
        The estimated model, with its standard errors and measures of fit.

    See Also
    --------
    Free : Marks a parameter to be estimated, with its start and bounds.
    bootstrap : Intervals for the parameters, and states that allow for them.
    check_residuals : Tests of the fitted model.

    References
    ----------
    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Durbin and Koopman (1997), "Monte Carlo maximum likelihood estimation for
    non-Gaussian state space models".

    Kleppe and Skaug, "Bandwidth selection in pre-smoothed particle filters".

    Malik and Pitt (2011), "Particle filters for continuous likelihood evaluation and
    maximisation".

    Ionides, Nguyen, Atchade, Stoev and King (2015), "Inference for dynamic and latent
    variable models via iterated, perturbed Bayes maps".

    Duffie and Singleton (1993), "Simulated moments estimation of Markov models of asset
    prices".

    Harvey, Ruiz and Shephard (1994), "Multivariate stochastic variance models".

    Examples
    --------
    >>> from sksignal import estimate
    >>> from sksignal.datasets import load_nile
    >>> from sksignal.models import LocalLevel
    >>> result = estimate(LocalLevel(), load_nile())
    >>> round(result.model.sigma_obs, 2), round(result.log_likelihood, 4)
    (122.88, -633.4646)
    """
    check_model(model)
    warn_of_unused_parameters(model)
    check_choice("method", method, ("auto", *ROUTES))
    if statistics is not None:
        if not callable(statistics) or method not in ("auto", "moments"):
            raise ValueError(
                "statistics must be a function, and goes with method='moments'."
            )
        method = "moments"
    if n_simulations is not None:
        n_simulations = check_int("n_simulations", n_simulations, 2)
    panel = read_panel(X, Schema.of(model, type(model).__name__))
    workers = Workers(check_n_jobs(n_jobs), verbose, prefer="processes")
    options = Options(
        n_simulations, statistics, seed=make_seed(random_state), workers=workers
    )
    return estimate_panel(model, panel, verbose, method, options)


def check_model(model: Any) -> None:
    """Refuse what is not a model."""
    if not isinstance(model, StateSpaceModel):
        raise ValueError(
            "model must be an instance of StateSpaceModel, such as LocalLevel(); got "
            f"{model!r}."
        )


def estimate_panel(
    model: StateSpaceModel,
    panel: Panel,
    verbose: int,
    method: str = "auto",
    options: Options | None = None,
) -> Estimation:
    """Estimate one model on all the series of ``panel``, and warn if that is unreliable."""
    panel.check_observed()
    series = [rows_of(one, clock_of(model)) for one in panel.series]
    with tqdm(desc="Estimating", unit=" evaluations", disable=not verbose) as progress:
        options = replace(options or Options(), on_evaluation=progress.update)
        result = estimate_rows(model, series, method, options, panel)
    if options.n_simulations is not None and not ROUTES[result.method].simulates:
        warn(
            f"n_simulations has no effect, since method={result.method!r} simulates "
            "nothing. Leave it out, or choose a method that simulates, such as 'moments'."
        )
    warn_if_unreliable(result)
    return result


def estimate_rows(
    model: StateSpaceModel,
    series: list[Rows],
    method: str,
    options: Options,
    panel: Panel | None = None,
) -> Estimation:
    """Estimate by ``method``; a ``panel`` lets errors name the cell at fault."""
    if column_models := _independent_columns(model, series[0].values.shape[1]):
        # Many small searches, at a cost linear in the columns, replace one large one.
        parts = []
        for j, column_model in enumerate(column_models):
            column = [Rows(rows.values[:, [j]].copy(), 0, rows.dt) for rows in series]
            parts.append(estimate_rows(column_model, column, method, options))
        values = {
            name: np.array([getattr(part.model, name) for part in parts])
            for name in free_names(model)
        }
        return combine(parts, deepcopy(model).set_params(**values))
    problem = Problem(model, series, options)
    if panel is not None:
        panel.check_support(problem.process.supports)
    return run_route(problem, method, ROUTES)


def _independent_columns(model: StateSpaceModel, n_columns: int) -> list[Any] | None:
    """Return a model for each column, if the columns share no state or parameter."""
    if n_columns == 1 or not free_names(model):
        return None
    by_column = shortcut(model, "by_column")
    return by_column(n_columns) if by_column else None
