"""The outcomes of a law that has finitely many, and their probabilities."""

from typing import NamedTuple

import numpy as np

from sksignal._utils.typing import Array
from sksignal.distributions._base import Law
from sksignal.distributions._categorical import Categorical, Constant
from sksignal.distributions._discrete import Bernoulli
from sksignal.distributions._protocol import is_plain, parts


class Column(NamedTuple):
    """The values of one column and their probabilities, each of shape (1 or n, k)."""

    values: Array
    probabilities: Array


def finite_columns(law: Law) -> list[Column] | None:
    """Return the independent columns of a finite law, and None for any other."""
    columns = []
    for part in parts(law):
        if is_plain(part, Categorical):
            labels = np.arange(part._probabilities.shape[1], dtype=float)
            columns.append(Column(labels[None], part._probabilities))
        elif is_plain(part, Bernoulli):
            for chance in part.mean.T:
                both = np.column_stack([1 - chance, chance])
                columns.append(Column(np.array([[0.0, 1.0]]), both))
        elif is_plain(part, Constant):
            columns += [
                Column(value[:, None], np.ones((1, 1))) for value in part.mean.T
            ]
        else:
            return None
    return columns


def joint_values(columns: list[Column], n: int) -> Array:
    """Return all combinations of the columns' values, of shape (n, n_outcomes, dim).

    The first column varies fastest.
    """
    sizes = [column.values.shape[1] for column in columns]
    picks = np.unravel_index(np.arange(np.prod(sizes)), sizes, order="F")
    values = np.empty((n, len(picks[0]), len(columns)))
    for j, column in enumerate(columns):
        values[:, :, j] = column.values[:, picks[j]]
    return values


def joint_probabilities(columns: list[Column], n: int) -> Array:
    """Return the probabilities (n, n_outcomes) of the ``joint_values``."""
    joint = np.ones((n, 1))
    for column in columns:
        joint = (column.probabilities[:, :, None] * joint[:, None]).reshape(n, -1)
    return joint
