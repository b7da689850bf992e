"""Models added together from parts."""

from collections import Counter
from typing import Any, ClassVar, Self

import numpy as np
from scipy.linalg import block_diag

from sksignal._core.model import StateSpaceModel
from sksignal._core.protocol import Signal
from sksignal._core.rows import Rows, Step
from sksignal._parameters.free import Domain
from sksignal._parameters.named import Parameterized
from sksignal._parameters.protocol import check_values, has_parameters
from sksignal._utils.typing import Array
from sksignal.distributions import (
    Diffuse,
    Independent,
    Law,
    LinearNormal,
    MultivariateNormal,
)
from sksignal.distributions._base import NON_NEGATIVE
from sksignal.distributions._protocol import Affine
from sksignal.families import Family, GaussianLocation
from sksignal.families._names import as_family
from sksignal.families._protocol import law_at, traits
from sksignal.models._linear import stationary_moments
from sksignal.models._moments import change_variance
from sksignal.models._parts import Block, Level, Part, Regression, Sum, Trend


class Structural(StateSpaceModel):
    """One observed column, driven by the sum of a trend, a season and other parts.

    A part's parameters are reached by its name, as ``level__sigma``; a second part of
    one kind is ``seasonal2``. Under a family, the Kalman methods and ``estimate`` work
    through a Gaussian approximation at the mode, corrected by importance sampling.

    Parameters
    ----------
    parts : Level, Trend, Seasonal, Regression, AutoRegressive or a sum of them
    family : str or Family, optional
        The law of the observation, whose state is the parts' sum. Gaussian if None.
    sigma_obs : float, optional
        The deviation of that Gaussian noise, estimated if None. Unused with a family.

    Examples
    --------
    >>> from sksignal import KalmanSmoother
    >>> from sksignal.models import Level, Seasonal, Structural
    >>> model = Structural(Level(0.1) + Seasonal(2, sigma=0), sigma_obs=1.0)
    >>> KalmanSmoother().fit(model).infer([11, 9, 11, 9]).mean.iloc[0].round(6).to_dict()
    {'level': 10.0, 'seasonal': 1.0}
    """

    _domains: ClassVar[dict[str, Domain]] = {"sigma_obs": NON_NEGATIVE}

    def __init__(self, parts: Any, family: Any = None, sigma_obs: Any = None) -> None:
        if not isinstance(parts, Part | Sum):
            raise ValueError(
                f"parts must be a sum such as Level() + Seasonal(12); got {parts!r}."
            )
        self.parts = parts
        # A name cannot hold the shape parameters that its family has.
        self.family = (
            as_family(family)
            if family and has_parameters(as_family(family))
            else family
        )
        self.sigma_obs = sigma_obs

    def _named_parts(self) -> dict[str, Part]:
        named, counts = {}, Counter[str]()
        for part in self.parts if isinstance(self.parts, Sum) else [self.parts]:
            counts[kind := type(part).__name__.lower()] += 1
            named[kind + (str(counts[kind]) if counts[kind] > 1 else "")] = part
        return named

    def _children(self) -> dict[str, Parameterized]:
        family = {"family": self.family} if isinstance(self.family, Family) else {}
        return {**self._named_parts(), **family}

    def set_params(self, **params: Any) -> Self:
        parts = self._named_parts()
        if replaced := {name: params.pop(name) for name in parts if name in params}:
            params["parts"] = Sum((parts | replaced).values())
        return super().set_params(**params)

    def _domain(self, name: str) -> Domain | None:
        unused = (name == "sigma_obs" and self.family is not None) or (
            name == "trend__sigma_level" and "level" in self._named_parts()
        )
        return None if unused else super()._domain(name)

    def _starts(self, values: Array) -> dict[str, Any]:
        located = self.family is None or traits(as_family(self.family)).is_location
        scale = np.sqrt(change_variance(values)[0]) if located else 0.4
        starts = super()._starts(values) | {"sigma_obs": scale / 2}
        for prefix, part in self._named_parts().items():
            starts |= {f"{prefix}__{k}": v for k, v in part._starts_at(scale).items()}
        return starts

    def _blocks(self) -> list[tuple[Part, Block]]:
        parts = self._named_parts()
        level, trend = parts.get("level"), parts.get("trend")
        if isinstance(level, Level) and isinstance(trend, Trend):
            parts["level"] = Trend(level.sigma, trend.sigma_slope)
            del parts["trend"]
        return [(part, part._block(name)) for name, part in parts.items()]

    @property
    def state_names(self) -> list[str]:  # type: ignore[override]
        """The states of each part in turn."""
        starts = self._starts(np.ones((2, 1)))
        filled = self._with(**{name: starts[name] for name in self._free_names()})
        return [name for _, block in filled._blocks() for name in block.names]

    @property
    def exog_names(self) -> list[str]:  # type: ignore[override]
        """The columns of the regressions."""
        parts = self._named_parts().values()
        return [
            c for part in parts if isinstance(part, Regression) for c in part.columns
        ]

    @property
    def _family(self) -> Family:
        return (
            GaussianLocation(self.sigma_obs)
            if self.family is None
            else as_family(self.family)
        )

    def initial(self) -> Law:
        if self.family is None:
            self._check_values()
        else:
            check_values(self._family)
        if self.family is not None and traits(self._family).n_columns > 1:
            raise ValueError(
                f"Structural takes a family of one column; got {self.family!r}."
            )
        return Independent(
            *(
                MultivariateNormal(*stationary_moments(b.matrix, 0 * b.loads, b.cov))
                if part._stationary
                else Diffuse(len(b.names))
                for part, b in self._blocks()
            )
        )

    def transition(self, x: Array, step: Step) -> Law:
        _, matrices, covs, _ = zip(*(block for _, block in self._blocks()), strict=True)
        return LinearNormal(x, block_diag(*matrices), block_diag(*covs))

    def observation(self, x: Array, step: Step) -> Law:
        loads = self._loads(step.exog[None] if self.exog_names else None)[0]
        if self.family is None:
            return LinearNormal(x, loads, self.sigma_obs**2)
        return law_at(self._family, x @ loads.T)

    def _loads(self, exog: Array | None) -> Array:
        blocks = self._blocks()
        loads = np.concatenate([block.loads for _, block in blocks])[None, None]
        if exog is not None:
            loads = np.repeat(loads, len(exog), axis=0)
            loads[
                :,
                0,
                [isinstance(part, Regression) for part, b in blocks for _ in b.names],
            ] = exog
        return loads

    def _signal(self) -> Signal:
        return Signal(self._family, lambda rows: self._loads(rows.exog))

    def _unused_parameters(self) -> list[str]:
        reasons, parts = [], self._named_parts()
        if self.family is not None and self.sigma_obs is not None:
            reasons.append(
                "sigma_obs has no effect under a family, which has its own noise. Leave "
                "it out."
            )
        if "level" in parts and getattr(parts.get("trend"), "sigma_level", None):
            reasons.append(
                "Trend's sigma_level has no effect beside a Level, whose sigma is used. "
                "Leave out one of them."
            )
        return reasons

    def _observation_matrices(self, rows: Rows) -> Affine:
        return Affine(
            self._loads(rows.exog),
            np.zeros(1),
            np.full((1, 1), self.sigma_obs**2, float),
        )
