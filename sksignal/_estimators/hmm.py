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
from sksignal._estimators.base import Filter, Prepared, SignalEstimator, Source
from sksignal._estimators.smoother import PathSmoother
from sksignal._parameters.protocol import free_names
from sksignal._series.passes import Position, lay_out
from sksignal._series.runner import labelled
from sksignal._series.tables import Panel
from sksignal._utils.typing import Array, Seed
from sksignal.models import MarkovSwitching, Paths, StateSpaceModel


def _require_finite(process: Process, user: str) -> None:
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
    """Refuse now what would be refused after a long estimation by some other route."""
    panel.check_observed()
    longest = max(panel.series, key=lambda series: np.isfinite(series.values).sum())
    parameters = ParameterMap(model, longest.values, longest.exog)
    process = Process(parameters.build(np.zeros(len(parameters))))
    _require_finite(process, user)
    if process.n_lags and len(panel.observed) == process.n_observations:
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
        user, model, panel = type(self).__name__, source.model, source.panel
        if model is not None and panel is not None and free_names(model):
            _check_before_estimating(model, panel, user)
        process, names, attributes = self._resolve(source)
        _require_finite(process, user)
        engine = kind(process)
        return Prepared(engine, process, engine.labels.names(names), attributes)

    def _truth(self, paths: Paths) -> Array:
        engine: Any = self._fitted().engine
        if paths.states.shape[2] != engine.process.n_states:
            raise ValueError(
                f"The paths have {paths.states.shape[2]} states, and the fitted model "
                f"{engine.process.n_states}."
            )
        return engine.labels.indicate(paths.states)


class HiddenMarkovFilter(_HiddenMarkov, Filter):
    """The exact probabilities of a finite state, given the rows up to each.

    Where other filters give a column for each state, this gives one for each label of
    each state, such as ``regime_0`` and ``regime_1``. The column stands for the
    indicator of that label, so its mean is a probability, and the ``score`` of paths is
    minus the mean squared error of those probabilities.

    Parameters
    ----------
    model : StateSpaceModel, optional
        Its first law and its transition are ``Categorical`` or ``Bernoulli``, or
        ``Independent`` of those and of ``Constant`` labels. Its observation has any law
        with a density. With no model, ``fit(X)`` estimates ``MarkovSwitching()``.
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

    ``transform`` and ``infer`` have a column for each label, as in
    :class:`HiddenMarkovFilter`. ``sample`` and ``most_likely_path`` give the labels
    themselves, with a column for each state; of ``MarkovSwitching``, only the regime.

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
    HiddenMarkovFilter : Uses the rows up to each.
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
        transition forbids. This never does.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            As in :meth:`transform`.

        Returns
        -------
        integer ndarray of shape (n_steps, n_states)
            With the rows in the order of ``X``, and a leading axis of series for 3-D
            input.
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
