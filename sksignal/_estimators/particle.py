"""The particle filter and smoother."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.base import Engine
from sksignal._algorithms.hmm.exact import is_finite
from sksignal._algorithms.particle.additive import has_additive_noise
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
from sksignal._estimators.filter import Filter
from sksignal._estimators.smoother import PathSmoother
from sksignal._estimators.source import Prepared, Source
from sksignal._series.runner import labelled
from sksignal._utils.checks import check_choice, check_int, check_levels, check_real
from sksignal._utils.errors import warn
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array, Seed
from sksignal.distributions._protocol import as_gaussian
from sksignal.models import StateSpaceModel

_PROPOSALS = {
    "bootstrap": BootstrapFilter,
    "auxiliary": AuxiliaryFilter,
    "adapted": AdaptedFilter,
}
#: The memory allowed for each state and observation of a particle: eight floats, for
#: the copies that a row makes as it resamples, moves and weights.
_BYTES_PER_CELL = 64.0


class ParticleSetup(NamedTuple):
    """What every estimator with particles has checked before it builds its engine."""

    process: Process
    n_particles: int
    seed: int
    state_names: list[str]
    attributes: dict[str, Any]

    def build(self, kind: Callable[..., Engine], **options: Any) -> Prepared:
        """Return a filter of this ``kind``, with the options that are its own."""
        engine = kind(self.process, self.n_particles, self.seed, **options)
        return Prepared(engine, self.process, self.state_names, self.attributes)


def prepare_particles(estimator: Any, source: Source) -> ParticleSetup:
    """Check the arguments that all estimators with particles share, and the model."""
    n_particles = check_int("n_particles", estimator.n_particles, 2)
    quantiles = estimator.quantiles
    levels = () if quantiles is None else check_levels("quantiles", quantiles)
    process, state_names, attributes = estimator._resolve(source)
    process.require_laws(type(estimator).__name__)
    n_cells = n_particles * (process.n_states + process.n_observations)
    check_memory(_BYTES_PER_CELL * n_cells, "A row of particles", "Lower n_particles.")
    attributes = attributes | {"_levels": levels}
    seed = estimator._seed()
    return ParticleSetup(process, n_particles, seed, state_names, attributes)


def require_gaussian_update(process: Process, user: str) -> None:
    """Refuse a discrete state, and an observation that has no additive Gaussian noise."""
    if is_finite(process):
        raise ValueError(
            f"{user} would blur the discrete, whole-numbered states of {process.name}. "
            "Use HiddenMarkovFilter, which is exact for them, or ParticleFilter."
        )
    if not has_additive_noise(process):
        raise ValueError(
            f"{user} needs Gaussian observation noise whose size does not depend on the "
            f"state, which {process.name}.observation() lacks. Use ParticleFilter or "
            "XMCFilter."
        )
    if process.jumps:
        raise ValueError(
            f"{user} would blur the discrete, whole-numbered states of {process.name}. "
            "Use ParticleFilter."
        )


def _prepare_importance_filter(estimator: Any, source: Source) -> Prepared:
    """Build the filter that ``ParticleFilter`` is, and that ``ParticleSmoother`` runs first."""
    proposal = estimator.proposal
    scheme = estimator.resampling
    if not callable(proposal):
        check_choice("proposal", proposal, _PROPOSALS)
    check_choice("resampling", scheme, SCHEMES)
    threshold = check_real("ess_threshold", estimator.ess_threshold, 0, 1)
    setup = prepare_particles(estimator, source)
    _check_laws(setup.process, proposal, type(estimator).__name__)
    if threshold == 0:
        _warn_if_resampling_is_needed(proposal, scheme)
    options = {"scheme": scheme, "threshold": threshold}
    if callable(proposal):
        return setup.build(GuidedFilter, proposal=proposal, **options)
    return setup.build(_PROPOSALS[proposal], **options)


def _check_laws(process: Process, proposal: Any, user: str) -> None:
    """Refuse a model that lacks a law which the ``proposal`` needs."""
    if proposal == "adapted":
        is_gaussian = as_gaussian(process.example_law("transition")) is not None
        if not (is_gaussian and is_linear(process, "observation")):
            raise ValueError(
                "proposal='adapted' needs a Gaussian transition and a LinearNormal "
                f"observation, which {process.name} lacks. Use proposal='bootstrap'."
            )
    elif not process.has_density("observation"):
        raise ValueError(
            f"{user} weights by the observation density, and "
            f"{process.name}.observation() has none: it has no noise, or can only be "
            "simulated. Use XMCFilter or, for a linear observation, proposal='adapted'."
        )
    if callable(proposal) and not process.has_density("transition"):
        raise ValueError(
            f"A proposal needs the transition density, which {process.name} lacks. Use "
            "proposal='bootstrap'."
        )


def _warn_if_resampling_is_needed(proposal: Any, scheme: str) -> None:
    """Warn of the arguments that do nothing in a filter that never resamples."""
    if scheme != "systematic":
        warn(
            f"resampling={scheme!r} has no effect under ess_threshold=0, which never "
            "resamples. Raise ess_threshold, or leave resampling unset."
        )
    if proposal == "auxiliary":
        warn(
            "proposal='auxiliary' has no effect under ess_threshold=0, since it acts "
            "only by resampling. Raise ess_threshold, or leave proposal unset."
        )


class ParticleFilter(Filter):
    """Sequential importance resampling, for any model with an observation density.

    The law of the state is represented by weighted draws, the particles. At each row the
    default filter moves them by the transition, multiplies their weights by the density of
    the observation, and resamples them if the weights have grown uneven.

    The estimate of the likelihood is unbiased, though its logarithm is not. Only one row's
    particles are held, however long the series.

    Parameters
    ----------
    model : StateSpaceModel, optional
        Its observation must have a density, while its transition need only be drawn from.
        With no model, ``fit(X)`` estimates one local level per column.
    n_particles : int, default=10_000
        The number of particles. The Monte Carlo error falls with its square root.
    proposal : {"bootstrap", "auxiliary", "adapted"} or callable, default="bootstrap"
        How the particles are moved to the next row.

        - ``"bootstrap"`` draws them from the transition.
        - ``"auxiliary"`` first resamples them by the observation's density at the
          transition's mean.
        - ``"adapted"`` draws each state from its exact law given the row. It needs a
          Gaussian transition and a ``LinearNormal`` observation.
        - A callable ``proposal(x, y, step)`` returns a law for the new states. It is given
          the previous states ``x``, of shape (n, n_states), and the row ``y``, of shape
          (n_observations,). The transition must then have a density.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default="systematic"
        The resampling scheme.
    ess_threshold : float in [0, 1], default=0.5
        The particles are resampled when their effective sample size falls below this share
        of their number. With 1 that happens at every row, and with 0 never.
    horizon : int, default=0
        Row ``t`` uses the rows up to ``t - horizon``, so 1 gives one-step predictions.
    quantiles : float or sequence of float, optional
        The levels of the quantiles that ``infer`` computes in its first pass. Any other
        level can still be asked for, at the cost of a second pass.
    output, carry_state
        As in :class:`KalmanFilter`.
    random_state : int, Generator or None, default=None
        The seed. ``fit`` fixes it, so equal calls on a fitted filter give equal results.
    n_jobs : int, optional
        As in :class:`KalmanFilter`.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    See Also
    --------
    ParticleSmoother : Estimates each state from the whole series.
    PresmoothedParticleFilter : For observations so sharp that the weights collapse.
    XMCFilter : Needs no observation density.

    References
    ----------
    Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian
    state estimation".

    Pitt and Shephard (1999), "Filtering via simulation: auxiliary particle filters".

    Doucet, Godsill and Andrieu (2000), "On sequential Monte Carlo sampling methods for
    Bayesian filtering".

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
        return _prepare_importance_filter(self, source)


