"""The updates for a family that is not compiled, and so runs in Python."""

import math
from typing import Any

import numpy as np

from sksignal._algorithms.score.updates import EXPLICIT, NEWTON, Rule, newton_update
from sksignal._utils.typing import Array
from sksignal.families import Family
from sksignal.families._kernels import Cells
from sksignal.families._protocol import score_and_curvature, score_scale, traits
from sksignal.families._solver import MOVES, NO_BRACKET, find_peak

#: The shortest moves come first, so that a tie goes to the one nearest the prediction.
_OUTWARD = MOVES[np.argsort(np.abs(MOVES), kind="stable")]


class Uncompiled:
    """A family that runs in Python, in the form that the loops over rows take."""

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
        points = np.append(prediction + width * _OUTWARD, y).clip(rule.low, rule.high)
        penalties = (points - prediction) ** 2 / (2 * variance)
        heights = self.family.log_density(y, points) - penalties
        start = points[np.argmax(np.where(np.isnan(heights), -np.inf, heights))]
        return find_peak.py_func(
            score_and_curvature,
            self.family,
            y,
            prediction,
            rate,
            start,
            width,
            NO_BRACKET,
        )
