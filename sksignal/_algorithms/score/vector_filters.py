"""The score-driven filters of the families with several states."""

from typing import Any

import numpy as np
from scipy.linalg import fractional_matrix_power

from sksignal._algorithms.score import starts, vector
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.location_scale import run_location_scale
from sksignal._algorithms.score.uncompiled import Uncompiled
from sksignal._core.rows import Rows
from sksignal._parameters.free import Domain, Matrix
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import REAL, Support
from sksignal.families import LinearObservation, Regression, TLocationScale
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
        """Return the Fisher information ``Z' inv(R) Z`` of a complete row."""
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
        uncompiled = Uncompiled(inner)
        with np.errstate(all="ignore"):
            return vector.filter_regression.py_func(
                Uncompiled.update, uncompiled, uncompiled.cells(rows.values), **shared
            )

    def _signal(self, x: Array, exog: Array | None) -> Array:
        """Return the linear predictor (n, 1) at the coefficients ``x``."""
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
        # The Fisher information is diagonal, in units of the predicted scale.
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


def recursion_class(family: Any) -> type[Recursion]:
    """Return the kind of ``Recursion`` that filters ``family``."""
    if isinstance(family, LinearObservation):
        return _Linear
    if isinstance(family, Regression):
        return _Regression
    return _LocationScale if isinstance(family, TLocationScale) else Recursion
