"""What the rest of the package may ask of a law, beyond its public methods.

Users subclass ``Law``, so its hooks begin with an underscore. Other packages call the
functions here, and never touch the hooks. Gaussian and linear structure is read from a
law's type, unless a subclass has replaced the methods that give it that structure.
"""

from functools import cache
from typing import NamedTuple, TypeGuard, TypeVar

import numpy as np
from scipy.linalg import block_diag

from sksignal._utils.typing import Array
from sksignal.distributions._base import Law, Support
from sksignal.distributions._categorical import Constant
from sksignal.distributions._circular import VonMises, WrappedNormal
from sksignal.distributions._composite import Independent
from sksignal.distributions._continuous import Laplace, Normal, StudentT
from sksignal.distributions._gaussian import Diffuse, LinearNormal, MultivariateNormal

Kind = TypeVar("Kind", bound=Law)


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


def dimension(law: Law) -> int | None:
    """Return the number of columns, where it is known without drawing."""
    return law._dim


def supports_of(law: Law, dim: int) -> list[Support]:
    """Return the values that each of the ``dim`` columns can take."""
    return law._supports(dim)


def per_row(law: Law, n: int) -> Law:
    """Return ``law`` with its 1-D parameters of length ``n`` read as one per row."""
    return law._per_row(n)


@cache
def is_plain_class(subclass: type, kind: type) -> bool:
    """Tell whether ``subclass`` inherits the draws, density and mean of ``kind``."""
    methods = ("sample", "logpdf", "mean")
    return issubclass(subclass, kind) and all(
        getattr(subclass, name) is getattr(kind, name) for name in methods
    )


def is_plain(law: Law, kind: type[Kind]) -> TypeGuard[Kind]:
    """Tell whether ``law`` is a ``kind`` whose draws, density and mean are unchanged."""
    return is_plain_class(type(law), kind)  # type: ignore[arg-type]


def unchecked_normal(mean: Array, cov: Array) -> MultivariateNormal:
    """Return a Gaussian law from a covariance that was checked before."""
    law = object.__new__(MultivariateNormal)
    law._mean = mean
    law._cov = cov
    law._scale = None
    return law


def has_shared_scale(law: Law) -> bool:
    """Tell whether ``law`` is a location plus a noise that all its rows share."""
    if isinstance(law, StudentT | Laplace):
        return bool(law._parameters["scale"].size <= law._dim)
    gaussian = as_gaussian(with_gaussian_angles(law))
    return gaussian is not None and gaussian.scale is None


def parts(law: Law) -> list[Law]:
    """Return the independent laws that make up ``law``, in the order of its columns."""
    if is_plain(law, Independent):
        return [part for inner in law._laws for part in parts(inner)]
    return [law]


def as_gaussian(law: Law) -> Gaussian | None:
    """Return the moments of a Gaussian law, and None for any other."""
    if is_plain(law, Normal):
        return _scaled(law.mean, np.eye(law._dim), law._parameters["scale"])
    if is_plain(law, Constant):
        return Gaussian(law.mean, np.zeros((law._dim, law._dim)))
    if is_plain(law, MultivariateNormal):
        if law._scale is None:
            return Gaussian(law.mean, law._cov)
        return _scaled(law.mean, law._cov, law._as_rows(law._scale))
    if not is_plain(law, Independent):
        return None
    blocks = [block for part in law._laws if (block := as_gaussian(part))]
    if len(blocks) < len(law._laws):
        return None
    n = max(1 if block.scale is None else len(block.scale) for block in blocks)
    scales = [
        np.ones((n, len(block.cov))) * (1.0 if block.scale is None else block.scale)
        for block in blocks
    ]
    cov = block_diag(*(block.cov for block in blocks))
    return _scaled(law.mean, cov, np.hstack(scales))


def _scaled(mean: Array, cov: Array, scale: Array) -> Gaussian:
    """Return a ``Gaussian``, with ``scale`` folded into ``cov`` if all rows share it."""
    scale = scale * np.ones((1, len(cov)))
    if len(scale) == 1:
        return Gaussian(mean, cov * scale * scale.T)
    return Gaussian(mean, cov, scale)


def with_gaussian_angles(law: Law) -> Law:
    """Return ``law`` with a Gaussian in the place of each circular part.

    Once wrapped, that Gaussian has the part's mean direction and resultant length. The
    caller must wrap its errors.
    """
    if is_plain(law, WrappedNormal) or is_plain(law, VonMises):
        return Normal(law._parameters["loc"], law._gaussian_scale())
    if is_plain(law, Independent):
        return Independent(*map(with_gaussian_angles, law._laws))
    return law


def as_affine(law: Law, x: Array) -> Affine | None:
    """Return the matrices of a law that declares itself linear in ``x``, or None."""
    blocks = []
    for part in parts(law):
        if not is_plain(part, LinearNormal):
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
    """Return ``law`` with its diffuse columns fixed at zero, and a mask of them."""
    rng = np.random.default_rng(0)
    laws, flags = [], []
    for part in parts(law):
        is_diffuse = isinstance(part, Diffuse)
        dim = part._dim or part.sample(rng, 1).shape[1]
        laws.append(Normal(np.zeros(dim), 0.0) if is_diffuse else part)
        flags += [is_diffuse] * dim
    return (Independent(*laws) if any(flags) else law), np.array(flags)
