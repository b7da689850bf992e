"""What an estimation found."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from sksignal._algorithms.score.filters import Recursion
from sksignal._estimation.digits import as_text
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.parameters import ParameterMap
from sksignal._utils import html
from sksignal._utils.errors import warn
from sksignal._utils.storage import Stored
from sksignal._utils.typing import Array

#: A longer table is shown by its two ends.
_MAX_SUMMARY_ROWS = 80
#: A 95% interval reaches this many standard errors to each side.
_Z_95 = 1.959963984540054
#: The remarks on an estimate that has no standard error.
_ON_ZERO = "on its bound of zero"
_ON_BOUND = "on its bound"
_NOT_IDENTIFIED = "not identified"


class Coefficients(NamedTuple):
    """The fixed regression coefficients that a model carries as states.

    Attributes
    ----------
    table : DataFrame
        The estimate of each, its standard error and any remark.
    n_identified : int
        How many of them, or of their combinations, the data determine.
    log_likelihood : float
        With the coefficients at their estimates, rather than integrated out.
    """

    table: pd.DataFrame
    n_identified: int
    log_likelihood: float


class _Text(str):
    """Text that a console shows without quotes, and a notebook as a table."""

    html: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.html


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

    See Also
    --------
    estimate : Estimates a model's free parameters.
    bootstrap : Intervals that do not rest on the curvature of the likelihood.

    References
    ----------
    Akaike (1974), "A new look at the statistical model identification".

    Schwarz (1978), "Estimating the dimension of a model".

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
    _coefficients: Coefficients | None = None

    @property
    def parameters(self) -> pd.Series:
        """The estimates by name; a matrix's entries are named as ``name[i, j]``.

        These are the values in ``model``. An estimate on its bound lies just inside it,
        such as 1e-12 for zero, since a model may refuse the bound itself.
        """
        return self._table["estimate"]

    @property
    def standard_errors(self) -> pd.Series:
        """Like ``parameters``; NaN for one on its bound or not identified."""
        return self._table["standard error"]

    @property
    def monte_carlo_errors(self) -> pd.Series:
        """How far another seed would move each estimate; 0 where none is used.

        With a seed it is NaN where the standard error is, or if another seed fails.
        """
        return self._table.get("Monte Carlo error", 0 * self.parameters.abs())

    def _criterion(self, penalty: float) -> float:
        if self.log_likelihood is None:
            raise ValueError(
                f"method={self.method!r} has no likelihood. Compare models by "
                "XMCFilter's score."
            )
        n_estimates, log_likelihood = len(self._table), self.log_likelihood
        if self._coefficients is not None:
            n_estimates += self._coefficients.n_identified
            log_likelihood = self._coefficients.log_likelihood
        return float(penalty * n_estimates - 2 * log_likelihood)

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better.

        Fixed regression coefficients count as parameters, and the likelihood is taken at
        their estimates, so that the units of a regressor do not matter.
        """
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counted as ``aic`` is; lower is better."""
        return self._criterion(np.log(self.n_rows))

    def summary(self) -> str:
        """Return the estimates and the measures of fit as a table.

        It gives each parameter and each fixed regression coefficient with its standard
        error, their ratio ``z``, and a 95% interval of 1.96 errors to each side. An
        estimate on a bound of zero is shown as 0.
        """
        estimates = _with_intervals(self._all_estimates())
        estimates.loc[estimates["remark"] == _ON_ZERO, "estimate"] = 0.0
        located = ["estimate", "lower 95%", "upper 95%"]
        estimates[located] = as_text(
            estimates[located], estimates["standard error"], least_digits=6
        )
        if "label" in estimates:
            estimates = estimates.set_index("label").rename_axis(None)
        estimates = estimates.loc[:, (estimates != "").any()]
        heading = f"{_heading(self.model)}: {self.n_rows} rows, method {self.method!r}"
        table = estimates.to_string(
            float_format="{:.6g}".format, na_rep="-", max_rows=_MAX_SUMMARY_ROWS
        )
        if not len(estimates):
            table = "no free parameters"
        remarks = self._remarks()
        text = _Text("\n".join([heading, table, *remarks]))
        text.html = html.block(heading, estimates, *remarks)
        return text

    def _remarks(self) -> list[str]:
        """Return the lines under the table of estimates."""
        lines = []
        if self.log_likelihood is not None:
            lines.append(
                f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   BIC "
                f"{self.bic:.2f}"
            )
        if self._coefficients is not None:
            lines.append(
                "AIC and BIC count the coefficients, at whose estimates the "
                f"log-likelihood is {self._coefficients.log_likelihood:.4f}"
            )
        lines += [self._note, "converged" if self.converged else "did NOT converge"]
        return [line for line in lines if line]

    def _all_estimates(self) -> pd.DataFrame:
        if self._coefficients is None:
            return self._table
        if not len(self._table):
            return self._coefficients.table
        return pd.concat([self._table, self._coefficients.table])

    def __repr__(self) -> str:
        if isinstance(self.model, Recursion | list):
            return f"<Estimation of {_heading(self.model)}>"
        return f"<Estimation of {self.model!r}>"

    def _repr_html_(self) -> str | None:
        return cast(_Text, self.summary()).html


def _heading(model: Any) -> str:
    """Name a model, or a score-driven filter: one recursion, or one for each column."""
    if isinstance(model, list):
        return f"{model[0].title}, on {len(model)} columns apart"
    return model.title if isinstance(model, Recursion) else type(model).__name__


def _with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with z-values and intervals before its remarks."""
    estimates, errors = table["estimate"], table["standard error"]
    columns = {
        "z": (estimates / errors).round(2),
        "lower 95%": estimates - _Z_95 * errors,
        "upper 95%": estimates + _Z_95 * errors,
        "remark": table["remark"],
    }
    return table.drop(columns="remark").assign(**columns)


