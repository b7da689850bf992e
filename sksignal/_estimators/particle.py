"""The particle filter and smoother."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sksignal._algorithms.particle.importance import (
    AdaptedFilter,
    AuxiliaryFilter,
    BootstrapFilter,
    GuidedFilter,
)
from sksignal._algorithms.particle.resampling import SCHEMES
from sksignal._algorithms.particle.smoothing import METHODS, BackwardSmoother
from sksignal._core.process import Process
from sksignal._core.system import is_linear
from sksignal._estimators.base import Filter, Prepared, Source
from sksignal._estimators.smoother import PathSmoother
from sksignal._series.runner import labelled
from sksignal._utils.checks import check_choice, check_int, check_levels, check_real
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array, Seed
from sksignal.distributions._protocol import as_gaussian
from sksignal.models import StateSpaceModel

_ENGINES = {
    "bootstrap": BootstrapFilter,
    "auxiliary": AuxiliaryFilter,
    "adapted": AdaptedFilter,
}


def prepare_particles(
    estimator: Any, source: Source
) -> tuple[tuple[Process, int, int], list[str], dict[str, Any]]:
    """Return the first arguments of any ``SequentialFilter``, the names, the attributes."""
    n = check_int("n_particles", estimator.n_particles, 2)
    quantiles = estimator.quantiles
    levels = () if quantiles is None else check_levels("quantiles", quantiles)
    process, names, attributes = estimator._resolve(source)
    process.require_laws(type(estimator).__name__)
    width = process.n_states + process.n_observations
    check_memory(64.0 * n * width, "The swarm", "Lower n_particles.")
    return (process, n, estimator._seed()), names, attributes | {"_levels": levels}


def _importance_engine(estimator: Any, source: Source) -> Prepared:
    proposal = estimator.proposal
    if not callable(proposal):
        check_choice("proposal", proposal, _ENGINES)
    check_choice("resampling", estimator.resampling, SCHEMES)
    threshold = check_real("ess_threshold", estimator.ess_threshold, 0, 1)
    first, names, attributes = prepare_particles(estimator, source)
    process, arguments = first[0], (*first, estimator.resampling, threshold)
    if proposal == "adapted":
        if not (
            as_gaussian(process.example_law("transition"))
            and is_linear(process, "observation")
        ):
            raise ValueError(
                "proposal='adapted' needs a Gaussian transition and a LinearNormal "
                f"observation, which {process.name} lacks. Use proposal='bootstrap'."
            )
    elif not process.has_density("observation"):
        raise ValueError(
            f"{type(estimator).__name__} weights by the observation density, and "
            f"{process.name}.observation() has none: it has no noise, or can only be "
            "simulated. Use XMCFilter or, for a linear observation, proposal='adapted'."
        )
    if not callable(proposal):
        return Prepared(_ENGINES[proposal](*arguments), process, names, attributes)
    if not process.has_density("transition"):
        raise ValueError(
            f"A proposal needs the transition density, which {process.name} lacks. Use "
            "proposal='bootstrap'."
        )
    return Prepared(GuidedFilter(*arguments, proposal), process, names, attributes)


class ParticleFilter(Filter):
    """Sequential importance resampling, for any model with an observation density.

    The likelihood is unbiased, though its logarithm is not. Only one swarm is held,
    however long the series.

    Parameters
    ----------
    model : StateSpaceModel, optional
        With no model, ``fit(X)`` estimates one local level per column.
    n_particles : int, default=10_000
    proposal : {"bootstrap", "auxiliary", "adapted"} or callable, default="bootstrap"
        How particles enter a row. ``"auxiliary"`` first selects by the density at the
        transition's mean. ``"adapted"`` is the best there is, and needs a Gaussian
        transition and a ``LinearNormal`` observation. A callable
        ``proposal(x, y, step)`` returns a law for the new states, given the previous
        ones ``x`` (n, n_states) and the row ``y`` (n_observations,).
    resampling : {"systematic", "stratified", "residual", "multinomial"}
        The scheme; systematic by default.
    ess_threshold : float in [0, 1], default=0.5
        Resample when the effective sample size falls below this share of the
        particles: 1 is at every row, 0 never.
    horizon : int, default=0
        Row ``t`` uses the rows up to ``t - horizon``.
    quantiles : float or sequence of float, optional
        Quantiles that ``infer`` computes in its first pass. Others take a second.
    output, carry_state
        As in :class:`KalmanFilter`.
    random_state : int, Generator or None, default=None
        The seed.
    n_jobs : int, optional
        The number of series filtered at once.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    Examples
    --------
    >>> from sksignal import ParticleFilter
    >>> from sksignal.models import StochasticVolatility
    >>> model = StochasticVolatility(mean=0.0, persistence=0.9, sigma=0.3)
    >>> posterior = ParticleFilter(random_state=0).fit(model).infer([0.1, -2.5, 3.0])
    >>> list(posterior.diagnostics)
    ['log_density', 'effective_sample_size']
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        n_particles: int = 10_000,
        proposal: str | Callable[..., Any] = "bootstrap",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        horizon: int = 0,
        quantiles: Any = None,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.proposal = proposal
        self.resampling = resampling
        self.ess_threshold = ess_threshold
        self.horizon = horizon
        self.quantiles = quantiles
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _prepare(self, source: Source) -> Prepared:
        return _importance_engine(self, source)


