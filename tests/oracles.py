"""Answers got another way than the library gets them."""

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm

from sksignal.models import LinearGaussian, LocalLevel


def model_b(**changes):
    """A unit random walk from N(0, 1), observed with unit noise."""
    return LocalLevel(1.0, 1.0, 0.0, 1.0).set_params(**changes)


def random_linear_model(rng, n, m, p, varying=False, semidefinite=False, **changes):
    lead = (n,) if varying else ()

    def cov(dim, rank, lead=lead):
        root = rng.normal(size=(*lead, dim, rank))
        return root @ root.swapaxes(-1, -2) + 0.1 * (rank == dim) * np.eye(dim)

    return LinearGaussian(
        transition_matrix=rng.normal(size=(*lead, m, m)) * 0.7 / np.sqrt(m),
        observation_matrix=rng.normal(size=(*lead, p, m)),
        transition_cov=cov(m, m - semidefinite),
        observation_cov=cov(p, p),
        initial_mean=rng.normal(size=m),
        initial_cov=cov(m, m - semidefinite, ()),
        transition_offset=rng.normal(size=(*lead, m)),
        observation_offset=rng.normal(size=(*lead, p)),
    ).set_params(**changes)


class Dense:
    """A LinearGaussian model as one joint Gaussian law over all its rows."""

    def __init__(self, model, n):
        def over_time(value, ndim):
            value = np.asarray(value, float)
            return np.broadcast_to(value, (n, *value.shape[value.ndim - ndim :]))

        T, Q = over_time(model.transition_matrix, 2), over_time(model.transition_cov, 2)
        Z = block_diag(*over_time(model.observation_matrix, 2))
        self.n, self.m = n, T.shape[1]
        lagged = np.zeros((n * self.m, n * self.m))
        if n > 1:
            lagged[self.m :, : -self.m] = block_diag(*T[1:])
        spread = np.linalg.inv(np.eye(n * self.m) - lagged)
        offsets = np.broadcast_to(model.transition_offset, (n, self.m))
        self.mean = spread @ np.concatenate([model.initial_mean, *offsets[1:]])
        self.cov = spread @ block_diag(model.initial_cov, *Q[1:]) @ spread.T
        shift = np.broadcast_to(model.observation_offset, (n, len(Z) // n)).ravel()
        self.y_mean = Z @ self.mean + shift
        self.cross = self.cov @ Z.T
        self.y_cov = Z @ self.cross + block_diag(*over_time(model.observation_cov, 2))

    def given(self, y, n_rows=None):
        """Return the mean (n, m) and joint covariance given the first rows of y."""
        seen = ~np.isnan(y)
        seen[len(y) if n_rows is None else max(n_rows, 0) :] = False
        seen = seen.ravel()
        gain = np.linalg.solve(self.y_cov[np.ix_(seen, seen)], self.cross[:, seen].T).T
        mean = self.mean + gain @ (y.ravel() - self.y_mean)[seen]
        return mean.reshape(self.n, -1), self.cov - gain @ self.cross[:, seen].T

    def smoothed(self, y, n_rows=None):
        mean, cov = self.given(y, n_rows)
        return mean, cov.diagonal().reshape(self.n, -1)

    def filtered(self, y, horizon=0):
        rows = [
            np.array(self.smoothed(y, t + 1 - horizon))[:, t] for t in range(self.n)
        ]
        return np.moveaxis(rows, 1, 0)

    def future(self, y):
        """Return the mean (steps, p) and joint covariance of the rows after y."""
        seen, later = np.flatnonzero(~np.isnan(y)), slice(y.size, None)
        cross = self.y_cov[seen, later]
        gain = np.linalg.solve(self.y_cov[np.ix_(seen, seen)], cross).T
        mean = self.y_mean[later] + gain @ (y.ravel()[seen] - self.y_mean[seen])
        return mean.reshape(-1, y.shape[1]), self.y_cov[later, later] - gain @ cross

    def log_likelihood(self, y):
        seen = ~np.isnan(y).ravel()
        if not seen.any():
            return 0.0
        law = multivariate_normal(self.y_mean[seen], self.y_cov[np.ix_(seen, seen)])
        return law.logpdf(y.ravel()[seen])


class Grid:
    """The filter and smoother of a one-state model, by quadrature on fixed nodes."""

    def __init__(self, nodes, first, drift, sigma, density, invariant=False):
        self.nodes, self.widths = nodes, np.gradient(nodes)
        self.first = first(nodes) * self.widths
        self.drift, self.sigma, self.density = drift, sigma, density
        self.invariant, self.kernels = invariant, {}

    @classmethod
    def growth(cls):
        return cls(
            0.5 * np.sinh(np.linspace(-4.7, 4.7, 600)),
            norm.pdf,
            lambda x, t: x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (t + 1)),
            0.1**0.5,
            lambda y, x: norm.pdf(y - x**2 / 20),
        )

    @classmethod
    def autoregressive(cls, mean, persistence, sigma, density):
        std = sigma / np.sqrt(1 - persistence**2)
        return cls(
            mean + std * np.linspace(-7, 7, 300),
            norm(mean, std).pdf,
            lambda x, t: mean + persistence * (x - mean),
            sigma,
            density,
            invariant=True,
        )

    @classmethod
    def volatility(cls, mean, persistence, sigma):
        def density(y, x):
            return np.exp(-0.5 * (x + y**2 * np.exp(-x))) / np.sqrt(2 * np.pi)

        return cls.autoregressive(mean, persistence, sigma, density)

    def kernel(self, t):
        t = 1 if self.invariant else t
        if t not in self.kernels:
            z = (self.nodes - self.drift(self.nodes, t)[:, None]) / self.sigma
            kernel = np.exp(-0.5 * np.minimum(z**2, 300)) * self.widths
            self.kernels[t] = kernel / kernel.sum(axis=1, keepdims=True)
        return self.kernels[t]

    def filter(self, y):
        """Return probabilities (n_paths, n, n_nodes) and log-likelihoods of y."""
        y = np.reshape(y, (len(y), -1))
        probabilities, total = [], np.zeros(len(y))
        p = np.tile(self.first / self.first.sum(), (len(y), 1))
        for t, column in enumerate(y.T[:, :, None]):
            p = p @ self.kernel(t) if t else p
            p = p * np.where(np.isnan(column), 1, self.density(column, self.nodes))
            total += np.log(p.sum(axis=1))
            p = np.maximum(p / p.sum(axis=1, keepdims=True), 1e-100)
            probabilities.append(p)
        return np.stack(probabilities, axis=1), total

    def smooth(self, y):
        p = self.filter(y)[0]
        for t in range(p.shape[1] - 2, -1, -1):
            kernel = self.kernel(t + 1)
            p[:, t] *= (p[:, t + 1] / (p[:, t] @ kernel)) @ kernel.T
        return p

    def mean(self, p):
        return (p @ self.nodes)[..., None]

    def median(self, p):
        middles = np.cumsum(p, axis=-1) - p / 2
        flat = [
            np.interp(0.5, row, self.nodes) for row in middles.reshape(-1, p.shape[-1])
        ]
        return np.reshape(flat, (*p.shape[:-1], 1))


def excess(estimate, exact, truth):
    """Return the RMSE in excess of the exact filter's, as a fraction."""
    ratio = np.mean((estimate - exact) ** 2) / np.mean((truth - exact) ** 2)
    return np.sqrt(1 + ratio) - 1


def rms(a, b):
    return np.sqrt(np.mean((np.asarray(a) - np.asarray(b)) ** 2))
