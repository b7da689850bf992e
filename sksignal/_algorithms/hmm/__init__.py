"""Exact filtering and smoothing of a state that takes finitely many values.

The ``n_values`` values of the whole state are numbered, and a law is an array of log
probabilities over them. ``tables`` turns a model into such arrays, ``passes`` holds the
recursions, and ``exact`` joins the two.
"""
