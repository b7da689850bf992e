"""Small real series that may be redistributed."""

from importlib.resources import files

import pandas as pd

__all__ = [
    "load_co2",
    "load_hurricane",
    "load_influenza",
    "load_nile",
    "load_oil",
    "load_us_macro",
]


def _read(name: str, parse_dates: bool = True) -> pd.DataFrame:
    """Read a shipped file, whose first column is the time."""
    with files(__name__).joinpath(name).open() as file:
        return pd.read_csv(file, index_col=0, parse_dates=parse_dates).astype(float)


def load_nile() -> pd.Series:
    """Load the annual flow of the Nile at Aswan, 1871-1970.

    The series is that of Cobb (1978), as distributed with statsmodels. It is in the
    public domain.

    Returns
    -------
    Series of shape (100,)
        The volume in 1e8 cubic metres, indexed by year.

    See Also
    --------
    load_co2 : A series with a trend, a season and gaps.
    sksignal.models.LocalLevel : The usual model of this series.

    References
    ----------
    Cobb (1978), "The problem of the Nile: conditional solution to a changepoint
    problem".

    Examples
    --------
    >>> from sksignal.datasets import load_nile
    >>> float(load_nile().loc[1871])
    1120.0
    """
    return _read("nile.csv", parse_dates=False)["volume"]


def load_co2() -> pd.Series:
    """Load the monthly carbon dioxide at Mauna Loa, 1958-2001, with its five gaps.

    These are monthly means of the weekly series of Keeling and Whorf (2004), as
    distributed with statsmodels. They are in the public domain.

    Returns
    -------
    Series of shape (526,)
        Parts per million, indexed by the first day of each month.

    See Also
    --------
    load_nile : A short series with a shifting level.
    sksignal.models.Structural : Separates the trend from the season.

    References
    ----------
    Keeling and Whorf (2004), "Atmospheric CO2 concentrations derived from flask air
    samples at sites in the SIO network".

    Examples
    --------
    >>> from sksignal.datasets import load_co2
    >>> int(load_co2().isna().sum())
    5
    """
    return _read("co2.csv")["co2"].asfreq("MS")


def load_us_macro() -> pd.DataFrame:
    """Load the quarterly output, spending and unemployment of the US, 1959-2009.

    The national accounts are those of the Bureau of Economic Analysis, and the
    unemployment rate is that of the Bureau of Labor Statistics. Skipper Seabold compiled
    them for statsmodels in December 2009, so they lack all later revisions. They are in
    the public domain.

    Returns
    -------
    DataFrame of shape (203, 4)
        Indexed by quarter, and seasonally adjusted. ``gdp``, ``consumption`` and
        ``investment`` are annual rates, in billions of chained 2005 dollars.
        ``unemployment`` is in percent.

    See Also
    --------
    sksignal.models.ARIMA : Forecasts one of the columns.
    sksignal.models.MarkovSwitching : Finds the recessions.

    References
    ----------
    Seabold and Perktold (2010), "Statsmodels: econometric and statistical modeling with
    Python".

    Examples
    --------
    >>> from sksignal.datasets import load_us_macro
    >>> load_us_macro()["unemployment"].idxmax()
    Period('1982Q4', 'Q-DEC')
    """
    table = _read("us_macro.csv", parse_dates=False)
    return table.set_axis(pd.PeriodIndex(table.index, freq="Q"))


def load_oil() -> pd.Series:
    """Load the daily price of West Texas Intermediate crude oil, 2000-2018.

    This is the spot price at Cushing, Oklahoma, published by the US Energy Information
    Administration, whose data are in the public domain. The copy is FRED's series
    DCOILWTICO, as distributed with the package arch.

    Returns
    -------
    Series of shape (4769,)
        Dollars a barrel, indexed by trading day. Holidays are absent.

    See Also
    --------
    sksignal.ExplicitScoreFilter : Tracks the variance of its returns.
    sksignal.models.StochasticVolatility : A model of that variance.

    References
    ----------
    US Energy Information Administration, "Spot prices for crude oil and petroleum
    products".

    Examples
    --------
    >>> from sksignal.datasets import load_oil
    >>> float(load_oil().max())
    145.31
    """
    return _read("oil.csv")["price"]


def load_hurricane() -> pd.DataFrame:
    """Load the track of Hurricane Jeanne, from 13 to 29 September 2004.

    This is storm AL112004 of HURDAT2, the best tracks of NOAA's National Hurricane
    Center, which are in the public domain. A best track is the Center's assessment after
    the storm, and is smoother than the raw fixes.

    Returns
    -------
    DataFrame of shape (69, 2)
        The ``longitude`` and ``latitude`` of the centre, in degrees east and north,
        rounded to a tenth. They are indexed by the time in UTC: every six hours, and at
        five landfalls in between.

    See Also
    --------
    sksignal.UnscentedKalmanSmoother : Recovers the speed and the heading.

    References
    ----------
    Landsea and Franklin (2013), "Atlantic hurricane database uncertainty and presentation
    of a new database format".

    Examples
    --------
    >>> from sksignal.datasets import load_hurricane
    >>> load_hurricane().loc["2004-09-26 04:00"].tolist()  # The landfall in Florida.
    [-80.2, 27.2]
    """
    return _read("hurricane.csv")


def load_influenza() -> pd.Series:
    """Load the boys in bed with influenza at an English boarding school in 1978.

    Of the school's 763 boys, 512 fell ill. The outbreak was reported, without an author's
    name, in the British Medical Journal. These fourteen counts are facts from that
    report, and carry no licence of their own. It gives them only as a graph, so readings
    differ by a few boys; this one is ``bsflu`` of Aaron King's R package pomp.

    Returns
    -------
    Series of shape (14,)
        The number in bed on each day from 22 January to 4 February.

    See Also
    --------
    sksignal.sample_parameters : The posterior of an epidemic's rates.

    References
    ----------
    Anonymous (1978), "Influenza in a boarding school".

    King, Nguyen and Ionides (2016), "Statistical inference for partially observed Markov
    processes via the R package pomp".

    Examples
    --------
    >>> from sksignal.datasets import load_influenza
    >>> int(load_influenza().max())
    293
    """
    return _read("influenza.csv")["in_bed"].asfreq("D")
