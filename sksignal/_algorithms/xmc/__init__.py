"""Extremum Monte Carlo: simulate, then regress."""
