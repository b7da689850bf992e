"""Smoothing by drawn paths, which the model's own densities can reweight."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.summaries import Summaries
from sksignal._algorithms.xmc.engine import XMCEngine
from sksignal._algorithms.xmc.samplers import ChainSampler, Sampler
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError, warn
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal.distributions import Diffuse
from sksignal.distributions._foreign import as_law
from sksignal.distributions._protocol import dimension, parts


@dataclass
class PathEngine(Engine):
    """Summarises drawn paths. Forecasts and the likelihood are those of ``filter``.

    Attributes
    ----------
    weigh_by : Process or None
        The model whose densities give importance weights (section 4 of the paper).
    """

    filter: XMCEngine
    sampler: Sampler
    n_draws: int
    weigh_by: Process | None
    seed: int

    def advance(self, carry: Any, rows: Rows) -> Any:
        return self.filter.advance(carry, rows)

    def forecast(self, carry: Any, rows: Rows, request: Request) -> Result:
        return self.filter.forecast(carry, rows, request)

    def run(self, carry: Any, rows: Rows, request: Request) -> Result:
        if isinstance(self.sampler, ChainSampler) and self.weigh_by is None:
            return self.filter.run(carry, rows, request)  # Its marginal laws are exact.
        rng, n = make_rng(self.seed, "summary"), self.n_draws
        n_states = self.filter.sample.dim("states")
        check_memory(96.0 * n * n_states, "The draws of one row", "Lower n_draws.")
        weights, doubt = np.full(n, 1 / n), None
        if self.weigh_by is None:
            draws = self._backward(carry, rows, rng, n)
        else:
            paths, weights, doubt = self._weighted(carry, rows, rng, n)
            draws = ((i, x, 0.0) for i, x in enumerate(paths.swapaxes(0, 1)))
        sample = self.filter.sample
        summaries = Summaries(len(rows), sample.dim(request.of), rows.start, request)
        for i, x, _ in draws:
            if request.of == "states":
                summaries.add(i, x, weights)
            elif sample.process is None or not sample.process.has_laws:
                raise ValueError(
                    "Denoised observations need a model with an observation law."
                )
            else:
                law = sample.process.observation(x, rows.step(i))
                summaries.add_law(i, law, weights, make_rng(self.seed, "observe"))
        result = summaries.result()
        result.warning = doubt
        if self.weigh_by is not None:
            result.diagnostics = {
                "effective_sample_size": np.full(len(rows), 1 / (weights @ weights))
            }
        if request.likelihood:
            result.log_density = self.filter.log_density(carry, rows)
        return result

    def sample(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw paths given all of ``rows``, shape (n_draws, n, n_states)."""
        if self.weigh_by is None:
            return self._paths(carry, rows, rng, n_draws)[0]
        paths, weights, doubt = self._weighted(
            carry, rows, rng, max(n_draws, self.n_draws)
        )
        if doubt is not None:
            warn(str(doubt))
        return paths[rng.choice(len(paths), n_draws, p=weights)]

    def _backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int
    ) -> Iterator[tuple[int, Array, Any]]:
        centre, unit = self.filter.sample.scales["states"]
        draws = self.sampler.backward(
            carry, self.filter.standardised(rows), rng, n, self.weigh_by is not None
        )
        for i, (x, log_density) in zip(reversed(range(len(rows))), draws, strict=True):
            if not np.isfinite(x).all():
                raise RowError(
                    rows.start + i, "the learner drew states that are not finite."
                )
            yield i, centre + unit * x, log_density
        self.filter.sample.release()

    def _paths(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int
    ) -> tuple[Array, Array]:
        shape = len(rows), n, self.filter.sample.dim("states")
        check_memory(16.0 * np.prod(shape, dtype=float), "The draws", "Lower n_draws.")
        paths, total = np.empty(shape), np.zeros(n)
        for i, x, log_density in self._backward(carry, rows, rng, n):
            paths[i], total = x, total + log_density
        return paths.swapaxes(0, 1), total

    def _weighted(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int
    ) -> tuple[Array, Array, RowError | None]:
        assert self.weigh_by is not None
        if carry is not None:
            raise ValueError(
                "Importance weights need the law of the first state, which a continued "
                "series lacks. Pass the whole series, or set carry_state=False."
            )
        paths, proposed = self._paths(carry, rows, rng, n)
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(
                _log_joint(self.weigh_by, paths, rows) - proposed,
                nan=-np.inf,
                neginf=-np.inf,
            )
        if logs.max() == -np.inf:
            raise RowError(
                rows.start,
                "every drawn path is impossible under the model. Set importance=False.",
            )
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        doubt = None
        if (size := 1 / (weights @ weights)) < max(min(10, n / 10), n / 200):
            doubt = RowError(
                rows.stop - 1,
                f"the importance weights of whole paths have collapsed to an effective "
                f"sample size of {size:.1f} out of {n}, as they do on long series. Raise "
                "n_draws or n_paths, or set importance=False.",
            )
        return paths, weights, doubt


def _log_joint(process: Process, paths: Array, rows: Rows) -> Array:
    """Return the model's log density of each path together with the rows."""
    total, column = np.zeros(len(paths)), 0
    for law in parts(as_law(process.model.initial(), "initial()")):
        width = dimension(law) or 1
        if not isinstance(law, Diffuse):
            total += law.logpdf(paths[:, 0, column : column + width])
        column += width
    for i, y in enumerate(rows.values):
        if i:
            total += process.transition(paths[:, i - 1], rows.step(i)).logpdf(
                paths[:, i]
            )
        total += process.observation(paths[:, i], rows.step(i)).logpdf(y)
    return total
