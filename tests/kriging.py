"""A linear model with a diffuse start as one regression with correlated errors."""

import numpy as np
from scipy.linalg import block_diag

from sksignal._algorithms.kalman.system import System
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._core.system import gaussian_start


class Kriging:
    """One column's signal is ``A delta + B e``, with flat ``delta`` and white ``e``.

    Its best estimate is the unbiased combination of the observations with the least
    variance. No recursion is involved, and no covariance is formed or inverted.
    """

    def __init__(self, model, n):
        process = Process(model)
        system, start = (
            System.of(process, Rows(np.empty((n, 1)))),
            gaussian_start(process),
        )
        (T,), _, (Q,) = system.transition
        ((z,),), _, ((h,),) = system.observation
        effects = [z]
        for _ in range(n - 1):
            effects.append(effects[-1] @ T)
        effects = np.array(effects)
        self.A = effects[:, start.diffuse]
        impulses = effects @ root(Q)
        shocks = np.zeros((n, n - 1, impulses.shape[1]))
        for t in range(1, n):
            shocks[t:, t - 1] = impulses[: n - t]
        B = np.hstack([effects @ root(start.cov), shocks.reshape(n, -1)])
        self.signal = np.zeros((n, 2 * n))
        square = np.linalg.qr(B.T, mode="r").T
        self.signal[:, : square.shape[1]] = square
        self.observed = self.signal + block_diag(np.empty((0, n)), h**0.5 * np.eye(n))

    def draw(self, rng):
        n, k = self.A.shape
        return self.A @ rng.normal(size=k) + self.observed @ rng.normal(size=2 * n)

    def given(self, y):
        """Return the signal's mean and variance, which is infinite where unidentified."""
        seen = np.flatnonzero(~np.isnan(y))
        U, s, Vt = np.linalg.svd(self.A[seen])
        rank = np.count_nonzero(s > 1e-10 * s.max(initial=0))
        unbiased = self.A @ Vt[:rank].T / s[:rank] @ U[:, :rank].T
        contrasts, noise = U[:, rank:].T, self.observed[seen]
        errors = self.signal - unbiased @ noise
        free = np.linalg.lstsq((contrasts @ noise).T, errors.T, rcond=1e-11)[0].T
        weights = unbiased + free @ contrasts
        variance = ((self.signal - weights @ noise) ** 2).sum(axis=1)
        is_flat = np.abs(self.A @ Vt[rank:].T).max(axis=1, initial=0) > 1e-7
        return weights @ y[seen], np.where(is_flat, np.inf, variance)


def root(cov):
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-14 * values.max()
    return vectors[:, kept] * np.sqrt(values[kept])
