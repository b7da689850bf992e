"""The matrices of a hand-written law at all rows, from calls at a few of them.

A law that reads its step costs a Python call for each row. But an entry of its matrices
is usually a sum of a few terms, each a function of the step times a function of the
parameters, as in ``beta @ log(exog)`` or ``a if exog[0] > 0 else b``. Then a few rows, the
*anchors*, give all the others, with weights that do not depend on the parameters::

    entries[t] = weights[t] @ entries[anchors]

The weights come from an interpolative decomposition of the entries at a few random
parameters (Cheng, Gimbutas, Martinsson and Rokhlin, 2005, "On the compression of low
rank matrices"). Nothing proves that they hold elsewhere, so the caller must check.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular

from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._core.system import matrices_at, steps_of
from sksignal._estimation.jacobian import evaluate_nearby
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine

#: A row needs no anchor of its own if the others reproduce it to this relative error.
_RANK_TOLERANCE = 1e-12
#: Each draw of the parameters may add only one anchor. Linear effects need one for each
#: parameter, and a smooth nonlinear one about this many more to reach the tolerance.
_SPARE_DRAWS = 12
#: With fewer rows than this for each anchor, all rows may as well be evaluated.
_ROWS_PER_ANCHOR = 3


@dataclass
class AnchoredLaw:
    """A law over the rows of all the series, joined end to end.

    Attributes
    ----------
    method : {"transition", "observation"}
    anchors : list of Step
    weights : ndarray of shape (n_rows, n_anchors)
    template : Affine
        The arrays at some parameters, of length one where all rows are alike.
    moved : list of ndarray
        For each array, flags for the entries that depend on the parameters.
    series : list of slice
        The rows of each series.
    """

    method: str
    anchors: list[Step]
    weights: Array
    template: Affine
    moved: list[Array]
    series: list[slice]

    def __call__(self, process: Process) -> list[Affine]:
        """Return the matrices of each series."""
        arrays = []
        at_anchors = matrices_at(process, self.method, self.anchors)
        for known, template, moved in zip(
            at_anchors, self.template, self.moved, strict=True
        ):
            if len(template) == 1:
                arrays.append(known[:1])
            else:
                arrays.append(template.copy())
                arrays[-1][:, moved] = self.weights @ known[:, moved]
        if (arrays[-1].diagonal(axis1=1, axis2=2) < 0).any():
            raise ValueError(f"{process.name}.{self.method}() has a negative variance.")
        return [
            Affine(*(array[rows] if len(array) > 1 else array for array in arrays))
            for rows in self.series
        ]


def find_anchors(
    process_at: Callable[[Array], Process],
    method: str,
    series: list[Rows],
    point: Array,
    radius: Array,
) -> AnchoredLaw | None:
    """Find anchors for parameters within ``radius`` of ``point``, if a few will do."""
    process = process_at(point)
    steps = [step for rows in series for step in steps_of(process, method, rows)]
    first = matrices_at(process, method, steps)
    moved = [np.zeros(array.shape[1:], dtype=bool) for array in first]
    varies = [_varying(array).any() for array in first]
    rng = np.random.default_rng(0)  # The estimate depends on the data alone.

    # Each feature is one entry over all the rows, at one draw of the parameters. Draws
    # are added until one of them needs no further anchor.
    features = [np.ones((len(steps), 1))]
    n_anchors = 1
    for _ in range(len(point) + _SPARE_DRAWS):
        _, drawn = evaluate_nearby(
            point, radius, rng, lambda at: matrices_at(process_at(at), method, steps)
        )
        for i, (old, new) in enumerate(zip(first, drawn, strict=True)):
            is_new = (new != old).any(axis=0) & ~moved[i]
            moved[i] |= is_new
            varies[i] |= _varying(new).any()
            features.append(old[:, is_new & _varying(old)])
            features.append(new[:, moved[i] & _varying(new)])
        anchors, weights = _interpolate(np.hstack(features))
        if _ROWS_PER_ANCHOR * len(anchors) > len(steps):
            return None
        if len(anchors) <= n_anchors:
            break
        n_anchors = len(anchors)
    else:
        return None
    ends = np.cumsum([0, *map(len, series)])
    return AnchoredLaw(
        method=method,
        anchors=[steps[i] for i in anchors],
        weights=weights,
        template=Affine(
            *(a if v else a[:1] for a, v in zip(first, varies, strict=True))
        ),
        moved=moved,
        series=list(map(slice, ends[:-1], ends[1:])),
    )


def _varying(array: Array) -> Array:
    """Flag the entries that are not the same at all rows."""
    return (array != array[0]).any(axis=0)


def _interpolate(features: Array) -> tuple[Array, Array]:
    """Return rows that span the ``features`` (n_rows, any), and each row's weights."""
    scaled = features / np.abs(features).max(axis=0)
    R, order = qr(scaled.T, mode="r", pivoting=True)
    pivots = np.abs(R.diagonal())
    rank = int((pivots > _RANK_TOLERANCE * pivots[0]).sum())
    weights = np.empty((len(features), rank))
    weights[order] = solve_triangular(R[:rank, :rank], R[:rank]).T
    return order[:rank], weights
