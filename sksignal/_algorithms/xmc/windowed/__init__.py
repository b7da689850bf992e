"""The papers' learners: regressions and densities on a window of observed rows.

A *pattern* says which cells one estimate sees, relative to its own row. A window has
one *slot* for each of its rows, and a slot is empty if too few rows have been observed.

=================  ===================================================================
``windows``        The window, and the patterns that it has on a series.
``history``        The observed rows of a series, from which windows are cut.
``moments``        Least squares from a matrix of moments.
``least_squares``  The linear regression for each pattern, solved exactly.
``groups``         Which patterns share a nonlinear regression.
``gaps``           The random patterns on which the regression for gaps is trained.
``features``       The layout of a nonlinear learner's features.
``design``         The tables of features and responses.
``learned``        The nonlinear regressions, and the laws of their errors.
``predictive``     The density of a row given the window before it.
``engine``         The pass of the fitted functions over a series.
=================  ===================================================================
"""
