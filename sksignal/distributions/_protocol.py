"""Gaussian and linear structure, read from a law's type."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sksignal._utils.typing import Array
from sksignal.distributions._base import Law
from sksignal.distributions._composite import Independent
from sksignal.distributions._continuous import Normal
from sksignal.distributions._gaussian import Diffuse, LinearNormal, MultivariateNormal


class Gaussian(NamedTuple):
    """The law of ``mean + scale * N(0, cov)``; ``scale`` is None if rows share it."""

    mean: Array
    cov: Array
    scale: Array | None = None


class Affine(NamedTuple):
    """The law of ``matrix @ x + offset + N(0, cov)``."""

    matrix: Array
    offset: Array
    cov: Array


def parts(law: Law) -> list[Law]:
    """Return the laws that stand side by side in ``law``."""
    if isinstance(law, Independent):
        return [part for inner in law._laws for part in parts(inner)]
    return [law]


def as_gaussian(law: Law) -> Gaussian | None:
    """Return the moments of a Gaussian law, and None for any other."""
    if isinstance(law, Normal):
        cov, scale = np.eye(law._dim), law._parameters["scale"]
    elif isinstance(law, MultivariateNormal):
        if law._scale is None:
            return Gaussian(law.mean, law._cov)
        cov, scale = law._cov, law._as_rows(law._scale)
    elif isinstance(law, Independent):
        blocks = [g for part in law._laws if (g := as_gaussian(part))]
        if len(blocks) < len(law._laws):
            return None
        cov = block_diag(*(g.cov for g in blocks))
        n = max(1 if g.scale is None else len(g.scale) for g in blocks)
        ones = [np.ones((n, len(g.cov))) for g in blocks]
        scale = np.hstack(
            [
                one if g.scale is None else one * g.scale
                for one, g in zip(ones, blocks, strict=True)
            ]
        )
    else:
        return None
    scale = scale * np.ones((1, len(cov)))
    if len(scale) == 1:
        return Gaussian(law.mean, cov * scale * scale.T)
    return Gaussian(law.mean, cov, scale)


def as_affine(law: Law, x: Array) -> Affine | None:
    """Return the matrices of a law that declares itself linear in ``x``."""
    blocks = []
    for part in parts(law):
        if not isinstance(part, LinearNormal):
            return None
        offset = part._as_rows(part._offset)
        if len(offset) > 1 or not (part._x is x or np.array_equal(part._x, x)):
            return None
        blocks.append(Affine(part._matrix, offset[0], part._cov))
    if len(blocks) == 1:
        return blocks[0]
    matrices, offsets, covs = zip(*blocks, strict=True)
    return Affine(np.vstack(matrices), np.concatenate(offsets), block_diag(*covs))


def pin_diffuse(law: Law) -> tuple[Law, Array]:
    """Return ``law`` with its diffuse columns fixed at zero, and which those are."""
    rng = np.random.default_rng(0)
    laws, flags = [], []
    for part in parts(law):
        flat = isinstance(part, Diffuse)
        dim = part._dim or part.sample(rng, 1).shape[1]
        laws.append(Normal(np.zeros(dim), 0.0) if flat else part)
        flags += [flat] * dim
    return (Independent(*laws) if any(flags) else law), np.array(flags)
