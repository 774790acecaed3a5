"""The path of penalties that a fit was chosen from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import first_few
from jaxsurv.fits.devices import Pool
from jaxsurv.fits.likelihood import LikelihoodFit
from jaxsurv.fits.problem import Problem, failure


@dataclass(frozen=True, repr=False, eq=False)
class PenalizedFit(LikelihoodFit):
    """A likelihood fit with a roughness penalty.

    Attributes:
        log_penalty: The penalty that was chosen, as its logarithm.
    """

    log_penalty: float
    _path: pd.DataFrame

    @property
    def path(self) -> pd.DataFrame:
        """For each `log_penalty` tried: `loglik`, `edf`, `aic`, `converged` and, if not, the `failure`."""
        return self._path.copy()

    @property
    def _chosen_how(self) -> str:
        return f", the best of {len(self._path)} by AIC" if len(self._path) > 1 else ""

    @property
    def _problem(self) -> Problem:
        """The fit's own rows, for another walk along the penalties."""
        self._require_all_rows("sample by NUTS")
        return Problem(self._sample, self._scaling, Pool(), self._total)

    def _notes(self) -> list[str]:
        notes, path = super()._notes(), self._path
        if len(failed := path.index[~path["converged"]]):
            notes.append(f"Passed over log penalties that failed: {first_few([f'{value:g}' for value in failed])}.")
        if len(path) > 1 and self.log_penalty == path.index.min():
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
