"""Exact likelihoods of one state, by quadrature, and their maxima."""

import numpy as np
from scipy.optimize import minimize
from scipy.stats import norm

from sksignal.models import CEV
from tests.oracles import Grid

#: The search ends at this slope, in log-likelihood for each standard error.
_SLOPE_TOLERANCE = 2e-3
_MAX_ITERATIONS = 30


def volatility_likelihood(parameters, y):
    """Return the log-likelihood of returns at a mean, a persistence and a sigma."""
    return Grid.volatility(*parameters).filter(np.reshape(y, (1, -1)))[1][0]


def cev_rows(model, y):
    """Return each row's log density and standardised error, given a flat first state.

    The state lies within 14 deviations of the noise from its row, so a grid moves there.
    """
    offsets, spacing = np.linspace(-14, 14, 141, retstep=True)
    noise = norm.pdf(offsets) * spacing
    x, weights = y[0] + model.sigma_obs * offsets, noise
    log_densities, errors = [], []
    for value in y[1:]:
        means = x + model.delta * (model.alpha - model.beta * x)
        stds = np.sqrt(model.delta) * model.sigma * x**model.gamma
        centre = weights @ means
        variance = weights @ (stds**2 + (means - centre) ** 2) + model.sigma_obs**2
        errors.append((value - centre) / np.sqrt(variance))
        x = value + model.sigma_obs * offsets
        moves = np.exp(-(((x[:, None] - means) / stds) ** 2) / 2)
        joint = moves @ (weights / stds) * noise / np.sqrt(2 * np.pi)
        log_densities.append(np.log(joint.sum()))
        weights = joint / joint.sum()
    return np.array(log_densities), np.array(errors)


def cev_likelihood(logs, y):
    """Return the log-likelihood of the rows after the first, at the parameters' logs."""
    return cev_rows(CEV(*np.exp(logs)), np.ravel(y))[0].sum()


def maximum(likelihood, y, start, errors, quick=False):
    """Return the best parameters and their log-likelihood, from a start near them.

    ``errors`` are rough standard errors, which scale the search.
    """
    start, errors = np.asarray(start), np.asarray(errors)
    if quick:  # A few rows may have no maximum.
        return start, likelihood(start, y)
    found = minimize(
        lambda z: -likelihood(start + errors * z, y),
        np.zeros(len(start)),
        method="BFGS",
        options={"gtol": _SLOPE_TOLERANCE, "maxiter": _MAX_ITERATIONS, "eps": 1e-5},
    )
    if not found.success:
        raise RuntimeError(f"The exact maximum was not found: {found.message}")
    return start + errors * found.x, -found.fun
