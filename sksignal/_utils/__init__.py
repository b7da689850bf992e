"""Helpers that know nothing of state space models."""
