"""Filters and smoothers that carry a swarm of particles."""
