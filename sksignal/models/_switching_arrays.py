"""A switching mean at all rows at once, with the derivatives of its likelihood."""

from functools import cached_property
from typing import Any

import numpy as np

from sksignal._core.rows import Rows
from sksignal._utils.typing import Array
from sksignal.models._switching_starts import Settings, switching_starts


class SwitchingArrays:
    """A ``MarkovSwitching`` model's parameters, behind the ``Regimes`` protocol.

    Attributes
    ----------
    means, sigma : ndarray of shape (n_regimes, n_columns)
    matrix : ndarray of shape (n_regimes, n_regimes)
    ar : ndarray of shape (order,)
    coefficients : ndarray of shape (n_regimes, n_inputs)
    """

    def __init__(self, settings: Settings, given: dict[str, Array]) -> None:
        self._settings = settings
        self._given = given
        k = settings.n_regimes
        means = given["means"]
        self.n_given_rows = settings.order
        self.means = means.reshape(k, -1)
        self.sigma = (given["sigma"] + np.zeros(means.shape)).reshape(k, -1)
        matrix = given["transition_matrix"]
        self.matrix = matrix / matrix.sum(axis=1, keepdims=True)
        self.ar = given["ar"].ravel() if settings.order else np.empty(0)
        coefficients = given.get("coefficients", 0.0)
        self.coefficients = coefficients + np.zeros((k, settings.n_inputs))

    @cached_property
    def _stationary(self) -> tuple[Array, Array]:
        """The stationary law ``pi``, and the matrix ``Z`` in ``d pi = pi dP Z``.

        With ``G = I - P`` and any ``c``, ``pi (G + c 1 1') = c 1'``, and ``Z`` is the
        inverse of that matrix. Taking ``c`` as large as ``G`` keeps rare moves accurate.
        """
        leaving = self.matrix.copy()
        np.fill_diagonal(leaving, 0.0)
        rates = leaving.sum(axis=1)
        # The law is unique if some regime can be reached from all the others.
        reaches = self.matrix > 0
        if not reaches.all():
            reaches |= np.eye(len(rates), dtype=bool)
            reaches = np.linalg.matrix_power(reaches, len(rates))
        is_recurrent = reaches.all(axis=0)
        if not is_recurrent.any():
            raise ValueError(
                "MarkovSwitching starts from the stationary law, and this "
                "transition_matrix has several, since no regime can be reached from all "
                "the others. Write a model with an initial() of its own."
            )
        inverse = np.linalg.inv(np.diag(rates) - leaving + rates.max())
        law = np.maximum(inverse.sum(axis=0), 0.0) * is_recurrent
        return law / law.sum(), inverse

    def first_probabilities(self) -> Array:
        return self._stationary[0]

    def move_probabilities(self, states: Array) -> Array:
        return self.matrix[states[:, 0].astype(int)]

    def observation_moments(self, states: Array, rows: Rows) -> tuple[Array, Array]:
        regimes = states.astype(int)
        now = regimes[:, 0]
        means = self.means[now][None]
        if rows.exog is not None:
            means = means + (rows.exog @ self.coefficients[now].T)[..., None]
        if len(self.ar):
            of_past = np.einsum("l,lnp->np", self.ar, self._lagged(rows))
            of_regimes = self.ar @ self.means[regimes[:, 1:]]
            carried = of_past[:, None] - of_regimes
            carried[: max(len(self.ar) - rows.start, 0)] = 0.0
            means = means + carried
        return means, self.sigma[now][None]

    def _lagged(self, rows: Rows) -> Array:
        """Return the rows 1 to ``order`` back, of shape (order, n, n_columns)."""
        order = len(self.ar)
        padded = np.zeros((order + len(rows), rows.values.shape[1]))
        padded[order:] = rows.values
        if rows.before is not None and len(rows.before):
            before = rows.before[-order:]
            padded[order - len(before) : order] = before
        return np.array([padded[order - lag : -lag] for lag in range(1, order + 1)])

    def score(
        self, states: Array, rows: Rows, smoothed: Array, moves: Array
    ) -> dict[str, Array]:
        """Differentiate the expected log density of the regimes and the rows together.

        By Fisher's identity that is the score. With the standardised errors ``e``, the
        derivative is ``e / sigma`` along a row's mean, and ``(e**2 - 1) / sigma`` along
        its standard deviation. A name ``by_a`` below holds derivatives along ``a``.
        """
        order = len(self.ar)
        regimes = states.astype(int)
        # in_regime[lag, s, i] tells whether that lag of the state s is the regime i.
        in_regime = (regimes.T[..., None] == np.arange(len(self.means))).astype(float)
        means, sigma = self.observation_moments(states, rows)
        errors = ((rows.values[:, None] - means) / sigma)[order:]
        weights = smoothed[order:, :, None] / sigma
        if (missing := np.isnan(errors)).any():
            errors[missing] = weights[missing] = 0.0
        by_mean = weights * errors
        by_state = by_mean.sum(axis=0)
        by_sigma = (by_mean * errors - weights).sum(axis=0)

        law, inverse = self._stationary
        at_first = _ratio(smoothed[0] @ in_regime[0], law)
        by_matrix = _ratio(in_regime[0].T @ moves, self.matrix)
        slopes = {
            "means": in_regime[0].T @ by_state,
            "sigma": in_regime[0].T @ by_sigma,
            "transition_matrix": by_matrix + law[:, None] * (inverse @ at_first),
        }
        if order:
            slopes["means"] -= np.einsum("l,lsi->is", self.ar, in_regime[1:]) @ by_state
            past = np.nan_to_num(self._lagged(rows)[:, order:])
            of_rows = np.einsum("lnp,np->l", past, by_mean.sum(axis=1))
            of_regimes = np.einsum("slp,sp->l", self.means[regimes[:, 1:]], by_state)
            slopes["ar"] = of_rows - of_regimes
        if rows.exog is not None:
            by_input = by_mean[:, :, 0].T @ rows.exog[order:]
            slopes["coefficients"] = in_regime[0].T @ by_input
        for name in ("means", "sigma"):
            slopes[name] = slopes[name].reshape(self._given["means"].shape)
        return {
            name: _summed_to(slope, self._given[name].shape)
            for name, slope in slopes.items()
        }

    def random_start(
        self, values: Array, exog: Array | None, rng: np.random.Generator
    ) -> dict[str, Any]:
        sigma = self._given["sigma"]
        means = self._given["means"]
        switches = sigma.ndim == means.ndim and len(sigma) > 1
        settings = self._settings._replace(switching_variance=switches)
        starts = switching_starts(settings, values, exog, rng)
        result = {}
        for name, start in starts.items():
            given = self._given[name]
            if start.size == given.size:
                result[name] = start.reshape(given.shape)
            else:
                result[name] = given
        return result

    def in_order(self) -> dict[str, Any] | None:
        order = np.argsort(self.means[:, 0], kind="stable")
        if (np.diff(order) > 0).all():
            return None
        values = dict(self._given)
        values["transition_matrix"] = values["transition_matrix"][np.ix_(order, order)]
        # With this many axes, a parameter's first axis is that of the regimes.
        n_axes = values["means"].ndim
        by_regime = {"means": n_axes, "sigma": n_axes, "coefficients": 2}
        for name, ndim in by_regime.items():
            if name in values and values[name].ndim == ndim and len(values[name]) > 1:
                values[name] = values[name][order]
        return values


def _ratio(counts: Array, probabilities: Array) -> Array:
    """Return ``counts / probabilities``, taking 0 / 0 to be 0."""
    return counts / np.where(probabilities > 0, probabilities, 1.0)


def _summed_to(slopes: Array, shape: tuple[int, ...]) -> Array:
    """Add up the derivatives of the entries that one value was broadcast to."""
    if slopes.shape == shape:
        return slopes
    slopes = slopes.sum(axis=tuple(range(slopes.ndim - len(shape))))
    shared = tuple(axis for axis, size in enumerate(shape) if size == 1)
    return slopes.sum(axis=shared, keepdims=True)
