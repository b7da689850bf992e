"""Results as a notebook shows them."""

from html import escape

import pandas as pd

#: A table with more rows than this shows only a few at each end, as pandas does.
_MAX_ROWS = 60
_ROWS_OF_A_LONG_TABLE = 10
#: A table with more columns than this shows only its outer ones.
_MAX_COLUMNS = 20


def block(title: str, *parts: pd.DataFrame | str) -> str:
    """Return tables and lines of text under a title.

    The CSS classes keep a notebook from reading two dollar signs in a name as a formula.
    """
    body = "".join(
        f"<p>{escape(part)}</p>" if isinstance(part, str) else _table(part)
        for part in parts
        if len(part)
    )
    heading = f"<p><strong>{escape(title)}</strong></p>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{body}</div>'


def _table(frame: pd.DataFrame) -> str:
    return str(
        frame.to_html(
            float_format="{:.6g}".format,
            na_rep="-",
            max_rows=_ROWS_OF_A_LONG_TABLE if len(frame) > _MAX_ROWS else None,
            max_cols=_MAX_COLUMNS,
        )
    )
