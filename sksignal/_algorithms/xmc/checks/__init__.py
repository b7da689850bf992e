"""Checks of the fitted chain and windowed learners, on paths that they have not seen."""
