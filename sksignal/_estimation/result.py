"""What an estimation found."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sksignal._estimation.optimise import Maximum
from sksignal._estimation.parameters import ParameterMap
from sksignal._utils.errors import warn
from sksignal._utils.storage import Stored


class _Text(str):
    """Text that a console or notebook shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def tabulate(parameters: ParameterMap[Any], found: Maximum) -> pd.DataFrame:
    """Return each parameter's estimate, standard error and any remark on them."""
    errors = parameters.standard_errors(found.u, found.cov)
    remarks = np.select(
        [found.on_bound, found.unidentified], ["on its bound", "not identified"], ""
    )
    columns = {
        "estimate": parameters.natural(found.u),
        "standard error": np.where(remarks == "", errors, np.nan),
    }
    if found.noise_cov is not None:
        noise = parameters.standard_errors(found.u, found.noise_cov)
        columns["Monte Carlo error"] = np.where(remarks == "", noise, np.nan)
    columns["remark"] = remarks
    return pd.DataFrame(columns, index=parameters.labels)


@dataclass(frozen=True, repr=False, eq=False)
class Estimation(Stored):
    """What :func:`sksignal.estimate` returns, and ``fit`` keeps as ``estimation_``.

    Attributes
    ----------
    model : StateSpaceModel
        The model with the estimates in place of its free parameters.
    log_likelihood : float or None
        At the estimates; None where the method is one of moments.
    converged : bool
        Whether the search ended at a maximum.
    method : str
        The route taken.
    n_rows : int
        The number of rows with an observation.

    Examples
    --------
    >>> from sksignal import estimate
    >>> from sksignal.datasets import load_nile
    >>> from sksignal.models import LocalLevel
    >>> estimate(LocalLevel(), load_nile()).standard_errors.round(1)
    sigma_state    16.7
    sigma_obs      12.8
    Name: standard error, dtype: float64
    """

    _stored_as: ClassVar[str] = "estimation"

    model: Any
    log_likelihood: float | None
    converged: bool
    method: str
    n_rows: int
    _table: pd.DataFrame
    _note: str = ""

    @property
    def parameters(self) -> pd.Series:
        """The estimates by name; a matrix's entries are named as ``name[i, j]``."""
        return self._table["estimate"]

    @property
    def standard_errors(self) -> pd.Series:
        """Like ``parameters``; NaN for one on its bound or not identified."""
        return self._table["standard error"]

    @property
    def monte_carlo_errors(self) -> pd.Series:
        """How far another seed would move each estimate; 0 where none is used."""
        return self._table.get("Monte Carlo error", 0 * self.parameters)

    def _criterion(self, penalty: float) -> float:
        if self.log_likelihood is None:
            raise ValueError(
                f"method={self.method!r} has no likelihood. Compare models by "
                "XMCFilter's score."
            )
        return float(penalty * len(self._table) - 2 * self.log_likelihood)

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return self._criterion(np.log(self.n_rows))

    def summary(self) -> str:
        """Return the estimates, their errors and the measures of fit as a table."""
        table = self._table.loc[:, (self._table != "").any()]
        lines = [
            f"{type(self.model).__name__}: {self.n_rows} rows, method {self.method!r}",
            table.to_string(float_format="{:.6g}".format, na_rep="-", max_rows=80)
            if len(table)
            else "no free parameters",
        ]
        if self.log_likelihood is not None:
            lines.append(
                f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   BIC "
                f"{self.bic:.2f}"
            )
        lines += [self._note, "converged" if self.converged else "did NOT converge"]
        return _Text("\n".join(filter(None, lines)))

    def __repr__(self) -> str:
        return f"<Estimation of {self.model!r}>"

    def _warn(self) -> None:
        if not self.converged:
            warn(
                "The estimation did not converge. Try other starts with Free(start), "
                "or fix some parameters.",
                ConvergenceWarning,
            )
        remarks = self._table["remark"]
        if flagged := [f"{name} is {text}" for name, text in remarks.items() if text]:
            warn(
                f"The estimate of {', '.join(flagged)}, and has no standard error. "
                "Consider fixing it, or a simpler model."
            )


def combine(parts: list[Estimation], model: Any) -> Estimation:
    """Return as one the estimations of columns that share nothing."""
    tables = [part._table.add_suffix(f"[{j}]", axis=0) for j, part in enumerate(parts)]
    values = [part.log_likelihood for part in parts if part.log_likelihood is not None]
    return Estimation(
        model,
        sum(values) if values else None,
        all(part.converged for part in parts),
        parts[0].method,
        max(part.n_rows for part in parts),
        pd.concat(tables),
    )
