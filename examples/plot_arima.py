"""
An ARIMA forecast and its residuals
===================================

We fit an ARIMA model to the real output of the US up to 2006, forecast it, and compare
the forecast with what came next. The residuals then show which of the model's assumptions
hold.
"""

# %%
# In 100 times the logarithm of output, a difference is a growth rate in percent. The
# model lets that growth follow an autoregression of order 2 around a constant. We give it
# the undifferenced series, so the forecast is of the level.

import numpy as np

from sksignal import KalmanFilter, check_residuals
from sksignal.datasets import load_us_macro
from sksignal.models import ARIMA, Structural

gdp = load_us_macro()["gdp"]
output = 100 * np.log(gdp / gdp["2006Q4"])
past, later = output[:"2006Q4"], output["2007Q1":]

kalman = KalmanFilter(Structural(ARIMA((2, 1, 0), constant=True))).fit(past)
print(kalman.estimation_.summary())

# %%
# Several probabilities make a fan. The model has not seen the red points.

ax = kalman.forecast(past, steps=len(later)).plot([0.5, 0.9, 0.99])
ax.plot(later.to_timestamp(), ".", color="C3", label="what happened")
ax.set_ylabel("real GDP (log points from 2006Q4)")
ax.legend()

# %%
# If the model is right, its standardised one-step errors are independent and standard
# normal. ``check_residuals`` tests that, and plots them over time, against normal
# quantiles, and by their autocorrelations.

checks = check_residuals(kalman, past)
print(checks.tests.round(3))
axes = checks.plot()

# %%
# The autocorrelations lie within their band, so the orders are enough. But the errors
# become much smaller in the mid-1980s, and the tests reject a constant variance and
# normality. The fan rests on the variance of all 48 years, and so is wide for the calm
# ones. Even so, the recession of 2008 took output below the 90% interval.
