"""Small public-domain series."""

from importlib.resources import files

import pandas as pd

__all__ = ["load_co2", "load_nile"]


def load_nile() -> pd.Series:
    """Load the annual flow of the Nile at Aswan, 1871-1970.

    The series is that of Cobb (1978), as distributed with statsmodels.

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
    with files(__name__).joinpath("nile.csv").open() as file:
        return pd.read_csv(file, index_col="year")["volume"].astype(float)


def load_co2() -> pd.Series:
    """Load the monthly carbon dioxide at Mauna Loa, 1958-2001, with its five gaps.

    These are monthly means of the weekly series of Keeling and Whorf (2004), as
    distributed with statsmodels.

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
    with files(__name__).joinpath("co2.csv").open() as file:
        table = pd.read_csv(file, index_col="month", parse_dates=True)
    return table["co2"].asfreq("MS")
