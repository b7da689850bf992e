"""What ``sample_parameters`` returns."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sksignal._algorithms.base import Subject
from sksignal._estimation.digits import as_text
from sksignal._estimation.posterior.diagnostics import effective_size, r_hat
from sksignal._estimators.averaging import average_over_models
from sksignal._parameters.protocol import with_values
from sksignal._series.plots import panels
from sksignal._series.posterior import Posterior
from sksignal._utils import html
from sksignal._utils.checks import check_int
from sksignal._utils.typing import Array
from sksignal.models import StateSpaceModel

#: Enough bins to show a skew or a second mode in some thousand draws.
_N_BINS = 40


class _Summary(pd.DataFrame):
    """A frame that prints the digits which its column ``std`` resolves.

    What is derived from it, or pickled, is a plain frame.
    """

    def as_text(self) -> pd.DataFrame:
        """Return a plain frame, whose floats are written out."""
        plain = pd.DataFrame(self, copy=True)
        floats = plain.select_dtypes("float")
        if "std" in floats:
            plain[floats.columns] = as_text(floats, floats["std"], least_digits=4)
            # The diagnostics are not in the parameter's units.
            for name in floats.columns.intersection(["ess", "r_hat"]):
                plain[name] = floats[name].map("{:.4g}".format)
        return plain

    def __repr__(self) -> str:
        return repr(self.as_text())

    def _repr_html_(self) -> Any:
        return self.as_text()._repr_html_()

    def __reduce__(self) -> tuple[Any, ...]:
        return pd.DataFrame, (pd.DataFrame(self),)


@dataclass(frozen=True, eq=False, repr=False)
class ParameterDraws:
    """Draws from the posterior of a model's parameters, by :func:`sample_parameters`.

    Attributes
    ----------
    draws : DataFrame of shape (n_chains * n_draws, n_parameters)
        The draws, indexed by (chain, draw). A matrix's entries are named as ``name[i, j]``.
    model : StateSpaceModel
        The model as it was given, with its priors.
    method : str
        The likelihood that was used, as named in :func:`sample_parameters`.
    acceptance : float
        The share of the proposals that were accepted.
    note : str
        A remark on what was tuned, such as the number of particles. It may be empty.

    See Also
    --------
    sample_parameters : Makes the draws.

    References
    ----------
    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding,
    and localization: an improved R-hat for assessing convergence of MCMC".

    Examples
    --------
    >>> from sksignal import Free, sample_parameters
    >>> from sksignal.datasets import load_nile
    >>> from sksignal.distributions import Gamma
    >>> from sksignal.models import LocalLevel
    >>> model = LocalLevel(Free(40.0, prior=Gamma(2.0, 20.0)), sigma_obs=123.0)
    >>> sample_parameters(model, load_nile(), 200, random_state=0).draws.shape
    (800, 1)
    """

    draws: pd.DataFrame
    model: StateSpaceModel
    method: str
    acceptance: float
    note: str
    #: The whole value of each free parameter at each draw, and a seed for ``infer``.
    _values: dict[str, Array]
    _seed: int

    def _by_chain(self) -> dict[str, Array]:
        """Return each parameter's draws, of shape (n_chains, n_draws)."""
        n_chains = len(self.draws.index.unique("chain"))
        return {
            str(name): column.to_numpy().reshape(n_chains, -1)
            for name, column in self.draws.items()
        }

    def summary(self) -> pd.DataFrame:
        """Return each parameter's mean, deviation and quantiles, and how well it mixed.

        Returns
        -------
        DataFrame of shape (n_parameters, 7)
            The columns are ``mean``, ``std``, ``2.5%``, ``50%``, ``97.5%``, ``ess`` and
            ``r_hat``. ``ess`` is the effective number of independent draws. ``r_hat`` is 1
            where the chains agree, and should be under 1.05.
        """
        draws, chains = self.draws, self._by_chain()
        return _Summary(
            {
                "mean": draws.mean(),
                "std": draws.std(),
                "2.5%": draws.quantile(0.025),
                "50%": draws.median(),
                "97.5%": draws.quantile(0.975),
                "ess": {name: effective_size(one) for name, one in chains.items()},
                "r_hat": {name: r_hat(one) for name, one in chains.items()},
            }
        )

    def infer(
        self, X: Any, of: Subject = "states", *, n_models: int = 100
    ) -> Posterior:
        """Smooth a series, allowing for the uncertainty of the parameters.

        The result is the mixture of a smoother's laws under a sample of the draws. That
        smoother follows ``method``: it is the Kalman, the hidden Markov or the unscented
        smoother where the likelihood came from their filter, and otherwise a particle
        smoother. A model without an observation density is refused.

        Parameters
        ----------
        X : array-like of shape (n_steps, n_columns)
            Usually the series that gave the draws. Rows of NaN at its end are forecast.
        of : {"states", "observations", "components"}, default="states"
            As in :meth:`KalmanSmoother.infer`.
        n_models : int, default=100
            The number of draws that are used.

        Returns
        -------
        Posterior
            The mixture. It has no likelihood. Its quantiles are interpolated in a table
            that reaches to 0.00023 from either end.
        """
        n = min(check_int("n_models", n_models), len(self.draws))
        # In a k-d tree's order, evenly spaced draws are a stratified sample.
        order = KDTree(self.draws.rank(), leafsize=1).indices
        places = (np.arange(n) + 0.5) * len(order) / n
        models = [self._model_at(i) for i in order[places.astype(int)]]
        return average_over_models(models, self.method, X, of, self._seed)

    def _model_at(self, i: int) -> StateSpaceModel:
        """Return a copy of the model, with the values of the ``i``-th draw."""
        values = {
            name: draws[i].copy() if draws.ndim > 1 else float(draws[i])
            for name, draws in self._values.items()
        }
        return deepcopy(with_values(self.model, **values))

    def plot(self, *, ax: Any = None) -> Any:
        """Plot each parameter's histogram, and its chains. Needs matplotlib.

        Parameters
        ----------
        ax : array of matplotlib Axes, of shape (n_parameters, 2), optional
            Where to draw. A new figure by default.

        Returns
        -------
        ndarray of Axes, of shape (n_parameters, 2)
            The histograms are on the left, and the chains on the right.
        """
        chains = self._by_chain()
        axes = panels(ax, len(chains), n_columns=2, sharex=False).reshape(-1, 2)
        for (histogram, trace), (name, draws) in zip(axes, chains.items(), strict=True):
            histogram.hist(draws.ravel(), _N_BINS, density=True)
            histogram.set(xlabel=name, ylabel="density")
            trace.plot(draws.T, linewidth=0.4, alpha=0.8)
            trace.set(xlabel="draw", ylabel=name)
        return axes

    def to_arviz(self) -> Any:
        """Return the draws in ArviZ's format. Needs ArviZ.

        Returns
        -------
        InferenceData or DataTree
            Whichever the installed ArviZ uses. Its ``posterior`` has a variable for each
            column of ``draws``. ArviZ keeps the names ``chain`` and ``draw`` for its axes,
            so a parameter of either name gets a trailing underscore.
        """
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: pip install arviz.") from None
        posterior = {
            f"{name}_" if name in ("chain", "draw") else name: draws
            for name, draws in self._by_chain().items()
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def _heading(self) -> str:
        return (
            f"{type(self.model).__name__}: {len(self.draws)} draws, method "
            f"{self.method!r}, {self.acceptance:.0%} accepted"
        )

    def __repr__(self) -> str:
        table = _Summary(self.summary()).as_text().to_string()
        return "\n".join(filter(None, [self._heading(), self.note, table]))

    def _repr_html_(self) -> str:
        table = _Summary(self.summary()).as_text()
        return html.block(self._heading(), table, self.note)


# Files name it by its public address, and not by where it is defined.
ParameterDraws.__module__ = "sksignal"
