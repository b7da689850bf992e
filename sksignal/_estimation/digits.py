"""Printing estimates with as many digits as their uncertainty warrants."""

import numpy as np
import pandas as pd

#: A number is printed down to at least this many significant digits of its uncertainty.
_DIGITS_OF_SPREAD = 3
#: A float has no more digits than this.
_MOST_DIGITS = 17


def as_text(
    values: pd.DataFrame, spreads: pd.Series, least_digits: int
) -> pd.DataFrame:
    """Return ``values`` as text, with the digits that each row's spread resolves.

    A fixed number of digits would print 1000000.25, give or take 0.01, as 1e+06, and both
    ends of its interval likewise.
    """
    texts = {
        name: [
            _written(value, spread, least_digits)
            for value, spread in zip(column, spreads, strict=True)
        ]
        for name, column in values.items()
    }
    return pd.DataFrame(texts, index=values.index)


def _written(value: float, spread: float, least_digits: int) -> str:
    if np.isnan(value):
        return "-"
    digits = least_digits
    if 0 < spread < abs(value) < np.inf:
        ahead = int(np.floor(np.log10(abs(value))) - np.floor(np.log10(spread)))
        digits = min(max(ahead + _DIGITS_OF_SPREAD, least_digits), _MOST_DIGITS)
    return f"{value:.{digits}g}"
