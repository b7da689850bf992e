"""The public calls that every estimator shares."""

from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self, get_args

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sksignal._algorithms.base import Request, Subject
from sksignal._core.components import component_names
from sksignal._core.process import Process
from sksignal._core.protocol import label_states, warn_of_unused_parameters
from sksignal._estimation.estimate import check_model, estimate_panel
from sksignal._estimation.problem import Options, OwnFilter
from sksignal._estimators.labels import LabelledOutput, feature_names_out
from sksignal._estimators.source import Prepared, Source
from sksignal._parameters.protocol import free_names
from sksignal._series.columns import Schema
from sksignal._series.forecasting import forecast
from sksignal._series.outputs import check_outputs, without_repeats
from sksignal._series.passes import Position
from sksignal._series.posterior import Forecast, Posterior
from sksignal._series.queries import Query
from sksignal._series.runner import Runner
from sksignal._series.tables import Panel, read_panel
from sksignal._storage.engines import describe_engine
from sksignal._utils.angles import wrapped
from sksignal._utils.checks import check_choice, check_int, check_n_jobs
from sksignal._utils.random import make_seed
from sksignal._utils.storage import Stored
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers
from sksignal.distributions._base import REAL, Support
from sksignal.models import LocalLevel, Paths, StateSpaceModel


