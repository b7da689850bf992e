"""The Extremum Monte Carlo smoother that draws whole paths."""

from collections.abc import Sequence
from typing import Any, ClassVar

from sksignal._algorithms.base import Engine
from sksignal._algorithms.xmc.regularisation.choice import Choice
from sksignal._algorithms.xmc.settings import Settings
from sksignal._algorithms.xmc.simulation.sizing import Problem
from sksignal._algorithms.xmc.smoothing.algorithm import Sampling, simulation_smoother
from sksignal._core.process import Process
from sksignal._estimators.smoother import PathSmoother
from sksignal._estimators.xmc_base import XMCEstimator
from sksignal._utils.checks import check_choice, check_int
from sksignal._utils.typing import Seed
from sksignal.learners import Density, ForestDensity, MixtureNetwork
from sksignal.learners._protocol import has_logpdf
from sksignal.models import StateSpaceModel


class XMCSmoother(XMCEstimator, PathSmoother):
    """A smoother that draws whole paths, for any model that can be simulated.

    The state must be Markov. Its posterior over ``n`` rows then factorises as::

        p(x[1:n] | y[1:n]) = p(x[n] | y[1:n]) prod_t p(x[t] | x[t + 1], y[1:t])

    ``fit`` learns these factors from simulated paths, once. ``sample`` then draws
    independent paths for any series, from the last row backward, and ``transform`` and
    ``infer`` summarise such draws.

    Parameters
    ----------
    model : StateSpaceModel, optional
        As in :class:`XMCFilter`.
    learner : str or Density, default="auto"
        What learns the factors: ``"linear"`` (Gaussian), ``"chain"``, ``"recurrent"``,
        ``"network"`` (a mixture density network), ``"forest"``, or any
        :class:`sksignal.learners.Density`. ``"auto"`` takes the kind that filters the
        validation paths best.
    n_draws : int, default=1000
        The number of paths behind ``transform`` and ``infer``. The chain needs none:
        without ``importance``, it gives the limit of infinitely many.
    importance : bool, default=False
        Whether to weight the paths by the model's own densities, and to resample them
        in ``sample``. That corrects the learner's errors on short series; on long ones
        the weights collapse, with a warning. ``diagnostics`` has their effective size.
    low_memory : bool, default=False
        Whether to hold one learned density at a time, and so to fit each anew at every
        call. It has no effect on the chain, the recurrent learner and least squares, and
        ``fit`` then warns.
    tune : int, default=0
        The number of trials of a Bayesian search over the window and the learner's
        settings, once for the last row and once for the others. It has no effect on the
        chain, the recurrent learner and least squares, and ``fit`` then warns.
    window, n_paths, n_steps, steady_state, quantiles
        As in :class:`XMCFilter`.
    inputs, output, carry_state, random_state, n_jobs, verbose
        As in :class:`XMCFilter`.

    Attributes
    ----------
    learner_, learner_params_, comparison_, window_, steady_state_
        As in :class:`XMCFilter`.
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`XMCFilter`.

    See Also
    --------
    XMCRegressionSmoother : Estimates each state on its own, which need not be Markov.
    ParticleSmoother : Draws paths by the model's densities, with no training.
    KalmanSmoother : Exact for a linear Gaussian model.

    References
    ----------
    Moussa (2025), "Simulation smoothing for state space models: an extremum Monte Carlo
    approach", Tinbergen Institute discussion paper 2025-034/III.

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal import XMCSmoother
    >>> from sksignal.models import StableStochasticVolatility
    >>> model = StableStochasticVolatility(1.6, 0.98, 0.15, alpha=1.8, beta=0.0)
    >>> smoother = XMCSmoother(learner="chain", n_paths=2000, random_state=0).fit(model)
    >>> volatility = np.exp(smoother.sample([1.2, -7.0, 3.1], n_draws=500) / 2)
    >>> volatility.shape
    (500, 3, 1)
    """

    _learners: ClassVar[dict[str, type]] = {
        "network": MixtureNetwork,
        "forest": ForestDensity,
    }
    target = None

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        learner: Any = "auto",
        window: int | None = None,
        n_paths: int | None = None,
        n_steps: int | None = None,
        steady_state: int | str = "auto",
        n_draws: int = 1000,
        importance: bool = False,
        low_memory: bool = False,
        quantiles: Any = None,
        tune: int = 0,
        inputs: Any = None,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.model = model
        self.learner = learner
        self.window = window
        self.n_paths = n_paths
        self.n_steps = n_steps
        self.steady_state = steady_state
        self.n_draws = n_draws
        self.importance = importance
        self.low_memory = low_memory
        self.quantiles = quantiles
        self.tune = tune
        self.inputs = inputs
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _lead(self) -> int:
        return 0

    def _adapt(self, learner: Any) -> Any:
        if not isinstance(learner, Density):
            raise ValueError(
                "learner must be a name or a sksignal.learners.Density, which draws; got "
                f"{learner!r}. XMCRegressionSmoother takes regressors."
            )
        return learner

    def _train(self, problem: Problem, settings: Settings) -> tuple[Engine, Choice]:
        n_draws = check_int("n_draws", self.n_draws, 2)
        for name in ("importance", "low_memory"):
            check_choice(name, getattr(self, name), (True, False))
        if self.importance:
            _check_densities(problem.process, settings.learner)
        sampling = Sampling(n_draws, bool(self.importance), bool(self.low_memory))
        engine, choice = simulation_smoother(
            problem, settings, sampling, self._workers()
        )
        if self.importance and not engine.sampler.has_density:
            raise ValueError(
                "importance=True needs the learner's density, which the chain has only "
                "for one continuous state, and the recurrent learner for continuous "
                "states. Use learner='network'."
            )
        return engine, choice


def _check_densities(process: Process | None, learner: Any) -> None:
    """Refuse importance weights unless the model and the learner have densities."""
    methods = ("transition", "observation")
    if not (process and process.has_laws and all(map(process.has_density, methods))):
        raise ValueError(
            "importance=True needs the densities of the model's transition and "
            "observation, and this model has no density for one of them. Set "
            "importance=False."
        )
    if isinstance(learner, Density) and not has_logpdf(learner):
        raise ValueError(
            f"importance=True needs the learner's density, and {type(learner).__name__} "
            "has no density. Use learner='network'."
        )
