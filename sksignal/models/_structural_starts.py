"""Where the search for a structural model's parameters starts.

Each standard deviation starts at a share of the series' typical change. The coefficients
of an ARIMA or an autoregression, and the period of a cycle, need better starts. They are
fitted to the residuals of a regression on the fixed effects of the other parts.
"""

from typing import Any

import numpy as np
from scipy.fft import dct, idct

from sksignal._parameters.free import holds_free
from sksignal._utils.typing import Array
from sksignal.models._arima import ARIMA
from sksignal.models._arma import differences
from sksignal.models._arma_starts import fit_arma
from sksignal.models._cycle import Cycle
from sksignal.models._cycle_starts import fit_cycle, periodogram
from sksignal.models._moments import change_variance
from sksignal.models._parts import AutoRegressive, Level, Part, Trend

#: The typical change assumed of a signal inside a link such as exp(). It has no units,
#: so the changes of the series do not measure it.
_LINKED_CHANGE = 0.4
#: The observation noise starts at this share of a typical change. It enters a change
#: twice, so this leaves half of the variance to the parts.
_OBSERVATION_SHARE = 0.5
#: Waves longer than this many rows are left to a drifting level, not to an ARMA part.
_LONGEST_ARMA_WAVE = 60
#: A periodogram of fewer observed rows says nothing of a cycle.
_LEAST_ROWS_FOR_CYCLE = 12
#: A fitted standard deviation starts at no less than this share of the plain start, since
#: a search cannot leave a variance of zero.
_LEAST_SHARE = 0.2
#: What a regression leaves below this share of the series is rounding error.
_ROUNDING = 1e-12


def structural_starts(
    parts: dict[str, Part], values: Array, exog: Array | None, *, is_location: bool
) -> dict[str, Any]:
    """Return starts for ``sigma_obs`` and for each part's parameters.

    ``is_location`` tells whether the series (n_rows, 1) is in the units of the signal. If
    not, it gives only the periods of cycles.
    """
    series = values[:, 0]
    if exog is not None and not np.isnan(series).all():
        series = _without_inputs(series, parts, exog)
    scale = _LINKED_CHANGE
    if is_location:
        scale = np.sqrt(change_variance(series[:, None])[0])
    starts = {"sigma_obs": _OBSERVATION_SHARE * scale}
    for name, part in parts.items():
        starts |= _prefixed(name, part._starts_at(scale))

    fitted = _cycle_starts(parts, values[:, 0], exog)
    if not is_location:
        return starts | {key: v for key, v in fitted.items() if key.endswith("period")}
    for key, value in fitted.items():
        if "sigma" in key:
            value = max(value, _LEAST_SHARE * starts[key])
        starts[key] = value
    return starts | _arma_starts(parts, values[:, 0], exog)


def _prefixed(name: str, starts: dict[str, Any]) -> dict[str, Any]:
    return {f"{name}__{key}": value for key, value in starts.items()}


def _may_move(sigma: Any) -> bool:
    """Tell whether a standard deviation is free, or is given and not zero."""
    return sigma is None or holds_free(sigma) or bool(np.any(sigma))


def _trend_noises(parts: dict[str, Part]) -> dict[str, int]:
    """Return the order of integration of each level's or slope's noise, by its name."""
    noises = {}
    for name, part in parts.items():
        if isinstance(part, Level) and _may_move(part.sigma):
            noises[f"{name}__sigma"] = 1
        if isinstance(part, Trend):
            if "level" not in parts and _may_move(part.sigma_level):
                noises[f"{name}__sigma_level"] = 1
            if _may_move(part.sigma_slope):
                noises[f"{name}__sigma_slope"] = 2
    return noises


def _filtered(columns: Array, polynomial: Array) -> Array:
    """Apply a lag polynomial down the rows. A gap spoils only the rows that read it."""
    n_lags = len(polynomial) - 1
    n_rows = max(len(columns) - n_lags, 0)
    lags = np.flatnonzero(polynomial)
    return np.sum(
        [polynomial[i] * columns[n_lags - i :][:n_rows] for i in lags], axis=0
    )


