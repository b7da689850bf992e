"""Find where the maximum lies, learn the likelihood there, check it and maximise it."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from sksignal._algorithms.xmc.recurrent.likelihood import Coded
from sksignal._core.process import Process
from sksignal._estimation.learned.check import STEP, Check, check
from sksignal._estimation.learned.paths import Simulation
from sksignal._estimation.learned.region import Region
from sksignal._estimation.learned.start import first_region
from sksignal._estimation.learned.training import Networks, Trainer
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.moments import by_moments
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._utils.errors import warn
from sksignal._utils.random import derive_seed
from sksignal._utils.typing import Array

#: Beyond these, a small network cannot follow every parameter's effect on every column.
MOST_PARAMETERS = 12
MOST_COLUMNS = 6

#: The data sets of the check. They add 1 / 200 to the variance of the estimates.
_N_SIMULATIONS = 200
#: However long the series, the check has at least this many.
_FEWEST_CHECKED = 20
#: Data with more cells than this are checked on proportionally fewer data sets.
_CHECKED_CELLS = 2000
#: The training steps of each final network, for each of ``n_simulations``.
_STEPS_PER_SIMULATION = 15
#: A pilot network only locates the next region. Its training steps are this times the
#: square root of the final ones, since below a few hundred it learns nothing of the
#: parameters.
_PILOT_FACTOR = 12
_MAX_PILOT_ROUNDS = 8
_MAX_FINAL_ROUNDS = 2
#: A region is as wide as it would be for a series of at most this many rows. In a
#: narrower one the parameters' effect on a row would be too small to learn.
_RESOLVED_ROWS = 1000
#: The pilot rounds end once the maximum is within this distance of the centre, in
#: places, and the region needs narrowing by less than this factor.
_CENTRAL = 0.6
_NARROWING = 2.0
#: A final maximum beyond this distance is at the edge.
_EDGE = 0.9
#: A rise this small from the centre is no reason to move: the likelihood is flat there.
_FLAT_RISE = 0.5
#: The climb's finite differences, in places, and the slope at which it ends.
_CLIMB_STEP = 0.02
_SLOPE_TOLERANCE = 0.02
#: The least curvature in places. A standard error beyond the region's width, which this
#: allows for, marks a parameter that is not identified.
_LEAST_CURVATURE = 0.25

#: The check fails if the Monte Carlo error exceeds this share of a standard error.
_MOST_ERROR = 0.5
#: It fails if the bias exceeds this many standard errors.
_MOST_BIAS = 1.5
#: It fails if the score's standard deviation is off by this factor.
_MOST_MISMATCH = 1.4
#: Those last two limits are widened by this many of their own sampling errors.
_CHANCE = 3.0
#: The data are unlike the model's if their log-likelihood is this many standard
#: deviations from the mean of the simulated ones.
_ATYPICAL = 6.0
#: If a larger share of the simulations fails, the remaining ones do not represent the
#: model.
_MOST_FAILED = 0.05


@dataclass(frozen=True)
class LearnedLikelihood:
    """The data's log-likelihood, as a function of the optimiser's point.

    Calling it with a point (k,) gives a number: minus infinity outside the ``region``,
    where nothing was learned. ``at`` takes many points, at a lower cost for each. It
    holds no model, and can be sent to another process.

    Attributes
    ----------
    maximum : Maximum
        Its ``converged`` is False if it lies at the edge, or the check failed.
    """

    networks: Networks
    data: list[Coded]
    #: The score's bias, in places, and the place at which it was measured.
    bias: Array
    checked_place: Array
    maximum: Maximum

    @classmethod
    def unchecked(cls, networks: Networks, series: list[Array]) -> "LearnedLikelihood":
        """Return the networks' average on ``series``, as yet with no maximum."""
        data = networks.code([values[None] for values in series])
        centre = networks.region.centre
        unknown = Maximum.without_search(centre, np.nan)
        zero = np.zeros_like(centre)
        return cls(networks, data, bias=zero, checked_place=zero, maximum=unknown)

    @property
    def region(self) -> Region:
        """Where the likelihood holds."""
        return self.networks.region

    def at_places(self, places: Array) -> Array:
        """Return the log-likelihood at ``places`` (n, k) of the region."""
        values = self.networks.log_likelihoods(self.data, places).mean(axis=(0, 2))
        return np.asarray(values - (places - self.checked_place) @ self.bias)

    def at(self, points: Array) -> Array:
        """Return the log-likelihood at ``points`` of shape (n, k)."""
        values = np.full(len(points), -np.inf)
        inside = self.region.contains(points)
        if inside.any():
            values[inside] = self.at_places(self.region.places(points[inside]))
        return values

    def __call__(self, point: Array) -> float:
        return float(self.at(point[None])[0])


class RegionMaximum(NamedTuple):
    """The best place of a region, its ``rise`` above the centre, and minus the Hessian."""

    place: Array
    value: float
    rise: float
    information: Array

    def is_within(self, distance: float) -> bool:
        """Tell whether it is within ``distance`` of the centre, or hardly higher."""
        return bool(np.abs(self.place).max() <= distance or self.rise < _FLAT_RISE)


