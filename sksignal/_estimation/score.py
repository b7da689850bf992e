"""The static parameters of a score-driven filter, by maximum likelihood."""

from copy import deepcopy
from functools import partial
from itertools import product

import numpy as np

from sksignal._algorithms.score.filtering import log_densities, run_from
from sksignal._algorithms.score.filters import Recursion, is_multimodal
from sksignal._algorithms.score.gradient import gradient, has_gradient
from sksignal._algorithms.score.updates import IMPLICIT
from sksignal._core.rows import Rows, pool
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.parameters import ParameterMap
from sksignal._estimation.result import Estimation, report
from sksignal._estimation.surfaces import NEGLIGIBLE, Smooth, WithJumps
from sksignal._parameters.free import Free
from sksignal._parameters.protocol import free_names
from sksignal._utils.errors import warn
from sksignal._utils.typing import Array
from sksignal.families import Family
from sksignal.families._protocol import (
    is_compiled,
    quantile_level,
    traits,
    typical_state,
)

#: An implicit update is solved by iteration, whose error would defeat a finer tolerance.
_SMOOTH = Smooth(gradient_tolerance=1e-3)
#: The step of the differences in a gradient, in standard errors. It moves the maximum by
#: at most half as much, and stays far above rounding.
_STEP = 1e-4
#: A tracked quantile is off its level beyond this many binomial standard errors. A filter
#: corrects its own misses, so chance alone moves the share by less than one.
_OFF_LEVEL = 2.5
#: A variance has collapsed if its log is this far below the typical one, which makes
#: the standard deviation 150 times smaller.
_COLLAPSED = 10.0
#: Starting rates, in the family's typical unit: from a slow filter to a fast one.
_RATES = (0.03, 0.2, 1.0)
#: The rates that are tried if the filter diverges at all of those, as an explicit one
#: may.
_SMALL_RATES = (1e-3, 1e-5, 1e-8)
#: Starting persistences: a memory of a few rows, and one of a few dozen.
_PERSISTENCES = (0.7, 0.97)
#: A starting mean outside the state's range is moved inside by this share of the range,
#: or of 1 if that is less: the likelihood is flat beside a bound.
_INSET = 0.25
#: The search moves a value in proportion to its start. So each input starts with an
#: effect of this share of the state's spread, which makes the search independent of the
#: units of both.
_FIRST_EFFECT = 0.01


def _terms(recursion: Recursion, series: list[Rows]) -> Array:
    parts = []
    for rows in series:
        predicted, _, omitted = run_from(recursion, rows, None)
        parts.append(log_densities(recursion, rows, predicted, omitted))
    return np.concatenate(parts)


def estimate_recursion(recursion: Recursion, series: list[Rows]) -> Estimation:
    """Maximise the likelihood of the one-step predictions over what is free.

    The predicted state is a function of past rows, so the likelihood needs no integral::

        log L = sum_t log p(y[t] | x[t | t - 1])

    See Creal, Koopman and Lucas (2013), "Generalized autoregressive score models with
    applications".
    """
    pooled = pool(series)
    n_rows = int(pooled.observed.sum())
    n_free = len(free_names(recursion))
    if n_rows < n_free:
        raise ValueError(
            f"Too few rows: {n_rows} sample(s) cannot determine {n_free} free "
            "parameters. Pass a longer series, or give parameters values."
        )
    if recursion.exog_coefficients is None:
        started = _with_input_starts(recursion, series, pooled)
    else:
        started = _with_starts(recursion, series, pooled)
    parameters = ParameterMap(started, pooled.values)
    parameters.build(np.zeros(len(parameters))).check()
    log_likelihood = _log_likelihood(parameters, series)
    bounded = parameters.bounded

    found = maximise(log_likelihood, bounded, _SMOOTH)
    # Only a compiled family is fast enough for a search from many starts.
    if is_multimodal(recursion.family) and _is_compiled(recursion):
        found = _better(found, maximise(log_likelihood, bounded, WithJumps()))
    elif not found.converged:
        surface = WithJumps(n_starts=1)
        found = _better(
            found, maximise(log_likelihood, bounded, surface, start=found.point)
        )
    note = ""
    if quantile_level(recursion.family) is not None:
        note = "the likelihood has kinks, so its standard errors may be far too small"
    estimation = report(parameters, found, "score", n_rows, note)
    _warn_if_collapsed(estimation.model, series)
    _warn_if_off_level(estimation.model, series)
    return estimation


def _warn_if_collapsed(recursion: Recursion, series: list[Rows]) -> None:
    """Warn where a variance closes in on exact zeros, whose density has no bound."""
    family = recursion.family
    if not (isinstance(family, Family) and traits(family).is_volatility):
        return
    for rows in series:
        is_zero = rows.values[:, 0] == 0
        if is_zero.any():
            states = run_from(recursion, rows, None)[0][is_zero]
            if states.min() < typical_state(family, rows.values) - _COLLAPSED:
                warn(
                    "The variance collapses on runs of returns that are exactly zero, "
                    "where the likelihood rises without limit. If no trade took place "
                    "there, mark them as NaN. Otherwise give ImplicitScoreFilter bounds."
                )
                return


