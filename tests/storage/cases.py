"""The table of stored objects: how each was built, and what it must still give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sksignal as sk
from sksignal import distributions as laws
from sksignal import families, learners, models
from tests.storage import data
from tests.storage import outputs as out
from tests.storage import user_classes as user
from tests.storage.data import COLUMNS, COUNTS, DAYS, GAP, LONG, SHORT, Y


@dataclass(frozen=True)
class Case:
    """A stored object. Each function of it returns a dict of named outputs."""

    name: str
    #: From a seed to the object; only the writing script calls it.
    build: Callable
    #: Outputs that the file determines, to rounding and with no training.
    exact: Callable | None = None
    #: Random outputs of what the file had learned, from the object and a seed.
    draws: Callable | None = None
    #: Outputs of a particle pass, or of regressions trained after loading.
    monte_carlo: Callable | None = None
    #: The error allowed in exact outputs, as a share of their largest value.
    rounding: float = 1e-8
    slow: bool = False

    @property
    def file_name(self):
        return self.name + (".joblib" if "joblib" in self.name else ".pickle.xz")


CASES = {}
#: XMC simulates and learns in single precision.
SINGLE = 2e-5
N_PATHS = 200


def add(name, build, exact=None, **others):
    assert name not in CASES
    CASES[name] = Case(name, build, exact, **others)


def fitted(kind, *model, on=None, **settings):
    """Return the builder of an estimator fitted ``on`` a series, or on its model."""

    def build(seed):
        estimator = kind(*model, **settings)
        if "random_state" in estimator.get_params():
            estimator.set_params(random_state=seed)
        return estimator.fit(model[0] if on is None else on)

    return build


def then(build, function):
    return lambda seed: function(build(seed))


def used(build, use):
    """Return a builder that puts the object to ``use`` before it is stored."""

    def build_and_use(seed):
        built = build(seed)
        use(built)
        return built

    return build_and_use


def constant(kind, *args, **kwargs):
    return lambda seed: kind(*args, **kwargs)


LEVEL = models.LocalLevel(0.5, 0.8, 0.0, 1.0)
DIFFUSE = models.LocalLevel(0.5, 0.8)
LATENT_COUNTS = models.LatentAR("poisson", 1.0, 0.8, 0.4)
TREND = models.Structural(models.Trend(0.3, 0.1) + models.Seasonal(4, 0.1), None, 0.8)
PAST, LATER = data.dated()[:20], data.dated()[20:]


def everything(X, **future):
    return out.together(
        out.transform(X), out.infer(X), out.score(X), out.forecast(X, **future)
    )


# Extremum Monte Carlo

REGRESSORS = {
    "linear": "linear",
    "chain": "chain",
    "boosting": learners.Boosting(max_rounds=6, num_leaves=4, learning_rate=0.4),
    "forest": learners.Forest(n_estimators=2, min_samples_split=40),
    "network": learners.Network(hidden=(6,), epochs=30, learning_rate=0.03),
    "outside": Ridge(),
    "user": user.LeastSquares(),
}
DENSITIES = {
    "linear": "linear",
    "chain": "chain",
    "forest": learners.ForestDensity(n_estimators=2, min_samples_split=40),
    "network": learners.MixtureNetwork(
        n_components=2, hidden=(6,), epochs=20, learning_rate=0.03
    ),
    "user": user.GaussianDensity(),
}


def xmc(kind, model, learner, **settings):
    small = {"n_paths": N_PATHS, "n_steps": 12}
    if learner != "chain":
        small["window"] = 2
    if isinstance(model, user.Varying | user.OnlySimulates):
        small["n_steps"] = len(SHORT)
    elif learner not in ("chain", "linear", "auto"):
        small["steady_state"] = 2
    return fitted(kind, model, learner=learner, **small | settings)


def add_xmc(name, build, use, **others):
    """Store the estimator after ``use``, so that the file holds all that needs."""
    exact = out.together(use, out.choices)
    add(name, used(build, use), exact, rounding=SINGLE, **others)


def add_sampler(name, build, X, **others):
    draws = out.draws(X)
    build = used(build, partial(draws, seed=0))
    add(name, build, out.choices, draws=draws, **others)


for label, model, X in [
    ("invariant", user.Invariant(), Y),
    ("varying", user.Varying(), SHORT),
]:
    for key, learner in REGRESSORS.items():
        add_xmc(
            f"xmc_filter_{key}_{label}",
            xmc(sk.XMCFilter, model, learner),
            out.transform(X),
        )
        add_xmc(
            f"xmc_regression_smoother_{key}_{label}",
            xmc(sk.XMCRegressionSmoother, model, learner),
            out.transform(X),
        )
    for key, learner in DENSITIES.items():
        build = xmc(sk.XMCSmoother, model, learner)
        add_sampler(f"xmc_smoother_{key}_{label}", build, X)

for key, learner in REGRESSORS.items():
    build = xmc(sk.XMCFilter, user.Invariant(), learner)
    if key in ("linear", "chain", "boosting", "user"):
        # The same calls, first with their late-trained parts in the file, then without.
        calls = out.together(everything(Y[:12]), out.transform(GAP, "gap"))
        add_xmc(f"xmc_after_use_{key}", build, calls)
    if key in ("linear", "chain", "user"):
        late = out.together(out.infer(GAP), out.forecast(Y[:12]))
        if key == "user":
            late = out.transform(GAP)
        add(
            f"xmc_never_used_{key}",
            build,
            out.transform(Y),
            monte_carlo=late,
            rounding=SINGLE,
        )
    if key in ("linear", "chain", "network"):
        both = ["states", "observations"]
        build = xmc(sk.XMCFilter, user.Invariant(), learner, output=both)
        add_xmc(f"xmc_observations_{key}", build, out.transform(Y))
        build = xmc(sk.XMCFilter, user.Invariant(), learner, horizon=2)
        add_xmc(f"xmc_horizon_{key}", build, out.transform(Y))
        build = xmc(sk.XMCFilter, user.Pair(), learner, target="second")
        add_xmc(f"xmc_target_name_{key}", build, out.transform(COLUMNS[:12, :2]))
    if key in ("linear", "boosting", "network"):
        build = xmc(sk.XMCFilter, user.Pair(8), learner)
        add_xmc(f"xmc_wide_{key}", build, out.transform(COLUMNS[:12]))
    if key in ("chain", "forest", "user"):
        build = xmc(sk.XMCFilter, user.Invariant(), learner, loss="median")
        add_xmc(f"xmc_median_{key}", build, out.transform(Y))
    if key in ("linear", "user"):
        target = user.exponential_of_states
        build = xmc(sk.XMCFilter, user.Invariant(), learner, target=target)
        add_xmc(f"xmc_target_function_{key}", build, out.transform(Y))
        build = xmc(sk.XMCFilter, user.OnlySimulates(), learner)
        add_xmc(f"xmc_only_simulates_{key}", build, out.transform(SHORT))

for name, build, use in [
    ("auto", xmc(sk.XMCFilter, LEVEL, "auto", window=None), out.transform(Y)),
    ("race", xmc(sk.XMCFilter, user.Invariant(), "auto"), out.transform(Y)),
    ("diffuse", xmc(sk.XMCFilter, user.DiffuseWalk(), "linear"), everything(Y)),
    (
        "varying_after_use",
        xmc(sk.XMCFilter, user.Varying(), "linear"),
        everything(SHORT[:4]),
    ),
    (
        "lag",
        xmc(sk.XMCRegressionSmoother, user.Invariant(), "linear", lag=1),
        out.together(out.transform(GAP), out.infer(GAP)),
    ),
    (
        "estimated",
        xmc(sk.XMCFilter, models.LocalLevel(), "linear", on=LONG[:80]),
        out.together(out.transform(Y), out.own_estimation),
    ),
    ("joblib", xmc(sk.XMCFilter, user.Invariant(), "chain"), out.transform(Y)),
]:
    add_xmc(f"xmc_{name}", build, use)

# The quantiles of least squares come from residuals, which no file holds.
add(
    "xmc_median_linear",
    xmc(sk.XMCFilter, user.Invariant(), "linear", loss="median"),
    out.choices,
    monte_carlo=out.transform(Y),
)
add(
    "xmc_quantiles",
    xmc(sk.XMCFilter, user.Invariant(), "linear", quantiles=[0.2, 0.7]),
    out.choices,
    monte_carlo=lambda fitted: out.quantiles(fitted.infer(Y)),
)

for name, learner, settings in [
    ("importance_linear", "linear", {"importance": True}),
    ("importance_chain", "chain", {"importance": True}),
    ("importance_user", user.GaussianDensity(), {"importance": True}),
]:
    build = xmc(sk.XMCSmoother, user.Invariant(), learner, **settings)
    add_sampler(f"xmc_smoother_{name}", build, SHORT, monte_carlo=out.infer(SHORT))
add_sampler(
    "xmc_smoother_diffuse", xmc(sk.XMCSmoother, user.DiffuseWalk(), "linear"), Y
)
add(
    "xmc_smoother_low_memory",
    xmc(sk.XMCSmoother, user.Varying(), user.GaussianDensity(), low_memory=True),
    out.choices,
    monte_carlo=out.transform(SHORT),
)


def on_paths(kind, learner, with_model):
    def build(seed):
        drawn = user.Invariant().simulate(8, N_PATHS, random_state=0)
        known = {"model": drawn.model} if with_model else {"time_invariant": True}
        paths = sk.Paths(drawn.states, drawn.observations, **known)
        window = None if learner == "chain" else 2
        return kind(learner=learner, window=window, random_state=seed).fit(paths)

    return build


for label, with_model in [("with_model", True), ("without_model", False)]:
    for key in ("linear", "chain", "user"):
        add_xmc(
            f"xmc_paths_{label}_{key}",
            on_paths(sk.XMCFilter, REGRESSORS[key], with_model),
            out.transform(Y[:8]),
            monte_carlo=out.transform(GAP[4:], "gap") if key == "linear" else None,
        )
add_sampler("xmc_smoother_paths", on_paths(sk.XMCSmoother, "linear", False), Y[:8])

FEATURES = np.where(data.NOISE[:, 3:6] > 2, np.nan, COLUMNS[:, 1:4])


def trained(learner, y):
    def build(seed):
        settings = learner.get_params() | {"random_state": seed}
        return type(learner)(**settings).fit(FEATURES, y)

    return build


def predictions(learner):
    return {"predict": learner.predict(FEATURES[:30])}


def density_draws(density, seed):
    rows = np.repeat(FEATURES[:10], 300, axis=0)
    drawn = density.sample(np.random.default_rng(seed), rows).reshape(10, 300)
    return {"mean": drawn.mean(axis=1), "std": drawn.std(axis=1)}


for key in ("boosting", "forest", "network"):
    build = trained(REGRESSORS[key], LONG)
    add(f"learner_{key}", build, predictions, rounding=SINGLE)
add(
    "learner_forest_density",
    trained(DENSITIES["forest"], LONG[:, None]),
    out.parameters,
    draws=density_draws,
)
add(
    "learner_mixture_network",
    trained(DENSITIES["network"], LONG[:, None]),
    lambda density: {"logpdf": density.logpdf(FEATURES[:30], Y[:, None])},
    draws=density_draws,
    rounding=SINGLE,
)

# Kalman methods, and series that are continued

for label, kind in [("filter", sk.KalmanFilter), ("smoother", sk.KalmanSmoother)]:
    add(f"kalman_{label}", fitted(kind, LEVEL), everything(GAP))
    add(
        f"kalman_{label}_estimated",
        fitted(kind, on=COLUMNS[:80, :2]),
        out.together(everything(COLUMNS[:12, :2]), out.own_estimation),
    )
    add(f"kalman_{label}_continued", fitted(kind, TREND, on=PAST), everything(LATER))
    add(
        f"kalman_{label}_still_diffuse",
        fitted(kind, TREND, on=PAST[:2]),
        everything(data.dated()[2:]),
    )
    harmonics = models.Level(0.0) + models.Seasonal(365.25, 0.0, harmonics=3)
    year = data.dated(np.tile(LONG, 2), pd.date_range("2020-01-01", periods=400))
    add(
        f"kalman_{label}_collinear",
        fitted(kind, models.Structural(harmonics, sigma_obs=1.0), on=year[:40]),
        lambda fitted, X=year[40:]: {"last": fitted.transform(X)[-20:]},
        rounding=1e-6,
    )
    counts = data.dated(COUNTS)
    # Under a family the smoother weights 2,000 draws, whose seed no argument sets. From
    # 1,000 antithetic pairs, two estimates of a deviation differ by 1 / sqrt(1000) of it.
    # Four of those are allowed, as for other random outputs.
    error = 4 / np.sqrt(1000) if kind is sk.KalmanSmoother else 1e-6
    add(
        f"kalman_{label}_family",
        fitted(kind, models.Structural(models.Level(0.3), "poisson"), on=counts[:20]),
        out.together(out.transform(counts[20:]), out.infer(counts[20:])),
        rounding=error,
        slow=True,
    )
    add(
        f"kalman_{label}_family_diffuse",
        fitted(
            kind, models.Structural(models.Trend(0.2, 0.05), "poisson"), on=counts[:1]
        ),
        out.transform(counts[1:]),
        rounding=error,
        slow=True,
    )
add("kalman_smoother_draws", fitted(sk.KalmanSmoother, LEVEL), draws=out.draws(GAP))
add(
    "kalman_outputs",
    fitted(sk.KalmanFilter, LEVEL, output=["imputed", "innovations", "observations"]),
    out.transform(GAP),
)

# Given a name, pandas 2 stores a zone of pytz, which pandas 3 does not install.
AMSTERDAM = ZoneInfo("Europe/Amsterdam")
for label, index in {
    "periods": pd.period_range("2000Q1", periods=30, freq="Q"),
    "month_starts": pd.date_range("2000-01-01", periods=30, freq="MS"),
    "month_middles": pd.DatetimeIndex(
        [f"{2000 + i // 12}-{1 + i % 12}-15" for i in range(30)]
    ),
    "business_days": pd.bdate_range("2020-01-01", periods=30),
    "time_zone": pd.date_range("2020-03-15", periods=30, tz=AMSTERDAM),
    "years": pd.Index(np.arange(1990, 2020), name="year"),
}.items():
    X = data.dated(Y, index)
    build = fitted(sk.KalmanFilter, DIFFUSE, on=X[:20])
    # The fitted calendar tells that two rows were skipped.
    add(f"continued_{label}", build, everything(X[22:]))

uneven = data.dated(Y, data.UNEVEN)
add(
    "continued_time_unit",
    fitted(
        sk.KalmanFilter, models.LocalLevel(0.5, 0.8, time_unit="1D"), on=uneven[:20]
    ),
    everything(uneven[20:28], index=data.UNEVEN[28:]),
)
REGRESSION = models.Structural(
    models.Level(0.3) + models.Regression(["price"]), sigma_obs=0.8
)
inputs = data.with_inputs()
for horizon in (0, 2):
    add(
        f"continued_inputs_horizon_{horizon}",
        fitted(sk.KalmanFilter, REGRESSION, on=inputs[:20], horizon=horizon),
        everything(inputs[20:28], exog=inputs[["price"]][28:]),
    )
add(
    "continued_panel",
    fitted(sk.KalmanFilter, DIFFUSE, on=data.panel(slice(20))),
    everything(data.panel(slice(20, 30))),
)
add(
    "continued_array",
    fitted(sk.KalmanFilter, DIFFUSE, on=Y[:20], carry_state=True),
    everything(Y[20:]),
)
add(
    "not_continued",
    fitted(sk.KalmanFilter, DIFFUSE, on=PAST, carry_state=False),
    everything(LATER),
)

# Every kind of filter: continued, with rows pending, and as a stream

SCORE = {"learning_rate": 0.4, "persistence": 0.9, "mean": 0.0}
PARTICLES = {"n_particles": 200}
EXACT_FILTERS = {
    "kalman": partial(fitted, sk.KalmanFilter, DIFFUSE),
    "implicit": partial(fitted, sk.ImplicitScoreFilter, LEVEL, **SCORE),
    "explicit": partial(fitted, sk.ExplicitScoreFilter, LEVEL, **SCORE),
    "xmc_linear": partial(xmc, sk.XMCFilter, user.Invariant(), "linear"),
    "xmc_chain": partial(xmc, sk.XMCFilter, user.Invariant(), "chain"),
    "xmc_user": partial(xmc, sk.XMCFilter, user.Invariant(), user.LeastSquares()),
}
RANDOM_FILTERS = {
    "particle": partial(fitted, sk.ParticleFilter, user.Invariant(), **PARTICLES),
    "presmoothed": partial(fitted, sk.PresmoothedParticleFilter, LEVEL, **PARTICLES),
    "ensemble": partial(fitted, sk.EnsembleKalmanFilter, LEVEL, **PARTICLES),
}

for key, make in (EXACT_FILTERS | RANDOM_FILTERS).items():
    start = then(make(), lambda fitted: fitted.stream())
    continuing = then(make(on=PAST), lambda fitted: fitted.stream())
    next_days = out.updates(Y[20:26], DAYS[20:26])
    if key == "kalman":
        next_days = out.together(next_days, out.stream_forecast)
    pending = make(on=PAST, horizon=2)
    if key in ("xmc_linear", "xmc_user"):
        pending = used(pending, out.transform(LATER))
    for name, build, use in [
        ("continued", make(on=PAST), out.transform(LATER)),
        ("pending", pending, out.transform(LATER)),
        ("stream_fresh", start, out.updates(Y[:6])),
        ("stream_updated", used(start, out.updates(Y[:6])), out.updates(Y[6:12])),
        ("stream_timed", used(start, out.updates(Y[:20], DAYS[:20])), next_days),
        ("stream_continuing", continuing, next_days),
    ]:
        if key in RANDOM_FILTERS:
            add(f"{name}_{key}", build, monte_carlo=use)
        else:
            rounding = SINGLE if "xmc" in key else 1e-8
            add(f"{name}_{key}", build, use, rounding=rounding)
add(
    "stream_pending_kalman",
    used(
        then(fitted(sk.KalmanFilter, TREND, horizon=2), lambda fitted: fitted.stream()),
        out.updates(Y[:20], DAYS[:20]),
    ),
    out.together(out.updates(Y[20:26], DAYS[20:26]), out.stream_forecast),
)
for key in ("linear", "chain", "user"):
    build = xmc(sk.XMCSmoother, user.Invariant(), DENSITIES[key], on=PAST)
    add_sampler(f"continued_xmc_smoother_{key}", build, LATER)
add_xmc(
    "continued_xmc_regression_smoother",
    xmc(sk.XMCRegressionSmoother, user.Invariant(), "linear", on=PAST),
    out.transform(LATER),
)

# Particle methods

for name, kind, model, settings in [
    ("guided", sk.ParticleFilter, user.Invariant(), {"proposal": user.proposal}),
    ("auxiliary", sk.ParticleFilter, LEVEL, {"proposal": "auxiliary"}),
    ("adapted", sk.ParticleFilter, LEVEL, {"proposal": "adapted"}),
    ("diffuse", sk.ParticleFilter, DIFFUSE, {"resampling": "residual"}),
    ("continuous", sk.PresmoothedParticleFilter, LEVEL, {"resampling": "continuous"}),
    ("fixed_smoothing", sk.PresmoothedParticleFilter, LEVEL, {"smoothing": 0.5}),
    ("smoother", sk.ParticleSmoother, user.Invariant(), {"quantiles": [0.1]}),
    ("smoother_lag", sk.ParticleSmoother, LEVEL, {"lag": 3}),
    ("smoother_guided", sk.ParticleSmoother, LEVEL, {"proposal": user.proposal}),
]:
    build = fitted(kind, model, on=PAST, **PARTICLES, **settings)
    add(f"particle_{name}", build, out.parameters, monte_carlo=everything(LATER))
add(
    "particle_still_diffuse",
    fitted(sk.ParticleFilter, DIFFUSE, on=PAST[:1], horizon=1, **PARTICLES),
    monte_carlo=out.transform(data.dated()[1:10]),
)

# Score-driven filters

LEARNED = out.attributes("family_", "learning_rate_", "persistence_", "mean_")
two_columns = pd.DataFrame(COLUMNS[:30, :2], DAYS, ["a", "b"])
for name, family, X in [
    ("poisson", "poisson", data.dated(COUNTS)),
    ("t_location", families.TLocation(0.8, 5.0), data.dated()),
    ("correlation", families.TCorrelation(6.0), two_columns),
    ("function", user.logistic_density, data.dated()),
    ("user", user.Gumbel(1.5), data.dated()),
    ("linear", families.LinearObservation([[1, 0], [1, 1]], np.eye(2)), two_columns),
    (
        "regression",
        families.Regression(["price"], families.GaussianLocation(1.0)),
        inputs,
    ),
    ("location_scale", families.TLocationScale(6.0), data.dated()),
    ("columns", families.GaussianLocation(1.0), two_columns),
]:
    for label, kind in [
        ("implicit", sk.ImplicitScoreFilter),
        ("explicit", sk.ExplicitScoreFilter),
    ]:
        settings = SCORE | {"learning_rate": 0.1}
        add(
            f"score_{label}_{name}",
            fitted(kind, on=X[:20], family=family, **settings),
            out.together(out.transform(X[20:]), out.score(X[20:]), LEARNED),
            rounding=1e-6,
            slow=name in ("linear", "regression", "location_scale"),
        )
for name, X in [("one", LONG), ("columns", COLUMNS[:, :2])]:
    add(
        f"score_estimated_{name}",
        fitted(sk.ImplicitScoreFilter, on=X),
        out.together(out.transform(X[:30]), LEARNED, out.own_estimation),
        monte_carlo=out.forecast(X[:30]),
    )
add(
    "score_from_model",
    fitted(sk.ImplicitScoreFilter, LATENT_COUNTS, solver="newton", bounds=(-3, 3)),
    out.together(out.transform(COUNTS[:30]), LEARNED, out.attributes("model_")),
)
add(
    "score_stability",
    then(fitted(sk.ImplicitScoreFilter, LEVEL), lambda fitted: fitted.stability_),
    out.attributes("coefficient", "guaranteed", "reason"),
)


def refuses_to_continue(fitted):
    try:
        fitted.transform(data.dated(COUNTS)[20:])
    except ValueError as error:
        return {"diverged": "diverge" in str(error)}
    return {"diverged": False}


add(
    "score_diverged",
    fitted(
        sk.ExplicitScoreFilter,
        on=data.dated(np.array([1.0, 5000.0, 1.0, 1.0, 1.0]), DAYS[:5]),
        family="poisson",
        **SCORE,
    ),
    out.together(refuses_to_continue, out.transform(COUNTS[:3])),
)

# Results

FREE_LEVEL = models.LocalLevel(sk.Free(0.5, high=5), None, 0.0, 1.0)
for method, model, X, settings in [
    ("kalman", models.LocalLevel(), LONG, {}),
    ("laplace", models.LatentAR("poisson", 1.0, 0.8), COUNTS[:60], {}),
    ("particle", user.Invariant(sk.Free(0.6, -1, 1)), Y, {"n_simulations": 100}),
    ("moments", FREE_LEVEL, LONG, {"n_simulations": 5}),
    ("quasi", models.StochasticVolatility(), data.RETURNS[:, 0], {}),
    ("closed_form", models.MultivariateStochasticVolatility(), data.RETURNS, {}),
]:
    build = constant(sk.estimate, model, X, method, **settings)
    add(f"estimation_{method}", build, out.estimation)
add(
    "estimation_summary",
    lambda seed: sk.estimate(FREE_LEVEL, LONG).summary(),
    lambda text: {"text": str(text), "repr": repr(text)},
)


def of_observations(function):
    return lambda forecast: function(forecast.observations)


LAZY = out.together(out.quantiles, out.likelihood)
for key, make in (EXACT_FILTERS | RANDOM_FILTERS).items():
    posterior = then(make(on=PAST), lambda fitted: fitted.infer(LATER))
    forecast = then(make(on=PAST), lambda fitted: fitted.forecast(LATER, 3))
    held = of_observations(lambda found: {"mean": found.mean})
    if key == "kalman":
        add("posterior_kalman", posterior, out.together(out.moments, LAZY))
        add(
            "forecast_kalman",
            forecast,
            out.together(held, of_observations(out.quantiles)),
        )
    elif key in ("particle", "xmc_linear", "xmc_chain", "implicit"):
        if key != "implicit":
            posterior = used(posterior, out.moments)
            add(f"posterior_{key}", posterior, out.moments, monte_carlo=out.quantiles)
        add(
            f"forecast_{key}",
            forecast,
            held,
            monte_carlo=of_observations(out.quantiles),
        )
add(
    "posterior_panel",
    then(
        fitted(sk.KalmanSmoother, DIFFUSE),
        lambda fitted: fitted.infer(data.panel(slice(10))),
    ),
    out.together(out.moments, LAZY),
)
add(
    "bootstrap",
    constant(sk.bootstrap, sk.KalmanSmoother(FREE_LEVEL), LONG[:60], 5),
    lambda found: (
        {"parameters": found.parameters, "interval": found.interval()}
        | out.moments(found.states)
        | out.quantiles(found.states)
    ),
)
add(
    "residuals",
    then(fitted(sk.KalmanFilter, LEVEL), lambda f: sk.check_residuals(f, LONG[:60])),
    lambda found: {"values": found.values, "tests": found.tests, "lags": found.lags},
)
add(
    "pipeline",
    lambda seed: (
        make_pipeline(StandardScaler(), sk.KalmanFilter(DIFFUSE))
        .set_output(transform="pandas")
        .fit(PAST)
    ),
    out.together(out.transform(LATER), out.score(LATER)),
)

# Unfitted estimators

for kind, settings in [
    (sk.KalmanFilter, {"horizon": 1}),
    (sk.KalmanSmoother, {"output": "imputed"}),
    (sk.ImplicitScoreFilter, SCORE),
    (sk.ExplicitScoreFilter, SCORE),
]:
    exact = out.together(out.parameters, out.refit(Y))
    add(f"unfitted_{kind.__name__}", constant(kind, LEVEL, **settings), exact)
SMALL_XMC = {"n_paths": N_PATHS, "window": 2}
for kind, settings in [
    (sk.ParticleFilter, PARTICLES),
    (sk.ParticleSmoother, PARTICLES),
    (sk.PresmoothedParticleFilter, PARTICLES),
    (sk.EnsembleKalmanFilter, PARTICLES),
    (sk.XMCFilter, SMALL_XMC),
    (sk.XMCRegressionSmoother, SMALL_XMC),
    (sk.XMCSmoother, SMALL_XMC),
]:
    make = partial(kind, LEVEL, **settings)
    add(
        f"unfitted_{kind.__name__}",
        lambda seed, make=make: make(random_state=seed),
        out.parameters,
        monte_carlo=out.refit(Y[:12]),
    )

# Models, families and laws

PARTS = (
    models.Trend(0.3, 0.1)
    + models.Seasonal(4, 0.1)
    + models.AutoRegressive(2, [0.5, 0.2], 0.3)
)


def simulated(model, seed):
    paths = model.simulate(5, 400, random_state=seed)
    return {"quartiles": np.quantile(paths.observations, [0.25, 0.5, 0.75], axis=0)}


for model in [
    LEVEL,
    LATENT_COUNTS,
    models.CEV(0.1, 1.0, 0.2, 0.5, 0.01, initial_mean=0.1, initial_std=0.01),
    models.IntegratedRandomWalk(0.1, 1.0, [0.0, 0.0], [1.0, 1.0]),
    models.LinearGaussian(0.9, 1, 1, 4, initial_cov="stationary"),
    models.MultivariateStochasticVolatility(
        [0.0, 0.1], [0.9, 0.8], 0.1 * np.eye(2), np.eye(2)
    ),
    models.NeoclassicalGrowth(0.9, 0.02, 0.01),
    models.NonlinearGrowth(),
    models.StochasticVolatility(0.0, 0.9, 0.3),
    models.StableStochasticVolatility(0.0, 0.9, 0.3, 1.8, 0.1),
]:
    name = f"model_{type(model).__name__}"
    add(name, lambda seed, model=model: model, out.parameters, draws=simulated)
add(
    "model_Structural",
    constant(models.Structural, PARTS, sigma_obs=0.8),
    lambda model: {"states": sk.KalmanSmoother(model).fit_transform(Y)},
)
add(
    "model_parts",
    lambda seed: PARTS,
    lambda parts: out.flattened("parts", list(parts + models.Regression(["price"]))),
)
add(
    "model_free",
    lambda seed: FREE_LEVEL,
    lambda model: {"estimates": sk.estimate(model, LONG).parameters},
    rounding=1e-3,  # The optimiser's stopping rule, not the arithmetic, sets this.
)
add("free", constant(sk.Free, [0.5, 1.0], 0, 2), out.attributes("start", "low", "high"))
add(
    "paths",
    lambda seed: LEVEL.simulate(5, 3, random_state=seed, index=DAYS[:5]),
    out.together(
        out.attributes("states", "observations", "exog", "model", "time_invariant"),
        lambda paths: {"dates": pd.Series(0, paths.index), "shape": paths.shape},
    ),
)


def family_densities(stored):
    found = {}
    for family in stored:
        name = type(family).__name__
        y = np.array([[0.5, 1.0]]) if "Correlation" in name else np.array([1.0])
        x = np.array([0.3])
        found[name] = [family.log_density(y, x), family.score(y, x)]
    return found | out.parameters(stored)


add(
    "families",
    lambda seed: [
        families.EGB2Location(1.2, 0.8),
        families.Exponential(),
        families.Gamma(2.0),
        families.GaussianCorrelation(),
        families.GaussianLocation(1.2),
        families.GaussianVolatility(),
        families.Logistic(),
        families.NegativeBinomial(3.0),
        families.Poisson(),
        families.PoissonQuadratic(),
        families.TCorrelation(5.0),
        families.TLocation(1.2, 5.0),
        families.TVolatility(5.0),
        families.Weibull(1.5),
    ],
    family_densities,
)


def law_draws(law, seed):
    drawn = law.sample(np.random.default_rng(seed), 2000)
    return {"moments": [np.tanh(drawn).mean(axis=0), np.cos(drawn).mean(axis=0)]}


def density_at(*value):
    return lambda law: {"logpdf": law.logpdf(np.array([value]))}


for law, exact in [
    (laws.Bernoulli(0.3), density_at(1.0)),
    (laws.Beta(2.0, 3.0), density_at(0.4)),
    (laws.Binomial(5, 0.3), density_at(2.0)),
    (laws.Exponential(2.0), density_at(0.4)),
    (laws.Gamma(2.0, 1.5), density_at(0.4)),
    (laws.Laplace(0.1, 2.0), density_at(0.4)),
    (laws.LinearNormal(np.ones((1, 2)), [[1.0, 0.5]], [2.0], 0.1), density_at(0.4)),
    (laws.LogNormal(0.1, 0.5), density_at(0.4)),
    (laws.Mixture([0.3, 0.7], [laws.Normal(), laws.Laplace(1.0)]), density_at(0.4)),
    (laws.MultivariateNormal([0, 1], [[2, 1], [1, 2]]), density_at(0.4, 0.1)),
    (laws.NegativeBinomial(2.0, 3.0), density_at(2.0)),
    (laws.Normal([0.0, 1.0], 2.0), density_at(0.4, 0.1)),
    (laws.Poisson(2.0), density_at(2.0)),
    (laws.Simulator(user.draw_uniform), None),
    (laws.Stable(1.7, 0.2), None),
    (laws.StudentT(4.0, 0.1, 2.0), density_at(0.4)),
    (laws.Uniform(-1.0, 2.0), density_at(0.4)),
    (laws.Weibull(1.5, 2.0), density_at(0.4)),
    (user.LogisticLaw(0.2), density_at(0.4)),
    (laws.Independent(laws.Normal(), user.DuckLaw()), density_at(0.4, 0.1)),
]:
    add(f"law_{type(law).__name__}", lambda seed, law=law: law, exact, draws=law_draws)
add(
    "law_scipy",
    lambda seed: laws.Independent(stats.gamma(2.5, scale=1.5), laws.Poisson(2.0)),
    density_at(0.4, 2.0),
    draws=law_draws,
)
add(
    "law_as_parameter",
    fitted(sk.ParticleFilter, user.StartsFrom(laws.StudentT(5.0, 2.0)), **PARTICLES),
    monte_carlo=out.transform(SHORT),
)


def filtered_from(law):
    model = user.DiffuseWalk()
    model.initial = lambda: law
    return {"states": sk.KalmanFilter(model).fit_transform(SHORT)}


add("law_Diffuse", constant(laws.Diffuse), filtered_from)
