"""The mixture of a smoother's laws under several values of the parameters."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np

from sksignal._algorithms.base import Request, Result, Subject
from sksignal._core.process import Process
from sksignal._estimators.base import SignalEstimator
from sksignal._estimators.gaussian import UnscentedKalmanSmoother
from sksignal._estimators.hmm import HiddenMarkovSmoother
from sksignal._estimators.kalman import KalmanSmoother
from sksignal._estimators.particle import ParticleSmoother
from sksignal._estimators.source import Prepared, Source
from sksignal._series.posterior import Posterior
from sksignal._series.queries import TABULATED_LEVELS, TabulatedSummaries
from sksignal._utils.angles import nearest, wrapped
from sksignal._utils.checks import check_choice
from sksignal._utils.memory import check_memory
from sksignal._utils.random import derive_seed, make_rng
from sksignal._utils.typing import Array
from sksignal.models import StateSpaceModel

#: Each model's law is read at this many evenly spaced levels, shifted by an offset of its
#: own. Pooled, those quantiles are a stratified sample of the mixture.
_N_LEVELS = 40
#: A particle smoother's errors average out over the models, so each needs few particles.
_N_PARTICLES = 2000
#: Each model brings a particle of its own to every row, so with this many the mixture
#: cannot rest on too few.
_MANY_MODELS = 10
#: Covariances are kept for up to this many entries, over all the rows.
_MOST_COVARIANCES = 1_000_000
#: The memory allowed for each pooled quantile: three floats, as it is shifted and sorted.
_BYTES_PER_QUANTILE = 24.0

#: The smoother that goes with each likelihood. Any other likelihood gets particles.
_SMOOTHERS = {
    "kalman": KalmanSmoother,
    "forward": HiddenMarkovSmoother,
    "unscented": UnscentedKalmanSmoother,
}


class _PooledSmoother(ParticleSmoother):
    """A particle smoother whose result is one of many in a mixture."""

    def _prepare(self, source: Source) -> Prepared:
        prepared = super()._prepare(source)
        engine: Any = prepared.engine
        return prepared._replace(engine=replace(engine, is_pooled=True))


def _smoother(
    model: StateSpaceModel, method: str, seed: int, n_models: int
) -> SignalEstimator:
    """Return a fitted smoother for a model whose likelihood came from ``method``."""
    if method in _SMOOTHERS:
        return _SMOOTHERS[method]().fit(model)
    process = Process(model)
    if not (process.has_laws and process.has_density("observation")):
        raise ValueError(
            f"{process.name} has no observation density, so each draw would need a "
            "training of its own. For a few rows of draws, give the model those values, "
            "as by model.set_params(**row), and call "
            "XMCRegressionSmoother(model).fit_transform(X). The results' spread shows "
            "what the parameters' uncertainty adds."
        )
    backward = "mcmc" if process.has_density("transition") else "ancestors"
    kind = _PooledSmoother if n_models >= _MANY_MODELS else ParticleSmoother
    return kind(n_particles=_N_PARTICLES, method=backward, random_state=seed).fit(model)


def average_over_models(
    models: list[StateSpaceModel], method: str, X: Any, of: Subject, seed: int
) -> Posterior:
    """Smooth ``X`` under each of the ``models``, and mix the laws with equal weights."""
    check_choice("of", of, get_args(Subject))
    offsets = (make_rng(seed, "levels").permutation(len(models)) + 0.5) / len(models)
    by_model = []
    for i, model in enumerate(models):
        own_seed = derive_seed(seed, "smoother", i)
        runner = _smoother(model, method, own_seed, len(models))._fitted()
        panel, passes = runner.enter(X)
        names = runner.names_of(of, panel)
        n_cells = len(panel.index) * len(names)
        n_bytes = _BYTES_PER_QUANTILE * n_cells * _N_LEVELS * len(models)
        check_memory(n_bytes, "The models' quantiles", "Lower n_models.")
        request = Request(
            of,
            spread=True,
            levels=tuple((np.arange(_N_LEVELS) + offsets[i]) / _N_LEVELS),
            covariance=n_cells * len(names) <= _MOST_COVARIANCES,
        )
        by_model.append(runner.run(passes, request))
    circular = runner.circular(of)
    results = [_mixture(parts, circular) for parts in zip(*by_model, strict=True)]
    summaries = TabulatedSummaries(results)
    return Posterior(summaries, Request(of, spread=True), panel, names)


def _mixture(parts: tuple[Any, ...], circular: Array) -> Result:
    """Mix the results of one series under ``D`` models.

    With each model's mean ``m[d]`` and covariance ``V[d]``::

        m = 1/D sum_d m[d]
        V = 1/D sum_d (V[d] + (m[d] - m) (m[d] - m)')
    """
    given = np.array([part.mean for part in parts])
    # Angles are averaged on the turn of the first model's.
    means = nearest(given, given[0], circular)
    mean = wrapped(means.mean(axis=0), circular)
    deviations = means - means.mean(axis=0)
    variances = np.array([part.std**2 for part in parts])
    variance = np.mean(variances + deviations**2, axis=0)

    # These whole turns bring each model's angles near the mean. Other columns get zero.
    turns = mean + deviations - given
    shifted = [
        part.quantiles + turn[..., None]
        for part, turn in zip(parts, turns, strict=True)
    ]
    pooled = np.concatenate(shifted, axis=2)
    quantiles = np.quantile(pooled, TABULATED_LEVELS, axis=2, method="inverted_cdf")
    result = Result(mean, np.sqrt(variance), np.moveaxis(quantiles, 0, 2))

    if parts[0].covariance is not None:
        within = sum(part.covariance for part in parts)
        between = np.einsum("dti,dtj->tij", deviations, deviations)
        result.covariance = (within + between) / len(parts)
    return result
