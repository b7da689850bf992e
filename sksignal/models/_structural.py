"""Models added together from parts."""

from functools import lru_cache
from itertools import groupby
from typing import Any, ClassVar, Self

import numpy as np

from sksignal._calendar.clock import Clock
from sksignal._core.model import StateSpaceModel
from sksignal._core.protocol import Signal
from sksignal._core.rows import Rows, Step
from sksignal._parameters.free import Domain, holds_free
from sksignal._parameters.named import Parameterized, replaced, split_nested
from sksignal._parameters.protocol import check_values, free_names, has_parameters
from sksignal._utils.origin import is_built_in
from sksignal._utils.typing import Array
from sksignal.distributions import Diffuse, Independent, Law, LinearNormal
from sksignal.distributions._base import NON_NEGATIVE
from sksignal.distributions._protocol import Affine, unchecked_normal
from sksignal.families import Family, GaussianLocation
from sksignal.families._names import as_family
from sksignal.families._protocol import law_at, traits, unwrap_angles
from sksignal.models._arima import ARIMA
from sksignal.models._blocks import RECENT_BLOCKS, Block, block_diagonal
from sksignal.models._parts import Level, Part, Regression, Sum, Trend
from sksignal.models._stationary import stationary_cov
from sksignal.models._structural_starts import structural_starts


