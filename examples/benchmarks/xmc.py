"""XMC beside the exact answers, its paper's figures and plain LightGBM.

The tables are those of Moussa, Blasques and Koopman (2025), "Extremum Monte Carlo
filters". "Excess" is the RMSE over the exact method's on the same test paths.
"""

import numpy as np

from examples.benchmarks.measure import fastest, timed
from examples.benchmarks.xmc_recurrent import recurrent
from sksignal import KalmanFilter, XMCFilter, XMCRegressionSmoother
from sksignal.models import (
    LinearGaussian,
    MultivariateStochasticVolatility,
    NonlinearGrowth,
    StochasticVolatility,
)
from tests import zoo
from tests.oracles import Grid, excess, model_b, rms


def plain_boosting(training, test, times, window, offset=0, state=0):
    """Fit LightGBM, at its default settings, for one state at each of ``times``.

    The paper also fits each time and state apart, but tunes the settings and the window.

    Returns the estimates (n_test, n_times) and the CPU seconds that one time takes to
    fit and to predict. The window ends ``offset`` rows after its time.
    """
    import lightgbm

    cut, estimates, fitting, predicting = int(0.9 * len(training)), [], [], []
    for t in times:
        rows = slice(max(t + offset - window + 1, 0), t + offset + 1)
        X, new = (p.observations[:, rows].reshape(len(p), -1) for p in (training, test))
        y = training.states[:, t, state]
        booster, _, cpu = timed(
            lightgbm.train,
            {"objective": "l2", "num_threads": 1, "verbosity": -1},
            lightgbm.Dataset(X[:cut], y[:cut]),
            1000,
            valid_sets=[lightgbm.Dataset(X[cut:], y[cut:])],
            callbacks=[lightgbm.early_stopping(20, verbose=False)],
        )
        estimate, _, online = timed(booster.predict, new, num_threads=1)
        estimates.append(estimate)
        fitting.append(cpu)
        predicting.append(online)
    return np.transpose(estimates), np.mean(fitting), np.mean(predicting)


def coverage(fitted, paths):
    band, x = (
        fitted.infer(paths).interval(0.8),
        paths.states.reshape(-1, paths.states.shape[2]),
    )
    return (
        f"80% intervals cover {np.mean((band['lower'] < x) & (x < band['upper'])):.1%}"
    )


def ours(estimator, model, test, exact, quick):
    """Fit, and describe the accuracy and the cost."""
    estimator.set_params(random_state=0, **({"n_paths": 400} if quick else {}))
    _, wall, cpu = timed(estimator.fit, model)
    return (
        f"{estimator.learner_}: excess {excess(estimator.transform(test), exact, test.states):.2%}, "
        f"fitted in {cpu:.1f} CPU s ({wall:.1f} s)"
    )


def growth_case(quick):
    n = 6 if quick else 100
    model = NonlinearGrowth()
    return (
        model,
        model.simulate(n, 400 if quick else 100_000, 2),
        model.simulate(n, 20 if quick else 1000, 1),
    )


def growth_filter(quick):
    """Table 3, the nonlinear filter: the paper has 3.2% at 1e4 paths and 0.9% at 1e5."""
    (model, training, test), grid = growth_case(quick), Grid.growth()
    n, exact = test.shape[1], grid.mean(grid.filter(test.observations)[0])
    times = np.arange(3, n, 4)
    estimates, fitting, predicting = plain_boosting(training, test, times, 6)
    yield (
        f"untuned LightGBM, from every 4th time: excess {excess(estimates, exact[:, times, 0], test.states[:, times, 0]):.2%}, "
        f"{len(times)} regressions fitted in {len(times) * fitting:.0f} CPU s, and "
        f"evaluated in {len(times) * predicting:.2f} s"
    )
    default = XMCFilter(n_steps=n)
    yield f"default, {ours(default, model, test, exact, quick)}"
    yield f"  online {fastest(default.transform, test):.2f} s; {coverage(default, test)}"
    for learner, n_paths in [
        ("boosting", 10_000),
        ("boosting", 100_000),
        ("forest", 10_000),
        ("network", 100_000),
    ]:
        fitted = XMCFilter(learner=learner, n_paths=n_paths, n_steps=n)
        yield f"{n_paths:,} paths, {ours(fitted, model, test, exact, quick)}"


def growth_smoother(quick):
    """Table 2: the paper has 5.7% and 1.6% for means, 5.3% and 2.0% for medians."""
    (model, training, test), grid = growth_case(quick), Grid.growth()
    n, law = test.shape[1], grid.smooth(test.observations)
    exact, least = grid.mean(law), np.abs(grid.median(law) - test.states).mean()
    times = np.arange(3, n, 4)
    estimates, fitting, _ = plain_boosting(training, test, times, 9, offset=4)
    yield (
        f"untuned LightGBM, from every 4th time: excess {excess(estimates, exact[:, times, 0], test.states[:, times, 0]):.2%}, "
        f"{len(times)} regressions fitted in {len(times) * fitting:.0f} CPU s"
    )
    for learner, n_paths in [
        ("auto", None),
        ("boosting", 10_000),
        ("boosting", 100_000),
        ("forest", 10_000),
    ]:
        fitted = XMCRegressionSmoother(learner=learner, n_paths=n_paths, n_steps=n)
        line = ours(fitted, model, test, exact, quick)
        median = fitted.infer(test).quantile(0.5).to_numpy().reshape(exact.shape)
        yield (
            f"{n_paths or 100_000:,} paths, {line}; medians' excess "
            f"{np.abs(median - test.states).mean() / least - 1:.2%}; {coverage(fitted, test)}"
        )


