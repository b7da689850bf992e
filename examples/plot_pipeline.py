"""
A filter that feeds a regressor
===============================

The target depends on a level that is only seen through noise. A filter in the pipeline
recovers the level without looking ahead, and each test fold continues from the state in
which its training fold ended.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.model_selection import TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline

from sksignal import KalmanFilter
from sksignal.models import LocalLevel

days = pd.date_range("2023-01-01", periods=900)
truth = LocalLevel(0.2, 2.0, initial_mean=0.0, initial_std=1.0).simulate(
    900, random_state=0
)
X = pd.DataFrame({"sensor": truth.observations.ravel()}, days)
target = 2 * truth.states.ravel() + np.random.default_rng(0).normal(size=900)

pipelines = {
    "Ridge alone": Ridge(),
    "KalmanFilter, then Ridge": make_pipeline(KalmanFilter(), Ridge()),
}
options = {"cv": TimeSeriesSplit(5), "scoring": "neg_root_mean_squared_error"}
errors = {
    name: -cross_val_score(pipeline, X, target, **options)
    for name, pipeline in pipelines.items()
}

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
pd.DataFrame(errors, range(1, 6)).plot.bar(
    ax=ax, rot=0, xlabel="test fold", ylabel="RMSE"
)
