"""The score in the matrices, against differences of the filter's log-likelihood."""

import numpy as np
import pytest

from sksignal._algorithms.kalman.filtering import Wanted, kalman_filter
from sksignal._algorithms.kalman.score import Varying, score
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._core.system import Start
from sksignal.distributions._protocol import Affine

N, M, P = 25, 3, 3
NAMES = ["T", "c", "Q", "Z", "d", "H", "mean", "cov"]


def as_model(arrays, diffuse):
    T, c, Q, Z, d, H, mean, cov = (arrays[name] for name in NAMES)
    # The covariances are given by their roots, so that a change keeps them valid.
    Q, H, cov = (root @ root.swapaxes(-1, -2) for root in (Q, H, cov))
    return System(Affine(T, c, Q), Affine(Z, d, H)), Start(mean, cov, diffuse)


def log_likelihood(arrays, diffuse, y):
    system, start = as_model(arrays, diffuse)
    wanted = Wanted(means=False, likelihood="total")
    filtered = kalman_filter(system, State.initial(start), y[..., None], 0, wanted)
    return filtered.log_density.sum()


@pytest.mark.parametrize("varying", ["", "TcQZdH", "Z", "cd", "QH"])
@pytest.mark.parametrize("noise", ["diagonal", "correlated", "singular", "zeros"])
@pytest.mark.parametrize("gaps", ["none", "scattered", "leading"])
@pytest.mark.parametrize("n_diffuse", [0, 2, 3])
def test_every_array(varying, noise, gaps, n_diffuse):
    rng = np.random.default_rng(0)
    shapes = [(M, M), (M,), (M, M), (P, M), (P,), (P, P)]
    arrays = {
        name: rng.normal(size=(N if name in varying else 1, *shape))
        for name, shape in zip(NAMES, shapes, strict=False)
    }
    arrays["T"] = 0.7 * np.eye(M) + 0.15 * arrays["T"]
    diffuse = np.arange(M) < n_diffuse
    arrays["mean"] = rng.normal(size=M) * ~diffuse
    arrays["cov"] = rng.normal(size=(M, M)) * ~diffuse[:, None]
    if noise == "diagonal":
        arrays["H"] *= np.eye(P)
    elif noise == "singular":
        arrays["H"][..., 0] = 0.0
    elif noise == "zeros":
        arrays["H"] *= np.diag([0, 1, 1])
        arrays["Q"][:, 1] = 0.0
    y = rng.normal(size=(N, P))
    if gaps != "none":
        y[rng.random(y.shape) < 0.25] = np.nan
        y[10] = np.nan
    if gaps == "leading":
        y[:6] = np.nan

    entries = np.argwhere(np.ones((M, M)))
    found = score(*as_model(arrays, diffuse), y, Varying(entries, entries, True, True))
    assert found.log_likelihood == pytest.approx(log_likelihood(arrays, diffuse, y))
    gradients = [*found.transition, *found.observation, *found[-2:]]
    for name, gradient in zip(NAMES, gradients, strict=True):
        if name in ("Q", "H", "cov"):
            gradient = 2 * gradient @ arrays[name]
        move = 1e-6 * rng.normal(size=gradient.shape)
        if name == "H":
            move *= arrays["H"].any(axis=-1, keepdims=True)  # No noise stays none.
        above, below = (
            log_likelihood(arrays | {name: arrays[name] + step}, diffuse, y)
            for step in (move, -move)
        )
        slope = (gradient * move).sum() / 1e-6
        assert slope == pytest.approx((above - below) / 2e-6, rel=1e-4, abs=1e-5), name
