"""A score-driven filter's parameters, and its run over rows for each kind of family."""

from typing import Any, ClassVar

import numpy as np
from scipy.linalg import fractional_matrix_power

from sksignal._algorithms.score import one_state, starts, updates, vector
from sksignal._algorithms.score.location_scale import run_location_scale
from sksignal._algorithms.score.one_state import NO_ROW
from sksignal._algorithms.score.uncompiled import Uncompiled
from sksignal._algorithms.score.updates import IMPLICIT, Rule
from sksignal._core.rows import Rows
from sksignal._parameters.free import Domain, Estimable, Matrix
from sksignal._parameters.protocol import check_values
from sksignal._utils.checks import check_array
from sksignal._utils.errors import RowError
from sksignal._utils.linalg import as_covariance
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import NON_NEGATIVE, REAL, Support
from sksignal.families import Family, LinearObservation, Regression, TLocationScale
from sksignal.families._protocol import (
    design_matrix,
    distribution_at,
    is_compiled,
    kernel_arguments,
    law_at,
    observation_matrices,
    traits,
)

#: An eigenvalue below this share of the largest is a zero, but for rounding.
_ZERO_EIGENVALUE = 1e-12
#: Added to a unit-free learning rate, so that a rate of zero has an inverse.
_LEAST_RATE = 1e-14


