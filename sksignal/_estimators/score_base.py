"""What the two score-driven filters share."""

from abc import abstractmethod
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksignal._algorithms.base import Request, Subject
from sksignal._algorithms.score import stability
from sksignal._algorithms.score.filtering import ScoreEngine
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import Rule
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._estimation.result import Estimation, warn_if_unreliable
from sksignal._estimation.score import estimate_recursion
from sksignal._estimation.score_from_model import rate_for_model, read_model
from sksignal._estimation.score_labels import labelled
from sksignal._estimators.filter import Filter
from sksignal._estimators.score_arguments import (
    PARAMETERS,
    add_inputs,
    build_recursions,
    input_names,
    warn_of_ineffective_arguments,
)
from sksignal._estimators.source import Prepared, Source
from sksignal._parameters.protocol import free_names
from sksignal._series import plots
from sksignal._series.columns import Schema
from sksignal._series.passes import rows_of
from sksignal._series.tables import Panel
from sksignal._utils.checks import check_array, check_int, check_real
from sksignal._utils.errors import warn
from sksignal.families import Family, Regression
from sksignal.families._protocol import as_any_family, traits
from sksignal.models import StateSpaceModel


class ScoreFilter(Filter):
    """A filter that builds its recursion from the arguments, the model and the series."""

    _infers_at_once: ClassVar[bool] = False
    family: Any
    horizon: int
    # An estimator that was stored without these arguments takes them from the class.
    leverage: Any = 0
    exog_names: Any = None
    exog_coefficients: Any = None
    exog_mean: Any = None

    @abstractmethod
    def _rule(self, family: Any) -> Rule:
        """Check the filter's own arguments, and return how a row updates the state."""

    def _default_model(self) -> None:
        return None

    def _schema(self, model: StateSpaceModel | None) -> Schema:
        names = input_names(self.exog_names)
        if isinstance(self.family, Regression):
            if names:
                raise ValueError(
                    "A Regression's states are the coefficients of its own inputs, and "
                    f"take no others. Leave out exog_names, and add {list(names)} to "
                    "those of the Regression."
                )
            return Schema(type(self).__name__, inputs=tuple(self.family.exog_names))
        schema = super()._schema(model)
        if names and schema.inputs not in ((), names):
            raise ValueError(
                f"The model has the inputs {list(schema.inputs)}, and the filter "
                f"{list(names)}. Give both the same exog_names."
            )
        return replace(schema, inputs=names or schema.inputs)

    def _prepare(self, source: Source) -> Prepared:
        seed = self._seed()
        values = {
            name: deepcopy(getattr(self, name)) for name in ("family", *PARAMETERS)
        }
        given = {name: value for name, value in values.items() if value is not None}

        # The model, if there is one, supplies what the arguments leave None.
        process = None
        model_names: list[str] = []
        attributes: dict[str, Any] = {}
        if source.model is not None:
            process, model_names, attributes = self._resolve(source)
            values |= read_model(process, given) | given

        family = deepcopy(as_any_family(values.pop("family")))
        rule = self._rule(family)
        columns = source.panel.observed if source.panel else ()
        recursions = build_recursions(family, rule, values, columns)
        names = input_names(self.exog_names)
        exog = None
        if names and source.panel is not None:
            exog = np.vstack([np.asarray(one.exog) for one in source.panel.series])
        add_inputs(recursions, names, self.exog_coefficients, self.exog_mean, exog)
        supports = [support for one in recursions for support in one.supports]

        # What is still free comes from the series or, for the rate, from the model.
        if source.panel is not None:
            source.panel.check_support(supports)
            recursions, estimation = _estimate(recursions, source.panel, source.schema)
            attributes["estimation_"] = attributes.get("estimation_") or estimation
        else:
            _complete_without_series(recursions[0], process, seed)
        for recursion in recursions:
            recursion.check()
        warn_of_ineffective_arguments(given, values, rule, self.horizon)

        attributes |= _fitted_attributes(recursions)
        states = _state_names(recursions, source.schema)
        if len(model_names) == len(states):
            states = model_names
        engine = ScoreEngine(recursions, seed)
        return Prepared(engine, process, states, attributes, supports)

    def _require_components(self, process: Process | None) -> None:
        raise ValueError(
            f"{type(self).__name__} does not split its signal into components. Use "
            "KalmanFilter or ParticleFilter with a Structural model."
        )

    def _first_request(self, of: Subject, horizon: int) -> Request:
        # The observations' means then come from the same draws as their spread.
        return Request(of, horizon, spread=of == "observations")

    def _single_recursion(self, user: str) -> Recursion:
        """Return the fitted recursion, for a method that needs a single one."""
        engine: Any = self._fitted().engine
        if len(engine.recursions) > 1:
            raise ValueError(
                f"{user} describes one filter: fit the columns one at a time."
            )
        return engine.recursions[0]

    def mse_bound(
        self,
        score_variance: float,
        innovation_variance: float | None = None,
        *,
        increment_variance: float | None = None,
        state_spread: float = 0.0,
        n_steps: int | None = None,
        initial_error: float = 0.0,
    ) -> float:
        """Return an upper bound on the mean squared error of the filtered states.

        This is Theorem 2 of Donker van Heel et al. (2025), with its free parameters
        optimised. Under ``horizon=1`` the bound is for the predictions.

        Give ``innovation_variance`` if the family, ``mean`` and ``persistence`` are the true
        ones. Otherwise give ``increment_variance``; the error is then measured from the
        pseudo-true state. With inputs only the first case applies, and their coefficients
        must be the true ones too. The theorem does not cover leverage, which is refused.

        Parameters
        ----------
        score_variance : float
            A bound on the mean squared norm of the family's score at the true state.
        innovation_variance : float, optional
            The trace of the covariance of the true state's innovations.
        increment_variance : float, optional
            A bound on the mean squared norm of the state's change over a row.
        state_spread : float, default=0
            A bound on the mean squared distance of the state from ``mean``. It is used only
            with ``increment_variance``.
        n_steps : int, optional
            The bound is for the estimate at this row, counted from 1. By default it
            is for the long run.
        initial_error : float, default=0
            With ``n_steps``, the mean squared error of the first prediction.

        Returns
        -------
        float
            The bound. It is infinite where the theorem gives none, and ``stability_`` then
            says why.

        References
        ----------
        Donker van Heel, Lange, van Dijk and van Os (2025), "Stability and performance
        guarantees for misspecified multivariate score-driven filters".
        """
        recursion = self._single_recursion("mse_bound")
        horizon = self._fitted().horizon
        if (innovation_variance is None) == (increment_variance is None) or horizon > 1:
            raise ValueError(
                "mse_bound needs one of innovation_variance and increment_variance, and a "
                "horizon of 0 or 1."
            )
        if n_steps is None and initial_error:
            warn(
                "initial_error has no effect on the long-run bound. Give n_steps, or "
                "leave it out."
            )
        if innovation_variance is not None:
            state_variance = check_real("innovation_variance", innovation_variance, 0)
            if state_spread:
                warn(
                    "state_spread has no effect beside innovation_variance. Give "
                    "increment_variance instead, or leave it out."
                )
        else:
            state_variance = stability.unknown_dynamics_variance(
                recursion,
                check_real("increment_variance", increment_variance, 0),
                check_real("state_spread", state_spread, 0),
            )
        return stability.mse_bound(
            recursion,
            score_variance=check_real("score_variance", score_variance, 0),
            state_variance=state_variance,
            known_dynamics=innovation_variance is not None,
            n_steps=None if n_steps is None else check_int("n_steps", n_steps),
            initial_error=check_real("initial_error", initial_error, 0),
            of_predictions=horizon == 1,
        )

    def impact_curve(self, y: ArrayLike, prediction: float | None = None) -> pd.Series:
        """Return how far each observation would move the state.

        Parameters
        ----------
        y : array-like of shape (n,)
            Observations, for a family of one state and one column.
        prediction : float, optional
            The state before the update; ``mean_`` by default.

        Returns
        -------
        Series of shape (n,)
            The update less the prediction, indexed by ``y``. With leverage, the term
            that the observation adds to the next prediction is included. Inputs change
            only the prediction, and so not the curve.

        See Also
        --------
        plot_impact : Draws this curve.
        """
        recursion = self._single_recursion("impact_curve")
        y = check_array("y", y).ravel()
        if (
            not isinstance(recursion.family, Family)
            or traits(recursion.family).n_columns > 1
        ):
            raise ValueError("impact_curve needs a family of one state and one column.")
        if prediction is None:
            _, _, start = recursion.matrices()
        else:
            start = np.array([check_real("prediction", prediction)])
        rows = Rows(y[:, None].copy())
        predicted, updated = recursion.run(rows, np.full((len(y), 1), start))
        impact = updated - predicted
        if np.any(recursion.leverage):
            terms = recursion.leverage_terms(rows.values, predicted, updated)
            impact += recursion.leverage * terms
        return pd.Series(impact.ravel(), pd.Index(y, name="observation"), name="impact")

    def plot_impact(
        self, y: ArrayLike, prediction: float | None = None, *, ax: Any = None
    ) -> Any:
        """Plot how far each observation would move the state. Needs matplotlib.

        Parameters
        ----------
        y : array-like of shape (n,)
            Observations, in increasing order.
        prediction : float, optional
            As in :meth:`impact_curve`.
        ax : matplotlib Axes, optional
            Where to draw, so that several filters can be compared. A new figure by default.

        Returns
        -------
        Axes
            The panel with the curve.
        """
        curve = self.impact_curve(y, prediction)
        (ax,) = plots.panels(ax, 1)
        ax.plot(curve.index, curve.to_numpy(), label=type(self).__name__)
        label = "update less prediction"
        if np.any(self._single_recursion("plot_impact").leverage):
            label += ", with leverage"
        ax.set(xlabel="observation", ylabel=label)
        ax.legend()
        return ax


