"""The Gaussian log density, compiled because particle filters need it at every row."""

import numpy as np

from sksignal._utils.jit import jit
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array


def gaussian_log_density(y: Array, loc: Array, scale: Array) -> Array:
    """Return the Gaussian log density of one column, and 0 where ``y`` is missing."""
    scale = scale.ravel()
    result = np.log(scale)
    if len(scale) == 1:
        result = result.repeat(max(y.size, loc.size))
    if not _gaussian_column(y.ravel(), loc.ravel(), scale, result):
        sizes = {y.size, loc.size, scale.size}
        raise ValueError(
            f"A law and its value disagree on the number of rows: {sizes}."
        )
    return result


@jit(_nrt=False)
def _gaussian_column(y: Array, loc: Array, scale: Array, result: Array) -> bool:
    """Turn the log scales in ``result`` into log densities, if the lengths agree."""
    n = len(result)
    for size in (len(y), len(loc), len(scale)):
        if size != 1 and size != n:
            return False
    # An argument of length one serves every row. The compiler can vectorise the loop if
    # that is written as a condition, but not if it is written as a stride of zero.
    first_y, first_loc, first_scale = y[0], loc[0], scale[0]
    for i in range(n):
        value = y[i] if len(y) > 1 else first_y
        error = value - (loc[i] if len(loc) > 1 else first_loc)
        z = error / (scale[i] if len(scale) > 1 else first_scale)
        log_density = -0.5 * (z * z + LOG_2PI) - result[i]
        result[i] = 0.0 if np.isnan(value) else log_density
    return True