class Recursion(Estimable):
    """The filter of one state. Subclasses serve the families with several.

    The prediction is ``mean + persistence * (last update - mean)``.
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "learning_rate": NON_NEGATIVE,
        "persistence": Support(-1, 1),
        "mean": REAL,
    }

    def __init__(
        self,
        family: Any,
        rule: Rule,
        learning_rate: Any,
        persistence: Any,
        mean: Any,
        initial_state: Any,
    ) -> None:
        self.family = family
        self.rule = rule
        self.learning_rate = learning_rate
        self.persistence = persistence
        self.mean = mean
        self.initial_state = initial_state

    @staticmethod
    def kind_for(family: Any) -> "type[Recursion]":
        """Return the class that serves ``family``."""
        kinds = {
            LinearObservation: _Linear,
            Regression: _Regression,
            TLocationScale: _LocationScale,
        }
        return next(
            (kind for f, kind in kinds.items() if isinstance(family, f)), Recursion
        )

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

    def check(self) -> None:
        """Refuse values that are out of range or of the wrong shape."""
        check_values(self.family)
        self.matrices()
        self.first_prediction()

    def _square(self, name: str) -> Array:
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

    def first_prediction(self) -> Array:
        """Return the prediction for the first row, before any is observed."""
        unset = self.initial_state is None or isinstance(self.initial_state, str)
        return self._vector("mean" if unset else "initial_state")

    def run(self, rows: Rows, start: Array) -> tuple[Array, Array]:
        """Return the predictions and the updates, each (n, n_states).

        ``start`` is the first prediction or, in two dimensions, every row's.
        """
        chained = start.ndim == 1
        predicted, updated = np.empty((2, len(rows), start.shape[-1]))
        predicted[0 if chained else slice(None)] = start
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
        parameters = tuple(
            np.asarray(value, float).item()
            for value in (self.learning_rate, self.persistence, self.mean)
        )
        shared = self.rule, parameters, chained, predicted.ravel(), updated.ravel()
        if is_compiled(self.family, with_information=self.rule.power > 0):
            family, y = kernel_arguments(self.family, rows.values)
            return one_state.run_compiled(family, y, *shared)
        own = Uncompiled(self.family)
        with np.errstate(all="ignore"):
            return one_state.filter_rows.py_func(
                Uncompiled.update, own, own.cells(rows.values), *shared
            )

    def law(self, x: Array, exog: Array | None) -> Law:
        """Return the law of the observations at the states ``x`` (n, n_states)."""
        return law_at(self.family, x)

    def distribution(self, x: Array, exog: Array | None) -> Any:
        """Return that law with its distribution function; None if the family has none."""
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


class _Vector(Recursion):
    """A filter of several states, whose rate and persistence may be matrices."""

    def _domain(self, name: str) -> Domain | None:
        value: Any = getattr(self, name, None)
        if np.ndim(getattr(value, "start", value)) == 2:
            return Matrix.COVARIANCE if name == "learning_rate" else REAL
        return super()._domain(name)


class _Linear(_Vector):
    """The filter for ``LinearObservation``."""

    @property
    def state_names(self) -> list[str]:
        return [f"x{i}" for i in range(np.shape(self.family.matrix)[-1])]

    @property
    def supports(self) -> list[Support]:
        return [REAL] * len(np.atleast_2d(self.family.matrix))

    def _information(self) -> Array:
        Z, _, R = observation_matrices(self.family)
        return Z.T @ np.linalg.solve(R, Z)

    @property
    def curvature_range(self) -> tuple[float, float]:
        least, greatest = np.linalg.eigvalsh(self._information())[[0, -1]]
        return (least if least > _ZERO_EIGENVALUE * greatest else 0.0), greatest

    def _fill(self, rows: Rows, chained: bool, predicted: Array, updated: Array) -> int:
        Z, offset, R = observation_matrices(self.family)
        rate, persistence, mean = self.matrices()
        if self.rule.power:
            inverse = np.linalg.pinv(self._information())
            rate = rate @ fractional_matrix_power(inverse, self.rule.power).real
        gains, row_patterns = vector.linear_gains(
            Z, R, rate, self.rule.kind, rows.values
        )
        return vector.run_linear(
            y=rows.values - offset,
            Z=Z,
            gains=gains,
            row_patterns=row_patterns,
            persistence=persistence,
            mean=mean,
            chained=chained,
            predicted=predicted,
            updated=updated,
        )

    def typical(self, rows: Rows) -> tuple[Any, Any]:
        return starts.for_linear(
            self.family, self._information(), rows, self.rule.power
        )


class _Regression(_Vector):
    """The filter for ``Regression``."""

    @property
    def state_names(self) -> list[str]:
        return ["intercept"] * self.family.intercept + list(self.family.exog_names)

    @property
    def supports(self) -> list[Support]:
        return [traits(self.family.family).support]

    @property
    def curvature_range(self) -> tuple[float, float]:
        # The inputs scale the curvature, and nothing bounds them.
        return (0.0 if self.family.family.curvature_range[0] >= 0 else -np.inf), np.inf

    def _fill(self, rows: Rows, chained: bool, predicted: Array, updated: Array) -> int:
        inner = self.family.family
        design = design_matrix(self.family, rows.exog)
        rate, persistence, mean = self.matrices()
        shared = {
            "rule": self.rule,
            "design": design,
            "directions": design @ rate,
            "persistence": persistence,
            "mean": mean,
            "chained": chained,
            "predicted": predicted,
            "updated": updated,
        }
        if is_compiled(inner, with_information=self.rule.power > 0):
            family, y = kernel_arguments(inner, rows.values)
            return vector.run_regression(family, y, **shared)
        own = Uncompiled(inner)
        with np.errstate(all="ignore"):
            return vector.filter_regression.py_func(
                Uncompiled.update, own, own.cells(rows.values), **shared
            )

    def _signal(self, x: Array, exog: Array | None) -> Array:
        return (x * design_matrix(self.family, exog)).sum(axis=1, keepdims=True)

    def law(self, x: Array, exog: Array | None) -> Law:
        return law_at(self.family.family, self._signal(x, exog))

    def distribution(self, x: Array, exog: Array | None) -> Any:
        return distribution_at(self.family.family, self._signal(x, exog))

    def typical(self, rows: Rows) -> tuple[Any, Any]:
        return starts.for_regression(self.family, rows, self.rule.power)


class _LocationScale(_Vector):
    """The filter for ``TLocationScale``."""

    @property
    def state_names(self) -> list[str]:
        return ["location", "log_squared_scale"]

    @property
    def supports(self) -> list[Support]:
        return [REAL]

    @property
    def curvature_range(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def _fill(self, rows: Rows, chained: bool, predicted: Array, updated: Array) -> int:
        df = float(self.family.df)
        rate, persistence, mean = self.matrices()
        information = np.array([df + 1, df / 2]) / (df + 3)
        rate = rate * information**-self.rule.power
        return run_location_scale(
            y=rows.values.ravel(),
            df=df,
            kind=self.rule.kind,
            rate=rate,
            penalty=np.linalg.inv(rate + _LEAST_RATE * np.eye(2)),
            persistence=persistence,
            mean=mean,
            chained=chained,
            predicted=predicted,
            updated=updated,
        )

    def typical(self, rows: Rows) -> tuple[Any, Any]:
        return starts.for_location_scale(rows)


def is_rugged(family: Any) -> bool:
    """Tell whether the likelihood may have jumps or several peaks."""
    inner = getattr(family, "family", family)
    return isinstance(inner, Family) and traits(inner).is_multimodal
