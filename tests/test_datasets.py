"""The shipped series equal their sources, or agree with what is known of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.datasets import co2, macrodata, nile

from sksignal import datasets


@pytest.mark.parametrize("name", datasets.__all__)
def test_a_series_is_in_time_order_and_has_its_documented_shape(name):
    load = getattr(datasets, name)
    data = load()
    assert f"{type(data).__name__} of shape {data.shape}" in load.__doc__
    assert data.index.is_monotonic_increasing
    assert data.index.is_unique
    assert data.to_numpy().dtype == float


def test_the_nile_is_that_of_statsmodels():
    source = nile.load_pandas().data
    assert_array_equal(datasets.load_nile().reset_index(), source[["year", "volume"]])


def test_carbon_dioxide_is_the_monthly_mean_of_the_weekly_series():
    monthly = co2.load_pandas().data["co2"].resample("MS").mean()
    shipped = datasets.load_co2()
    assert_array_equal(shipped.index, monthly.index)
    assert_allclose(shipped, monthly, rtol=0, atol=0.0051)  # The file has two decimals.


def test_the_us_economy_is_that_of_statsmodels():
    source = macrodata.load_pandas().data
    shipped = datasets.load_us_macro()
    assert_array_equal(shipped, source[["realgdp", "realcons", "realinv", "unemp"]])
    assert_array_equal(shipped.index.year, source["year"])
    assert_array_equal(shipped.index.quarter, source["quarter"])


def test_oil_is_that_of_arch():
    source = pytest.importorskip("arch.data.wti").load()["DCOILWTICO"]
    source = source.dropna()["2000":"2018"]
    assert_array_equal(datasets.load_oil(), source)
    assert_array_equal(datasets.load_oil().index, source.index)


def test_the_hurricane_has_a_position_every_six_hours_and_at_five_landfalls():
    track = datasets.load_hurricane()
    regular = pd.date_range("2004-09-13 18:00", "2004-09-29 12:00", freq="6h")
    assert regular.isin(track.index).all()
    assert len(track) - len(regular) == 5
    # A wrong sign or tens digit would show as a leap.
    assert np.abs(np.diff(track, axis=0)).max() < 3


def test_the_influenza_has_the_days_in_bed_of_the_literature():
    in_bed = datasets.load_influenza()
    assert in_bed.sum() == 1540
    assert in_bed.idxmax() == pd.Timestamp("1978-01-27")
