"""The implicit and the explicit score-driven filter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sksignal._algorithms.score import stability
from sksignal._algorithms.score.updates import EXPLICIT, IMPLICIT, NEWTON, Rule
from sksignal._estimators.score_base import ScoreFilter
from sksignal._utils.checks import check_choice, check_real
from sksignal._utils.typing import Seed
from sksignal.distributions._base import REAL
from sksignal.families import Family
from sksignal.families._protocol import traits
from sksignal.models import StateSpaceModel


class ImplicitScoreFilter(ScoreFilter):
    """The implicit score-driven filter, whose update cannot overshoot.

    It tracks a parameter ``x`` of the observation's density ``p(y | x)``, such as a log
    variance or a log rate. Each row moves ``x`` to the value that best fits that row, under
    a penalty on the distance from the prediction::

        prediction = mean + persistence * (last update - mean)
        update = argmax_x  log p(y | x) - (x - prediction)**2 / (2 * learning_rate)

    ``fit(X)`` estimates by maximum likelihood whatever is None or :class:`Free`, the
    family's parameters included. The states are point estimates, with no spread.

    Parameters
    ----------
    model : StateSpaceModel, optional
        A ``LatentAR`` or linear Gaussian model, which supplies what is None below.
        ``fit(model)`` chooses the learning rate that tracks its state best.
    family : str, Family or callable, optional
        The observation's density: one of :mod:`sksignal.families` or its name, or a
        function ``log_density(y, x)``. By default it is the model's, or else the Gaussian
        location family. Under a family of one column, each column of ``X`` is filtered on
        its own, and the parameters may have one value for each column.
    learning_rate : float or array-like of shape (n_states,) or (n_states, n_states), optional
        How far a row moves the state. Estimated if None, as a diagonal for several states.
    persistence : float or array-like of shape (n_states,) or (n_states, n_states), optional
        The share of the state's distance from ``mean`` that is left a row later.
        Estimated if None.
    mean : float or array-like of shape (n_states,), optional
        The level to which the state reverts. Estimated if None. Under a persistence of 1,
        it serves only as the default start.
    initial_state : float, array-like of shape (n_states,) or "first", optional
        The first prediction; ``mean`` by default. For a location family, ``"first"``
        takes the first observation, and leaves that row out of the likelihood.
    leverage : float or None, default=0
        For a volatility family, ``leverage * sign(-y) * (score + 1/2)`` is added to the
        next prediction, with the score at the update. Estimated if None. If positive, a
        fall raises the variance more than a rise does.
    exog_names : sequence of str, optional
        The columns of ``X`` that are inputs; in an array, the last ones. Each row's
        prediction gains ``exog_coefficients @ (its inputs - exog_mean)``.
    exog_coefficients : array-like of shape (n_inputs,) or (n_states, n_inputs), optional
        The effect of each input on the prediction. Estimated if None.
    exog_mean : array-like of shape (n_inputs,), optional
        The values at which the inputs have no effect. By default they are the inputs' means
        over the fitted series if any coefficient is estimated, and zero if all are given.
    solver : {"exact", "newton"}, default="exact"
        ``"exact"`` finds the maximum. ``"newton"`` takes a single Newton step towards it,
        which is faster but can overshoot.
    bounds : (float or None, float or None), optional
        The range to which a single state is confined.
    horizon : int, default=0
        Row ``t`` uses the rows up to ``t - horizon``: 1 gives the predictions.
    output, carry_state
        As in :class:`KalmanFilter`.
    random_state : int, Generator or None, default=0
        The seed of forecasts, and of the simulation in ``fit(model)``.

    Attributes
    ----------
    family_, learning_rate_, persistence_, mean_, initial_state_, leverage_
        The values in use, given or estimated. Where each column is filtered on its own,
        there is one for each column.
    exog_coefficients_, exog_mean_ : ndarray or None
        The values in use, or None without inputs.
    stability_ : Stability
        Whether the filter is sure to forget its start, and why.
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`. ``model_`` is None without a model.

    See Also
    --------
    ExplicitScoreFilter : Takes the score at the prediction.
    ParticleFilter : Gives a full posterior, under a model of the state's noise.

    References
    ----------
    Donker van Heel, Lange, van Dijk and van Os (2025), "Stability and performance
    guarantees for misspecified multivariate score-driven filters".

    Examples
    --------
    >>> from sksignal import ImplicitScoreFilter
    >>> tracker = ImplicitScoreFilter(
    ...     family="poisson", learning_rate=0.5, persistence=1, initial_state=0
    ... )
    >>> tracker.fit_transform([1, 2000, 1, 1]).ravel().round(3)
    array([0.   , 7.593, 2.428, 1.225])
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        family: Any = None,
        learning_rate: Any = None,
        persistence: Any = None,
        mean: Any = None,
        initial_state: Any = None,
        leverage: Any = 0,
        exog_names: Sequence[str] | None = None,
        exog_coefficients: Any = None,
        exog_mean: Any = None,
        solver: str = "exact",
        bounds: tuple[float | None, float | None] | None = None,
        horizon: int = 0,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = 0,
    ) -> None:
        self.model = model
        self.family = family
        self.learning_rate = learning_rate
        self.persistence = persistence
        self.mean = mean
        self.initial_state = initial_state
        self.leverage = leverage
        self.exog_names = exog_names
        self.exog_coefficients = exog_coefficients
        self.exog_mean = exog_mean
        self.solver = solver
        self.bounds = bounds
        self.horizon = horizon
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state

    def _rule(self, family: Any) -> Rule:
        check_choice("solver", self.solver, ("exact", "newton"))
        states = traits(family).state_support if isinstance(family, Family) else REAL
        low, high = states.low, states.high
        if self.bounds is not None:
            if np.array(self.bounds).shape != (2,) or not isinstance(family, Family):
                raise ValueError(
                    "bounds must be (low, high), for a family of one state; got "
                    f"{self.bounds!r}."
                )
            low = low if self.bounds[0] is None else max(low, self.bounds[0])
            high = high if self.bounds[1] is None else min(high, self.bounds[1])
            if not low < high:
                raise ValueError(
                    f"bounds must leave the state some room; got {self.bounds!r}."
                )
        kind = IMPLICIT if self.solver == "exact" else NEWTON
        return Rule(kind, low=float(low), high=float(high))

    def optimal_learning_rate(
        self, score_variance: float, innovation_variance: float
    ) -> float:
        """Return the scalar learning rate that minimises the long-run :meth:`mse_bound`.

        This is Corollary 2 of Donker van Heel et al. (2025). The family must be strongly
        log-concave, and the filter must have no leverage.

        Parameters
        ----------
        score_variance, innovation_variance : float
            As in :meth:`mse_bound`.

        Returns
        -------
        float
            The learning rate. The estimator's own is left unchanged.
        """
        return stability.optimal_rate(
            self._single_recursion("optimal_learning_rate"),
            check_real("score_variance", score_variance, 0, closed=False),
            check_real("innovation_variance", innovation_variance, 0, closed=False),
        )


class ExplicitScoreFilter(ScoreFilter):
    """The ordinary score-driven (GAS) filter: a step along the score at the prediction.

    The score is the slope of ``log p(y | x)`` in ``x``. With the Fisher information ``I``,
    and both taken at the prediction::

        prediction = mean + persistence * (last update - mean)
        update = prediction + learning_rate * score / I**scaling

    The filter can diverge where the family's curvature is unbounded, and then says at which
    row. :class:`ImplicitScoreFilter` cannot diverge in that way, and only it takes
    ``bounds``.

    Parameters
    ----------
    model, family, learning_rate, persistence, mean, initial_state
        As in :class:`ImplicitScoreFilter`.
    leverage : float or None, default=0
        As in :class:`ImplicitScoreFilter`, but the score is taken at the prediction. It is
        not scaled by the Fisher information.
    exog_names, exog_coefficients, exog_mean
        As in :class:`ImplicitScoreFilter`.
    scaling : {0, 0.5, 1}, default=0
        The power of the Fisher information by which the score is divided.
    horizon, output, carry_state, random_state
        As in :class:`ImplicitScoreFilter`.

    Attributes
    ----------
    family_, learning_rate_, persistence_, mean_, initial_state_, stability_
        As in :class:`ImplicitScoreFilter`.
    leverage_, exog_coefficients_, exog_mean_
        As in :class:`ImplicitScoreFilter`.
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`ImplicitScoreFilter`.

    See Also
    --------
    ImplicitScoreFilter : Takes the score at the update, and so cannot overshoot.

    References
    ----------
    Creal, Koopman and Lucas (2013), "Generalized autoregressive score models with
    applications".

    Harvey (2013), "Dynamic Models for Volatility and Heavy Tails".

    Examples
    --------
    >>> from sksignal import ExplicitScoreFilter
    >>> tracker = ExplicitScoreFilter(
    ...     family="poisson", learning_rate=0.1, persistence=1, mean=0
    ... )
    >>> tracker.fit_transform([6])
    array([[0.5]])
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        family: Any = None,
        learning_rate: Any = None,
        persistence: Any = None,
        mean: Any = None,
        initial_state: Any = None,
        leverage: Any = 0,
        exog_names: Sequence[str] | None = None,
        exog_coefficients: Any = None,
        exog_mean: Any = None,
        scaling: float = 0,
        horizon: int = 0,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = 0,
    ) -> None:
        self.model = model
        self.family = family
        self.learning_rate = learning_rate
        self.persistence = persistence
        self.mean = mean
        self.initial_state = initial_state
        self.leverage = leverage
        self.exog_names = exog_names
        self.exog_coefficients = exog_coefficients
        self.exog_mean = exog_mean
        self.scaling = scaling
        self.horizon = horizon
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state

    def _rule(self, family: Any) -> Rule:
        check_choice("scaling", self.scaling, (0, 0.5, 1))
        return Rule(EXPLICIT, power=float(self.scaling))