def large_forest(quick):
    """Table 2's medians by the forest on 1e5 paths: the paper has 2.0%."""
    (model, _, test), grid = growth_case(quick), Grid.growth()
    least = np.abs(grid.median(grid.smooth(test.observations)) - test.states).mean()
    fitted = XMCRegressionSmoother(
        learner="forest",
        loss="median",
        n_steps=test.shape[1],
        n_paths=400 if quick else None,
        random_state=0,
    )
    cpu = timed(fitted.fit, model)[2]
    yield f"excess {np.abs(fitted.transform(test) - test.states).mean() / least - 1:.2%}, fitted in {cpu:.0f} CPU s"


def volatility(quick):
    """Stochastic volatility (0.98, 0.15) on 5,000 rows."""
    model, grid = (
        StochasticVolatility(0.0, 0.98, 0.15),
        Grid.volatility(0.0, 0.98, 0.15),
    )
    test = model.simulate(100 if quick else 5000, 20, 1)
    exact = grid.mean(grid.filter(test.observations)[0])
    training, short = (
        model.simulate(200, 400 if quick else 100_000, 2),
        model.simulate(200, 20 if quick else 3000, 3),
    )
    estimates, fitting, _ = plain_boosting(training, short, [199], 40)
    last = grid.mean(grid.filter(short.observations)[0])[:, 199]
    yield f"untuned LightGBM, one steady regression: excess {excess(estimates, last, short.states[:, 199]):.2%}, {fitting:.1f} CPU s"
    default = XMCFilter()
    yield f"default, {ours(default, model, test, exact, quick)}; {coverage(default, test)}"


def circular_correlation(d):
    distance = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return 0.5 ** np.minimum(distance, d - distance)


def many_linear(quick):
    """Table 4, 100 linear Gaussian states: the paper has 1.1%."""
    d = 8 if quick else 100
    model = LinearGaussian(
        0.9 * np.eye(d), 1, circular_correlation(d), 1, initial_cov="stationary"
    )
    test = model.simulate(50, 500, 1)
    exact = KalmanFilter().fit(model).transform(test)
    yield f"default, {ours(XMCFilter(), model, test, exact, quick)}"
    estimates, fitting, _ = plain_boosting(
        model.simulate(4, 400 if quick else 100_000, 2), test, [3], 4
    )
    yield (
        f"untuned LightGBM, from one state at row 3: excess {excess(estimates[:, 0], exact[:, 3, 0], test.states[:, 3, 0]):.2%}, "
        f"{fitting:.0f} CPU s for that one regression"
    )


def many_volatilities(quick):
    """Table 5, 100 volatilities: the paper's RMSE is 1.098, and 1.435 one step ahead."""
    d = 7 if quick else 100
    model = MultivariateStochasticVolatility(0.0, 0.9, 1.0, circular_correlation(d))
    test = model.simulate(50, 20 if quick else 1000, 1)
    for horizon in (0, 1):
        fitted = XMCFilter(
            horizon=horizon, n_paths=300 if quick else None, random_state=0
        )
        _, wall, cpu = timed(fitted.fit, model)
        yield (
            f"horizon {horizon}, {fitted.learner_} on {fitted.window_} rows: RMSE "
            f"{rms(fitted.transform(test), test.states):.4f}, fitted in {cpu:.0f} CPU s ({wall:.0f} s)"
        )


def boosting_on_volatilities(quick):
    """Table 5 by plain LightGBM, from one state at row 5."""
    d = 7 if quick else 100
    model = MultivariateStochasticVolatility(0.0, 0.9, 1.0, circular_correlation(d))
    training, test = (
        model.simulate(6, 400 if quick else n, seed)
        for seed, n in enumerate([100_000, 50_000])
    )
    estimates, fitting, _ = plain_boosting(training, test, [5], 6)
    yield f"RMSE {rms(estimates[:, 0], test.states[:, 5, 0]):.3f}, {fitting:.0f} CPU s for that one regression"


def streaming(quick):
    """One stream update."""
    for model, learner in [
        (model_b(), "linear"),
        (StochasticVolatility(0.0, 0.98, 0.15), "chain"),
    ]:
        fitted = XMCFilter(
            learner=learner, n_paths=400 if quick else None, random_state=0
        ).fit(model)
        rows, stream = (
            model.simulate(100 if quick else 2000, 1, 1).observations.ravel().tolist(),
            fitted.stream(),
        )
        seconds = fastest(lambda s=stream, rows=rows: [s.update(y) for y in rows])
        yield f"{learner}: {1e6 * seconds / len(rows):.0f} microseconds"


def unfamiliar(quick):
    """The default on other kinds of model, beside a filter with 50,000 particles."""
    for model in [
        zoo.Lorenz(),
        zoo.PredatorPrey(),
        zoo.Outliers(),
        zoo.Factors(),
        zoo.Ring(),
    ][: 1 if quick else None]:
        test, rng = model.simulate(60, 2 if quick else 60, 1), np.random.default_rng(0)
        exact = np.array(
            [
                zoo.bootstrap_means(model, y, 500 if quick else 50_000, rng)
                for y in test.observations
            ]
        )
        fitted = XMCFilter()
        line = ours(fitted, model, test, exact, quick)
        yield f"{type(model).__name__}, {line}; {coverage(fitted, model.simulate(60, 300, 2))}"


STUDIES = [
    growth_filter,
    growth_smoother,
    large_forest,
    volatility,
    many_linear,
    many_volatilities,
    boosting_on_volatilities,
    streaming,
    unfamiliar,
    recurrent,
]
