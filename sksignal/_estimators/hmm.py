"""The exact filter and smoother of a finite state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sksignal._algorithms.hmm.exact import ForwardBackwardSmoother, ForwardFilter
from sksignal._algorithms.hmm.tables import Tables
from sksignal._core.finite import MOST_MOVES, MOST_STATES
from sksignal._core.process import Process
from sksignal._core.protocol import clock_of
from sksignal._estimation.parameters import ParameterMap
from sksignal._estimators.base import SignalEstimator
from sksignal._estimators.filter import Filter
from sksignal._estimators.smoother import PathSmoother
from sksignal._estimators.source import Prepared, Source
from sksignal._parameters.protocol import free_names
from sksignal._series.passes import Position, lay_out
from sksignal._series.runner import labelled
from sksignal._series.tables import Panel
from sksignal._utils.typing import Array, Seed
from sksignal.models import MarkovSwitching, Paths, StateSpaceModel


def _require_finite(process: Process, user: str) -> None:
    """Refuse a model that lacks a finite state or an observation density."""
    process.require_laws(user)
    if process.finite_states is None:
        raise ValueError(
            f"{user} needs a finite state: initial() and transition() must return "
            "Categorical or Bernoulli laws, alone or in Independent with whole-numbered "
            f"Constant ones, with at most {MOST_STATES:,} values and {MOST_MOVES:,} moves "
            f"in all. {process.name} does not. Use ParticleFilter, or KalmanFilter if it "
            "is linear and Gaussian."
        )
    if not process.has_density("observation"):
        raise ValueError(
            f"{user} needs a density, which {process.name}.observation() lacks. "
            "XMCFilter works without one."
        )


def _check_before_estimating(model: StateSpaceModel, panel: Panel, user: str) -> None:
    """Refuse an unsuitable model or series before its parameters are estimated.

    The estimation would otherwise take a slow Monte Carlo route, and the refusal come after.
    """
    panel.check_observed()
    longest = max(panel.series, key=lambda series: np.isfinite(series.values).sum())
    parameters = ParameterMap(model, longest.values, longest.exog)
    process = Process(parameters.build(np.zeros(len(parameters))))
    _require_finite(process, user)
    if process.n_lags and len(panel.observed) == process.n_observations:
        # Building the tables raises an error where a law reads a missing past row.
        tables = Tables(process)
        for series in panel.series:
            if np.isnan(series.values).any():
                one = lay_out(series, Position(), clock_of(model))
                with labelled(one):
                    tables.moves(one.rows)
                    tables.log_densities(one.rows)


class _HiddenMarkov(SignalEstimator):
    """What the filter and the smoother share."""

    def _default_model(self) -> StateSpaceModel:
        return MarkovSwitching()

    def _build(self, source: Source, kind: type[ForwardFilter]) -> Prepared:
        user = type(self).__name__
        model, panel = source.model, source.panel
        if model is not None and panel is not None and free_names(model):
            _check_before_estimating(model, panel, user)
        process, names, attributes = self._resolve(source)
        _require_finite(process, user)
        engine = kind(process)
        return Prepared(engine, process, engine.labels.names(names), attributes)

    def _truth(self, paths: Paths) -> Array:
        """Return the indicator of each label, which the probabilities estimate."""
        engine: Any = self._fitted().engine
        if paths.states.shape[2] != engine.process.n_states:
            raise ValueError(
                f"The paths have {paths.states.shape[2]} states, and the fitted model "
                f"{engine.process.n_states}."
            )
        return engine.labels.indicate(paths.states)


class HiddenMarkovFilter(_HiddenMarkov, Filter):
    """The exact probabilities of a finite state at each row, given the rows so far.

    This is the forward algorithm, also known as Hamilton's filter. Where other filters
    give a column for each state, this one gives a column for each label that a state can
    take, such as ``regime_0`` and ``regime_1``. The column stands for the indicator of that
    label, so its mean is a probability. The ``score`` of paths is minus the mean squared
    error of those probabilities.

    Parameters
    ----------
    model : StateSpaceModel, optional
        Its initial law and its transition must be ``Categorical`` or ``Bernoulli``, or an
        ``Independent`` law made of those and of ``Constant`` labels. Its observation may
        have any law with a density. With no model, ``fit(X)`` estimates
        ``MarkovSwitching()``.
    horizon, output, carry_state, n_jobs
        As in :class:`KalmanFilter`.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    See Also
    --------
    HiddenMarkovSmoother : Uses the whole series, and gives whole paths.
    sksignal.models.MarkovSwitching : A mean, and a variance, for each regime.
    ParticleFilter : For a state that is partly continuous.

    References
    ----------
    Hamilton (1989), "A new approach to the economic analysis of nonstationary time
    series and the business cycle".

    Examples
    --------
    >>> from sksignal import HiddenMarkovFilter
    >>> from sksignal.models import MarkovSwitching
    >>> stay = [[0.9, 0.1], [0.1, 0.9]]
    >>> model = MarkovSwitching(means=[0, 2], sigma=1, transition_matrix=stay)
    >>> HiddenMarkovFilter().fit(model).transform([1, 2]).round(2)
    array([[0.5 , 0.5 ],
           [0.12, 0.88]])
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        horizon: int = 0,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.horizon = horizon
        self.output = output
        self.carry_state = carry_state
        self.n_jobs = n_jobs

    def _prepare(self, source: Source) -> Prepared:
        return self._build(source, ForwardFilter)


