"""The density of the observations given their signal, and its Gaussian approximation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.kalman.system import System
from sksignal._core.diffuse import noise_scale
from sksignal._core.process import Process
from sksignal._core.protocol import shortcut
from sksignal._core.rows import Rows, was_read
from sksignal._core.system import matrices, stacked
from sksignal._utils.angles import TURN
from sksignal._utils.derivatives import gradient_and_hessian
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine
from sksignal.families import Family
from sksignal.families._location import noise_start
from sksignal.families._names import as_family
from sksignal.families._protocol import (
    averaged_derivatives,
    law_at,
    traits,
    typical_state,
    unwrap_angles,
)

#: The step of a numerical derivative, in units of the noise. It is short against the
#: density's width, and long against rounding.
_DERIVATIVE_STEP = 3e-3
#: Where the log density is flat or convex, a Gaussian still needs some curvature to
#: match its slope. It gets enough to keep Newton's step within this many units.
_LONGEST_STEP = 1e3
#: The unit of a signal inside a link such as exp(), over which a density bends little.
_LINKED_UNIT = 0.3


class PseudoObservations(NamedTuple):
    """Gaussian pseudo-observations ``values ~ N(root @ signal, I)``, NaN in a gap.

    Attributes
    ----------
    root : ndarray of shape (n, k, k)
    values : ndarray of shape (n, k)
    """

    root: Array
    values: Array

    def scaled(self, signals: Array) -> Array:
        """Return ``root @ signal`` at each row, for signals of shape (..., n, k)."""
        return np.einsum("nij,...nj->...ni", self.root, signals)

    def log_density(self, signals: Array) -> Array:
        """Return each row's log density (n_draws, n) at the ``signals`` (n_draws, n, k)."""
        errors = self.values - self.scaled(signals)
        return -0.5 * np.nansum(errors**2 + LOG_2PI, axis=2)


@dataclass
class SignalDensity:
    """The part of the state that the observations see, and their density given it.

    That is the whole state, unless the model declares a signal.

    Attributes
    ----------
    unit : ndarray of shape (k,)
        The size of each component's noise, which scales numerical derivatives.
    """

    process: Process
    rows: Rows
    unit: Array

    def __post_init__(self) -> None:
        self.declared = self.process.signal
        self.family = observing_family(self.process)
        if self.declared is None:
            self.loadings = np.eye(self.process.n_states)[None]
        else:
            self.loadings = self.declared.loadings(self.rows)

    @property
    def is_kinked(self) -> bool:
        """Whether the density has a kink, so that its curvature must be averaged."""
        return self.family is not None and traits(self.family).is_kinked

    def of(self, x: Array) -> Array:
        """Return the signals (n_draws, n, k) of the paths ``x`` (n_draws, n, m)."""
        if self.declared is None:
            return x
        shape = x.shape[1], *self.loadings.shape[1:]
        return np.einsum("dnm,nkm->dnk", x, np.broadcast_to(self.loadings, shape))

    def log_density(self, signals: Array) -> Array:
        """Return each row's log density (n_draws, n) at the ``signals`` (n_draws, n, k)."""
        process, rows = self.process, self.rows
        n_draws, n, k = signals.shape
        all_signals = signals.reshape(-1, k)
        y = np.tile(rows.values, (n_draws, 1))
        if self.declared:
            law = law_at(self.declared.family, all_signals)
            return law.logpdf(y).reshape(n_draws, n)
        if process.is_same_at_every_row("observation"):
            step = process.example_step()
            result = process.observation(all_signals, step).logpdf(y)
            if not was_read(step):
                return result.reshape(n_draws, n)
        result = np.zeros((n_draws, n))
        for i in np.flatnonzero(rows.observed).tolist():
            law = process.observation(signals[:, i], rows.step(i))
            result[:, i] = law.logpdf(rows.values[i])
        return result

    def linearised(self, signal: Array) -> PseudoObservations:
        """Return the Gaussian density with this one's slope and curvature at ``signal``.

        With the gradient ``g`` and the Hessian ``-C`` of each row's log density::

            root = sqrt(C)        values = root @ signal + inverse(root) @ g

        The eigenvalues of ``C`` are first made positive; see ``_LONGEST_STEP``.
        """
        h = _DERIVATIVE_STEP
        gradient, hessian = gradient_and_hessian(
            self.log_density, signal, h * np.diag(self.unit)
        )
        if self.family is not None and traits(self.family).curvature_jumps:
            # Over a whole unit the curvature is smooth, and so is the likelihood.
            wide = np.diag(self.unit)
            hessian = h**2 * gradient_and_hessian(self.log_density, signal, wide)[1]
        if not np.isfinite(hessian).all():
            raise ValueError(
                "The observation density is zero or overflows in the search for its mode. "
                "If zeros are observed, it may have none. Use a particle method."
            )
        curvatures, axes = np.linalg.eigh(-hessian / h**2)
        slopes = np.einsum("nji,nj->ni", axes, gradient / h)
        sizes = np.sqrt(np.hypot(curvatures, slopes / _LONGEST_STEP))
        root = (axes * sizes[:, None]) @ axes.swapaxes(1, 2) / self.unit
        pull = np.einsum("nij,nj->ni", axes, slopes / np.where(sizes > 0, sizes, 1))
        values = np.einsum("nij,nj->ni", root, signal) + pull
        values[~self.rows.observed] = np.nan
        return PseudoObservations(root, values)

    def linearised_on_average(self, signal: Array, std: Array) -> PseudoObservations:
        """Match a kinked density's slope and curvature, averaged over N(signal, std**2)."""
        assert self.family is not None
        y = np.where(np.isnan(self.rows.values), signal, self.rows.values)
        slopes, curvatures = averaged_derivatives(self.family, y, signal, std)
        root = np.sqrt(np.hypot(curvatures, slopes / (_LONGEST_STEP * self.unit)))
        values = root * signal + slopes / root
        values[~self.rows.observed] = np.nan
        return PseudoObservations(root[..., None], values)


def observing_family(process: Process) -> Family | None:
    """Return the family that observes the signal, or the one state, if there is one."""
    if process.signal is not None:
        return process.signal.family
    state_family = shortcut(process.model, "state_family")
    return None if state_family is None else as_family(state_family())


def signal_map(process: Process, rows: Rows) -> Affine:
    """Return the map from the states to the signal, which the model must declare."""
    assert process.signal is not None
    return stacked(process.signal.loadings(rows), np.zeros(1), np.zeros((1, 1)))


def signal_system(process: Process, rows: Rows) -> System:
    """Return the linear model that observes the signal without noise."""
    return System(matrices(process, "transition", rows), signal_map(process, rows))


def first_guess(process: Process, rows: Rows) -> tuple[Array, Array]:
    """Return a signal's unit (k,), and where to start looking for its mode (n, k)."""
    family = observing_family(process)
    y = rows.values
    if process.signal is None:
        centre, unit, _ = noise_scale(process, rows)
        guess = np.tile(centre + process.initial()[0].mean, (len(rows), 1))
        if family is None or not traits(family).support.circular:
            return unit, guess
        # Angles give a mode on every turn. The highest keeps near the state's mean.
        y = unwrap_angles(family, y)
        y = y + TURN * np.round(np.nanmean(guess - y) / TURN)
        return unit, np.where(np.isnan(y), guess, y)
    assert family is not None
    guess = np.full((len(rows), 1), typical_state(family, y))
    if traits(family).is_location:
        y = unwrap_angles(family, y)
        return np.array([noise_start(y)]), np.where(np.isnan(y), guess, y)
    return np.array([_LINKED_UNIT]), guess