class ParticleSmoother(PathSmoother):
    """Estimate each state from the whole series, by forward filtering and backward sampling.

    Parameters
    ----------
    model : StateSpaceModel, optional
        As in :class:`ParticleFilter`.
    n_particles : int, default=10_000
        The number of particles, and of the paths that are sampled backward.
    method : {"mcmc", "exact", "marginal", "ancestors"}, default="mcmc"
        The backward pass. All but ``"ancestors"`` need the transition density. Any method
        warns if a row rests on fewer than about ten distinct particles.

        - ``"mcmc"`` samples paths backward with one Metropolis step a row, at a cost that
          is linear in ``n_particles``.
        - ``"exact"`` samples paths backward exactly, at a cost of ``n_particles**2`` a row.
        - ``"marginal"`` reweights the filter's particles, at that same cost. This gives no
          paths, so ``sample`` and ``smoothed_sum`` use ``"exact"``, which has the same law.
        - ``"ancestors"`` traces each last particle's ancestors. Those merge, so the early
          rows rest on few particles.
    lag : int, optional
        If set, row ``t`` uses the rows up to ``t + lag``, and only that many rows of
        particles are held. Ancestors are then always traced, so leave ``method`` unset.
    proposal, resampling, ess_threshold, quantiles
        As in :class:`ParticleFilter`.
    output, carry_state, random_state, n_jobs
        As in :class:`ParticleFilter`.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    See Also
    --------
    ParticleFilter : The forward pass alone.
    KalmanSmoother : Exact for a linear Gaussian model.
    XMCSmoother : Needs no density.

    References
    ----------
    Godsill, Doucet and West (2004), "Monte Carlo smoothing for nonlinear time series".

    Bunch and Godsill (2013), "Improved particle approximations to the joint smoothing
    distribution using Markov chain Monte Carlo".

    Kitagawa (1996), "Monte Carlo filter and smoother for non-Gaussian nonlinear state
    space models".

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
        prepared = _prepare_importance_filter(self, source)
        forward: Any = prepared.engine
        if (
            lag is None
            and self.method != "ancestors"
            and not forward.process.has_density("transition")
        ):
            raise ValueError(
                f"method={self.method!r} needs the transition density, and that of "
                f"{forward.process.name} is degenerate or missing. Use "
                "method='ancestors' or set lag=, which need none; nor do XMCSmoother and "
                "XMCRegressionSmoother."
            )
        if lag is not None and self.method in ("exact", "marginal"):
            warn(
                f"method={self.method!r} has no effect beside lag={lag}, which always "
                "traces ancestors. Set lag=None to use it, or leave method unset."
            )
        prepared.attributes["_sampling_seed"] = forward.seed
        return prepared._replace(engine=BackwardSmoother(forward, self.method, lag))

    def smoothed_sum(self, X: Any, function: Callable[[Array, Array], Any]) -> Array:
        """Return the sum over ``t`` of ``E[function(x[t], x[t + 1]) | X]``.

        Such sums are what the E step of the EM algorithm needs.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            A series, or many, whose sums are added.
        function : callable
            It takes the states at a row and at the next, each of shape (n, n_states), and
            returns an array of shape (n, ...).

        Returns
        -------
        ndarray
            The sum, with the shape of the function's values less their first axis.
        """
        runner = self._fitted()
        engine: Any = runner.engine
        if engine.lag == 0:
            raise ValueError(
                "smoothed_sum reads pairs of states, which needs a lag of at least 1. Raise "
                "lag, or set it to None."
            )
        total = np.zeros(())
        _, passes = runner.enter(X)
        for one in passes:
            with labelled(one):
                total = total + engine.smoothed_sum(
                    one.origin.carry, one.rows, function, one.n_before
                )
        return total