class HiddenMarkovSmoother(_HiddenMarkov, PathSmoother):
    """The exact probabilities of a finite state, given the whole series.

    This is the forward-backward algorithm. ``transform`` and ``infer`` have a column for
    each label, as in :class:`HiddenMarkovFilter`. ``sample`` and ``most_likely_path`` give
    the labels themselves, with a column for each state. Under ``MarkovSwitching`` they have
    one column, the regime.

    Parameters
    ----------
    model : StateSpaceModel, optional
        As in :class:`HiddenMarkovFilter`.
    output, carry_state, random_state, n_jobs
        As in :class:`KalmanSmoother`.

    Attributes
    ----------
    model_, estimation_, n_features_in_, feature_names_in_
        As in :class:`KalmanFilter`.

    See Also
    --------
    HiddenMarkovFilter : Estimates each row from the rows up to it.
    ParticleSmoother : For a state that is partly continuous.

    References
    ----------
    Rabiner (1989), "A tutorial on hidden Markov models and selected applications in
    speech recognition".

    Examples
    --------
    >>> from sksignal import HiddenMarkovSmoother
    >>> from sksignal.models import MarkovSwitching
    >>> stay = [[0.9, 0.1], [0.1, 0.9]]
    >>> model = MarkovSwitching(means=[0, 2], sigma=1, transition_matrix=stay)
    >>> HiddenMarkovSmoother().fit(model).most_likely_path([0, 1.5, -1, 3, 2]).ravel()
    array([0, 0, 0, 1, 1])
    """

    def __init__(
        self,
        model: StateSpaceModel | None = None,
        *,
        output: str | Sequence[str] = "states",
        carry_state: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.output = output
        self.carry_state = carry_state
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _prepare(self, source: Source) -> Prepared:
        prepared = self._build(source, ForwardBackwardSmoother)
        prepared.attributes["_sampling_seed"] = self._seed()
        return prepared

    def most_likely_path(self, X: Any) -> Array:
        """Return the whole path of highest probability, by Viterbi's algorithm.

        The most probable label of each row, taken alone, may form a path that the
        transition forbids. The path that is returned here is always possible.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            As in :meth:`transform`.

        Returns
        -------
        integer ndarray of shape (n_steps, n_states)
            The labels, with the rows in the order of ``X``. For 3-D input there is a
            leading axis of series.
        """
        runner = self._fitted()
        engine: Any = runner.engine
        panel, passes = runner.enter(X)
        paths = []
        for one in passes:
            with labelled(one):
                path = engine.most_likely_path(one.origin.carry, one.rows)
            paths.append(one.select(path))
        labels = panel.gather(paths).astype(int)
        if panel.stacked:
            return labels.reshape(len(paths), -1, labels.shape[1])
        return labels