def can_be_learned(process: Process) -> bool:
    """Tell whether the model's series have a proper law, and few columns."""
    return not process.diffuse.any() and process.n_observations <= MOST_COLUMNS


def by_learning(problem: Problem) -> Estimation:
    """Maximise a learned likelihood, or match moments if the parameters are too many."""
    if len(problem.start) > MOST_PARAMETERS:
        warn(
            f"A likelihood can be learned for at most {MOST_PARAMETERS} free parameters, "
            f"so these {len(problem.start)} are estimated by simulated moments, which are "
            "less precise. Fix some, or ask for method='moments'."
        )
        return by_moments(problem)
    found = learn_likelihood(problem).maximum
    note = (
        f"the log-likelihood is learned: its Monte Carlo error is "
        f"{found.monte_carlo_std:.2g}, and it tends to lie below the true one"
    )
    return problem.result(found._replace(monte_carlo_std=0.0), "learned", note)


def learn_likelihood(problem: Problem) -> LearnedLikelihood:
    """Find a region around the maximum, learn the likelihood there, and check it.

    Warns if the check fails, or the maximum stays at the edge of the region.
    """
    _refuse_what_cannot_be_learned(problem)
    options = problem.options
    n_simulations = options.n_simulations or _N_SIMULATIONS
    problem.check_simulations(n_simulations, problem.n_rows)
    n_steps = _STEPS_PER_SIMULATION * n_simulations
    pilot_steps = min(round(_PILOT_FACTOR * n_steps**0.5), n_steps)
    simulation = Simulation(problem)
    region = first_region(simulation)
    trainer = Trainer(simulation, region.centre)

    def learn(region: Region, n_steps: int, *names: str) -> LearnedLikelihood:
        seeds = [derive_seed(options.seed, "learned", name) for name in names]
        networks = trainer.train(region, n_steps, seeds)
        data = [rows.values for rows in problem.series]
        return LearnedLikelihood.unchecked(networks, data)

    def around(best: RegionMaximum, region: Region) -> Region:
        information = best.information / _excess_length(problem)
        return region.revised(best.place, information, problem.parameters.bounded)

    # Pilot rounds, with briefly trained networks, move the region and narrow it.
    for i in range(_MAX_PILOT_ROUNDS):
        best = climb(learn(region, pilot_steps, f"scout {i}"))
        former, region = region, around(best, region)
        is_narrow = all(former.widths < _NARROWING * region.widths)
        if best.is_within(_CENTRAL) and is_narrow:
            break

    # Two networks learn the likelihood there, and again if it rises past the edge.
    for i in range(_MAX_FINAL_ROUNDS):
        likelihood = learn(region, n_steps, f"first {i}", f"second {i}")
        best = climb(likelihood)
        if best.is_within(_EDGE):
            break
        region = around(best, region)

    # Subtract the score's bias, and climb again.
    n_cells = sum(rows.values.size for rows in problem.series)
    n_checked = int(n_simulations * min(_CHECKED_CELLS / n_cells, 1))
    checked = check(
        simulation,
        likelihood.networks,
        best.place,
        max(n_checked, _FEWEST_CHECKED),
        derive_seed(options.seed, "check"),
    )
    likelihood = replace(likelihood, bias=checked.bias, checked_place=best.place)
    best = climb(likelihood)
    found = maximum_at(best, likelihood.region, checked)
    faults = _faults(problem, best, found, checked)
    for fault in faults:
        warn(fault, ConvergenceWarning)
    return replace(likelihood, maximum=found._replace(converged=not faults))


def _refuse_what_cannot_be_learned(problem: Problem) -> None:
    k = len(problem.start)
    process = problem.process
    if not can_be_learned(process):
        raise ValueError(
            f"method='learned' needs at most {MOST_COLUMNS} columns and no diffuse state, "
            "from which nothing can be simulated. Give the state a proper initial law, or "
            "use method='moments'."
        )
    if not k:
        raise ValueError(
            "The model has no free parameters, and no likelihood to report."
        )
    if k > MOST_PARAMETERS:
        raise ValueError(
            f"method='learned' takes at most {MOST_PARAMETERS} free parameters, and "
            f"{process.name} has {k}. Fix some, or use method='moments'."
        )


def _excess_length(problem: Problem) -> float:
    """Return how many times longer the data are than those which set a region's width."""
    return max(problem.n_rows / _RESOLVED_ROWS, 1.0)


