"""Hamilton's model of a mean that switches between regimes."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sksignal._core.model import StateSpaceModel
from sksignal._core.protocol import declared_names
from sksignal._core.rows import Step
from sksignal._parameters.free import Domain, Matrix, first_values
from sksignal._parameters.polynomials import Stationary, lag_domain
from sksignal._utils.checks import check_choice, check_int
from sksignal._utils.typing import Array
from sksignal.distributions import Categorical, Constant, Independent, Law, Normal
from sksignal.distributions._base import POSITIVE, PROBABILITY_TOLERANCE, REAL
from sksignal.models._switching_arrays import SwitchingArrays
from sksignal.models._switching_starts import Settings, switching_starts


def _broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(n in (1, size) for n, size in pairs)


class _Unscored(Normal):
    """The law of a row that the likelihood is conditional on: drawn, but not scored."""

    def logpdf(self, value: ArrayLike) -> Array:
        return np.zeros_like(super().logpdf(value))


class MarkovSwitching(StateSpaceModel):
    """A mean, and perhaps a variance, that switch with a hidden regime.

    ::

        P(s[t] = j | s[t-1] = i) = transition_matrix[i, j]
        y[t] = means[s[t]] + sum_k ar[k-1] (y[t-k] - means[s[t-k]])
               + coefficients @ inputs[t] + sigma[s[t]] N(0, 1)

    The regime starts from its stationary law. The likelihood is conditional on the first
    ``order`` rows, so those tell nothing of the regimes. A simulation draws them without
    the autoregressive term. The state holds the regime and its ``order`` lags.

    A parameter left None is estimated, and the regimes are then ordered by their means.

    Parameters
    ----------
    n_regimes : int, default=2
        The number of regimes, at least 2.
    order : int, default=0
        The number of autoregressive lags.
    switching_variance : bool, default=False
        Whether an estimated ``sigma`` has a value for each regime.
    exog_names : sequence of str, optional
        The columns that are inputs.
    means : array-like of shape (n_regimes,) or (n_regimes, n_columns), optional
        The mean in each regime. Several columns share the regime and ``ar``, and have
        independent noises.
    sigma : float or array-like, optional
        The noise's standard deviation. It broadcasts to the shape of ``means``.
    transition_matrix : array-like of shape (n_regimes, n_regimes), optional
        The probabilities of the moves, of which each row sums to one. The ``Free``
        entries of a row share the probability that its fixed entries leave. In
        ``Free(matrix)``, zeros stay zero.
    ar : array-like of shape (order,), optional
        The autoregressive coefficients, from the latest lag to the earliest. An estimate
        is kept stationary.
    coefficients : array-like of shape (n_inputs,) or (n_regimes, n_inputs), optional
        The effects of the inputs on a single column. To let them switch, give the second
        shape, as in ``Free(np.zeros((2, 1)))``.

    See Also
    --------
    sksignal.HiddenMarkovFilter, sksignal.HiddenMarkovSmoother : The exact methods.
    sksignal.distributions.Categorical : The law with which to write other such models.

    References
    ----------
    Hamilton (1989), "A new approach to the economic analysis of nonstationary time
    series and the business cycle".

    Examples
    --------
    >>> from sksignal import estimate
    >>> from sksignal.models import MarkovSwitching
    >>> stay = [[0.95, 0.05], [0.1, 0.9]]
    >>> truth = MarkovSwitching(means=[1, 5], sigma=1, transition_matrix=stay)
    >>> y = truth.simulate(500, random_state=0).observations[0]
    >>> estimate(MarkovSwitching(), y).model.means.round()
    array([1., 5.])
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "means": REAL,
        "sigma": POSITIVE,
        "transition_matrix": Matrix.STOCHASTIC,
    }

    def __init__(
        self,
        n_regimes: int = 2,
        order: int = 0,
        switching_variance: bool = False,
        exog_names: Sequence[str] | None = None,
        *,
        means: Any = None,
        sigma: Any = None,
        transition_matrix: Any = None,
        ar: Any = None,
        coefficients: Any = None,
    ) -> None:
        self.n_regimes = n_regimes
        self.order = order
        self.switching_variance = switching_variance
        self.exog_names = exog_names
        self.means = means
        self.sigma = sigma
        self.transition_matrix = transition_matrix
        self.ar = ar
        self.coefficients = coefficients

    @property
    def n_lags(self) -> int:
        """The number of rows that the observation looks back."""
        return self.order

    def initial(self) -> Law:
        arrays = self._regimes()
        regime = Categorical(arrays.first_probabilities())
        # The lags start at an arbitrary 0, and hold true regimes before any row reads them.
        lags = np.zeros(self.order)
        return Independent(regime, Constant(lags)) if self.order else regime

    def transition(self, x: Array, step: Step) -> Law:
        regime = Categorical(self._regimes().move_probabilities(x))
        return Independent(regime, Constant(x[:, :-1])) if self.order else regime

    def observation(self, x: Array, step: Step) -> Law:
        arrays = self._regimes()
        regimes = x.astype(int)
        now = regimes[:, 0]
        mean = arrays.means[now]
        if arrays.coefficients.size:
            mean = mean + (arrays.coefficients @ step.exog)[now, None]
        if self.order and step.t < self.order:
            return _Unscored(mean, arrays.sigma[now])
        for lag, weight in enumerate(arrays.ar, 1):
            mean = mean + weight * (step.past(lag) - arrays.means[regimes[:, lag]])
        return Normal(mean, arrays.sigma[now])

    def _settings(self) -> Settings:
        check_choice("switching_variance", self.switching_variance, (True, False))
        return Settings(
            check_int("n_regimes", self.n_regimes, 2),
            check_int("order", self.order, 0),
            bool(self.switching_variance),
            len(declared_names(self, "exog_names")),
        )

    def _regimes(self) -> SwitchingArrays:
        """Return the checked parameters."""
        settings = self._settings()
        k = settings.n_regimes
        given = {name: self._value(name) for name in self._domains}
        means = given["means"]
        matrix = given["transition_matrix"]
        self._require("means", means.ndim in (1, 2) and len(means) == k, f"{k} rows")
        fits = _broadcasts_to(given["sigma"].shape, means.shape)
        self._require("sigma", fits, f"a shape that broadcasts to {means.shape}")
        is_stochastic = (
            matrix.shape == (k, k)
            and matrix.min() >= 0
            and np.abs(matrix.sum(axis=1) - 1).max() < PROBABILITY_TOLERANCE
        )
        rule = f"{k} rows of {k} probabilities that sum to one"
        self._require("transition_matrix", is_stochastic, rule)
        if settings.order or self.ar is not None:
            given["ar"] = ar = self._value("ar")
            fits = ar.ndim < 2 and ar.size == settings.order
            self._require("ar", fits, f"order={settings.order} values")
        if settings.n_inputs or self.coefficients is not None:
            given["coefficients"] = effects = self._value("coefficients")
            n = settings.n_inputs
            fits = np.atleast_1d(effects).shape in ((n,), (k, n))
            self._require(
                "coefficients", fits, f"shape {(n,)} or {(k, n)}, by exog_names"
            )
            self._require("means", means.size == k, "one column, if there are inputs")
        return SwitchingArrays(settings, given)

    def _require(self, name: str, holds: bool, rule: str) -> None:
        """Raise an error that states the ``rule`` for a parameter, unless it ``holds``."""
        if not holds:
            raise ValueError(
                f"{type(self).__name__}: {name} must have {rule}; got "
                f"{getattr(self, name)!r}."
            )

    def _unused_parameters(self) -> list[str]:
        if not self.switching_variance or self.sigma is None:
            return []
        if first_values(self.sigma).size > 1:
            return []
        return [
            "switching_variance has no effect, since sigma is one number. Give one for "
            "each regime, or leave it None."
        ]

    def _reported_states(self) -> int:
        return 1

    def _domain(self, name: str) -> Domain | None:
        if name == "ar" and self.order:
            return lag_domain(Stationary, self.order)
        if name == "coefficients" and declared_names(self, "exog_names"):
            return REAL
        return super()._domain(name)

    def _starts_with_inputs(self, values: Array, exog: Array | None) -> dict[str, Any]:
        return switching_starts(self._settings(), values, exog)

    def _label_states(self, n_states: int, columns: Sequence[str]) -> list[str]:
        if self.state_names is not None:
            return super()._label_states(n_states, columns)
        return ["regime", *(f"regime_lag{lag}" for lag in range(1, n_states))]
