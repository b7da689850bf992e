"""The updates for a user's family, which calls back into Python."""

import math
from typing import Any

import numpy as np

from sksignal._algorithms.score.solver import find_peak
from sksignal._algorithms.score.updates import EXPLICIT, NEWTON, Rule, newton_update
from sksignal._utils.typing import Array
from sksignal.families import Family
from sksignal.families._kernels import Cells
from sksignal.families._protocol import score_and_curvature, score_scale, traits

#: The moves from the prediction that are scanned for the highest peak, in units of the
#: penalty's width. Nothing is known of the density's own, so they span a millionfold.
_DISTANCES = np.geomspace(1e-3, 1e3, 40)
_MOVES = np.concatenate([[0.0], _DISTANCES, -_DISTANCES])


class Uncompiled:
    """A family, with what the updates need of it at every row."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.n_columns = traits(family).n_columns
        self.score_scale = score_scale(family)

    def cells(self, values: Array) -> Array:
        """Return rows (n, n_columns) as the pairs of cells that the loops take."""
        return np.repeat(values, 2, axis=1) if self.n_columns == 1 else values

    def update(self, cells: Cells, prediction: float, rate: float, rule: Rule) -> float:
        """Return the updated state, by the equations of ``updates.update``."""
        if math.isnan(cells[0]) or math.isnan(cells[1]) or rate == 0.0:
            return prediction
        family = self.family
        y = cells[0] if self.n_columns == 1 else np.array(cells)
        if rule.kind == EXPLICIT:
            fisher = family.information(prediction) ** rule.power if rule.power else 1.0
            return float(prediction + rate * family.score(y, prediction) / fisher)
        if rule.kind == NEWTON:
            score = family.score(y, prediction)
            curvature = family.curvature(y, prediction)
            x = newton_update.py_func(score, curvature, prediction, rate)
        else:
            x = self._implicit_update(y, prediction, rate, rule)
        return float(min(max(x, rule.low), rule.high))

    def _implicit_update(
        self, y: Any, prediction: float, rate: float, rule: Rule
    ) -> float:
        """Scan the penalised log density, and climb from its highest point.

        The observation is scanned too, since a location may have a narrow peak there.
        """
        variance = rate * self.score_scale
        width = math.sqrt(variance)
        points = np.append(prediction + width * _MOVES, y).clip(rule.low, rule.high)
        penalties = (points - prediction) ** 2 / (2 * variance)
        heights = self.family.log_density(y, points) - penalties
        start = points[np.argmax(np.where(np.isnan(heights), -np.inf, heights))]
        return find_peak.py_func(
            score_and_curvature, self.family, y, prediction, rate, start, width
        )
