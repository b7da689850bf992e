"""The check that two moments do justice to an observation's law.

A Gaussian update reads only the law's mean and variance. Under skewed or heavy-tailed
noise, or a variance that moves with the state, Bayes' rule may put the state elsewhere::

    p(x | y) is proportional to N(x; predicted mean, predicted cov) p(y | x)

That density is integrated along one line, which runs from the filtered mean in the
direction of its steepest rise. If the row sees the state through a single number, the
result is the exact error of the update.
"""

import numpy as np

from sksignal._algorithms.gaussian.belief import Belief, has_collapsed
from sksignal._core.process import Process
from sksignal._core.rows import Step
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import as_gaussian, with_gaussian_angles

#: The nodes of the integral, in deviations. They are laid once over the filtered law and
#: once over the predicted law, to which an outlier leaves the state.
_NODES = np.linspace(-5.0, 5.0, 21)


def has_shape_to_check(process: Process) -> bool:
    """Tell whether the observation has a density, other than that of fixed Gaussian noise."""
    # With more rows than columns, a scale for each row shows as such.
    x = process.example.repeat(process.n_observations + 1, axis=0)
    with np.errstate(all="ignore"):
        law = process.observation(x, process.example_step())
    gaussian = as_gaussian(with_gaussian_angles(law))
    is_additive = gaussian is not None and gaussian.scale is None
    return not is_additive and process.has_density("observation")


def update_error(
    process: Process, predicted: Belief, filtered: Belief, y: Array, step: Step
) -> float:
    """Return how far Bayes' rule would move a state's filtered mean, in its deviations.

    It is 0 where that cannot be told: under a diffuse prediction, after an exact
    observation, or if the line leaves the law's domain.
    """
    if predicted.is_diffuse or has_collapsed(filtered, predicted):
        return 0.0
    # The state filtered.mean + filtered.root @ v has the coordinates centre + axes @ v,
    # in which the prediction is N(0, I).
    sizes = _nonzero(predicted.std())[:, None]
    moves = np.column_stack([filtered.mean - predicted.mean, filtered.root])
    coordinates = np.linalg.lstsq(predicted.root / sizes, moves / sizes)[0]
    centre, axes = coordinates[:, 0], coordinates[:, 1:]

    def log_posterior(v: Array) -> Array:
        law = process.observation(filtered.mean + v @ filtered.root.T, step)
        return law.logpdf(y) - np.square(centre + v @ axes.T).sum(axis=1) / 2

    m = len(centre)
    try:
        around = log_posterior(np.vstack([np.eye(m), -np.eye(m)]))
        slope = around[:m] - around[m:]
        if np.isinf(slope).any():  # The density ends on one side.
            slope = np.where(np.isinf(slope), np.sign(slope), 0.0)
        direction = slope / np.linalg.norm(slope)
        nodes = _nodes_along(centre, axes @ direction)
        logs = log_posterior(np.outer(nodes, direction))
    except ValueError:
        return 0.0
    density = np.exp(logs - logs.max())
    distance = np.trapezoid(nodes * density, nodes) / np.trapezoid(density, nodes)
    errors = distance * (filtered.root @ direction) / _nonzero(filtered.std())
    return float(np.nan_to_num(np.abs(errors).max()))


def _nodes_along(centre: Array, axis: Array) -> Array:
    """Return distances ``s`` that cover both laws on the line ``centre + s * axis``."""
    precision = axis @ axis
    predicted = -(centre @ axis) / precision + _NODES / np.sqrt(precision)
    return np.sort(np.concatenate([_NODES, predicted]))


def _nonzero(std: Array) -> Array:
    return np.where(std > 0, std, 1.0)
