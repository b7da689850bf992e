"""A fresh observation's law: a mixture, with a component for each value of the state.

Means and covariances are exact where the law's type gives them, and so are quantiles
where it is Gaussian. The rest comes from draws of each component, under a fixed seed.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.hmm.tables import Tables, missing_past, refusing_missing_past
from sksignal._algorithms.summaries import Summaries, has_stale_mean
from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._utils.errors import RowError
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal.distributions._moments import NoMoments, moments
from sksignal.distributions._protocol import as_gaussian

#: The components of a mixture share this many draws. With two of them, the level of a
#: quantile errs by under 0.002.
_N_DRAWS = 200_000
#: Each component gets at least this many, which keeps that error under 0.01.
_LEAST_DRAWS = 2500
#: Halvings that narrow the bracket of a quantile down to rounding.
_BISECTIONS = 52
#: Rows are summarised in blocks of about this many numbers, to bound the memory.
_BLOCK = 1_000_000


class _Components:
    """The observation's law at one step, under each value of the state."""

    def __init__(self, process: Process, states: Array, step: Step) -> None:
        self._process = process
        self._states = states
        self._step = step
        self._law = process.observation(states, step)
        self._gaussian = as_gaussian(self._law)
        self.is_gaussian = self._gaussian is not None
        #: Why the law has no covariance, once ``covariances`` has found that out.
        self.lacking: NoMoments | None = None

    @cached_property
    def draws(self) -> Array:
        """Draws from each component, of shape (n_values, n_draws, n_observations)."""
        n_each = max(_N_DRAWS // len(self._states), _LEAST_DRAWS)
        x = self._states.repeat(n_each, axis=0)
        law = self._process.observation(x, self._step)
        draws = law.sample(make_rng(0, "observations"), len(x))
        return draws.reshape(len(self._states), n_each, -1)

    def means(self) -> Array:
        """Return the means, of shape (n_values, n_observations)."""
        shape = len(self._states), self._process.n_observations
        if not has_stale_mean(self._law):
            with suppress(ValueError):
                return np.broadcast_to(self._law.mean, shape)
        return self.draws.mean(axis=1)

    def covariances(self) -> Array:
        """Return the covariances, of shape (n_values, n_observations, n_observations)."""
        k = len(self._states)
        dim = self._process.n_observations
        if self._gaussian is not None:
            _, cov, scale = self._gaussian
            if scale is not None:
                cov = cov * scale[:, :, None] * scale[:, None]
            return np.broadcast_to(cov, (k, dim, dim))
        try:
            covs = [moments(self._law, weights, dim)[1] for weights in np.eye(k)]
            if covs[0] is not None:
                return np.array(covs)
        except NoMoments as error:
            self.lacking = error
        errors = self.draws - self.draws.mean(axis=1, keepdims=True)
        return errors.swapaxes(1, 2) @ errors / errors.shape[1]


def summarise_observations(
    tables: Tables, p: Array, rows: Rows, request: Request
) -> Result:
    """Return the law of each row's observations, under the probabilities ``p``."""
    process = tables.process
    if tables.regimes is not None:
        return _from_regimes(tables, p, rows, request)
    if len(process.circular("observations")):
        return _of_angles(tables, p, rows, request)
    needs_spread = request.spread or request.levels
    results = []
    warning = None
    for own, components in _laws(tables, rows):
        means = components.means()[None]
        covs = components.covariances()[None] if needs_spread else None
        result = _mixture(p[own], means, covs, request, components.is_gaussian)
        if request.levels and not components.is_gaussian:
            result.quantiles = _drawn_quantiles(
                p[own], components.draws, request.levels
            )
        if components.lacking is not None and warning is None:
            warning = RowError(
                rows.start + own.start,
                f"the observation's std is only that of some draws, since "
                f"{components.lacking}. Use its quantiles.",
            )
        results.append(result)
    whole = Result.joined(results)
    whole.warning = warning
    return whole


def _laws(tables: Tables, rows: Rows) -> Iterator[tuple[slice, _Components]]:
    """Yield each run of rows that share an observation law, with that law."""
    for i in range(len(rows)):
        step = rows.step(i)
        with refusing_missing_past(tables.process, step):
            components = _Components(tables.process, tables.states.values, step)
        if tables.is_same_at_every_row("observation", step):
            yield slice(i, len(rows)), components
            return
        yield slice(i, i + 1), components


def _from_regimes(tables: Tables, p: Array, rows: Rows, request: Request) -> Result:
    """Return the mixtures of a model that states its Gaussian regimes in arrays."""
    assert tables.regimes is not None
    means, deviations = tables.regimes.observation_moments(tables.states.values, rows)
    if (lacks_past := np.isnan(means).any(axis=(1, 2))).any():
        raise missing_past(tables.process, rows.start + int(lacks_past.argmax()))
    covs = deviations[..., None] ** 2 * np.eye(means.shape[2])
    needs_spread = request.spread or request.levels
    return _mixture(p, means, covs if needs_spread else None, request, is_gaussian=True)


def _of_angles(tables: Tables, p: Array, rows: Rows, request: Request) -> Result:
    """Summarise circular observations by draws, since their means do not mix linearly."""
    summaries = Summaries.of(tables.process, rows, request)
    for own, components in _laws(tables, rows):
        _, n_each, dim = components.draws.shape
        for i in range(own.start, own.stop):
            weights = np.repeat(p[i] / n_each, n_each)
            summaries.add(i, components.draws.reshape(-1, dim), weights)
    return summaries.result()


def _mixture(
    p: Array, means: Array, covs: Array | None, request: Request, is_gaussian: bool
) -> Result:
    """Mix the components' ``means`` (1 or n, n_values, dim) and ``covs``, by ``p``.

    ::

        mean = sum_k p[k] means[k]
        cov  = sum_k p[k] (covs[k] + (means[k] - mean) (means[k] - mean)')
    """
    weights = p[..., None]
    result = Result((weights * means).sum(axis=1))
    if covs is None:
        return result
    variances = covs.diagonal(axis1=2, axis2=3)
    offsets = means - result.mean[:, None]
    result.std = np.sqrt((weights * (variances + offsets**2)).sum(axis=1))
    if request.covariance:
        within = np.einsum("...k,...kij->...ij", p, covs)
        result.covariance = within + (weights * offsets).swapaxes(1, 2) @ offsets
    if request.levels and is_gaussian:
        means, deviations, _ = np.broadcast_arrays(means, np.sqrt(variances), offsets)
        n_rows = max(_BLOCK // (means[0].size * len(request.levels)), 1)
        blocks = (slice(i, i + n_rows) for i in range(0, len(p), n_rows))
        result.quantiles = np.concatenate(
            [
                _gaussian_quantiles(p[own], means[own], deviations[own], request.levels)
                for own in blocks
            ]
        )
    return result


def _gaussian_quantiles(
    p: Array, means: Array, deviations: Array, levels: tuple[float, ...]
) -> Array:
    """Solve ``sum_k p[k] Phi((q - means[k]) / deviations[k]) = level``, by bisection."""
    means, deviations = means[..., None], deviations[..., None]
    of_components = means + deviations * ndtri(levels)
    low, high = of_components.min(axis=1), of_components.max(axis=1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            below = ndtr((middle[:, None] - means) / deviations)
        below[np.isnan(below)] = 1.0  # A component without noise, at its very value.
        is_short = np.einsum("nk,nkjl->njl", p, below) < levels
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return high


def _drawn_quantiles(p: Array, draws: Array, levels: tuple[float, ...]) -> Array:
    """Return the least draw at which the mixture's distribution reaches each level."""
    _, n_each, dim = draws.shape
    quantiles = np.empty((len(p), dim, len(levels)))
    for j in range(dim):
        by_component = np.sort(draws[:, :, j], axis=1)
        grid = np.unique(by_component)
        # Bisect over the indices of the distinct draws.
        low = np.full((len(p), len(levels)), -1)
        high = np.full_like(low, len(grid) - 1)
        for _ in range(len(grid).bit_length()):
            middle = (low + high + 1) // 2
            reached = np.zeros(low.shape)
            for weights, component in zip(p.T, by_component, strict=True):
                n_below = component.searchsorted(grid[middle], "right")
                reached += weights[:, None] * n_below
            is_short = reached / n_each < levels
            low = np.where(is_short, middle, low)
            high = np.where(is_short, high, middle)
        quantiles[:, j] = grid[high]
    return quantiles