def report(
    parameters: ParameterMap[Any],
    found: Maximum,
    method: str,
    n_rows: int,
    note: str = "",
) -> Estimation:
    """Return the estimation at ``found``, whose value is NaN without a likelihood."""
    if found.monte_carlo_std:
        error = f"Monte Carlo error of the log-likelihood {found.monte_carlo_std:.2g}"
        note = f"{error}\n{note}".strip()
    return Estimation(
        model=deepcopy(parameters.build(found.point)),
        log_likelihood=None if np.isnan(found.value) else found.value,
        converged=found.converged,
        method=method,
        n_rows=n_rows,
        _table=_tabulate(parameters, found),
        _note=note,
    )


def _tabulate(parameters: ParameterMap[Any], found: Maximum) -> pd.DataFrame:
    """Return each parameter's estimate, its errors and any remark on them."""
    on_zero = found.on_bound & parameters.on_bound_of_zero(found.point)
    remarks = np.select(
        [on_zero, found.on_bound, found.unidentified],
        [_ON_ZERO, _ON_BOUND, _NOT_IDENTIFIED],
        default="",
    )

    def errors(cov: Array) -> Array:
        values = parameters.standard_errors(found.point, cov)
        return np.where(remarks == "", values, np.nan)

    columns = {
        "estimate": parameters.free_values(found.point),
        "standard error": errors(found.cov),
    }
    if found.monte_carlo_cov is not None:
        columns["Monte Carlo error"] = errors(found.monte_carlo_cov)
    columns["remark"] = remarks
    return pd.DataFrame(columns, index=parameters.labels)


def warn_if_unreliable(estimation: Estimation) -> None:
    """Warn of a search that did not converge, and of estimates with no standard error."""
    if not estimation.converged:
        warn(
            "The estimation did not converge. Try other starts with Free(start), "
            "or fix some parameters.",
            ConvergenceWarning,
        )
    remarks = estimation._table["remark"]
    if flagged := [f"{name} is {text}" for name, text in remarks.items() if text]:
        warn(
            f"The estimate of {', and that of '.join(flagged)}. Such an estimate has no "
            "standard error. Consider fixing it, or a simpler model."
        )


def combine(parts: list[Estimation], model: Any) -> Estimation:
    """Join the estimations of columns that share no state or parameter."""
    tables = [part._table.add_suffix(f"[{j}]", axis=0) for j, part in enumerate(parts)]
    values = [part.log_likelihood for part in parts if part.log_likelihood is not None]
    return Estimation(
        model=model,
        log_likelihood=sum(values) if values else None,
        converged=all(part.converged for part in parts),
        method=parts[0].method,
        n_rows=max(part.n_rows for part in parts),
        _table=pd.concat(tables),
    )
