"""Switching models, against statsmodels on the series that its tests hold."""

import warnings
from functools import partial

import numpy as np

from examples.benchmarks.measure import side_by_side
from sksignal import HiddenMarkovSmoother, estimate
from sksignal.models import MarkovSwitching


def _peer(y, model):
    import statsmodels.api as sm

    settings = {"switching_variance": model.switching_variance}
    if model.order:
        return sm.tsa.MarkovAutoregression(
            y, model.n_regimes, model.order, switching_ar=False, **settings
        )
    return sm.tsa.MarkovRegression(y, model.n_regimes, **settings)


def _peer_fit(y, model):
    with warnings.catch_warnings(action="ignore"):
        return _peer(y, model).fit()


def fits(quick):
    """Estimates with standard errors, each from its default starts."""
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp
    from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds

    cases = [
        ("federal funds rate", np.array(fedfunds), MarkovSwitching()),
        ("Hamilton's GNP, order 4", np.array(rgnp), MarkovSwitching(order=4)),
    ]
    for name, y, model in cases[: 1 if quick else None]:
        ours, theirs = side_by_side(
            partial(estimate, model, y), partial(_peer_fit, y, model), 1 if quick else 4
        )
        smoother, peer = HiddenMarkovSmoother(model).fit(y), _peer_fit(y, model)
        smoothed = smoother.transform(y)[model.order :]
        gap = np.abs(smoothed - peer.smoothed_marginal_probabilities).max()
        yield (
            f"{name}: {ours:.3f} s, statsmodels {theirs:.3f}, ratio {theirs / ours:.1f}; "
            f"log-likelihood {smoother.estimation_.log_likelihood:.4f} and "
            f"{peer.llf:.4f}; probabilities differ by {gap:.0e}"
        )


def smoothing(quick):
    """The time of a row of a long series, at given parameters."""
    n = 200 if quick else 50_000
    matrix = np.array([[0.95, 0.05], [0.1, 0.9]])
    for ar in ([], [0.3, 0.1, -0.1, 0.1]):
        model = MarkovSwitching(
            order=len(ar),
            means=[0, 2],
            sigma=1,
            transition_matrix=matrix,
            ar=ar or None,
        )
        y = model.simulate(n, random_state=0).observations[0, :, 0]
        smooth = partial(_peer(y, model).smooth, cov_type="none")
        ours, theirs = side_by_side(
            partial(HiddenMarkovSmoother().fit(model).transform, y),
            partial(smooth, np.r_[matrix[:, 0], 0, 2, 1, ar]),
            1 if quick else 4,
        )
        yield (
            f"order {len(ar)}: {1e6 * ours / n:.2f} us a row, statsmodels "
            f"{1e6 * theirs / n:.2f}, ratio {theirs / ours:.1f}"
        )


STUDIES = [fits, smoothing]
