"""Student's t volatility filter with leverage and inputs, as a plain loop."""

import math

import numpy as np
from scipy import stats
from scipy.optimize import brentq

from sksignal import ExplicitScoreFilter, ImplicitScoreFilter
from sksignal.families import TVolatility

DF = 6.0
KINDS = ("explicit", "implicit", "newton")
GIVEN = {"learning_rate": 0.2, "persistence": 0.9, "mean": 0.3, "leverage": 0.15}


def make(kind, **arguments):
    arguments = {"family": TVolatility(DF), **GIVEN, **arguments}
    if kind == "explicit":
        return ExplicitScoreFilter(**arguments)
    return ImplicitScoreFilter(solver=kind.replace("implicit", "exact"), **arguments)


def share(y, x):
    return y**2 / (y**2 + (DF - 2) * math.exp(x))


def score(y, x):
    return ((DF + 1) * share(y, x) - 1) / 2


def step(kind, y, p):
    """Return a row's update, and the next prediction before its inputs."""
    rate, persistence, mean, leverage = GIVEN.values()
    if math.isnan(y):
        return p, mean + persistence * (p - mean)
    if kind == "explicit":
        x = p + rate * score(y, p)
    elif kind == "newton":
        curvature = (DF + 1) * share(y, p) * (1 - share(y, p)) / 2
        x = p + rate * score(y, p) / (1 + rate * curvature)
    else:
        x = brentq(lambda x: p + rate * score(y, x) - x, p - 9, p + 9, xtol=1e-13)
    s = score(y, p if kind == "explicit" else x)
    return x, mean + persistence * (x - mean) + leverage * np.sign(-y) * (s + 0.5)


def loop(kind, returns, effects=0.0):
    """Return the predictions and the updates."""
    predicted, updated, passed_on = [], [], GIVEN["mean"]
    for y, effect in zip(returns, effects + np.zeros(len(returns)), strict=True):
        predicted.append(passed_on + effect)
        x, passed_on = step(kind, y, predicted[-1])
        updated.append(x)
    return np.array(predicted), np.array(updated)


def scale(x):
    return np.exp(x / 2) * math.sqrt(1 - 2 / DF)


def log_likelihood(returns, predicted):
    return np.nansum(stats.t.logpdf(returns, DF, scale=scale(predicted)))


def simulate(kind, effects, rng):
    """Return the returns of a series whose log variance is the filter's prediction."""
    returns, passed_on = [], GIVEN["mean"]
    for effect in effects:
        p = passed_on + effect
        returns.append(scale(p) * rng.standard_t(DF))
        _, passed_on = step(kind, returns[-1], p)
    return np.array(returns)
