"""Clocks, and the real series that may not be redistributed."""

import resource
import sys
import time
from pathlib import Path

import pandas as pd

DATA = Path(__file__).parents[3] / "shared" / "data"


def timed(function, *args, **kwargs):
    """Return the result, the seconds on the wall, and those of all threads."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - wall, time.process_time() - cpu


def fastest(function, *args, repeats=5):
    """Return the shortest time of several calls, after one to warm up."""
    function(*args)
    return min(timed(function, *args)[1] for _ in range(repeats))


def side_by_side(ours, peer, rounds=5):
    """Return the shortest time of each, taking turns so that both meet the same machine.

    The first round, in which either may compile, is never the shortest.
    """
    times = [(timed(ours)[1], timed(peer)[1]) for _ in range(rounds)]
    return tuple(map(min, zip(*times, strict=True)))


def peak_memory():
    """Return this process's peak resident memory in GB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def real_series(name):
    """Return a data file as a frame, or None where it is absent."""
    if (DATA / name).exists():
        return pd.read_csv(DATA / name, index_col=0, parse_dates=True)
    return None
