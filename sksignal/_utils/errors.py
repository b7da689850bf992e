"""Errors and warnings that cross the layers."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class NoSpread(ValueError):
    """The method gives point estimates only."""


class RowError(ValueError):
    """A failure at position ``t``, which the layer that knows the index labels."""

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
