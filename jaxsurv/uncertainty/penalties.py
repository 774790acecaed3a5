"""The path of penalties that a fit was chosen from."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import first_few
from jaxsurv.runtime.problem import Problem, failure


class Path(NamedTuple):
    """The penalties that were tried, as `path_table` lists them, and the logarithm of the one that was chosen."""

    table: pd.DataFrame
    log_penalty: float

    @property
    def chosen_how(self) -> str:
        return f", the best of {len(self.table)} by AIC" if len(self.table) > 1 else ""

    @property
    def notes(self) -> list[str]:
        notes, table = [], self.table
        if len(failed := table.index[~table["converged"]]):
            notes.append(f"Passed over log penalties that failed: {first_few([f'{value:g}' for value in failed])}.")
        if len(table) > 1 and self.log_penalty == table.index.min():
            notes.append("The smallest penalty tried was the best, so a smaller one may be better still.")
        return notes


def path_table(solutions: Any, log_penalties: np.ndarray, least_edf: float) -> pd.DataFrame:
    """The table of a stack of solutions.

    Near a nearly singular Hessian the trace formula can fall below the number of unpenalized
    parameters, and AIC would reward that. Such a fit counts as failed when there is a choice.
    """
    reasons = [
        failure(status)
        or ("the degrees of freedom are not credible" if len(log_penalties) > 1 and not edf >= least_edf else "")
        for status, edf in zip(solutions.status, solutions.edf, strict=True)
    ]
    converged = np.array(reasons) == ""
    figures = {"loglik": solutions.loglik, "edf": solutions.edf, "aic": solutions.aic}
    columns = {name: np.where(converged, values, np.nan) for name, values in figures.items()}
    return pd.DataFrame(
        {**columns, "converged": converged, "failure": reasons}, pd.Index(log_penalties, name="log_penalty")
    )


def choose(table: pd.DataFrame, criterion: Any) -> int:
    """The position of the least criterion among the fits that converged; the first if none did."""
    return int(np.argmin(np.where(table["converged"], criterion, np.inf)))


def choose_by_aic(table: pd.DataFrame, problem: Problem) -> int:
    """Sampling weights count as if their mean were 1."""
    return choose(table, table["edf"] - table["loglik"] / problem.unit_weight)
