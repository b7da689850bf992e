"""Estimating the static parameters that a model leaves free."""
