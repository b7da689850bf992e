"""The likelihood, from the density of each row given the window before it."""

from dataclasses import dataclass, field

import numpy as np

from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.correlations import eigen_root
from sksignal._algorithms.xmc.windowed.design import Design
from sksignal._algorithms.xmc.windowed.groups import Group
from sksignal._algorithms.xmc.windowed.windows import WindowPatterns, group_rows
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal.distributions import MultivariateNormal
from sksignal.learners import Density, MixtureNetwork
from sksignal.learners._base import seeded
from sksignal.learners._protocol import rows_per_path

#: A count's probability is the density averaged over this many points of its unit
#: interval. The number is prime, so every stride through the points visits them all.
_N_POINTS = 7
#: A network is fitted for each set of missing cells that a row may have. To save time,
#: each gets this share of the usual number of rows.
_ROWS_SHARE = 0.5
#: It gets at least this many, if the paths hold them. Joint draws pass through the network
#: at each row, so its errors add up.
_MIN_ROWS = 50_000


@dataclass
class PredictiveDensity:
    """p(y_t | the window before t), as in section 6 of the filter paper.

    Attributes
    ----------
    gaussian : bool
        Whether it is the Gaussian law that least squares give.
    networks : Cache
        Otherwise, the mixture networks. A key is a group, and the bytes of the mask of
        the cells that are observed in the row itself.
    """

    design: Design
    gaussian: bool
    networks: Cache[tuple[Group, bytes], Density] = field(default_factory=Cache)

    @classmethod
    def of(cls, design: Design, is_linear: bool) -> "PredictiveDensity":
        """Return the density, which is Gaussian if least squares leave Gaussian errors."""
        gaussian = (
            is_linear
            and not design.data.count_spacing.any()
            and design.linear.has_gaussian_errors()
        )
        return cls(design, gaussian)

    def log_density(self, patterns: WindowPatterns, values: Array, y: Array) -> Array:
        """Return the log densities (n_series, n) of the rows ``y`` (n_series, n, p).

        ``values`` (n_series, n, size, p) holds the window before each row. All the
        series must have the same gaps.
        """
        design = self.design
        result = np.zeros(y.shape[:2])
        if self.gaussian:
            for rows, fit, mean in design.linear.by_fit(patterns, values):
                law = MultivariateNormal(0.0, (fit.cov + fit.cov.T) / 2)
                errors = np.concatenate(y[:, rows] - mean)
                result[:, rows] = law.logpdf(errors).reshape(len(y), -1)
            return result
        seen = ~np.isnan(y[0])
        for group, members in design.grouping.split(patterns):
            for alike in group_rows(seen[members]):
                rows = members[alike]
                cells = seen[rows[0]]
                if cells.any():
                    (X,) = design.features(group, patterns.take(rows), values[:, rows])
                    observed = np.concatenate(y[:, rows][..., cells])
                    found = self._evaluate(group, cells, X, observed)
                    result[:, rows] = found.reshape(len(y), -1)
        return result

    def sample(
        self, pattern: WindowPatterns, values: Array, rng: np.random.Generator
    ) -> Array:
        """Draw one row (n_series, p) of series that share the ``pattern`` before it."""
        design = self.design
        if self.gaussian:
            ((_, fit, mean),) = design.linear.by_fit(pattern, values)
            noise = rng.standard_normal(mean[:, 0].shape)
            return mean[:, 0] + noise @ eigen_root(fit.cov).T
        ((group, _),) = design.grouping.split(pattern)
        (X,) = design.features(group, pattern, values)
        network = self._network(group, np.ones(design.data.n_observations, dtype=bool))
        return np.reshape(network.sample(rng, X), (len(X), -1))

    def _network(self, group: Group, cells: Array) -> Density:
        key = group, cells.tobytes()
        return self.networks.get(key, lambda: self._fit(group, cells))

    def _evaluate(self, group: Group, cells: Array, X: Array, y: Array) -> Array:
        """Return log densities; a count gets the mass of the unit interval around it."""
        network = self._network(group, cells)
        spacing = self.design.data.count_spacing[cells]
        if not spacing.any():
            return network.logpdf(X, y)
        # A lattice rule: each column steps through the midpoints with its own stride.
        strides = 1 + np.arange(len(spacing)) % (_N_POINTS - 1)
        points = np.arange(_N_POINTS)[:, None] * strides % _N_POINTS
        offsets = spacing * ((points + 0.5) / _N_POINTS - 0.5)
        terms = [network.logpdf(X, y + offset) for offset in offsets]
        return np.logaddexp.reduce(terms) - np.log(_N_POINTS)

    def _fit(self, group: Group, cells: Array) -> Density:
        """Fit the mixture network of a group, for rows in which ``cells`` are observed."""
        design = self.design
        spacing = design.data.count_spacing[cells]
        rng = make_rng(design.seed, "counts")

        def dequantised(y: Array) -> Array:
            """Spread each count evenly over its unit interval, to give it a density."""
            return y[:, cells] + spacing * (rng.random((len(y), len(spacing))) - 0.5)

        network = seeded(MixtureNetwork(), design.seed_for(group))
        n_rows = design.n_rows(group, _ROWS_SHARE * rows_per_path(network), _MIN_ROWS)
        ((X, y, X_val, y_val),) = design.tables(group, n_rows)
        return network.fit(X, dequantised(y), X_val, dequantised(y_val))
