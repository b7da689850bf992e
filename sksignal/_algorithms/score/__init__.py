"""Implicit and explicit score-driven filters."""
