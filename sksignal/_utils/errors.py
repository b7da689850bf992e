"""Errors and warnings that cross the layers."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class NoSpread(ValueError):
    """Raised when a spread is asked of a method that gives only point estimates."""


class RowError(ValueError):
    """A failure at the row in position ``t``.

    The algorithms know only positions. The layer that holds the index adds the row's
    label.
    """

    def __init__(self, t: int, reason: str) -> None:
        super().__init__(t, reason)
        self.t, self.reason = t, reason

    def __str__(self) -> str:
        return f"At row {self.t}, {self.reason}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