def _regress(
    series: Array, parts: dict[str, Part], exog: Array | None, polynomial: Array
) -> tuple[Array, Array]:
    """Regress the differenced series on the parts' fixed effects, and on the inputs.

    Return the residuals, and the coefficients with those of the inputs last.
    """
    times = np.arange(len(series), dtype=float)
    columns = [
        column for part in parts.values() for column in part._fixed_effects(times)
    ]
    design = np.column_stack([series, *columns, *([] if exog is None else [exog])])
    sizes = np.fmax.reduce(np.abs(design), initial=0.0)
    sizes[sizes == 0] = 1.0
    design = _filtered(design / sizes, polynomial)
    target, design = design[:, 0], design[:, 1:]
    # An effect that differencing removes must not come back as its rounding error.
    design[:, np.abs(design).max(axis=0, initial=0.0) < _ROUNDING] = 0.0
    seen = ~np.isnan(target)
    coefficients = np.linalg.lstsq(design[seen], target[seen])[0]
    residuals = target - design @ coefficients
    residuals[np.abs(residuals) < _ROUNDING] = 0.0
    return residuals * sizes[0], coefficients * sizes[0] / sizes[1:]


def _without_inputs(series: Array, parts: dict[str, Part], exog: Array) -> Array:
    """Return the series less the effects of the inputs, as its changes show them."""
    residuals, coefficients = _regress(series, parts, exog, differences(1, 0, 1))
    if not np.nan_to_num(residuals).any():
        return series
    return series - exog @ coefficients[-exog.shape[1] :]


def _arma_starts(
    parts: dict[str, Part], series: Array, exog: Array | None
) -> dict[str, Any]:
    """Return the starts of the first ARIMA or autoregression.

    Any later one keeps its plain starts, since parts that start alike lie on a saddle.
    """
    kinds = ARIMA | AutoRegressive
    name = next((name for name, part in parts.items() if isinstance(part, kinds)), None)
    if name is None:
        return {}
    part = parts[name]
    if isinstance(part, AutoRegressive):
        orders = ARIMA((part._checked_order(), 0, 0))._orders()
    else:
        assert isinstance(part, ARIMA)
        orders = part._orders()
    polynomial = differences(orders.d, orders.seasonal_d, orders.period)
    residuals, _ = _regress(series, parts, exog, polynomial)
    if len(polynomial) == 1 and _trend_noises(parts):
        # Remove the long waves, which belong to the trend.
        waves = dct(np.nan_to_num(residuals))
        waves[2 * len(waves) // _LONGEST_ARMA_WAVE + 1 :] = 0.0
        residuals = residuals - idct(waves)
    n_ar = (orders.ar, orders.seasonal_ar)
    fit = fit_arma(residuals, n_ar, (orders.ma, orders.seasonal_ma), orders.period)
    if fit is None:
        return {}
    own = fit._asdict()
    if isinstance(part, AutoRegressive):
        own = {"coefficients": fit.ar, "sigma": part._start_share * fit.sigma}
    return {"sigma_obs": _OBSERVATION_SHARE * fit.sigma, **_prefixed(name, own)}


def _cycle_starts(
    parts: dict[str, Part], series: Array, exog: Array | None
) -> dict[str, float]:
    """Return the starts of the cycles, and of the trend and the noise beside them."""
    cycles = {name: part for name, part in parts.items() if isinstance(part, Cycle)}
    if not cycles:
        return {}
    integration_orders = {"sigma_obs": 0, **_trend_noises(parts)}
    d = max(integration_orders.values())
    residuals, _ = _regress(series, parts, exog, differences(d, 0, 1))
    scale = np.fmax.reduce(np.abs(residuals), initial=0.0)
    if (~np.isnan(residuals)).sum() < _LEAST_ROWS_FOR_CYCLE or not scale:
        return {}
    observed = periodogram(residuals / scale)
    # One difference multiplies a spectrum by this, and one sum divides it.
    gain = 2 - 2 * np.cos(observed.angles)
    shapes = {key: gain ** (d - order) for key, order in integration_orders.items()}
    starts: dict[str, float] = {}
    for name, cycle in cycles.items():
        period = cycle._given("period", 2)
        damping = cycle._given("damping", 0, 1)
        fit = fit_cycle(observed, list(shapes.values()), gain**d, period, damping)
        shapes[f"{name}__sigma"] = fit.shape
        starts |= _prefixed(name, {"period": fit.period, "damping": fit.damping})
    return starts | dict(zip(shapes, scale * np.sqrt(fit.variances), strict=True))