class SignalEstimator(Stored, LabelledOutput, TransformerMixin, BaseEstimator, ABC):
    """The base of all estimators. A subclass stores its arguments and builds an engine."""

    _stored_as: ClassVar[str] = "estimator"
    #: Whether an estimate never uses a later row, as in a filter.
    _causal: ClassVar[bool]
    #: Whether the first pass of ``infer`` also gives the spread and the likelihood.
    _infers_at_once: ClassVar[bool] = True
    model: StateSpaceModel | None
    carry_state: bool | str
    output: Any

    @abstractmethod
    def _prepare(self, source: Source) -> Prepared:
        """Check the method's own arguments and build its engine, changing nothing."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Prepare the method for a series, for a model or for simulated paths.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns), StateSpaceModel or Paths
            What to fit on.

            - A series, or many as in :meth:`transform`, serves to estimate the
              parameters that ``model`` leaves free. Under ``carry_state``, the state at
              its end is kept.
            - A model takes the place of the ``model`` argument. All its parameters must
              have values.
            - Paths supply their own model if there is no ``model`` argument. XMC then
              learns from those very paths.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted estimator. If ``fit`` fails, the estimator stays as it was.
        """
        check_choice("carry_state", self.carry_state, ("auto", True, False))
        horizon = check_int("horizon", getattr(self, "horizon", 0), 0)
        outputs = check_outputs(self.output, self._causal)
        source = self._source(X)
        prepared = self._prepare(source)
        if "components" in outputs:
            self._require_components(prepared.process)
        supports = _supports(source, prepared)
        schema = source.schema
        if source.panel is None:
            schema = schema.after_fit(None, len(supports))
        runner = Runner(
            engine=prepared.engine,
            record=describe_engine(prepared.engine),
            process=prepared.process,
            schema=schema,
            supports=supports,
            state_names=without_repeats(prepared.state_names),
            causal=self._causal,
            horizon=horizon,
            carry_state=self.carry_state,
            workers=self._workers(),
            outputs=outputs,
        )
        if source.panel is not None and self.carry_state:
            for series in source.panel.series:
                whole = runner.plan(series, Position())
                runner.origins[series.key] = runner.finish(whole)
        self._set_fitted(runner, prepared.attributes)
        return self

    def _set_fitted(self, runner: Runner, attributes: dict[str, Any]) -> None:
        """Replace the attributes of any earlier fit."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(attributes, _runner=runner)
        self.model_ = deepcopy(runner.process.model) if runner.process else None
        columns = runner.schema.columns
        self.n_features_in_ = len(columns) or runner.schema.n_columns
        if columns and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)

    def _require_components(self, process: Process | None) -> None:
        """Refuse where the model, or the method, has no components."""
        component_names(process)

    def _source(self, X: Any) -> Source:
        """Tell a model, paths and a series apart, and settle which model is in use."""
        paths = X if isinstance(X, Paths) else None
        if isinstance(X, type):
            check_model(X)  # Refuses a model's class in place of an instance.
        model = X if isinstance(X, StateSpaceModel) else self.model
        from_paths = paths is not None and model is None
        if from_paths:
            model = X.model
        elif model is None:
            model = self._default_model()
        if model is not None:
            check_model(model)
            warn_of_unused_parameters(model)
        schema = self._schema(model)
        if paths is not None or X is model:
            return Source(deepcopy(model), schema, paths=paths, from_paths=from_paths)
        panel = read_panel(X, schema)
        schema = schema.after_fit(panel.labels, len(panel.observed))
        return Source(deepcopy(model), replace(schema, numbered=panel.numbered), panel)

    def _schema(self, model: StateSpaceModel | None) -> Schema:
        """Return what is known of the columns before any series is read."""
        owner = type(self).__name__
        return Schema(owner) if model is None else Schema.of(model, owner)

    def _default_model(self) -> StateSpaceModel | None:
        """Return the model for an estimator that was given none."""
        return LocalLevel()

    def _resolve(self, source: Source) -> tuple[Process, list[str], dict[str, Any]]:
        """Estimate the model's free parameters, and check the series against it.

        Returns the process, the names of its states, and the fitted attributes so far.
        """
        model, panel = source.model, source.panel
        attributes: dict[str, Any] = {}
        if model is None:
            raise ValueError(
                f"{type(self).__name__} needs a model, and these paths carry none. Pass "
                "model=, or use XMCFilter, which learns from the paths themselves."
            )
        if panel is not None:
            attributes["estimation_"] = None
            if free_names(model):
                options = self._estimation_options()
                estimation = estimate_panel(
                    model, panel, options.workers.verbose, options=options
                )
                attributes["estimation_"] = estimation
                model = deepcopy(estimation.model)
        process = Process(model)
        if panel is not None:
            # Selecting the columns refuses a table that is too wide or too narrow.
            expected = source.schema.after_fit(None, process.n_observations)
            expected.select(None, len(panel.observed) + len(expected.inputs))
            panel.check_support(process.supports)
        columns = list(map(str, source.schema.observed_names(process.n_observations)))
        return process, label_states(model, process.n_states, columns), attributes

    def _own_filter(self) -> OwnFilter | None:
        """Return the filter whose likelihood is maximised where none is exact, if any."""
        return None

    def _estimation_options(self) -> Options:
        workers = replace(self._workers(), prefer="processes")
        if (own := self._own_filter()) is None:
            return Options(workers=workers)
        return Options(seed=self._seed(), workers=workers, own_filter=own)

    def _workers(self) -> Workers:
        n_jobs = check_n_jobs(getattr(self, "n_jobs", None))
        return Workers(n_jobs, getattr(self, "verbose", 0))

    def _seed(self) -> int:
        return make_seed(getattr(self, "random_state", 0))

    def _fitted(self) -> Runner:
        """Return the runner, or raise scikit-learn's ``NotFittedError``."""
        check_is_fitted(self)
        return vars(self)["_runner"]

    def transform(self, X: Any) -> Any:
        """Estimate the states, or what else ``output`` asks for.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            A series, with NaN for missing cells. Many series are ``Paths``, an array
            of shape (n_series, n_steps, n_columns) or a frame indexed by
            (series, time).

        Returns
        -------
        ndarray of shape (n_steps, n_outputs)
            The estimates, with the rows in the order of ``X`` and by default a column for
            each state. For ``Paths`` or a 3-D array there is a leading axis of series.
            Under ``set_output`` the result is a frame on the index of ``X``.
        """
        return self._labelled(*self._transform(X))

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit to a series or to paths, then estimate their states from the start.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            As in :meth:`transform`.
        y : None
            Ignored.

        Returns
        -------
        ndarray of shape (n_steps, n_outputs)
            As in :meth:`transform`.
        """
        if isinstance(X, StateSpaceModel):
            X.__array__()  # Raises the error that a model has no rows, before any fitting.
        return self._labelled(*self.fit(X)._transform(X, fresh=True))

    def _transform(
        self, X: Any, fresh: bool = False, outputs: tuple[str, ...] = ()
    ) -> tuple[Array, Panel]:
        runner = self._fitted()
        panel, passes = runner.enter(X, fresh)
        return panel.gather(runner.transform(passes, outputs or runner.outputs)), panel

    def infer(self, X: Any, of: Subject = "states") -> Posterior:
        """Estimate the states, or what follows from them, with their uncertainty.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            As in :meth:`transform`.
        of : {"states", "observations", "components"}, default="states"
            What to estimate. ``"observations"`` gives the law of a fresh draw of each
            row, noise included. Under ``horizon=1`` that is the one-step predictive law.
            ``"components"`` gives what each part of the model adds to the signal, in a
            column named for the part.

        Returns
        -------
        Posterior
            Means, standard deviations, covariances, quantiles and the log-likelihood.
        """
        runner = self._fitted()
        check_choice("of", of, get_args(Subject))
        if of == "components":
            self._require_components(runner.process)
        panel, passes = runner.enter(X)
        runner.warn_if_uninformed(passes)
        request = self._first_request(of, runner.horizon)
        names = runner.names_of(of, panel)
        return Posterior(Query(runner, passes), request, panel, names)

    def _first_request(self, of: Subject, horizon: int) -> Request:
        """Return what the first pass of ``infer`` computes."""
        return Request(
            of,
            horizon,
            spread=self._infers_at_once,
            levels=vars(self).get("_levels", ()),
            likelihood=self._infers_at_once,
        )

    def forecast(
        self, X: Any, steps: int, *, exog: Any = None, index: Any = None
    ) -> Forecast:
        """Forecast the states and observations after the last row of ``X``.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            As in :meth:`transform`.
        steps : int
            The number of rows to forecast.
        exog : array-like of shape (steps, n_inputs), optional
            The future inputs, where the model has ``exog_names``. A frame is matched by
            its column labels, and also by time unless its index is the default one.
        index : pandas Index of length steps, optional
            The times to forecast. If they skip times of the grid of ``X``, those count as
            steps. By default the index of ``X`` is continued. If it does not show which
            times come next, the rows are labelled 1, 2, ... steps ahead.

        Returns
        -------
        Forecast
            Its ``states`` and ``observations`` are each a :class:`Posterior` of ``steps``
            rows for each series.
        """
        runner = self._fitted()
        panel, passes = runner.enter(X)
        ends = [runner.finish(one, horizon=0) for one in passes]
        return forecast(runner, panel, ends, steps, exog=exog, index=index)

    def score(self, X: Any, y: Any = None, sample_weight: None = None) -> float:
        """Return a measure of accuracy on ``X``. Higher is better.

        Parameters
        ----------
        X : Paths or array-like of shape (n_steps, n_columns)
            Paths with their true states, or a series.
        y : None
            Ignored.
        sample_weight : None
            Rows cannot be weighted. A Pipeline passes None here.

        Returns
        -------
        float
            For ``Paths``, minus the mean squared error of the states. For a series,
            the mean one-step log predictive density of the rows with an observation.
        """
        runner = self._fitted()
        if sample_weight is not None:
            raise ValueError("sample_weight is not supported: leave it as None.")
        if isinstance(X, Paths):
            return -self._mean_squared_error(X)
        panel, passes = runner.enter(X)
        n_rows = sum((~np.isnan(s.values)).any(axis=1).sum() for s in panel.series)
        if not n_rows:
            raise ValueError("X is missing in every row, so there is nothing to score.")
        results: list[Any] = runner.run(passes, Request(likelihood=True))
        return float(sum(result.log_density.sum() for result in results) / n_rows)

    def _mean_squared_error(self, paths: Paths) -> float:
        estimates, _ = self._transform(paths, outputs=("states",))
        truth = self._truth(paths)
        n_paths, n_known, n_states = truth.shape
        if n_states != estimates.shape[1]:
            raise ValueError(
                f"The paths have {n_states} states, and the fitted model "
                f"{estimates.shape[1]}."
            )
        # A target that looks ahead is unknown at the last rows.
        errors = estimates.reshape(n_paths, -1, n_states)[:, :n_known] - truth
        return float(np.mean(wrapped(errors, self._fitted().circular("states")) ** 2))

    def _truth(self, paths: Paths) -> Array:
        """Return what ``transform`` estimates, of shape (n_paths, n_steps, n_states)."""
        return paths.states

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the columns that ``transform`` gives.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of ``X``. They must be the fitted ones, if any.

        Returns
        -------
        ndarray of str, of shape (n_outputs,)
            The names, of which none occurs twice.
        """
        runner = self._fitted()
        if input_features is None:
            return feature_names_out(runner)
        if len(input_features) != self.n_features_in_:
            raise ValueError(
                "input_features should have length equal to the number of features "
                f"({self.n_features_in_}); got {len(input_features)}."
            )
        if not hasattr(self, "feature_names_in_"):
            return feature_names_out(runner, input_features)
        if not np.array_equal(self.feature_names_in_, input_features):
            raise ValueError("input_features is not equal to feature_names_in_.")
        return feature_names_out(runner)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _supports(source: Source, prepared: Prepared) -> list[Support]:
    """Return the values that each observed column can take."""
    if prepared.supports is not None:
        return prepared.supports
    if prepared.process is not None:
        return prepared.process.supports
    return [REAL] * (source.paths.shape[2] if source.paths else 0)
