"""Filters and smoothers that represent the law of the state by particles.

``sequential`` holds the pass over the rows, and each filter supplies the update of one
row: see ``importance``, ``presmoothed``, ``mixture`` and ``ensemble``. The smoother is
in ``smoothing``.
"""
