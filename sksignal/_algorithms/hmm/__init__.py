"""Exact filtering and smoothing of a state that takes finitely many values."""
