"""A linear Gaussian model's matrices over some rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sksignal._algorithms.kalman.predict import Sparsity, sparsity_of
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._core.system import matrices
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine

#: A kernel returns to Python after about this many operations, a small part of a
#: second, so that Ctrl-C can interrupt it.
_OPERATIONS_PER_CALL = 1e8
#: A noise whose variance is under this share of another's counts as uncorrelated with
#: it. At this ratio, dropping their covariance and decorrelating by it both err by
#: 1e-5.
_NEGLIGIBLE_NOISE = 1e-11
#: The fixed cost of a row, in operations, however small the model is.
_OPERATIONS_PER_ROW = 100


@dataclass
class System:
    """The transition's ``(T, c, Q)`` and the observation's ``(Z, d, H)``.

    Each array has a leading axis of time, whose length is one if it is the same at all
    rows.
    """

    transition: Affine
    observation: Affine

    @classmethod
    def of(cls, process: Process, rows: Rows) -> Self:
        """Return the matrices of a linear Gaussian process at ``rows``."""
        return cls(
            matrices(process, "transition", rows),
            matrices(process, "observation", rows),
        )

    @cached_property
    def sparsity(self) -> Sparsity:
        """Where the transition's matrices are not zero."""
        return sparsity_of(self.transition.matrix, self.transition.cov)

    @cached_property
    def has_correlated_noise(self) -> bool:
        """Whether the cells of a row share any of their noise."""
        H = self.observation.cov
        if H.shape[1] == 1:
            return False
        variances = H.diagonal(axis1=1, axis2=2)
        return bool(np.count_nonzero(H) > np.count_nonzero(variances))

    @cached_property
    def noise_cov(self) -> Array:
        """``H``, without the covariances of a noise that is negligible beside another.

        Decorrelating by such a noise would magnify the rounding errors of ``P``. Each is
        measured against the state noise in its cell, so that units do not matter.
        """
        Z, _, H = self.observation
        Q = self.transition.cov
        state_noise = ((Z @ Q) * Z).sum(axis=2).max(axis=0)
        h = self.noise_variances
        shares = h / np.where(h + state_noise > 0, h + state_noise, 1.0)
        is_negligible = shares[:, None] < _NEGLIGIBLE_NOISE * shares[..., None]
        return np.where(is_negligible | is_negligible.swapaxes(1, 2), 0.0, H)

    @cached_property
    def noise_variances(self) -> Array:
        """The diagonal of ``H``, of shape (1 or n, p)."""
        return self.observation.cov.diagonal(axis1=1, axis2=2).copy()

    def during(self, rows: slice) -> "System":
        """Return the matrices of some of the rows."""
        if all(len(a) == 1 for law in (self.transition, self.observation) for a in law):
            return self
        transition, observation = (
            Affine(*(a[rows] if len(a) > 1 else a for a in law))
            for law in (self.transition, self.observation)
        )
        part = System(transition, observation)
        part.sparsity = self.sparsity
        return part

    def rows_per_call(self, n_lanes: int, cubic: bool = False) -> int:
        """Return how many rows a kernel may take before it returns to Python.

        ``cubic`` says that the kernel multiplies whole matrices even where ``T`` is
        sparse.
        """
        _, p, m = self.observation.matrix.shape
        n_entries = m * m if cubic else len(self.sparsity.columns)
        operations = (n_entries + p * m) * (m + n_lanes) + p * p + _OPERATIONS_PER_ROW
        return int(_OPERATIONS_PER_CALL // operations) + 1