class Structural(StateSpaceModel):
    """One observed column, driven by the sum of a trend, a season and other parts.

    ::

        signal[t] = level[t] + seasonal[t] + ...
        y[t] = signal[t] + sigma_obs * N(0, 1),   or   y[t] ~ family(signal[t])

    A part is named after its class, and its parameters are reached through that name, as
    in ``level__sigma``. A second part of one class is numbered, as in ``seasonal2``.

    Under a family, the Kalman methods and ``estimate`` work through a Gaussian
    approximation at the mode, corrected by importance sampling.

    Parameters
    ----------
    parts : Level, Trend, Seasonal, Cycle, Regression, AutoRegressive, ARIMA or a sum
        The terms of the signal, joined by ``+``.
    family : str or Family, optional
        The law of the observation, whose state is the signal. Gaussian if None.
    sigma_obs : float, optional
        The standard deviation of the Gaussian observation noise, which is unused under a
        family. Estimated if None, except beside an ``ARIMA`` part. That part is the noise,
        so None then means 0, and only ``Free`` has it estimated.
    time_unit : str, Timedelta, pandas offset or float, optional
        The time from one row to the next, such as ``"D"`` or ``"MS"``. Times that are
        absent from a series then count as missing rows. By default they count so only if
        the model has a seasonal term, and the unit is then read from the index.

    See Also
    --------
    Level, Trend, Seasonal, Cycle, Regression, AutoRegressive, ARIMA : The parts, with
        their equations.
    LinearGaussian : For several columns, or matrices of your own.

    References
    ----------
    Harvey (1989), "Forecasting, Structural Time Series Models and the Kalman Filter".

    Durbin and Koopman (1997), "Monte Carlo maximum likelihood estimation for
    non-Gaussian state space models".

    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    >>> from sksignal import KalmanSmoother
    >>> from sksignal.models import Level, Seasonal, Structural
    >>> model = Structural(Level(0.1) + Seasonal(2, sigma=0), sigma_obs=1.0)
    >>> KalmanSmoother().fit(model).infer([11, 9, 11, 9]).mean.iloc[0].round(6).to_dict()
    {'level': 10.0, 'seasonal': 1.0}
    """

    _domains: ClassVar[dict[str, Domain]] = {"sigma_obs": NON_NEGATIVE}

    def __init__(
        self,
        parts: Any,
        family: Any = None,
        sigma_obs: Any = None,
        time_unit: Any = None,
    ) -> None:
        if not isinstance(parts, Part | Sum):
            raise ValueError(
                f"parts must be a sum such as Level() + Seasonal(12); got {parts!r}."
            )
        self.parts = parts
        # A name is replaced by its family where that has parameters to set.
        if family and has_parameters(as_family(family)):
            family = as_family(family)
        self.family = family
        self.sigma_obs = sigma_obs
        self.time_unit = time_unit

    def _make_clock(self) -> Clock:
        seasons = [part._period() for part in self._named_parts().values()]
        periods = tuple(float(period) for period in seasons if period is not None)
        return Clock(self.time_unit, periods, whole_steps=True)

    def _named_parts(self) -> dict[str, Part]:
        """Return the parts by name: ``seasonal``, then ``seasonal2`` and so on."""
        parts = self.parts if isinstance(self.parts, Sum) else (self.parts,)
        return dict(zip(_names_of(*map(type, parts)), parts, strict=True))

    def _children(self) -> dict[str, Parameterized]:
        family = {"family": self.family} if isinstance(self.family, Family) else {}
        return {**self._named_parts(), **family}

    def set_params(self, **params: Any) -> Self:
        parts = self._named_parts()
        if new := {name: params.pop(name) for name in parts if name in params}:
            params["parts"] = Sum((parts | new).values())
        return super().set_params(**params)

    def _with(self, **params: Any) -> Self:
        plain, nested = split_nested(params)
        parts = self._named_parts()
        is_simple = plain.keys() <= {"sigma_obs"} and nested.keys() <= parts.keys()
        if not (is_simple and is_built_in(type(self))):
            return super()._with(**params)
        # A search comes this way at every evaluation, so the constructor is skipped.
        for name, own in nested.items():
            parts[name] = parts[name]._with(**own)
        if nested:
            plain["parts"] = Sum(parts.values())
        return replaced(self, plain)

    def _has_noise_parameter(self) -> bool:
        """Tell whether ``sigma_obs`` is a parameter, to be given or estimated."""
        if self.family is not None:
            return False
        return self.sigma_obs is not None or not any(
            isinstance(part, ARIMA) for part in self._named_parts().values()
        )

    def _sigma_obs(self) -> float:
        return self._number("sigma_obs") if self._has_noise_parameter() else 0.0

    def _check_values(self) -> None:
        self._sigma_obs()

    def _domain(self, name: str) -> Domain | None:
        # A parameter without a domain is not estimated, and these two have no effect.
        if name == "sigma_obs" and not self._has_noise_parameter():
            return None
        if name == "trend__sigma_level" and "level" in self._named_parts():
            return None
        return super()._domain(name)

    def _starts(self, values: Array) -> dict[str, Any]:
        return self._starts_with_inputs(values, None)

    def _starts_with_inputs(self, values: Array, exog: Array | None) -> dict[str, Any]:
        is_location = self.family is None or traits(self._family).is_location
        series = values if self.family is None else unwrap_angles(self._family, values)
        parts = self._named_parts()
        own = structural_starts(parts, series, exog, is_location=is_location)
        return super()._starts(values) | own

    def _terms(self) -> dict[str, Part]:
        """Return the parts by name, with a level and a trend merged into one."""
        parts = self._named_parts()
        level, trend = parts.get("level"), parts.get("trend")
        if level is not None and isinstance(trend, Trend) and isinstance(level, Level):
            parts["level"] = Trend(level.sigma, trend.sigma_slope)
            del parts["trend"]
        return parts

    def _blocks(self) -> list[Block]:
        """Return the states of each term."""
        terms = self._terms().items()
        return [RECENT_BLOCKS.get(part, name, part._block) for name, part in terms]

    def _constant_states(self) -> list[int]:
        """Return the position of each ARIMA's constant, which is its last state."""
        ends = np.cumsum([len(block.names) for block in self._blocks()])
        terms = zip(self._terms().values(), ends, strict=True)
        return [
            end - 1 for part, end in terms if isinstance(part, ARIMA) and part.constant
        ]

    @property
    def state_names(self) -> list[str]:  # type: ignore[override]
        """The states of each part in turn."""
        names: list[str] = []
        for name, part in self._terms().items():
            if free := free_names(part):
                # The names do not depend on the values, so any valid ones will do.
                starts = part._starts_at(1.0)
                part = part._with(**{key: starts[key] for key in free})
            names += RECENT_BLOCKS.get(part, name, part._block).names
        return names

    @property
    def exog_names(self) -> list[str]:  # type: ignore[override]
        """The columns of the regressions."""
        parts = self._named_parts().values()
        return [
            c for part in parts if isinstance(part, Regression) for c in part.columns
        ]

    @property
    def _family(self) -> Family:
        if self.family is None:
            scale = self.sigma_obs if self._has_noise_parameter() else 0.0
            return GaussianLocation(scale)
        return as_family(self.family)

    def initial(self) -> Law:
        if self.family is None:
            self._check_values()
        else:
            check_values(self._family)
            if traits(self._family).n_columns > 1:
                raise ValueError(
                    f"Structural takes a family of one column; got {self.family!r}."
                )
        return Independent(*_first_laws(self._blocks()))

    def transition(self, x: Array, step: Step) -> Law:
        matrix, _, cov = self._transition_matrices()
        return LinearNormal(x, matrix, cov)

    def observation(self, x: Array, step: Step) -> Law:
        loadings = self._loadings(step.exog[None] if self.exog_names else None)[0]
        if self.family is None:
            return LinearNormal(x, loadings, self._sigma_obs() ** 2)
        return law_at(self._family, x @ loadings.T)

    def _loadings(self, exog: Array | None) -> Array:
        """Return the states' loadings on the signal, of shape (n or 1, 1, n_states)."""
        blocks = self._blocks()
        loadings = np.concatenate([block.loadings for block in blocks])
        loadings = loadings.reshape(1, 1, -1)
        if exog is None:
            return loadings
        loadings = np.repeat(loadings, len(exog), axis=0)
        state = column = 0
        for part, block in zip(self._terms().values(), blocks, strict=True):
            k = len(block.names)
            if isinstance(part, Regression):
                loadings[:, 0, state : state + k] = exog[:, column : column + k]
                column += k
            state += k
        return loadings

    def _components(self, rows: Rows) -> tuple[list[str], Affine]:
        """Return the parts' names, and the map from the states to what each adds.

        Its matrix has shape (n or 1, n_parts, n_states).
        """
        names = list(self._terms())
        n_parts = len(names)
        sizes = [len(block.names) for block in self._blocks()]
        membership = np.repeat(np.eye(n_parts), sizes, axis=1)
        matrix = membership * self._loadings(rows.exog)
        return names, Affine(matrix, np.zeros(n_parts), np.zeros((n_parts, n_parts)))

    def _signal(self) -> Signal:
        return Signal(self._family, lambda rows: self._loadings(rows.exog))

    def _unused_parameters(self) -> list[str]:
        parts = self._named_parts()
        reasons = []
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
        if self.family is None and holds_free(self.sigma_obs):
            arimas = [part for part in parts.values() if isinstance(part, ARIMA)]
            if any(part._absorbs_noise() for part in arimas):
                reasons.append(
                    "sigma_obs cannot be told from the ARIMA part, since noise added to "
                    "an ARIMA with q >= p + d gives another of the same orders. Leave "
                    "sigma_obs out, or lower q."
                )
        return reasons

    def _transition_matrices(self, rows: Rows | None = None) -> Affine:
        blocks = self._blocks()
        matrix = block_diagonal([block.matrix for block in blocks])
        cov = block_diagonal([block.cov for block in blocks])
        return Affine(matrix, np.zeros(len(matrix)), cov)

    def _observation_matrices(self, rows: Rows) -> Affine:
        cov = np.array([[self._sigma_obs() ** 2]])
        return Affine(self._loadings(rows.exog), np.zeros(1), cov)


@lru_cache
def _names_of(*kinds: type) -> tuple[str, ...]:
    """Return the names of parts of these classes, numbering all but the first of each."""
    names = [kind.__name__.lower() for kind in kinds]
    counts = [names[: i + 1].count(name) for i, name in enumerate(names)]
    pairs = zip(names, counts, strict=True)
    return tuple(name if count == 1 else f"{name}{count}" for name, count in pairs)


def _first_laws(blocks: list[Block]) -> list[Law]:
    """Return the laws of the first states, in order, with adjacent diffuse ones merged."""
    laws: list[Law] = []
    n_diffuse = 0
    for block in blocks:
        for is_diffuse, run in groupby(block.diffuse):
            k = len(list(run))
            if is_diffuse:
                n_diffuse += k
                continue
            if n_diffuse:
                laws.append(Diffuse(n_diffuse))
                n_diffuse = 0
            cov = block.stationary_cov
            if cov is None:
                cov = stationary_cov(block.matrix, block.cov)
            laws.append(unchecked_normal(np.zeros(k), cov.copy()))
    return [*laws, Diffuse(n_diffuse)] if n_diffuse else laws
