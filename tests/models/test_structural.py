import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline

from sksignal import KalmanFilter, KalmanSmoother, ParticleFilter, XMCFilter
from sksignal.datasets import load_co2
from sksignal.models import (
    AutoRegressive,
    Level,
    Regression,
    Seasonal,
    Structural,
    Trend,
)
from tests.oracles import Grid

quiet = pytest.mark.filterwarnings("ignore:The estimate of")


def test_parts_are_reached_by_name():
    model = Structural(
        Level() + Trend() + Seasonal(3) + Seasonal(7, harmonics=1) + Regression(["a"])
    )
    assert model.state_names == [
        "level",
        "slope",
        "seasonal",
        "seasonal_1",
        "seasonal2",
        "seasonal2_1",
        "a",
    ]
    changed = clone(model).set_params(level__sigma=2.0, seasonal2__sigma=0)
    assert changed._free_names() == [
        "sigma_obs",
        "trend__sigma_slope",
        "seasonal__sigma",
    ]
    assert model.get_params()["level__sigma"] is None


@pytest.mark.slow
@quiet
@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_carbon_dioxide_agrees_with_statsmodels():
    y = load_co2()
    fitted = KalmanSmoother(Structural(Trend() + Seasonal(12))).fit(y)
    peer = sm.tsa.UnobservedComponents(
        y, "local linear trend", seasonal=12, use_exact_diffuse=True
    )
    same = peer.smooth(fitted.estimation_.parameters.to_numpy() ** 2)
    assert fitted.estimation_.log_likelihood == pytest.approx(same.llf, abs=1e-5)
    assert same.llf > peer.fit(disp=0).llf - 1e-3
    states, future = fitted.infer(y).mean, fitted.forecast(y, 24).observations
    assert_allclose(
        states[["level", "slope", "seasonal"]], same.smoothed_state[:3].T, atol=1e-5
    )
    assert_allclose(
        future.interval(0.9), same.get_forecast(24).conf_int(alpha=0.1), atol=1e-5
    )
    assert future.mean.index[0] == pd.Timestamp("2002-01-01")


@pytest.mark.filterwarnings("ignore:::statsmodels")
def test_waves_drifting_coefficients_and_an_autoregression_agree_with_statsmodels():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["y", "z"])
    parts = (
        Level(0.5)
        + Seasonal(6.5, 0.2, harmonics=2)
        + AutoRegressive(2, [0.5, 0.2], 0.7)
        + Regression("z")
    )
    states = KalmanSmoother().fit(Structural(parts, sigma_obs=1.0)).infer(X).mean
    peer = sm.tsa.UnobservedComponents(
        X["y"], "llevel", freq_seasonal=[{"period": 6.5, "harmonics": 2}], autoregressive=2,
        exog=X["z"], mle_regression=False, use_exact_diffuse=True,
    ).smooth([1, 0.25, 0.04, 0.49, 0.5, 0.2])  # fmt: skip
    assert_allclose(states["seasonal"], peer.freq_seasonal[0].smoothed, atol=1e-6)
    assert_allclose(states["z"], peer.smoothed_state[-1], atol=1e-6)
    drifting = (
        KalmanSmoother()
        .fit(Structural(Regression("z", 1.0), sigma_obs=1e-6))
        .transform(X)
    )
    assert_allclose(drifting.ravel(), X["y"] / X["z"], atol=1e-4)


def test_counts_agree_with_quadrature():
    model = Structural(AutoRegressive(1, 0.8, 0.5), family="poisson")
    y = model.simulate(40, 1, 0).observations
    y[0, 7] = np.nan
    grid = Grid.autoregressive(0, 0.8, 0.5, lambda y, x: np.exp(y * x - np.exp(x)))
    assert_allclose(
        KalmanFilter().fit(model).transform(y), grid.mean(grid.filter(y)[0]), atol=0.04
    )
    assert_allclose(
        KalmanSmoother().fit(model).transform(y), grid.mean(grid.smooth(y)), atol=0.04
    )
    assert_allclose(
        KalmanSmoother().fit(model).sample(y[0], 4000, 0).mean(axis=0),
        grid.mean(grid.smooth(y))[0],
        atol=0.06,
    )
    exact = ParticleFilter(random_state=0).fit(model)
    for kind in (KalmanFilter, KalmanSmoother):
        assert kind().fit(model).score(y) == pytest.approx(exact.score(y), abs=0.01)
        assert_allclose(
            *(
                e.forecast(y[0], 3).observations.mean
                for e in (kind().fit(model), exact)
            ),
            rtol=0.06,
        )


@quiet
@pytest.mark.slow
def test_van_drivers(reference_data):
    X = reference_data("van_drivers.csv")
    model = Structural(
        Level() + Seasonal(12, sigma=0) + Regression(["law"]), family="poisson"
    )
    fitted = KalmanSmoother(model).fit(X)
    # Durbin and Koopman (2000) have 0.0245 and -0.28.
    assert fitted.model_.get_params()["level__sigma"] == pytest.approx(
        0.0245, abs=0.002
    )
    law = fitted.infer(X).mean["law"].iloc[-1]
    assert law == pytest.approx(-0.28, abs=0.02)
    assert KalmanFilter().fit(fitted.model_).infer(X).mean["law"].iloc[
        -1
    ] == pytest.approx(law, abs=0.03)
    with_law, without = (
        fitted.forecast(X, 12, exog={"law": [on] * 12}).observations.mean
        for on in (1, 0)
    )
    assert_allclose(with_law / without, np.exp(law), rtol=0.05)


@pytest.mark.slow
def test_polio(reference_data):
    X, t = reference_data("polio.csv"), np.arange(1, 169)
    X["trend"] = t / 1000
    for period in (12, 6):
        X[f"cos{period}"], X[f"sin{period}"] = (
            np.cos(2 * np.pi * t / period),
            np.sin(2 * np.pi * t / period),
        )
    fitted = KalmanSmoother(
        Structural(Level(0) + Regression(list(X)[1:]) + AutoRegressive(), "poisson")
    ).fit(X)
    found = [*fitted.transform(X)[-1, :6], *fitted.estimation_.parameters]
    published = [0.242, -3.81, 0.162, -0.482, 0.413, -0.011, 0.627, 0.538]
    assert (
        np.abs(np.subtract(found, published))
        < 0.5 * np.array([0.27, 2.76, 0.15, 0.16, 0.13, 0.13, 0.19, 0.15])
    ).all()


def test_inputs_pass_through_pipelines_and_folds():
    model, z = (
        Structural(Level(0.3) + Regression(["z"]), sigma_obs=0.5),
        np.random.default_rng(0).normal(size=80),
    )
    y = 5 * z + np.random.default_rng(1).normal(0, 0.5, 80)
    X, pipeline = pd.DataFrame({"z": z, "y": y}), make_pipeline(KalmanFilter(model))
    assert cross_val_score(pipeline, X, cv=TimeSeriesSplit(3, gap=2)).min() > -1.5
    fitted = pipeline.fit(X)[0]
    assert_allclose(fitted.transform(X.to_numpy()), fitted.transform(X[["y", "z"]]))
    for call, message in [
        (lambda: XMCFilter(model, learner="linear").fit(X), "exog_names"),
        (lambda: fitted.forecast(X, 2), "exog="),
        (lambda: fitted.transform(X[["y"]]), r"lacks \['z'\]"),
        (lambda: fitted.transform(X.assign(z=np.nan)), "'z' holds nan at row 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
