"""What the two score-driven filters share."""

from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksignal._algorithms.base import Request, Subject
from sksignal._algorithms.score import stability
from sksignal._algorithms.score.filtering import ScoreEngine
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import Rule
from sksignal._calendar.clock import Clock
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._estimation.result import Estimation, combine, warn_if_unreliable
from sksignal._estimation.score import estimate_recursion
from sksignal._estimation.score_from_model import rate_for_model, read_model
from sksignal._estimators.base import Filter, Prepared, Source
from sksignal._estimators.score_arguments import (
    PARAMETERS,
    build_recursions,
    warn_of_idle_arguments,
)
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
    """Builds a recursion from the arguments and the model, and estimates the rest."""

    _infers_at_once: ClassVar[bool] = False
    family: Any
    horizon: int

    def _rule(self, family: Any) -> Rule:
        """Check the filter's own arguments, and return how a row updates the state."""
        raise NotImplementedError

    def _default_model(self) -> None:
        return None

    def _schema(self, model: StateSpaceModel | None) -> Schema:
        if isinstance(self.family, Regression):
            return Schema(type(self).__name__, inputs=tuple(self.family.exog_names))
        return super()._schema(model)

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
        n_columns = len(source.panel.observed) if source.panel else None
        recursions = build_recursions(family, rule, values, n_columns)
        supports = [support for one in recursions for support in one.supports]

        # What is still free comes from the series or, for the rate, from the model.
        if source.panel is not None:
            source.panel.check_support(supports)
            recursions, estimation = _estimate(
                recursions, source.panel, source.schema.clock
            )
            attributes["estimation_"] = attributes.get("estimation_") or estimation
        else:
            _complete_without_series(recursions[0], process, seed)
        for recursion in recursions:
            recursion.check()
        warn_of_idle_arguments(given, values, rule, self.horizon)

        attributes |= _fitted_attributes(recursions)
        names = _state_names(recursions, source.schema)
        if len(model_names) == len(names):
            names = model_names
        engine = ScoreEngine(recursions, seed)
        return Prepared(engine, process, names, attributes, supports)

    def _require_components(self, process: Process | None) -> None:
        raise ValueError(
            f"{type(self).__name__} does not split its signal into components. Use "
            "KalmanFilter or ParticleFilter with a Structural model."
        )

    def _first_request(self, of: Subject, horizon: int) -> Request:
        # The observations' means then come from the same draws as their spread.
        return Request(of, horizon, spread=of == "observations")

    def _recursion(self, user: str) -> Recursion:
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
        """Bound the mean squared error of what ``transform`` gives, by Theorem 2.

        The theorem's free parameters are optimised. Give ``innovation_variance`` if the
        family, ``mean`` and ``persistence`` are the true ones. Otherwise give
        ``increment_variance``; the error is then measured from the pseudo-true state.

        Parameters
        ----------
        score_variance : float
            A bound on the mean squared norm of the family's score at the true state.
        innovation_variance : float, optional
            The trace of the covariance of the true state's innovations.
        increment_variance : float, optional
            A bound on the mean squared norm of the state's change over a row.
        state_spread : float, default=0
            With it, a bound on the mean squared distance of the state from ``mean``.
        n_steps : int, optional
            The bound is for the estimate at this row, counted from 1. By default it
            is for the long run.
        initial_error : float, default=0
            With ``n_steps``, the mean squared error of the first prediction.

        Returns
        -------
        float
            Infinite where the theorem gives no bound; ``stability_`` says why.

        References
        ----------
        Donker van Heel, Lange, van Dijk and van Os (2025), "Stability and performance
        guarantees for misspecified multivariate score-driven filters".
        """
        recursion = self._recursion("mse_bound")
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
            The update less the prediction, indexed by ``y``.

        See Also
        --------
        plot_impact : Draws this curve.
        """
        recursion = self._recursion("impact_curve")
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
        predicted, updated = recursion.run(
            Rows(y[:, None].copy()), np.full((len(y), 1), start)
        )
        return pd.Series(
            (updated - predicted).ravel(),
            pd.Index(y, name="observation"),
            name="impact",
        )

    def plot_impact(
        self, y: ArrayLike, prediction: float | None = None, *, ax: Any = None
    ) -> Any:
        """Plot :meth:`impact_curve` on ``ax``, or on a new figure, and return the Axes."""
        curve = self.impact_curve(y, prediction)
        (ax,) = plots.panels(ax, 1)
        ax.plot(curve.index, curve.to_numpy(), label=type(self).__name__)
        ax.set(xlabel="observation", ylabel="update less prediction")
        ax.legend()
        return ax


def _estimate(
    recursions: list[Recursion], panel: Panel, clock: Clock
) -> tuple[list[Recursion], Estimation | None]:
    """Return the recursions with what was free estimated, each from its own columns."""
    if not free_names(recursions[0]):
        return recursions, None
    panel.check_observed()
    series = [rows_of(one, clock) for one in panel.series]
    if len(recursions) == 1:
        estimation = estimate_recursion(recursions[0], series)
        fitted = [estimation.model]
    else:
        parts = [
            estimate_recursion(
                one, [Rows(rows.values[:, [j]].copy()) for rows in series]
            )
            for j, one in enumerate(recursions)
        ]
        fitted = [part.model for part in parts]
        estimation = combine(parts, fitted)
    warn_if_unreliable(estimation)
    return fitted, estimation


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
    by_column = {
        f"{name}_": [deepcopy(getattr(one, name)) for one in recursions]
        for name in ("family", *PARAMETERS)
    }
    by_column["stability_"] = [stability.stability(one) for one in recursions]
    if len(recursions) == 1:
        return {name: values[0] for name, values in by_column.items()}
    numbers = {
        f"{name}_": np.array(by_column[f"{name}_"])
        for name in PARAMETERS
        if not isinstance(getattr(recursions[0], name), str | None)
    }
    return by_column | numbers


def _state_names(recursions: list[Recursion], schema: Schema) -> list[str]:
    if len(recursions) == 1:
        return recursions[0].state_names
    columns = schema.observed or [f"y{j}" for j in range(len(recursions))]
    return [f"{column}_state" for column in columns]
