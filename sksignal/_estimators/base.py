"""The flow that every estimator shares."""

import re
from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, get_args

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sksignal._algorithms.base import Engine, Request, Subject
from sksignal._core.components import component_names
from sksignal._core.process import Process
from sksignal._core.protocol import label_states, warn_of_unused_parameters
from sksignal._estimation.estimate import check_model, estimate_panel
from sksignal._estimation.problem import Options, OwnFilter
from sksignal._estimators.labels import LabelledOutput
from sksignal._estimators.stream import Stream
from sksignal._parameters.protocol import free_names
from sksignal._series.columns import Schema
from sksignal._series.forecasting import forecast
from sksignal._series.outputs import check_outputs, output_names, without_repeats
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


class Source(NamedTuple):
    """What ``fit`` was given, for a subclass to prepare from.

    Attributes
    ----------
    model : StateSpaceModel or None
        A private copy. It may have free parameters only where there is a ``panel``.
    schema : Schema
    panel : Panel or None
        The series, in ``fit(X)``.
    paths : Paths or None
        The paths, in ``fit(paths)``.
    from_paths : bool
        Whether there is no ``model`` argument, so that the paths are the source.
    """

    model: StateSpaceModel | None
    schema: Schema
    panel: Panel | None = None
    paths: Paths | None = None
    from_paths: bool = False


class Prepared(NamedTuple):
    """What a subclass made of a ``Source``; ``attributes`` are set on success."""

    engine: Engine
    process: Process | None
    state_names: list[str]
    attributes: dict[str, Any]
    #: What each observed column can take, where the process does not say.
    supports: list[Support] | None = None


