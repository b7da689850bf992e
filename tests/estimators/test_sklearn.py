from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import sksignal as sk
from sksignal import KalmanFilter, XMCFilter
from sksignal._estimation.estimate import estimate_rows
from sksignal.datasets import load_nile
from sksignal.distributions import LinearNormal
from sksignal.models import LocalLevel
from tests.oracles import model_b

XMC = {"n_paths": 50, "n_steps": 8, "window": 2}
ESTIMATORS = [
    KalmanFilter(),
    sk.KalmanSmoother(),
    XMCFilter(**XMC),
    sk.XMCRegressionSmoother(**XMC),
    sk.XMCSmoother(learner="linear", n_draws=5, **XMC),
    sk.ParticleFilter(n_particles=20),
    sk.ParticleSmoother(n_particles=20),
    sk.PresmoothedParticleFilter(n_particles=20),
    sk.EnsembleKalmanFilter(n_particles=20),
    sk.ExtendedKalmanFilter(),
    sk.UnscentedKalmanFilter(),
    sk.UnscentedKalmanSmoother(),
    sk.HiddenMarkovFilter(),
    sk.HiddenMarkovSmoother(),
    sk.ImplicitScoreFilter(),
    sk.ExplicitScoreFilter(learning_rate=0.1, persistence=0.9),
]
#: Rows are time, so their order matters; and a 1-D array is one column.
EXCUSED = {
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_fit1d",
    "check_fit2d_predict1d",
}


ESTIMATES = {}


def estimate_once(model, series, *rest):
    """Save most of the time: all estimators fit the default model to the same data."""
    key = repr(model), *((r.values.shape, r.values.tobytes()) for r in series)
    if key not in ESTIMATES:
        ESTIMATES[key] = estimate_rows(model, series, *rest)
    return deepcopy(ESTIMATES[key])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
def test_common_checks(estimator, monkeypatch):
    if not isinstance(estimator, KalmanFilter):
        monkeypatch.setattr(
            "sksignal._estimation.estimate.estimate_rows", estimate_once
        )
    results = estimator_checks.check_estimator(estimator, on_fail=None)
    failed = {
        r["check_name"]: r["exception"] for r in results if r["status"] == "failed"
    }
    assert {name: error for name, error in failed.items() if name not in EXCUSED} == {}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_set_output_transform,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_get_feature_names_out_error,
    ],
)
def test_checks_of_names_and_output(check):
    check("KalmanFilter", KalmanFilter())


@pytest.mark.filterwarnings("ignore:.*experimental", "ignore::FutureWarning")
def test_searches_split_paths():
    from optuna.distributions import CategoricalDistribution
    from optuna_integration import OptunaSearchCV

    paths, grid = model_b().simulate(12, 600, 0), {"window": [1, 6]}
    searches = [
        GridSearchCV(XMCFilter(), grid, cv=2),
        HalvingGridSearchCV(XMCFilter(), grid, cv=2, random_state=0),
        OptunaSearchCV(
            XMCFilter(),
            {"window": CategoricalDistribution([1, 6])},
            cv=2,
            n_trials=8,
            random_state=0,
        ),
    ]
    assert [search.fit(paths).best_params_ for search in searches] == [
        {"window": 6}
    ] * 3
    with pytest.raises(TypeError, match=r"model\.simulate"):
        searches[0].fit(model_b())


@pytest.mark.slow
def test_a_local_model_that_holds_a_lambda_is_searched_in_parallel():
    class Local(LocalLevel):
        def observation(self, x, step):
            return LinearNormal(x, 1, self.square(self.sigma_obs))

    model = Local(38.0, 100.0)
    model.square = lambda value: value**2

    def search(n_jobs):
        grid = {"model__sigma_obs": [10.0, 120.0, 900.0]}
        return GridSearchCV(
            KalmanFilter(model), grid, cv=TimeSeriesSplit(3), n_jobs=n_jobs
        ).fit(load_nile())

    one, two = search(1), search(2)
    assert one.best_params_ == {"model__sigma_obs": 120.0}
    assert_allclose(*(s.cv_results_["mean_test_score"] for s in (one, two)))


def test_pipelines():
    model = model_b()
    paths = model.simulate(100, 1, 0)
    y, target = paths.observations[0], 3 * paths.states.ravel()
    assert (
        make_pipeline(XMCFilter(model, n_paths=2000), Ridge())
        .fit(y, target)
        .score(y, target)
        > 0.9
    )
    frozen = FrozenEstimator(KalmanFilter().fit(model))
    assert_allclose(
        clone(frozen).fit(2 * y, None).transform([1, 2, 4]).ravel(), [0.5, 1.4, 3]
    )
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), KalmanFilter(model)).fit(y)
        assert pipeline.score(y) == pipeline[-1].score(pipeline[0].transform(y))


def test_labelled_output_survives_cloning():
    fitted = clone(KalmanFilter().set_output(transform="pandas")).fit(model_b())
    assert fitted.transform(load_nile()).index.equals(load_nile().index)
    many = fitted.transform(model_b().simulate(4, 3, 0))
    assert (many.index.names, many.shape, list(many)) == (
        ["series", "time"],
        (12, 1),
        ["level"],
    )
    with sklearn.config_context(transform_output="pandas"):
        assert isinstance(KalmanFilter().fit_transform(load_nile()), pd.DataFrame)


def test_a_failed_fit_changes_nothing():
    estimator = KalmanFilter()
    with pytest.raises(ValueError, match="free parameters"):
        estimator.fit(LocalLevel())
    with pytest.raises(sklearn.exceptions.NotFittedError):
        estimator.transform([1.0])
    with pytest.raises(ValueError, match="inf"):
        estimator.fit(model_b()).fit([1.0, np.inf])
    assert estimator.model_ == model_b()