def _estimate(
    recursions: list[Recursion], panel: Panel, schema: Schema
) -> tuple[list[Recursion], Estimation | None]:
    """Return the recursions with what was free estimated, each from its own columns."""
    if not any(map(free_names, recursions)):
        return recursions, None
    panel.check_observed()
    series = [rows_of(one, schema.clock) for one in panel.series]
    if len(recursions) == 1:
        parts = [estimate_recursion(recursions[0], series)]
    else:
        parts = [
            estimate_recursion(
                one,
                [replace(rows, values=rows.values[:, [j]].copy()) for rows in series],
            )
            for j, one in enumerate(recursions)
        ]
    estimation = labelled(parts, schema.observed_names(len(recursions)))
    warn_if_unreliable(estimation)
    return [part.model for part in parts], estimation


def _complete_without_series(
    recursion: Recursion, process: Process | None, seed: int
) -> None:
    """Take an unset learning rate from the model, and refuse anything else left free."""
    free = free_names(recursion)
    takes_rate = process is not None and recursion.learning_rate is None
    if takes_rate:
        free.remove("learning_rate")
    if free:
        raise ValueError(
            f"There is no series to estimate {', '.join(free)} from. Give values, or fit "
            "on a series."
        )
    if takes_rate:
        assert process is not None
        recursion.learning_rate = rate_for_model(recursion, process, seed)


def _fitted_attributes(recursions: list[Recursion]) -> dict[str, Any]:
    """Return ``family_`` and the like: one value, or one for each column."""
    first = recursions[0]
    names = (*PARAMETERS, "exog_coefficients") if first.exog_names else PARAMETERS
    by_column = {
        f"{name}_": [deepcopy(getattr(one, name)) for one in recursions]
        for name in ("family", *names)
    }
    by_column["stability_"] = [stability.stability(one) for one in recursions]
    shared = {
        "exog_coefficients_": None,
        "exog_mean_": first.exog_mean.copy() if first.exog_names else None,
    }
    if len(recursions) == 1:
        return shared | {name: values[0] for name, values in by_column.items()}
    # Numbers make an array. Families, stabilities and "first" stay in lists.
    numbers = {
        f"{name}_": np.array(by_column[f"{name}_"])
        for name in names
        if not isinstance(getattr(first, name), str | None)
    }
    return shared | by_column | numbers


def _state_names(recursions: list[Recursion], schema: Schema) -> list[str]:
    if len(recursions) == 1:
        return recursions[0].state_names
    return [f"{column}_state" for column in schema.observed_names(len(recursions))]