class SignalEstimator(Stored, LabelledOutput, TransformerMixin, BaseEstimator, ABC):
    """Owns the public calls. A subclass stores its arguments and builds an engine."""

    _stored_as: ClassVar[str] = "estimator"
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
        """Prepare for a model, for simulated paths or for a series.

        Parameters
        ----------
        X : StateSpaceModel, Paths or array-like of shape (n_steps, n_columns)
            A model takes the place of the ``model`` argument, and may have no free
            parameters. Paths stand for their own model where there is no ``model``
            argument. A series, or many, is used to estimate what ``model`` leaves
            free; with no model, each column has its own local level.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        check_choice("carry_state", self.carry_state, ("auto", True, False))
        horizon = check_int("horizon", getattr(self, "horizon", 0), 0)
        outputs = check_outputs(self.output, self._causal)
        source = self._source(X)
        engine, process, state_names, attributes, supports = self._prepare(source)
        if "components" in outputs:
            self._require_components(process)
        schema = source.schema
        if supports is None:
            width = source.paths.shape[2] if source.paths else 0
            supports = process.supports if process else [REAL] * width
        if source.panel is None:
            schema = schema.learn(None, len(supports))
        runner = Runner(
            engine=engine,
            record=describe_engine(engine),
            process=process,
            schema=schema,
            supports=supports,
            state_names=without_repeats(state_names),
            causal=self._causal,
            horizon=horizon,
            carry_state=self.carry_state,
            workers=self._workers(),
            outputs=outputs,
        )
        if source.panel is not None and self.carry_state:
            for series in source.panel.series:
                runner.origins[series.key] = runner.finish(
                    runner.plan(series, Position())
                )

        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.__dict__.update(attributes, _runner=runner)
        self.model_ = deepcopy(process.model) if process else None
        columns = schema.fitted or (schema.declared and schema.declared + schema.inputs)
        self.n_features_in_ = len(columns) or (schema.n_observed or 0) + len(
            schema.inputs
        )
        if columns and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        return self

    def _require_components(self, process: Process | None) -> None:
        """Refuse where the model, or the method, has no components."""
        component_names(process)

    def _source(self, X: Any) -> Source:
        paths = X if isinstance(X, Paths) else None
        if isinstance(X, type):
            check_model(X)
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
            return Source(deepcopy(model), schema, None, paths, from_paths)
        panel = read_panel(X, schema)
        schema = schema.learn(panel.labels, len(panel.observed))
        return Source(deepcopy(model), replace(schema, numbered=panel.numbered), panel)

    def _schema(self, model: StateSpaceModel | None) -> Schema:
        owner = type(self).__name__
        return Schema(owner) if model is None else Schema.of(model, owner)

    def _default_model(self) -> StateSpaceModel | None:
        return LocalLevel()

    def _resolve(self, source: Source) -> tuple[Process, list[str], dict[str, Any]]:
        """Estimate what is free. Return the process, the states' names, attributes."""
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
                attributes["estimation_"] = estimation = estimate_panel(
                    model, panel, options.workers.verbose, options=options
                )
                model = deepcopy(estimation.model)
        process = Process(model)
        if panel is not None:
            expected = source.schema.learn(None, process.n_observations)
            expected.select(None, len(panel.observed) + len(expected.inputs))
            panel.check_support(process.supports)
        columns = [str(name) for name in source.schema.observed]
        columns = columns or [f"y{j}" for j in range(process.n_observations)]
        return process, label_states(model, process.n_states, columns), attributes

    def _own_filter(self) -> OwnFilter | None:
        """Return the filter whose likelihood is to serve where none is exact, if any."""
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
        ndarray of shape (n_steps, n_states)
            With a leading axis of series for 3-D input. Under ``set_output``, a frame
            on the index of ``X``.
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
        ndarray of shape (n_steps, n_states)
        """
        if isinstance(X, StateSpaceModel):
            X.__array__()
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
            ``"observations"`` is a fresh draw of each row, noise included: under
            ``horizon=1``, the one-step predictive law. ``"components"`` is what each
            part of the model adds to the signal, in a column named for the part.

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
            column and, unless its index is the default one, by time.
        index : pandas Index of length steps, optional
            The future times; those of the grid that they skip are counted. By default
            the index of ``X`` is continued. Where its times do not say how, the rows are
            labelled by steps ahead.

        Returns
        -------
        Forecast
            Its ``states`` and ``observations`` are each a :class:`Posterior`.
        """
        runner = self._fitted()
        panel, passes = runner.enter(X)
        ends = [runner.finish(one, horizon=0) for one in passes]
        return forecast(runner, panel, ends, steps, exog, index)

    def score(self, X: Any, y: Any = None, sample_weight: None = None) -> float:
        """Score the fit; higher is better.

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
        results = runner.run(passes, Request(likelihood=True))
        return float(sum(np.sum(r.log_density) for r in results) / n_rows)  # type: ignore[arg-type]

    def _mean_squared_error(self, paths: Paths) -> float:
        estimates, _ = self._transform(paths, outputs=("states",))
        truth = self._truth(paths)
        if truth.shape[2] != estimates.shape[1]:
            raise ValueError(
                f"The paths have {truth.shape[2]} states, and the fitted model "
                f"{estimates.shape[1]}."
            )
        errors = (
            estimates.reshape(len(paths), -1, truth.shape[2])[:, : truth.shape[1]]
            - truth
        )
        return float(np.mean(wrapped(errors, self._fitted().circular("states")) ** 2))

    def _truth(self, paths: Paths) -> Array:
        return paths.states

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the columns that ``transform`` gives.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of ``X``. They must be the fitted ones, if any.

        Returns
        -------
        ndarray of str
            No name occurs twice.
        """
        runner = self._fitted()
        states, schema = runner.state_names, runner.schema
        columns = schema.observed or [f"y{j}" for j in range(len(runner.supports))]
        if input_features is not None:
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    "input_features should have length equal to the number of features "
                    f"({self.n_features_in_}); got {len(input_features)}."
                )
            seen = getattr(self, "feature_names_in_", input_features)
            if not np.array_equal(seen, input_features):
                raise ValueError("input_features is not equal to feature_names_in_.")
            if not hasattr(self, "feature_names_in_"):
                positions = schema.select(None, len(input_features))[: len(columns)]
                given = [input_features[j] for j in positions]
                states = _named_after(states, dict(zip(columns, given, strict=True)))
                columns = given
        parts = (
            component_names(runner.process) if "components" in runner.outputs else []
        )
        names = output_names(runner.outputs, states, parts, list(map(str, columns)))
        return np.array(names, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _named_after(states: list[str], columns: dict[Any, Any]) -> list[str]:
    """Rename the states that are named after a column, as ``y0_level`` is."""
    prefixes = {f"{old}_": f"{new}_" for old, new in columns.items()}
    pattern = re.compile("^(" + "|".join(map(re.escape, prefixes)) + ")")
    return [pattern.sub(lambda found: prefixes[found[0]], name) for name in states]


class Filter(SignalEstimator):
    """An estimator whose row ``t`` uses the rows up to ``t``."""

    _causal = True

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Move the carried state past new rows, and estimate nothing again.

        Later calls then continue from those rows, as they do from the series given to
        ``fit``. On an estimator that is not fitted, this is ``fit``.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            One row or more, of a series or of many. Their times must come after those
            already taken in. Rows without times are taken to be the next.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        if "_runner" not in vars(self):
            return self.fit(X)
        runner = self._fitted()
        if not runner.carry_state:
            raise ValueError(
                "partial_fit moves the carried state, and carry_state=False keeps none. "
                "Fit with carry_state='auto'."
            )
        self._runner = runner.continued(X)
        return self

    def stream(self) -> Stream:
        """Start filtering rows one at a time.

        Returns
        -------
        Stream
            Its ``update(row, time=None)`` gives what ``transform`` gives for that row.
        """
        return Stream(self._fitted())
