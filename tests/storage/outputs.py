"""Ways to ask a loaded object for its outputs, through the public interface alone.

Each returns a function from the object to a dict of named outputs.
"""

import numpy as np
import pandas as pd


def as_arrays(outputs):
    """Return plain arrays; a frame's labels become arrays of text."""
    arrays = {}
    for name, value in outputs.items():
        if isinstance(value, pd.DataFrame | pd.Series):
            arrays[f"{name}.index"] = np.array([str(label) for label in value.index])
        if isinstance(value, pd.DataFrame):
            arrays[f"{name}.columns"] = np.array([str(label) for label in value])
        array = np.asarray(value)
        is_text = array.dtype.kind == "U"
        arrays[name] = array if is_text else array.astype(float)
    return arrays


def together(*functions):
    def outputs(loaded):
        return {name: value for f in functions for name, value in f(loaded).items()}

    return outputs


def transform(X, name="transform"):
    return lambda fitted: {name: fitted.transform(X)}


def score(X):
    return lambda fitted: {"score": fitted.score(X)}


def infer(X):
    def outputs(fitted):
        found = fitted.infer(X)
        return {"mean": found.mean, "std": found.std}

    return outputs


def forecast(X, **future):
    def outputs(fitted):
        found = fitted.forecast(X, 2, **future)
        return {"states": found.states.mean, "observations": found.observations.mean}

    return outputs


def refit(X):
    return lambda unfitted: {"fit_transform": unfitted.fit_transform(X)}


def updates(values, times=None):
    def outputs(stream):
        labels = [None] * len(values) if times is None else times
        rows = [stream.update(y, t) for y, t in zip(values, labels, strict=True)]
        return {"updates": np.array(rows)}

    return outputs


def stream_forecast(stream):
    return {"forecast": stream.forecast(2).observations.mean}


def draws(X):
    """Summarise a smoother's paths. This one also takes the seed of the draws."""

    def outputs(fitted, seed):
        paths = fitted.sample(X, 500, random_state=seed)
        return {"mean": paths.mean(axis=0), "std": paths.std(axis=0)}

    return outputs


def flattened(name, value):
    """Return the leaves of nested parameters, as numbers or as text."""
    if hasattr(value, "get_params") and not isinstance(value, type):
        own = {"class": type(value).__name__, **value.get_params(deep=False)}
        return flattened(name, own)
    if isinstance(value, list | tuple):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        parts = [flattened(f"{name}.{key}", item) for key, item in value.items()]
        return {key: leaf for part in parts for key, leaf in part.items()}
    if np.asarray(value).dtype.kind in "biuf":
        return {name: value}
    if isinstance(value, np.ndarray):
        return flattened(name, value.tolist())
    if isinstance(value, str) or value is None:
        return {name: str(value)}
    return {name: getattr(value, "__name__", type(value).__name__)}


def parameters(loaded):
    return flattened("parameters", loaded)


def attributes(*names):
    return lambda loaded: flattened("own", {n: getattr(loaded, n) for n in names})


def choices(fitted):
    """Return what an XMC estimator reports of its training."""
    found = attributes("learner_", "window_", "steady_state_", "model_")(fitted)
    found |= flattened("learner_params", getattr(fitted, "learner_params_", None))
    comparison = fitted.comparison_["loss"]
    return found | {
        "comparison": comparison,
        "names": list(fitted.get_feature_names_out()),
    }


def estimation(found):
    return flattened("model", found.model) | {
        "parameters": found.parameters,
        "standard_errors": found.standard_errors,
        "monte_carlo_errors": found.monte_carlo_errors,
        "figures": [found.log_likelihood, found.converged, found.n_rows],
        "method": found.method,
        "summary_names_method": found.method in found.summary(),
    }


def own_estimation(fitted):
    return estimation(fitted.estimation_)


def moments(posterior):
    return {"mean": posterior.mean, "std": posterior.std}


def quantiles(posterior):
    return {"quantiles": posterior.quantile([0.2, 0.7]), "band": posterior.interval()}


def likelihood(posterior):
    return {"log_likelihood": posterior.log_likelihood}
