"""A score-driven filter's parameters, and its run over rows for each kind of family."""

from typing import Any, ClassVar

import numpy as np
from scipy.linalg import fractional_matrix_power

from sksignal._algorithms.score import vector
from sksignal._algorithms.score.one_state import (
    EXPLICIT,
    Rule,
    log_densities,
    run_by_density,
    run_compiled,
)
from sksignal._core.rows import Rows
from sksignal._parameters.free import Domain, Estimable, Matrix
from sksignal._utils.checks import check_array
from sksignal._utils.errors import RowError
from sksignal._utils.linalg import as_covariance
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import NON_NEGATIVE, REAL, Support
from sksignal.families import Family, LinearObservation, Regression, TLocationScale
from sksignal.families._compiled import Compiled
from sksignal.families._location import noise_start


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
        return [self.family._support] * self.family._n_columns

    @property
    def curvature_range(self) -> tuple[float, float]:
        """The extreme eigenvalues of minus the Hessian."""
        return self.family.curvature_range

    def check(self) -> None:
        """Refuse values that are out of range or of the wrong shape."""
        for family in (self.family, *self.family._children().values()):
            family._check_values()
        self.matrices()
        self.first_prediction()

    def _square(self, name: str) -> Array:
        k, value = len(self.state_names), getattr(self, name)
        value = self._value(name) if np.ndim(value) < 2 else check_array(name, value)
        if value.shape not in ((), (k,), (k, k)):
            raise ValueError(
                f"{name} must be a number, {k} numbers or a {k} by {k} matrix; got "
                f"shape {value.shape}."
            )
        return value if value.ndim == 2 else np.eye(k) * value

    def _vector(self, name: str) -> Array:
        k, value = len(self.state_names), self._value(name)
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
        predicted, updated = np.empty((2, len(rows), start.shape[-1]))
        predicted[slice(None) if start.ndim == 2 else 0] = start
        if (row := self._fill(rows, start.ndim == 1, predicted, updated)) >= 0:
            remedy = "Check the family's log density there."
            if self.rule.kind:
                remedy = (
                    "Lower learning_rate, or use ImplicitScoreFilter with its exact "
                    "update, which cannot overshoot."
                )
            raise RowError(
                rows.start + row * (start.ndim == 1),
                f"the filter diverged: its state overflowed. {remedy}",
            )
        return predicted, updated

    def _fill(self, rows: Rows, chained: bool, predicted: Array, updated: Array) -> int:
        numbers = (
            np.asarray(v, float).item()
            for v in (self.learning_rate, self.persistence, self.mean)
        )
        arguments = *numbers, self.rule, chained, predicted.ravel(), updated.ravel()
        if isinstance(self.family, Compiled):
            return run_compiled(
                self.family._shape(), self.family._cells(rows.values), *arguments
            )
        return run_by_density(
            self.family, np.repeat(rows.values, 2, axis=1), *arguments
        )

    def law(self, x: Array, exog: Array | None) -> Law:
        """Return the law of the observations at the states ``x`` (n, n_states)."""
        return self.family._law(x)

    def log_density(self, rows: Rows, x: Array) -> Array:
        """Return each row's log density at its state."""
        if isinstance(self.family, Compiled):
            return log_densities(
                self.family._shape(), self.family._cells(rows.values), x.ravel()
            )
        with np.errstate(all="ignore"):
            return self.law(x, rows.exog).logpdf(rows.values)

    def typical(self, rows: Rows) -> tuple[Any, Any]:
        """Return a mean and a learning rate of the right size for ``rows``."""
        mean, y = self.family._typical_state(rows.values), rows.values[rows.observed]
        if isinstance(self.family, Compiled):
            information = self.family.information(mean)
        else:
            information = (
                np.median(self.family.score(y[:, 0], np.full(len(y), mean)) ** 2) * 2
            )
        return mean, (information or 1.0) ** (self.rule.power - 1)


class _Vector(Recursion):
    def _domain(self, name: str) -> Domain | None:
        value: Any = getattr(self, name, None)
        if np.ndim(getattr(value, "start", value)) == 2:
            return Matrix.COVARIANCE if name == "learning_rate" else REAL
        return super()._domain(name)


