"""What every method offers the estimators: one pass over rows, from a carry.

A *carry* is whatever a method must remember of earlier rows in order to continue, such
as the last filtered law. It is None before the first row of a series.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array

Subject = Literal["states", "observations", "components"]

#: One row with no cells and a step of 1, at which constant matrices can be read.
UNIT_STEP = Rows(np.empty((1, 0)))


class Request(NamedTuple):
    """What a pass is to compute. An engine may return more where that is free.

    Attributes
    ----------
    of : {"states", "observations", "components"}
        The states, a fresh draw of each row's observations, or what each part of the
        model adds to the signal.
    horizon : int
        Row ``t`` uses the rows up to ``t - horizon``. The first ``horizon - 1`` rows
        of a pass may be wrong unless it begins the series: the caller overlaps passes.
    point : bool
        Only the point estimate is needed, which need not be the mean.
    spread : bool
        Whether standard deviations are needed.
    levels : tuple of float
        The quantiles that are needed.
    likelihood : bool
        Whether one-step log predictive densities and diagnostics are needed.
    covariance : bool
        Whether covariance matrices are needed. This requires ``spread``, and asking
        for them changes no random draw.
    """

    of: Subject = "states"
    horizon: int = 0
    point: bool = False
    spread: bool = False
    levels: tuple[float, ...] = ()
    likelihood: bool = False
    covariance: bool = False


@dataclass(slots=True)
class Result:
    """The outcome of a pass over ``n`` rows.

    Attributes
    ----------
    mean, std : ndarray of shape (n, dim)
    quantiles : ndarray of shape (n, dim, n_levels)
    log_density : ndarray of shape (n,)
        Zero for a row with no observed cell.
    diagnostics : dict of ndarray of shape (n,) or (n, n_observations)
    carry : object
        What a later pass needs in order to continue after these rows.
    warning : RowError or None
        The first row whose estimate is unreliable, to be warned of.
    covariance : ndarray of shape (n, dim, dim)
    """

    mean: Array
    std: Array | None = None
    quantiles: Array | None = None
    log_density: Array | None = None
    diagnostics: dict[str, Array] = field(default_factory=dict)
    carry: Any = None
    warning: RowError | None = None
    covariance: Array | None = None

    def __getitem__(self, rows: int | slice | Array) -> "Result":
        std, quantiles, log_density, covariance = (
            None if array is None else array[rows]
            for array in (self.std, self.quantiles, self.log_density, self.covariance)
        )
        diagnostics = {name: array[rows] for name, array in self.diagnostics.items()}
        return Result(
            self.mean[rows],
            std=std,
            quantiles=quantiles,
            log_density=log_density,
            diagnostics=diagnostics,
            carry=self.carry,
            warning=self.warning,
            covariance=covariance,
        )

    @classmethod
    def joined(cls, parts: Sequence["Result"], axis: int = 0) -> "Result":
        """Concatenate results. This keeps the last carry, but no diagnostics or warning."""

        def join(name: str) -> Any:
            arrays = [getattr(part, name) for part in parts]
            return None if arrays[0] is None else np.concatenate(arrays, axis=axis)

        return cls(
            join("mean"),
            std=join("std"),
            quantiles=join("quantiles"),
            log_density=join("log_density"),
            carry=parts[-1].carry,
            covariance=join("covariance"),
        )


class Engine(ABC):
    """A method prepared for one model. A pass changes neither it nor the carry."""

    #: Whether the diagnostics hold standardised innovations, which are Gaussian.
    exact_innovations: ClassVar[bool] = False
    #: Whether it integrates out a past observation that a horizon hides from the laws.
    draws_past: ClassVar[bool] = False

    @property
    def exact_transforms(self) -> bool:
        """Whether one-step predictions of observations have ``pit`` as a diagnostic."""
        return False

    @property
    def predicts_from_inputs(self) -> bool:
        """Whether the method itself, not a model, moves each row's state by its inputs."""
        return False

    @abstractmethod
    def run(self, carry: Any, rows: Rows, request: Request) -> Result:
        """Pass over ``rows``; the carry is None where they begin the series."""

    def advance(self, carry: Any, rows: Rows) -> Any:
        """Return the carry after ``rows``."""
        return self.run(carry, rows, Request(point=True)).carry

    def run_many(
        self, series: Sequence[tuple[Any, Rows]], request: Request
    ) -> list[Result] | None:
        """Pass over several (carry, rows) at once, or return None if that is no faster."""
        return None

    def forecast(self, carry: Any, rows: Rows, request: Request) -> Result:
        """Pass over future rows, which hold no observations."""
        return self.run(carry, rows, request)

    def draw_ahead(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw the observations of future rows jointly, shape (n_draws, n, p).

        Most methods draw the last state from the carry, and call ``simulate_ahead``. A
        state may be drawn anywhere along a direction that is still diffuse: the caller
        refuses the draws if that shows in the spread of the forecast.
        """
        raise ValueError(
            "This method gives the law of each future row, but no joint draws. "
            "ParticleFilter does."
        )


def simulate_rows(
    process: Process,
    x: Array,
    rows: Rows,
    rng: np.random.Generator,
    past: Array | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Yield draws of each row's states (n_draws, m) and observations (n_draws, p).

    ``x`` holds the states of the row before ``rows`` or, where they begin the series,
    those of the first. ``past``, of shape (n_lags, n_draws, p), holds each draw's earlier
    observations where they differ between the draws.
    """
    if process.n_lags and past is None:
        past = process.past_of(rows.step(0)).repeat(len(x), axis=1)
    for i in range(len(rows)):
        step = rows.step(i) if past is None else rows.step(i).after(past)
        if rows.start + i:
            x = process.transition(x, step).sample(rng, len(x))
        y = process.observation(x, step).sample(rng, len(x))
        if past is not None:
            past = np.concatenate([past[1:], y[None]])
        yield x, y


def simulate_ahead(
    process: Process,
    x: Array,
    rows: Rows,
    rng: np.random.Generator,
    past: Array | None = None,
) -> Array:
    """Return the observations that ``simulate_rows`` draws, shape (n_draws, n, p)."""
    draws = np.empty((len(x), len(rows), process.n_observations))
    with np.errstate(all="ignore"):
        for i, (_, y) in enumerate(simulate_rows(process, x, rows, rng, past)):
            draws[:, i] = y
    return draws


def unidentified_draw(t: int) -> RowError:
    """Return the refusal to draw a state that is still diffuse at row ``t``."""
    return RowError(
        t,
        "the data do not identify a diffuse state, so it cannot be drawn. Give it a "
        "proper initial law, or more rows.",
    )


def gaussian_quantiles(mean: Array, std: Array, levels: Sequence[float]) -> Array:
    """Return quantiles of shape (n, dim, n_levels); ``std`` may be infinite."""
    z = ndtri(levels)
    return mean[..., None] + np.where(z == 0, 0.0, std[..., None]) * z