def _warn_if_off_level(recursion: Recursion, series: list[Rows]) -> None:
    """Warn if an implicit filter's predicted quantile has the wrong share below it."""
    level = quantile_level(recursion.family)
    if level is None or recursion.rule.kind != IMPLICIT:
        return
    errors = np.vstack(
        [rows.values - run_from(recursion, rows, None)[0] for rows in series]
    )
    errors = errors[~np.isnan(errors)]
    # Rows that tie with the prediction may count on either side.
    share = np.clip(level, np.mean(errors < 0), np.mean(errors <= 0))
    if abs(share - level) > _OFF_LEVEL * np.sqrt(level * (1 - level) / len(errors)):
        warn(
            f"{share:.1%} of the rows lie below the predicted quantile, whose level is "
            f"{level:.1%}. The implicit update stops at each observation, which draws the "
            "state toward the median. Use ExplicitScoreFilter."
        )


def _log_likelihood(
    parameters: ParameterMap[Recursion], series: list[Rows]
) -> LogLikelihood:
    def terms(point: Array) -> Array:
        return _terms(parameters.build(point), series)

    if not has_gradient(parameters.owner):
        return LogLikelihood(terms)
    return LogLikelihood(terms, partial(_with_gradient, parameters, series))


def _with_gradient(
    parameters: ParameterMap[Recursion], series: list[Rows], point: Array, scales: Array
) -> tuple[float, Array]:
    """Return the log-likelihood and its gradient, given rough standard errors."""
    # The recursion has exact derivatives in its own parameters. Those in the family's
    # parameters are differences, against a family that is moved by one step in each.
    of_family = np.array([label.startswith("family__") for label in parameters.labels])
    steps = _STEP * scales
    moved_points = point + np.diag(steps)
    nearby = [parameters.build(moved).family for moved in moved_points[of_family]]
    recursion = parameters.build(point)
    parts = [gradient(recursion, rows, nearby) for rows in series]

    changes = np.zeros(len(point))
    changes[of_family] = sum(part.family_changes for part in parts)
    here = parameters.whole_values(point)
    slopes = {
        name: sum(part.slopes[name] for part in parts)
        for name in here
        if name in parts[0].slopes
    }
    for i in np.flatnonzero(~of_family):
        there = parameters.whole_values(moved_points[i])
        for name, slope in slopes.items():
            changes[i] += np.vdot(slope, there[name] - here[name])
    return sum(part.value for part in parts), changes / steps


def _is_compiled(recursion: Recursion) -> bool:
    return is_compiled(getattr(recursion.family, "family", recursion.family))


def _better(by_gradient: Maximum, by_simplex: Maximum) -> Maximum:
    """Return the higher maximum. A tie goes to the gradient search if it converged."""
    margin = NEGLIGIBLE if by_gradient.converged else -NEGLIGIBLE
    return by_simplex if by_simplex.value > by_gradient.value + margin else by_gradient


def _with_starts(recursion: Recursion, series: list[Rows], pooled: Rows) -> Recursion:
    """Mark as ``Free`` what is None, starting from the best point of a coarse grid."""
    family_map = ParameterMap(recursion.family, pooled.values)
    family = family_map.build(np.zeros(len(family_map)))
    mean, unit = deepcopy(recursion).set_params(family=family).typical(pooled)
    low, high = recursion.rule.low, recursion.rule.high
    if not low < np.min(mean) <= np.max(mean) < high:
        inset = _INSET * min(high - low, 1.0)
        mean = np.clip(mean, low + inset, high - inset)
    lower_bound = None if np.isinf(low) else low
    upper_bound = None if np.isinf(high) else high

    def candidate(rate: float, persistence: float) -> Recursion:
        starts = {
            "learning_rate": Free(rate * unit),
            # A negative persistence could carry the state across its lower bound.
            "persistence": Free(
                persistence * np.ones(np.shape(mean)),
                low=None if lower_bound is None else 0,
            ),
            "mean": Free(mean, lower_bound, upper_bound),
            "leverage": Free(0.0),
        }
        unset = [name for name in starts if getattr(recursion, name) is None]
        return deepcopy(recursion).set_params(**{name: starts[name] for name in unset})

    def value_at_start(candidate: Recursion) -> float:
        parameters = ParameterMap(candidate, pooled.values)
        return _log_likelihood(parameters, series)(np.zeros(len(parameters)))

    for rates in (_RATES, _SMALL_RATES):
        candidates = [candidate(*pair) for pair in product(rates, _PERSISTENCES)]
        values = [value_at_start(one) for one in candidates]
        if max(values) > -np.inf:
            break
    return candidates[np.argmax(values)]


def _with_input_starts(
    recursion: Recursion, series: list[Rows], pooled: Rows
) -> Recursion:
    """Start as the filter without inputs would, and give each input a small effect."""
    plain = deepcopy(recursion).set_params(exog_names=(), exog_coefficients=())
    plain = _with_starts(plain, series, pooled)
    parameters = ParameterMap(plain, pooled.values)
    first = parameters.build(np.zeros(len(parameters)))
    first.check()
    states = np.vstack([run_from(first, rows, None)[1] for rows in series])
    # A state that does not move has no spread, and is measured by its size.
    state_sizes = np.where(
        np.ptp(states, axis=0) > 0, states.std(axis=0), np.abs(states[0])
    )
    state_sizes[state_sizes == 0] = 1.0
    input_sizes = np.sqrt(np.mean((pooled.exog - recursion.exog_mean) ** 2, axis=0))
    input_sizes[input_sizes == 0] = 1.0
    starts = _FIRST_EFFECT * np.outer(state_sizes, 1 / input_sizes)
    return plain.set_params(
        exog_names=recursion.exog_names,
        exog_coefficients=Free(starts[0] if len(starts) == 1 else starts),
    )
