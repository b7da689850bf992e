"""A score-driven filter's parameters, its prediction, and its run over rows."""

from typing import Any, ClassVar

import numpy as np

from sksignal._algorithms.score import one_state, starts, updates
from sksignal._algorithms.score.one_state import NO_ROW
from sksignal._algorithms.score.uncompiled import Uncompiled
from sksignal._algorithms.score.updates import EXPLICIT, IMPLICIT, Rule
from sksignal._core.rows import Rows
from sksignal._parameters.free import Domain, Estimable
from sksignal._parameters.protocol import check_values
from sksignal._utils.checks import check_array
from sksignal._utils.errors import RowError
from sksignal._utils.linalg import as_covariance
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import NON_NEGATIVE, REAL, Support
from sksignal.families import Family, Regression
from sksignal.families._protocol import (
    distribution_at,
    inner_family,
    is_compiled,
    kernel_arguments,
    law_at,
    traits,
)


class Recursion(Estimable):
    """The filter of one state. Subclasses handle the families with several states.

    With the update ``x``, the score ``s`` and the inputs ``z``, the prediction is::

        p[t] = mean + persistence (x[t - 1] - mean)
               + leverage sign(-y[t - 1]) (s[t - 1] + 1/2)
               + exog_coefficients (z[t] - exog_mean)

    The first two lines are what row ``t - 1`` *passes on*. The leverage term is that of
    Harvey (2013), "Dynamic Models for Volatility and Heavy Tails". Its score is taken
    where the update takes it: at the prediction if explicit, and at the update if not.
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "learning_rate": NON_NEGATIVE,
        "persistence": Support(-1, 1),
        "mean": REAL,
        "leverage": REAL,
        "exog_coefficients": REAL,
    }

    def __init__(
        self,
        family: Any,
        rule: Rule,
        learning_rate: Any,
        persistence: Any,
        mean: Any,
        initial_state: Any,
        leverage: Any = 0,
        exog_names: tuple[str, ...] = (),
        exog_coefficients: Any = (),
        exog_mean: Any = (),
    ) -> None:
        self.family = family
        self.rule = rule
        self.learning_rate = learning_rate
        self.persistence = persistence
        self.mean = mean
        self.initial_state = initial_state
        self.leverage = leverage
        self.exog_names = exog_names
        self.exog_coefficients = exog_coefficients
        self.exog_mean = exog_mean

    @property
    def title(self) -> str:
        """The names of the filter and of its family."""
        kind = "Explicit" if self.rule.kind == EXPLICIT else "Implicit"
        function = getattr(self.family, "function", None)
        family = getattr(function, "__name__", type(self.family).__name__)
        if isinstance(self.family, Regression):
            family += f" of {type(self.family.family).__name__}"
        return f"{kind}ScoreFilter with {family}"

    @property
    def state_names(self) -> list[str]:
        """The names of the states."""
        return ["state"]

    @property
    def supports(self) -> list[Support]:
        """The values that each observed column can take."""
        facts = traits(self.family)
        return [facts.support] * facts.n_columns

    @property
    def curvature_range(self) -> tuple[float, float]:
        """The extreme eigenvalues of minus the Hessian."""
        return self.family.curvature_range

    @property
    def starts_at_observation(self) -> bool:
        """Whether the first observation serves as the first prediction."""
        return isinstance(self.initial_state, str)

    @property
    def has_distribution(self) -> bool:
        """Whether ``distribution`` gives the law of the observations, and not None."""
        any_state = np.ones((1, len(self.state_names)))
        return distribution_at(inner_family(self.family), any_state) is not None

    def check(self) -> None:
        """Refuse values that are out of range or of the wrong shape."""
        check_values(self.family)
        self.matrices()
        self.first_prediction()
        if self._value("leverage").size != 1:
            raise ValueError(f"leverage must be one number; got {self.leverage!r}.")
        if self.exog_names:
            self._value("exog_coefficients")

    def _value(self, name: str) -> Array:
        """Return a checked parameter. Errors leave out this class, which is private."""
        value = check_array(name, getattr(self, name))
        domain = self._domains.get(name, REAL)
        if isinstance(domain, Support) and domain.excludes(value).any():
            raise ValueError(f"{name} takes {domain}; got {getattr(self, name)!r}.")
        return value

    def _square(self, name: str) -> Array:
        """Return a parameter as a matrix (n_states, n_states)."""
        k = len(self.state_names)
        value = getattr(self, name)
        value = self._value(name) if np.ndim(value) < 2 else check_array(name, value)
        if value.shape not in ((), (k,), (k, k)):
            raise ValueError(
                f"{name} must be a number, {k} numbers or a {k} by {k} matrix; got "
                f"shape {value.shape}."
            )
        return value if value.ndim == 2 else np.eye(k) * value

    def _vector(self, name: str) -> Array:
        """Return a parameter as a vector (n_states,)."""
        k = len(self.state_names)
        value = self._value(name)
        if value.shape not in ((), (k,)):
            raise ValueError(
                f"{name} must be a number or {k} numbers; got shape {value.shape}."
            )
        return value + np.zeros(k)

    def matrices(self) -> tuple[Array, Array, Array]:
        """Return the learning rate and the persistence as matrices, and the mean."""
        rate = self._square("learning_rate")
        return (
            as_covariance("learning_rate", rate, len(rate)),
            self._square("persistence"),
            self._vector("mean"),
        )

    def numbers(self) -> tuple[float, ...]:
        """Return the rate, persistence, mean and leverage of one state, as floats."""
        values = self.learning_rate, self.persistence, self.mean, self.leverage
        return tuple(np.asarray(value, float).item() for value in values)

    def first_prediction(self) -> Array:
        """Return the prediction for the first row, before its inputs are added."""
        unset = self.initial_state is None or self.starts_at_observation
        return self._vector("mean" if unset else "initial_state")

    def input_effects(self, rows: Rows) -> Array:
        """Return what each row's inputs add to its prediction, shape (n, n_states)."""
        if not self.exog_names:
            return np.zeros((len(rows), len(self.state_names)))
        return (rows.exog - self.exog_mean) @ np.atleast_2d(self.exog_coefficients).T

    def with_inputs(self, passed_on: Array, rows: Rows) -> Array:
        """Return the predictions of ``rows``, from what was passed on to them."""
        predicted = passed_on + self.input_effects(rows)
        return predicted.clip(self.rule.low, self.rule.high)

    def leverage_terms(self, values: Array, predicted: Array, updated: Array) -> Array:
        """Return ``sign(-y) (s + 1/2)`` for rows (n, 1), and zero for a missing one."""
        seen = ~np.isnan(values)
        y = values[seen]
        scored_at = predicted if self.rule.kind == EXPLICIT else updated
        terms = np.zeros(values.shape)
        if len(y):
            terms[seen] = np.sign(-y) * (self.family.score(y, scored_at[seen]) + 0.5)
        return terms

    def run(self, rows: Rows, start: Array) -> tuple[Array, Array]:
        """Return the predictions and the updates, each (n, n_states).

        If ``start`` has shape (n_states,), it is what was passed on to the first row, and
        each row passes its update on to the next: the rows are *chained*. If it has shape
        (n, n_states), it holds every row's prediction, and each row is updated by itself.
        """
        chained = start.ndim == 1
        if chained:
            predicted = self.input_effects(rows)
            predicted[0] += start
        else:
            predicted = np.array(start, dtype=float, order="C")
        updated = np.empty_like(predicted)
        row = self._fill(rows, chained, predicted, updated)
        if row == NO_ROW:
            return predicted, updated
        remedy = (
            "Check the family's log density there."
            if self.rule.kind == IMPLICIT
            else "Lower learning_rate, or use ImplicitScoreFilter with its exact "
            "update, which cannot overshoot."
        )
        raise RowError(
            rows.start + row if chained else rows.start,
            f"the filter diverged: its state overflowed. {remedy}",
        )

    def _fill(self, rows: Rows, chained: bool, predicted: Array, updated: Array) -> int:
        """Fill in the states, and return the row at which they diverge, if any."""
        shared = self.rule, self.numbers(), chained, predicted.ravel(), updated.ravel()
        if is_compiled(self.family, with_information=self.rule.power > 0):
            family, y = kernel_arguments(self.family, rows.values)
            return one_state.run_compiled(family, y, *shared)
        uncompiled = Uncompiled(self.family)

        def derivatives(_: Any, cells: Any, x: float) -> tuple[float, None]:
            # The loop reads only the score, so the curvature is not computed.
            return float(self.family.score(cells[0], x)), None

        with np.errstate(all="ignore"):
            return one_state.filter_rows.py_func(
                Uncompiled.update,
                derivatives,
                uncompiled,
                uncompiled.cells(rows.values),
                *shared,
            )

    def law(self, x: Array, exog: Array | None) -> Law:
        """Return the law of the observations at the states ``x`` (n, n_states)."""
        return law_at(self.family, x)

    def distribution(self, x: Array, exog: Array | None) -> Any:
        """Return that law in SciPy's form, or None if the family gives none."""
        return distribution_at(self.family, x)

    def log_density(self, rows: Rows, x: Array) -> Array:
        """Return each row's log density at its state."""
        if is_compiled(self.family):
            family, y = kernel_arguments(self.family, rows.values)
            return updates.log_densities(family, y, x.ravel())
        with np.errstate(all="ignore"):
            return self.law(x, rows.exog).logpdf(rows.values)

    def typical(self, rows: Rows) -> tuple[Any, Any]:
        """Return a mean and a learning rate of the right size for ``rows``."""
        return starts.for_one_state(self.family, rows, self.rule.power)


def is_multimodal(family: Any) -> bool:
    """Tell whether the likelihood may have jumps or several peaks."""
    inner = inner_family(family)
    return isinstance(inner, Family) and traits(inner).is_multimodal
