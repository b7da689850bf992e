"""Filters and smoothers that represent the law of the state by particles."""
