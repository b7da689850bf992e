"""Conditional densities on a design, and the predictive likelihood that they give."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from sksignal._algorithms.xmc.design import USUAL, Design, Group
from sksignal._algorithms.xmc.sample import Sample
from sksignal._algorithms.xmc.windows import Views, Window, group_rows
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal.distributions import MultivariateNormal
from sksignal.learners import Density, MixtureNetwork
from sksignal.learners._base import seeded

#: Fits at this many successive times start from one another, as one task.
_RUN = 16
_OFFSETS = 7


def fit_in_turn(jobs: Iterable[tuple[Any, ...]]) -> Iterator[Density]:
    """Fit each (density, *table), starting from the one before."""
    last = None
    for density, *table in jobs:
        yield (last := density._warmed_by(last).fit(*table))


def _fit_run(jobs: list[tuple[Any, ...]]) -> list[Density]:
    return list(fit_in_turn(jobs))


@dataclass
class Densities:
    """One density for each group of a design, fitted when first needed.

    Unless they are to be kept, each is fitted anew at every use, and then let go.
    """

    design: Design
    density: Density
    keep: bool = True
    _fitted: dict[Group, Density] = field(default_factory=dict)

    def _run_of(self, group: Group) -> tuple[Group, ...]:
        """Return the groups that are fitted in turn with this one, latest first."""
        last = self.design.sample.n_steps - 2
        if (
            not (self.design.backward and group.kind == USUAL and group.times)
            or group.times[0] > last
        ):
            return (group,)
        first = group.times[0] // _RUN * _RUN
        return tuple(
            Group(USUAL, (t,))
            for t in range(min(first + _RUN - 1, last), first - 1, -1)
        )

    def _jobs(self, run: Sequence[Group]) -> Iterator[tuple[Any, ...]]:
        design = self.design
        for group in run:
            (table,) = design.tables(
                group, design.n_rows(group, self.density._rows_per_path)
            )
            yield seeded(self.density, design.seed_for(group)), *table

    def prepare(self, groups: Sequence[Group]) -> None:
        """Fit and keep the densities of ``groups``."""
        runs = list(
            dict.fromkeys(self._run_of(g) for g in groups if g not in self._fitted)
        )
        if runs and self.keep:
            tasks = ((list(self._jobs(run)),) for run in runs)
            fitted = self.design.sample.workers.map(
                _fit_run, tasks, len(runs), "Densities"
            )
            for run, densities in zip(runs, fitted, strict=True):
                self._fitted |= dict(zip(run, densities, strict=True))

    def each(self, groups: Sequence[Group]) -> Iterator[Density]:
        """Yield the density of each of ``groups``, which run backward in time."""
        if self.keep:
            self.prepare(groups)
            yield from (self._fitted[group] for group in groups)
            return
        for run, wanted in groupby(groups, self._run_of):
            fits, at = zip(run, fit_in_turn(self._jobs(run)), strict=True), None
            for group in wanted:
                while at != group:
                    at, density = next(fits)
                yield density


@dataclass
class Predictive:
    """The density of a row given the window before it (section 6 of the filter paper).

    It is Gaussian where least squares are the learner and leave Gaussian errors, and
    else a mixture network for each pattern of the row's own missing cells.
    """

    design: Design
    gaussian: bool
    _networks: dict[Any, Density] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        sample: Sample,
        window: Window,
        steady_state: int | None,
        linear: bool,
        seed: int,
    ) -> "Predictive":
        """Decide between the two."""
        design = Design(
            sample, window, "observations", steady_state, True, seed, whole=True
        )
        return cls(
            design, linear and not sample.lattices.any() and design.linear.is_gaussian()
        )

    def log_density(self, views: Views, values: Array, y: Array) -> Array:
        """Return that of ``y`` (n_series, n, p), whose series share their gaps."""
        result, seen = np.zeros(y.shape[:2]), ~np.isnan(y[0])
        if self.gaussian:
            for rows, line, mean in self.design.linear.by_line(views, values):
                law = MultivariateNormal(0.0, (line.cov + line.cov.T) / 2)
                errors = np.concatenate(y[:, rows] - mean)
                result[:, rows] = law.logpdf(errors).reshape(len(y), -1)
            return result
        for group, members in self.design.split(views):
            for rows in (members[alike] for alike in group_rows(seen[members])):
                if (cells := seen[rows[0]]).any():
                    (X,) = self.design.features(
                        group, views.take(rows), values[:, rows]
                    )
                    targets = np.concatenate(y[:, rows][..., cells])
                    result[:, rows] = self._evaluate(group, cells, X, targets).reshape(
                        len(y), -1
                    )
        return result

    def _evaluate(self, group: Group, cells: Array, X: Array, y: Array) -> Array:
        """Return log densities; a count gets the mass of the unit cell around it."""
        design, key = self.design, (group, cells.tobytes())
        lattices, rng = design.sample.lattices[cells], make_rng(design.seed, "counts")
        if key not in self._networks:
            network = seeded(MixtureNetwork(), design.seed_for(group))
            (table,) = design.tables(
                group, design.n_rows(group, network._rows_per_path / 2)
            )
            targets = [
                a[:, cells] + lattices * (rng.random((len(a), len(lattices))) - 0.5)
                for a in table[1::2]
            ]
            self._networks[key] = network.fit(
                table[0], targets[0], table[2], targets[1]
            )
        if not lattices.any():
            return self._networks[key].logpdf(X, y)
        turns = np.arange(_OFFSETS)[:, None] * (
            1 + np.arange(len(lattices)) % (_OFFSETS - 1)
        )
        offsets = lattices * ((turns % _OFFSETS + 0.5) / _OFFSETS - 0.5)
        terms = [self._networks[key].logpdf(X, y + offset) for offset in offsets]
        return np.logaddexp.reduce(terms) - np.log(_OFFSETS)
