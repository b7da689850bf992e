"""Exact filtering and smoothing of linear Gaussian models."""
