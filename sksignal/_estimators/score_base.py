"""What the two score-driven filters share."""

from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksignal._algorithms.score import stability
from sksignal._algorithms.score.filtering import ScoreEngine
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.one_state import Rule
from sksignal._core.rows import Rows
from sksignal._estimation.result import combine
from sksignal._estimation.score import estimate_recursion
from sksignal._estimation.score_from_model import rate_for_model, read_model
from sksignal._estimators.base import Filter, Prepared, Source
from sksignal._parameters.protocol import free_names
from sksignal._series import plots
from sksignal._series.columns import Schema
from sksignal._utils.checks import check_array, check_choice, check_int, check_real
from sksignal.families import Family, LinearObservation, Regression, TLocationScale
from sksignal.families._names import as_family
from sksignal.models import StateSpaceModel

_PARAMETERS = ("learning_rate", "persistence", "mean", "initial_state")


def _any_family(family: Any) -> Any:
    if isinstance(family, str) and family == "t_location_scale":
        return TLocationScale()
    vector = isinstance(family, LinearObservation | Regression | TLocationScale)
    return deepcopy(family if vector else as_family(family))


class ScoreFilter(Filter):
    """Builds a recursion from the arguments and the model, and estimates the rest."""

    _infers_at_once: ClassVar[bool] = False
    family: Any

    def _rule(self, family: Any) -> Rule:
        raise NotImplementedError

    def _default_model(self) -> None:
        return None

    def _schema(self, model: StateSpaceModel | None) -> Schema:
        if isinstance(self.family, Regression):
            return Schema(type(self).__name__, inputs=tuple(self.family.exog_names))
        return super()._schema(model)

    def _prepare(self, source: Source) -> Prepared:
        process, names, seed = None, None, self._seed()
        given = {
            name: deepcopy(getattr(self, name)) for name in ("family", *_PARAMETERS)
        }
        attributes: dict[str, Any] = {}
        if source.model is not None:
            process, names, attributes = self._resolve(source)
            given |= {k: v for k, v in read_model(process).items() if given[k] is None}
        family = _any_family(given.pop("family"))
        recursions = self._recursions(family, given, source)
        if source.panel is not None:
            source.panel.check_support([s for one in recursions for s in one.supports])
            series = [one.rows(None) for one in source.panel.series]
            estimation = attributes.get("estimation_")
            if free_names(recursions[0]):
                source.panel.check_observed()
                parts = [
                    estimate_recursion(
                        one, [_columns(rows, j, len(recursions)) for rows in series]
                    )
                    for j, one in enumerate(recursions)
                ]
                recursions = [part.model for part in parts]
                own = parts[0] if len(parts) == 1 else combine(parts, recursions)
                own._warn()
                estimation = estimation or own
            attributes["estimation_"] = estimation
        else:
            (one,) = recursions
            if free := [
                name
                for name in free_names(one)
                if name != "learning_rate"
                or process is None
                or one.learning_rate is not None
            ]:
                raise ValueError(
                    f"There is no series to estimate {', '.join(free)} from. Give values, "
                    "or fit on a series."
                )
            if one.learning_rate is None and process is not None:
                one.learning_rate = rate_for_model(one, process, seed)
        for one in recursions:
            one.check()

        own_names = recursions[0].state_names
        if len(recursions) > 1:
            columns = source.schema.observed or [
                f"y{j}" for j in range(len(recursions))
            ]
            own_names = [f"{column}_state" for column in columns]
        for name in ("family", *_PARAMETERS):
            values = [deepcopy(getattr(one, name)) for one in recursions]
            numeric = name != "family" and not isinstance(values[0], str | None)
            attributes[f"{name}_"] = (
                values[0]
                if len(values) == 1
                else np.array(values)
                if numeric
                else values
            )
        verdicts = [stability.stability(one) for one in recursions]
        attributes["stability_"] = verdicts[0] if len(verdicts) == 1 else verdicts
        supports = [s for one in recursions for s in one.supports]
        names = names if names and len(names) == len(own_names) else own_names
        return Prepared(
            ScoreEngine(recursions, seed), process, names, attributes, supports
        )

    def _recursions(
        self, family: Any, given: dict[str, Any], source: Source
    ) -> list[Recursion]:
        """Return the one recursion, or one for each column under a one-series family."""
        if isinstance(start := given["initial_state"], str):
            check_choice("initial_state", start, ["first"])
            if not getattr(family, "_location", False):
                raise ValueError(
                    "initial_state='first' needs a location family; give a number."
                )
        unit_root = (
            isinstance(given["persistence"], int | float) and given["persistence"] == 1
        )
        if unit_root and given["mean"] is None and start is not None:
            given["mean"] = 0.0  # It has no effect, so it could not be estimated.
        kind, rule = Recursion.kind_for(family), self._rule(family)
        n_columns = len(source.panel.observed) if source.panel else None
        if (
            n_columns is None
            or kind is not Recursion
            or family._n_columns > 1
            or n_columns == 1
        ):
            one = kind(family, rule, **given)
            if n_columns not in (None, len(one.supports)):
                raise ValueError(
                    f"{family!r} observes {len(one.supports)} columns; X has {n_columns}."
                )
            return [one]
        for name, value in given.items():
            if np.shape(value) not in ((), (n_columns,)):
                raise ValueError(
                    f"{name} must be one value, or one for each of the {n_columns} "
                    f"columns; got {value!r}."
                )
        return [
            kind(
                deepcopy(family),
                rule,
                **{k: v[j] if np.ndim(v) else v for k, v in given.items()},
            )
            for j in range(n_columns)
        ]

    def _recursion(self, user: str) -> Recursion:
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
        """
        recursion, horizon = self._recursion("mse_bound"), self._fitted().horizon
        if (innovation_variance is None) == (increment_variance is None) or horizon > 1:
            raise ValueError(
                "mse_bound needs one of innovation_variance and increment_variance, and a "
                "horizon of 0 or 1."
            )
        if known := innovation_variance is not None:
            drift = check_real("innovation_variance", innovation_variance, 0)
        else:
            persistence = recursion.matrices()[1]
            pull = np.linalg.norm(np.eye(len(persistence)) - persistence, 2)
            spread = check_real("state_spread", state_spread, 0)
            drift = (
                pull * spread**0.5
                + check_real("increment_variance", increment_variance, 0) ** 0.5
            ) ** 2
        return stability.mse_bound(
            recursion,
            score_variance=check_real("score_variance", score_variance, 0),
            state_variance=float(drift),
            known_dynamics=known,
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
        """
        recursion, y = self._recursion("impact_curve"), check_array("y", y).ravel()
        if not isinstance(recursion.family, Family) or recursion.family._n_columns > 1:
            raise ValueError("impact_curve needs a family of one state and one column.")
        start = (
            recursion.matrices()[2]
            if prediction is None
            else check_real("prediction", prediction)
        )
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
        curve, (ax,) = self.impact_curve(y, prediction), plots.panels(ax, 1)
        ax.plot(curve.index, curve.to_numpy(), label=type(self).__name__)
        ax.set(xlabel="observation", ylabel="update less prediction")
        ax.legend()
        return ax


def _columns(rows: Rows, j: int, n: int) -> Rows:
    return rows if n == 1 else Rows(rows.values[:, [j]].copy())
