"""What a model must be for a Gaussian filter to learn its states."""

import numpy as np

from sksignal._algorithms.gaussian import kernels
from sksignal._algorithms.gaussian.belief import Belief
from sksignal._algorithms.gaussian.linearise import Lineariser, lacks_moments
from sksignal._core.process import Process
from sksignal._core.system import is_linear
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array
from sksignal.distributions._moments import NoMoments, drawn_covariance, moments

#: The laws are tried at the states of this many simulated paths.
_N_PROBES = 4
#: Those paths first run for this many rows, so that states with a fixed start spread
#: out.
_PROBE_ROWS = 2
#: A mean or a deviation has moved if it changes by this share of the deviation.
_MOVED = 1e-9


def first_belief(process: Process) -> Belief:
    """Return the Gaussian with the moments of the first law, flat where it is diffuse."""
    law, diffuse = process.initial()
    m = process.n_states
    weights = np.ones(1)
    try:
        means, cov = moments(law, weights, m)
        if cov is None:
            cov = drawn_covariance(law, means, weights)
    except NoMoments as error:
        raise _refusal(f"{process.name}.initial()", error) from None
    diffuse_basis = np.ascontiguousarray(np.eye(m)[:, diffuse])
    return Belief(means[0], kernels.noise_root(cov, 0), diffuse_basis)


def require_suitable(process: Process) -> None:
    """Refuse a model with no laws, a finite state, or a law that lacks moments."""
    process.require_laws("An extended or unscented method")
    if any(s.integer and np.isfinite(s.high) for s in process.state_supports):
        raise ValueError(
            f"A state of {process.name} takes only a few labels, which no Gaussian law "
            "can stand for. Use HiddenMarkovFilter, or ParticleFilter if other states are "
            "continuous."
        )
    widths = {"transition": process.n_states, "observation": process.n_observations}
    for method, dim in widths.items():
        try:
            with np.errstate(all="ignore"):
                moments(process.example_law(method), np.ones(1), dim)
        except NoMoments as error:
            raise _refusal(f"{process.name}.{method}()", error) from None


def _refusal(name: str, error: NoMoments) -> ValueError:
    reason = lacks_moments(name, error)
    return ValueError(reason[0].upper() + reason[1:])


def unlearnable_states(process: Process) -> Array:
    """Flag the states that show in the data through a variance, but through no mean.

    An update moves a state by its covariance with the observation, and they have none.
    """
    m = process.n_states
    if is_linear(process, "transition") and is_linear(process, "observation"):
        return np.zeros(m, dtype=bool)
    with np.errstate(all="ignore"):
        x = _probes(process)
        in_mean, in_spread = _influence(Lineariser(process, "observation"), x)
        moves_mean, moves_spread = _influence(Lineariser(process, "transition"), x)
    learned, shown = in_mean.any(axis=0), (in_mean | in_spread).any(axis=0)
    # A state that drives a learned or a shown one is learned or shown through it.
    for _ in range(m):
        learned |= moves_mean[learned].any(axis=0)
        shown |= (moves_mean | moves_spread)[shown].any(axis=0)
    # A state that follows a learned one is correlated with it.
    for _ in range(m):
        learned |= moves_mean[:, learned].any(axis=1)
    return np.asarray(shown & ~learned)


def _probes(process: Process) -> Array:
    """Return a few typical states, shape (n_probes, n_states)."""
    rng = np.random.default_rng(0)
    x = process.initial()[0].sample(rng, _N_PROBES)
    x = x + process.diffuse * rng.random(x.shape)
    for _ in range(_PROBE_ROWS):
        try:
            x = process.transition(x, process.example_step()).sample(rng, _N_PROBES)
        except ValueError:
            break
    return x


def _influence(law: Lineariser, x: Array) -> tuple[Array, Array]:
    """Return flags (dim, n_states) for which states move each mean, and each deviation."""
    in_mean, in_spread = np.zeros((2, law.dim, x.shape[1]), dtype=bool)
    step = law.process.example_step()
    for here, other in zip(x, np.roll(x, 1, axis=0), strict=True):
        try:
            mean, std = law.at(here, step)
            for j in range(len(here)):
                moved = here.copy()
                moved[j] = other[j]
                new_mean, new_std = law.at(moved, step)
                in_mean[:, j] |= np.abs(new_mean - mean) > _MOVED * std
                in_spread[:, j] |= np.abs(new_std - std) > _MOVED * std
        except RowError:
            continue  # The filter will name the row, if it ever meets such a state.
    return in_mean, in_spread