def climb(likelihood: LearnedLikelihood) -> RegionMaximum:
    """Maximise within the region, and take the curvature there."""
    k = len(likelihood.bias)
    stencil = np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])
    at_centre = likelihood.at_places(stencil[:1])[0]

    def cost(place: Array) -> tuple[float, Array]:
        costs = at_centre - likelihood.at_places(place + _CLIMB_STEP * stencil)
        return costs[0], (costs[1 : k + 1] - costs[k + 1 :]) / (2 * _CLIMB_STEP)

    top = minimize(
        cost,
        np.zeros(k),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-1, 1)] * k,
        options={"gtol": _SLOPE_TOLERANCE},
    )

    # The second difference along e_i + e_j is H_ii + 2 H_ij + H_jj.
    pairs = list(combinations(range(k), 2))
    moves = np.vstack([np.eye(k), *(np.eye(k)[i] + np.eye(k)[j] for i, j in pairs)])
    value = at_centre - top.fun
    sides = [likelihood.at_places(top.x + side * STEP * moves) for side in (-1, 1)]
    falls = (2 * value - sides[0] - sides[1]) / STEP**2
    information = np.diag(falls[:k])
    for (i, j), fall in zip(pairs, falls[k:], strict=True):
        information[i, j] = information[j, i] = (fall - falls[i] - falls[j]) / 2
    return RegionMaximum(top.x, float(value), -top.fun, information)


def maximum_at(best: RegionMaximum, region: Region, checked: Check) -> Maximum:
    """Return the estimate and its covariances, in the optimiser's coordinates.

    With the curvature ``H``, and the covariance ``E`` of the score's error::

        Monte Carlo cov = inv(H) E inv(H),    cov = inv(H) + Monte Carlo cov
    """
    values, vectors = np.linalg.eigh(best.information)
    inverse = vectors / values.clip(_LEAST_CURVATURE) @ vectors.T
    sensitivity = region.axes @ inverse
    statistical = sensitivity @ region.axes.T
    monte_carlo = sensitivity @ checked.score_error_cov @ sensitivity.T
    return Maximum(
        region.points(best.place),
        best.value,
        cov=statistical + monte_carlo,
        converged=True,
        on_bound=np.zeros(len(values), dtype=bool),
        unidentified=statistical.diagonal() > region.widths**2,
        monte_carlo_cov=monte_carlo,
        monte_carlo_std=checked.value_error,
        scales=np.diag(np.linalg.inv(statistical)) ** -0.5,
    )


def _faults(
    problem: Problem, best: RegionMaximum, found: Maximum, checked: Check
) -> list[str]:
    """Return a message for each reason to doubt the estimates."""
    faults = []
    if (at_edge := ~found.unidentified & (np.abs(best.place) > _EDGE)).any():
        faults.append(
            "The learned likelihood still rises at the edge of its region, in "
            f"{_names(problem, at_edge)}. If such an estimate is near its bound, fix it "
            "there. Otherwise estimate again from these values, with Free(start)."
        )
    if reasons := _failed_checks(problem, found, checked):
        # Four times the simulations halve the Monte Carlo error.
        used = problem.options.n_simulations or _N_SIMULATIONS
        faults.append(
            "The learned likelihood fails its check on simulated data: "
            f"{'; '.join(reasons)}. Train for longer with "
            f"n_simulations={max(4 * used, _N_SIMULATIONS)}, or use method='moments'."
        )
    simulated = checked.values.mean(axis=0)
    if abs(found.value - simulated.mean()) > _ATYPICAL * simulated.std(ddof=1):
        faults.append(
            f"X is unlike the series that the estimated model draws: its log-likelihood is "
            f"{found.value:.1f}, and theirs are {simulated.mean():.1f} give or take "
            f"{simulated.std(ddof=1):.1f}. The learned likelihood is not to be trusted on "
            "it. Look for outliers, or try other starts with Free(start), or another model."
        )
    if checked.failed > _MOST_FAILED:
        faults.append(
            f"At the estimates, {checked.failed:.0%} of the simulated series explode or are "
            "refused by the model, and the likelihood is learned from the rest. Change the "
            "model so that its paths stay finite."
        )
    return faults


def _failed_checks(problem: Problem, found: Maximum, checked: Check) -> list[str]:
    """Name each check of the learned score that fails, and the parameters it fails for."""
    assert found.monte_carlo_cov is not None
    variances = checked.score_cov.diagonal().clip(np.finfo(float).tiny)
    curvatures = checked.curvatures.mean(axis=(0, 2)).clip(_LEAST_CURVATURE)
    chance = _CHANCE / np.sqrt(checked.n_data_sets)
    most_variance = _MOST_ERROR**2 * found.cov.diagonal()
    most_bias = _MOST_BIAS * np.sqrt(_excess_length(problem)) + chance
    mismatch = np.abs(np.log(variances) - np.log(curvatures)) / 2
    most_mismatch = np.log(_MOST_MISMATCH) + chance / np.sqrt(2)
    failures = {
        "its two networks disagree": found.monte_carlo_cov.diagonal() > most_variance,
        "its score is biased": checked.bias**2 > most_bias**2 * variances,
        "its curvature is not the variance of its score": mismatch > most_mismatch,
    }
    # A parameter that is not identified has its own warning, and no score to check.
    identified = ~found.unidentified
    return [
        f"{reason} for {_names(problem, failed & identified)}"
        for reason, failed in failures.items()
        if (failed & identified).any()
    ]


def _names(problem: Problem, flags: Array) -> str:
    return ", ".join(np.array(problem.parameters.labels)[flags])
