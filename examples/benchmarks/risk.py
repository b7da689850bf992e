"""Score-driven volatility filters beside arch, on the S&P 500 returns that it ships."""

from functools import partial
from importlib.util import find_spec

import numpy as np
from scipy import stats

from examples.benchmarks.measure import side_by_side
from sksignal import ExplicitScoreFilter, ImplicitScoreFilter
from sksignal._estimators.coverage import coverage_tests

FAMILIES = ("t_volatility", "skewed_t_volatility")
FILTERS = {
    f"{kind} {family}{suffix}": partial(
        estimator, family=family, leverage=leverage, horizon=1
    )
    for family in FAMILIES
    for suffix, leverage in [("", 0), (", leverage", None)]
    for kind, estimator in [
        ("explicit", ExplicitScoreFilter),
        ("implicit", ImplicitScoreFilter),
    ]
}
PEERS = {"GARCH-t": {}, "GJR-t": {"o": 1}, "EGARCH-t": {"vol": "EGARCH", "o": 1}}
#: The peer against which times and log scores are stated.
REFERENCE = "GJR-t"
#: The chances of a loss beyond the value at risk.
LEVELS = (0.01, 0.05)


def percent_returns(quick):
    """Return the daily log returns from 1999 to 2018, in percent."""
    from arch.data import sp500

    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna()
    return returns[:600] if quick else returns


def peer_model(name, y):
    from arch import arch_model

    return arch_model(y, mean="Zero", dist="t", **PEERS[name])


def fit_peer(name, y):
    """Return the log-likelihood and the standard errors, which arch takes on demand."""
    found = peer_model(name, y).fit(disp="off")
    return found.loglikelihood, found.std_err


def fit_filter(name, y):
    found = FILTERS[name]().fit(y).estimation_
    return found.log_likelihood, found.standard_errors


def in_sample(quick):
    """Log-likelihoods of the demeaned returns, and times to fit with standard errors."""
    if not find_spec("arch"):
        yield "arch is not installed"
        return
    y = percent_returns(quick)
    y = y - y.mean()
    fits = {name: partial(fit_filter, name, y) for name in FILTERS}
    fits |= {name: partial(fit_peer, name, y) for name in PEERS}
    yield f"{len(y):,} returns"
    for name, fit in fits.items():
        log_likelihood, errors = fit()
        own, reference = side_by_side(fit, fits[REFERENCE], rounds=1 if quick else 5)
        yield (
            f"{name}: log-likelihood {log_likelihood:.1f}, {len(errors)} parameters, "
            f"fitted in {own:.3f} s, {own / reference:.2f} times {REFERENCE}"
        )


def predict_by_filter(name, y, n_fitted):
    """Return the later rows' one-step log densities, and their quantiles by level."""
    tracker = FILTERS[name](carry_state=True).fit(y[:n_fitted])
    law = tracker.infer(y[n_fitted:], of="observations")
    quantiles = {level: law.quantile(level).to_numpy().ravel() for level in LEVELS}
    return law.diagnostics["log_density"].to_numpy(), quantiles


def predict_by_peer(name, y, n_fitted):
    """Do the same for one of arch's models."""
    estimates = peer_model(name, y[:n_fitted]).fit(disp="off").params
    deviations = peer_model(name, y).fix(estimates).conditional_volatility[n_fitted:]
    df = estimates["nu"]
    law = stats.t(df, scale=deviations * np.sqrt(1 - 2 / df))
    return law.logpdf(y[n_fitted:]), {level: law.ppf(level) for level in LEVELS}


def standard_error_of_mean(differences):
    """Return Newey and West's estimate, with their usual number of lags."""
    n = len(differences)
    n_lags = int(4 * (n / 100) ** (2 / 9))
    centred = differences - differences.mean()
    total = centred @ centred
    for lag in range(1, n_lags + 1):
        total += 2 * (1 - lag / (n_lags + 1)) * (centred[lag:] @ centred[:-lag])
    return np.sqrt(total) / n


def out_of_sample(quick):
    """Log scores and value at risk over the second half, at the first half's estimates."""
    if not find_spec("arch"):
        yield "arch is not installed"
        return
    returns = percent_returns(quick)
    n_fitted = len(returns) // 2
    y = (returns - returns[:n_fitted].mean()).to_numpy()
    predictions = {name: predict_by_filter(name, y, n_fitted) for name in FILTERS}
    predictions |= {name: predict_by_peer(name, y, n_fitted) for name in PEERS}
    yield f"fitted on {n_fitted:,} returns, and run from {returns.index[n_fitted]:%Y-%m-%d} on"
    for name, (log_scores, quantiles) in predictions.items():
        line = f"{name}: mean log score {log_scores.mean():.4f}"
        if name != REFERENCE:
            gains = log_scores - predictions[REFERENCE][0]
            error = standard_error_of_mean(gains)
            line += f", {gains.mean():+.4f} (standard error {error:.4f}) on {REFERENCE}"
        yield line
        for level, quantile in quantiles.items():
            tests = coverage_tests([y[n_fitted:] < quantile], level)
            yield (
                f"  {level:.0%} value at risk: hit rate {tests['rate']:.2%}, p-values "
                f"{tests['Kupiec p-value']:.3f} (Kupiec) and "
                f"{tests['Christoffersen p-value']:.3f} (Christoffersen)"
            )


STUDIES = [in_sample, out_of_sample]
