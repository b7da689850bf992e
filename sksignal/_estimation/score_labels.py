"""The names under which a score-driven filter's estimates are shown.

``parameters`` is indexed as ``set_params`` would name things, such as ``family__df``,
and programs rely on that. The summary shows plainer names, from the column "label".
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import pandas as pd

from sksignal._algorithms.score.filters import Recursion
from sksignal._estimation.result import Estimation, combine


def labelled(parts: list[Estimation], columns: Sequence[Hashable]) -> Estimation:
    """Return one filter's estimation, or those of its ``columns`` as one, with labels."""
    if len(parts) == 1:
        return _labelled(parts[0], suffix="")
    parts = [
        _labelled(part, suffix=f"[{column}]")
        for part, column in zip(parts, columns, strict=True)
    ]
    return combine(parts, [part.model for part in parts])


def _labelled(estimation: Estimation, suffix: str) -> Estimation:
    names = []
    labels = []
    for name in estimation.parameters.index:
        label = _label(estimation.model, name)
        names.append(label if name.startswith("exog_coefficients") else name)
        labels.append(label + suffix)
    table = estimation._table.set_axis(pd.Index(names, dtype=str))
    return replace(estimation, _table=table.assign(label=labels))


def _label(recursion: Recursion, name: str) -> str:
    """Drop a family's prefix, and put states and inputs in place of positions."""
    if "__" in name:
        plain = name.rpartition("family__")[2]
        is_taken = plain in recursion.get_params(deep=False)
        return f"family {plain}" if is_taken else plain
    parameter, _, entry = name.removesuffix("]").partition("[")
    if not entry:
        return name
    positions = [int(position) for position in entry.split(",")]
    axes: list[Sequence[str]] = [recursion.state_names] * len(positions)
    if parameter == "exog_coefficients":
        axes[-1] = recursion.exog_names
    # A wrong shape has been refused, so every position has a name.
    words = [str(axis[at]) for axis, at in zip(axes, positions, strict=True)]
    return f"{parameter}[{', '.join(words)}]"
