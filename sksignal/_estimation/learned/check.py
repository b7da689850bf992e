"""The check of a learned likelihood, on data sets simulated at its maximum.

At the parameters that drew the data, the score ``s`` of a true likelihood has::

    mean(s) = 0,    variance(s) = mean curvature

The learned score's mean is its bias, which can be subtracted. The second identity then
says whether the curvature gives true standard errors. Two networks that were trained
independently differ by twice the random error of their average.
"""

import math
from typing import NamedTuple

import numpy as np

from sksignal._estimation.learned.paths import Simulation, succeeded
from sksignal._estimation.learned.training import Networks
from sksignal._utils.random import derive_seed
from sksignal._utils.typing import Array

#: The step of the finite differences, in places: about half a standard error, which is
#: far above the rounding of single precision.
STEP = 0.125
#: The cells of one task, which bound its memory.
_TASK_CELLS = 250_000
#: The check needs at least this many data sets that the model could draw.
_FEWEST_DATA_SETS = 4


class Check(NamedTuple):
    """What the simulated data sets showed. Derivatives are in a region's places.

    Attributes
    ----------
    values : ndarray of shape (2, n_data_sets)
        Each network's log-likelihood.
    scores, curvatures : ndarray of shape (2, k, n_data_sets)
        Its first derivatives, and minus its second along each axis.
    failed : float
        The share of data sets that the model could not draw.
    """

    values: Array
    scores: Array
    curvatures: Array
    failed: float

    @property
    def n_data_sets(self) -> int:
        """The number of data sets that the model could draw."""
        return int(self.values.shape[1])

    @property
    def bias(self) -> Array:
        """The mean of the averaged score."""
        return np.asarray(self.scores.mean(axis=(0, 2)))

    @property
    def score_cov(self) -> Array:
        """The covariance of the averaged score."""
        return np.atleast_2d(np.cov(self.scores.mean(axis=0)))

    @property
    def score_error_cov(self) -> Array:
        """The covariance over seeds of the averaged score, once its bias is subtracted."""
        training = np.atleast_2d(np.cov((self.scores[0] - self.scores[1]) / 2))
        return training + self.score_cov / self.n_data_sets

    @property
    def value_error(self) -> float:
        """The standard deviation over seeds of the averaged log-likelihood."""
        return float(np.sqrt(np.mean((self.values[0] - self.values[1]) ** 2)) / 2)


def check(
    simulation: Simulation,
    networks: Networks,
    place: Array,
    n_data_sets: int,
    seed: int,
) -> Check:
    """Simulate data sets like the data at ``place``, and differentiate on each."""
    problem = simulation.problem
    k = len(place)
    places = place + STEP * np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])

    def evaluate(n: int, seed: int) -> Array:
        points = np.tile(networks.region.points(place), (n, 1))
        all_paths = simulation.data_sets(points, problem.series, seed)
        drawn = succeeded(*all_paths)
        if not drawn.any():
            return np.empty((len(networks.members), len(places), 0))
        coded = networks.code([paths[drawn] for paths in all_paths])
        return networks.log_likelihoods(coded, places)

    n_cells = n_data_sets * sum(rows.values.size for rows in problem.series)
    n_tasks = min(math.ceil(n_cells / _TASK_CELLS), n_data_sets)
    sizes = map(len, np.array_split(np.arange(n_data_sets), n_tasks))
    tasks = [(n, derive_seed(seed, i)) for i, n in enumerate(sizes)]
    parts = problem.options.workers.map(evaluate, tasks, n_tasks, "Checking")
    table = np.concatenate(list(parts), axis=2)
    if table.shape[2] < _FEWEST_DATA_SETS:
        raise ValueError(
            f"{problem.process.name} fails, or its paths explode, at the maximum of the "
            "learned likelihood. Bound its parameters with Free(start, low, high)."
        )
    centre, up, down = table[:, :1], table[:, 1 : k + 1], table[:, k + 1 :]
    return Check(
        values=centre[:, 0],
        scores=(up - down) / (2 * STEP),
        curvatures=(2 * centre - up - down) / STEP**2,
        failed=1 - table.shape[2] / n_data_sets,
    )
