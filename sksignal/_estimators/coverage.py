"""Tests of the rows that fall beyond a predicted quantile, such as a value at risk."""

import numpy as np
from scipy.special import chdtrc, xlogy

from sksignal._utils.typing import Array


def _highest_log_likelihood(counts: Array) -> float:
    """Return ``sum_k n[k] log(n[k] / n)``, the maximised log-likelihood of some counts."""
    return float(xlogy(counts, counts / max(counts.sum(), 1)).sum())


def coverage_tests(hits: list[Array], chance: float) -> dict[str, float]:
    """Test that each series' ``hits`` are independent, and true with this ``chance``.

    Each array of ``hits`` holds the flags of one series, in the order of time. Both
    statistics are twice a log-likelihood ratio, with one degree of freedom. Kupiec's
    compares the ``chance`` with the observed share of hits. Christoffersen's compares a
    single share of hits with two separate ones: after a miss, and after a hit.
    """
    counts = np.bincount(np.concatenate(hits), minlength=2)
    expected = counts @ np.log([1 - chance, chance])
    kupiec = max(2 * (_highest_log_likelihood(counts) - expected), 0.0)

    # Entry (i, j) counts the rows with outcome j that follow one with outcome i.
    pairs = np.concatenate([2 * one[:-1] + one[1:] for one in hits])
    transitions = np.bincount(pairs, minlength=4).reshape(2, 2)
    dependent = sum(map(_highest_log_likelihood, transitions))
    independent = _highest_log_likelihood(transitions.sum(axis=0))
    christoffersen = max(2 * (dependent - independent), 0.0)
    return {
        "hits": counts[1],
        "rate": counts[1] / counts.sum(),
        "Kupiec": kupiec,
        "Kupiec p-value": chdtrc(1, kupiec),
        "Christoffersen": christoffersen,
        "Christoffersen p-value": chdtrc(1, christoffersen),
    }