class _Linear(_Vector):
    @property
    def state_names(self) -> list[str]:
        return [f"x{i}" for i in range(np.shape(self.family.matrix)[-1])]

    @property
    def supports(self) -> list[Support]:
        return [REAL] * len(np.atleast_2d(self.family.matrix))

    def _information(self) -> Array:
        Z, _, R = self.family._affine()
        return Z.T @ np.linalg.solve(R, Z)

    @property
    def curvature_range(self) -> tuple[float, float]:
        eigenvalues = np.linalg.eigvalsh(self._information())
        return max(eigenvalues[0], 0.0) * (
            eigenvalues[0] > 1e-12 * eigenvalues[-1]
        ), eigenvalues[-1]

    def _fill(self, rows: Rows, chained: bool, predicted: Array, updated: Array) -> int:
        (Z, offset, R), (H, *dynamics) = self.family._affine(), self.matrices()
        if self.rule.power:
            H = (
                H
                @ fractional_matrix_power(
                    np.linalg.pinv(self._information()), self.rule.power
                ).real
            )
        seen = ~np.isnan(rows.values)
        patterns, pattern = seen[:1], np.zeros(len(rows), dtype=np.intp)
        if not seen.all():
            patterns, pattern = np.unique(seen, axis=0, return_inverse=True)
        gains = np.zeros((len(patterns), *Z.shape))
        for gain, at in zip(gains, patterns, strict=True):
            signal = 0.0 if self.rule.kind == EXPLICIT else Z[at] @ H @ Z[at].T
            gain[at] = np.linalg.solve(R[np.ix_(at, at)] + signal, Z[at] @ H.T)
        y = rows.values - offset
        return vector.run_linear(
            Z, gains, pattern.ravel(), y, *dynamics, chained, predicted, updated
        )

    def typical(self, rows: Rows) -> tuple[Any, Any]:
        Z, offset, _ = self.family._affine()
        mean = np.linalg.lstsq(Z, np.nanmean(rows.values, axis=0) - offset, rcond=None)[
            0
        ]
        information = self._information().diagonal()
        return mean, np.where(information > 0, information, information.max()) ** (
            self.rule.power - 1
        )


class _Regression(_Vector):
    @property
    def state_names(self) -> list[str]:
        return ["intercept"] * self.family.intercept + list(self.family.exog_names)

    @property
    def supports(self) -> list[Support]:
        return [self.family.family._support]

    @property
    def curvature_range(self) -> tuple[float, float]:
        # The inputs scale the curvature, and nothing bounds them.
        return (0.0 if self.family.family.curvature_range[0] >= 0 else -np.inf), np.inf

    def _fill(self, rows: Rows, chained: bool, predicted: Array, updated: Array) -> int:
        inner, design = self.family.family, self.family._design(rows.exog)
        H, *dynamics = self.matrices()
        y = inner._cells(rows.values)
        return vector.run_regression(
            inner._shape(),
            design,
            design @ H,
            y,
            self.rule,
            *dynamics,
            chained,
            predicted,
            updated,
        )

    def law(self, x: Array, exog: Array | None) -> Law:
        return self.family.family._law(
            (x * self.family._design(exog)).sum(axis=1, keepdims=True)
        )

    def typical(self, rows: Rows) -> tuple[Any, Any]:
        inner, design = (
            self.family.family,
            self.family._design(rows.exog)[rows.observed],
        )
        y = rows.values[rows.observed, 0]
        signal = np.full(len(y), inner._typical_state(rows.values))
        for _ in range(5):  # Fisher scoring, toward constant coefficients.
            root = np.sqrt(inner.information(signal))
            working = root * signal + inner.score(y, signal) / root
            mean = np.linalg.lstsq(design * root[:, None], working, rcond=None)[0]
            signal = design @ mean if inner._location else (design @ mean).clip(-15, 15)
        squares = (design**2).mean(axis=0) * design.shape[1]
        return mean, np.mean(root**2) ** (self.rule.power - 1) / np.where(
            squares > 0, squares, 1
        )


class _LocationScale(_Vector):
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
        df, (H, *dynamics) = float(self.family.df), self.matrices()
        H = H * (np.array([df + 1, df / 2]) / (df + 3)) ** -self.rule.power
        penalty = np.linalg.inv(H + 1e-14 * np.eye(2))
        y = rows.values.ravel()
        return vector.run_location_scale(
            df, H, penalty, y, self.rule.kind, *dynamics, chained, predicted, updated
        )

    def typical(self, rows: Rows) -> tuple[Any, Any]:
        mean = [np.nanmedian(rows.values), 2 * np.log(noise_start(rows.values))]
        return np.array(mean), np.ones(2)


def is_rugged(family: Any) -> bool:
    """Tell whether the likelihood may have jumps or several peaks."""
    inner = getattr(family, "family", family)
    return isinstance(inner, Family) and inner._rugged
