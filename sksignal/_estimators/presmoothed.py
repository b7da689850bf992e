"""The pre-smoothed particle filter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sksignal._algorithms.particle.criteria import best_smoothing
from sksignal._algorithms.particle.presmoothed import PresmoothedFilter
from sksignal._estimators.filter import Filter
from sksignal._estimators.particle import prepare_particles, require_gaussian_update
from sksignal._estimators.source import Prepared, Source
from sksignal._utils.checks import check_choice, check_int, check_real
from sksignal._utils.typing import Seed
from sksignal.distributions._foreign import as_law
from sksignal.distributions._protocol import dimension
from sksignal.models import StateSpaceModel

#: Beyond this many states, continuous resampling costs the square of the particles.
_MOST_STATES_ON_A_GRID = 2


class PresmoothedParticleFilter(Filter):
    """A particle filter for observations so precise that ordinary weights collapse.

    The ``N`` predicted particles ``x[i]``, with mean ``m`` and covariance ``P``, are
    smoothed into a Gaussian mixture with the same two moments::

        1/N sum_i N(b x[i] + (1 - b) m, (1 - b^2) P)

    The row updates each term by Kalman's equations, so no particle needs to land near the
    observation. No transition density is needed.

    Parameters
    ----------
    model : StateSpaceModel, optional
        Its state must be continuous. Its observation may be any function of the state plus
        Gaussian noise. With no model, ``fit(X)`` estimates one local level per column.
    n_particles : int, default=10_000
        The number of particles, and so of the mixture's components.
    smoothing : "auto" or float in [0, 1], default="auto"
        The parameter ``b``. With 1 the update is the bootstrap filter's, and with 0 it is
        Gaussian. ``"auto"`` chooses it at each row, to minimise an estimate of the mean
        squared error of the predictive density.
    resampling : {"auto", "continuous", "systematic"}, default="auto"
        Continuous resampling makes the likelihood, for a fixed seed, continuous in the
        parameters. It costs ``n_particles**2`` a row beyond two states, so ``"auto"``
        uses it for one or two only.
    match_moments : bool, default=True
        Whether Gaussian state noise and resampled particles are given their exact
        means and covariances, which lowers the Monte Carlo error.
    horizon, quantiles, output, carry_state, random_state, n_jobs
        As in :class:`ParticleFilter`.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    See Also
    --------
    ParticleFilter : For any observation density, with an unbiased likelihood.
    EnsembleKalmanFilter : A linear update, with no weights.

    References
    ----------
    Kleppe and Skaug (2016), "Bandwidth selection in pre-smoothed particle filters".

    Examples
    --------
    >>> from sksignal import PresmoothedParticleFilter
    >>> from sksignal.models import LocalLevel
    >>> sharp = LocalLevel(1.0, 1e-6, initial_mean=0.0, initial_std=1.0)
    >>> posterior = PresmoothedParticleFilter(random_state=0).fit(sharp).infer([1, 2, 4])
    >>> round(posterior.log_likelihood, 1), list(posterior.diagnostics)
    (-5.8, ['log_density', 'effective_sample_size', 'smoothing'])
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        n_particles: int = 10_000,
        smoothing: float | str = "auto",
        resampling: str = "auto",
        match_moments: bool = True,
        horizon: int = 0,
        quantiles: Any = None,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.smoothing = smoothing
        self.resampling = resampling
        self.match_moments = match_moments
        self.horizon = horizon
        self.quantiles = quantiles
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _prepare(self, source: Source) -> Prepared:
        smoothing = None
        if self.smoothing != "auto":
            smoothing = check_real("smoothing", self.smoothing, 0, 1)
        check_choice(
            "resampling", self.resampling, ("auto", "continuous", "systematic")
        )
        check_choice("match_moments", self.match_moments, (True, False))
        setup = prepare_particles(self, source)
        process = setup.process
        require_gaussian_update(process, type(self).__name__)
        continuous = self.resampling == "continuous" or (
            self.resampling == "auto" and process.n_states <= _MOST_STATES_ON_A_GRID
        )
        return setup.build(
            PresmoothedFilter,
            continuous=continuous,
            match_moments=bool(self.match_moments),
            smoothing=smoothing,
        )

    @staticmethod
    def optimal_smoothing(
        prior: Any, y: float, noise_std: float, n_particles: int, criterion: str = "C1"
    ) -> float:
        """Return the best ``smoothing`` for one update of a known prior by ``y = x + noise``.

        Parameters
        ----------
        prior : Law
            The law of one state, with a density: a ``Mixture`` of ``Normal``, say.
        y, noise_std : float
            The observation, and the standard deviation of its Gaussian noise.
        n_particles : int
            The number of particles.
        criterion : {"C1", "C2", "C3"}, default="C1"
            The mean squared error of the predictive density, of its logarithm, or of
            the posterior distribution function (Kleppe and Skaug, section 3.2).

        Returns
        -------
        float
            The value of ``b``, between 0 and 1, that minimises the criterion.

        Examples
        --------
        >>> from sksignal import PresmoothedParticleFilter
        >>> from sksignal.distributions import Mixture, Normal
        >>> prior = Mixture([0.7, 0.3], [Normal(-0.37, 0.69), Normal(0.82, 1.1)])
        >>> round(PresmoothedParticleFilter.optimal_smoothing(prior, 5.0, 0.5, 1000), 3)
        0.832
        """
        check_choice("criterion", criterion, ("C1", "C2", "C3"))
        prior = as_law(prior, "prior")
        if dimension(prior) not in (1, None):
            raise ValueError(f"prior must have one column; got {dimension(prior)}.")
        noise_std = check_real("noise_std", noise_std, 0, np.inf, closed=False)
        n_particles = check_int("n_particles", n_particles)
        y = check_real("y", y)
        return best_smoothing(prior, y, noise_std, n_particles, criterion)
