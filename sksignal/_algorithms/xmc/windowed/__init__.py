"""The papers' learners: regressions and densities on a window of observed rows.

``windows`` says which rows an estimate sees. ``least_squares`` solves each pattern of
rows exactly. For other learners, ``groups`` says which patterns share a regression,
``features`` and ``design`` make its table, and ``learned`` and ``predictive`` fit it.
``engine`` passes the fitted functions over a series.
"""