class ParticleSmoother(PathSmoother):
    """A particle filter's pass, followed by a look back.

    Parameters
    ----------
    model : StateSpaceModel, optional
        As in :class:`ParticleFilter`.
    n_particles : int, default=10_000
    method : {"mcmc", "exact", "marginal", "ancestors"}, default="mcmc"
        ``"mcmc"`` samples paths backward with one Metropolis step a row, at linear
        cost. ``"exact"`` samples backward, and ``"marginal"`` reweights each swarm,
        both at a cost of ``n_particles**2`` a row. These need the transition density.
        ``"ancestors"`` does not, but its early rows rest on few particles.
    lag : int, optional
        If set, row ``t`` uses the rows up to ``t + lag``, by tracing ancestors whatever
        the ``method``. Only that many swarms are held.
    proposal, resampling, ess_threshold, quantiles
        As in :class:`ParticleFilter`.
    output, carry_state, random_state, n_jobs
        As in :class:`ParticleFilter`.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    Examples
    --------
    >>> from sksignal import ParticleSmoother
    >>> from sksignal.models import NonlinearGrowth
    >>> smoother = ParticleSmoother(random_state=0).fit(NonlinearGrowth())
    >>> smoother.sample([0.3, 2.0, 1.1], n_draws=50).shape
    (50, 3, 1)
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        n_particles: int = 10_000,
        method: str = "mcmc",
        lag: int | None = None,
        proposal: str | Callable[..., Any] = "bootstrap",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        quantiles: Any = None,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.method = method
        self.lag = lag
        self.proposal = proposal
        self.resampling = resampling
        self.ess_threshold = ess_threshold
        self.quantiles = quantiles
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _prepare(self, source: Source) -> Prepared:
        check_choice("method", self.method, METHODS)
        lag = None if self.lag is None else check_int("lag", self.lag, 0)
        prepared = _importance_engine(self, source)
        forward: Any = prepared.engine
        if (
            lag is None
            and self.method != "ancestors"
            and not forward.process.has_density("transition")
        ):
            raise ValueError(
                f"method={self.method!r} needs the transition density, and that of "
                f"{forward.process.name} is degenerate or missing. Use XMCSmoother or "
                "XMCRegressionSmoother, which need none; or set lag=."
            )
        prepared.attributes["_sampling_seed"] = forward.seed
        return prepared._replace(engine=BackwardSmoother(forward, self.method, lag))

    def smoothed_sum(self, X: Any, function: Callable[[Array, Array], Any]) -> Array:
        """Return the sum over ``t`` of ``E[function(x[t], x[t + 1]) | X]``, as EM needs.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            A series, or many, whose sums are added.
        function : callable
            Takes two arrays of shape (n, n_states), and returns one of shape (n, ...).

        Returns
        -------
        ndarray
            Of the shape of one row of the function's values.
        """
        runner, total = self._fitted(), np.zeros(())
        engine: Any = runner.engine
        if engine.lag == 0:
            raise ValueError("A pair of states needs a lag of at least 1.")
        for one in runner.enter(X)[1]:
            with labelled(one):
                total = total + engine.total(
                    one.origin.carry, one.rows, function, one.n_before
                )
        return total
