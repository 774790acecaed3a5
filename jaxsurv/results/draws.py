"""Sets of draws, and the bootstrap's."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.parts import Parts, parts_of
from jaxsurv.prediction.family import Target
from jaxsurv.prediction.queries import Query
from jaxsurv.results.average import Average, average
from jaxsurv.results.predictor import Predictor, R
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.sandwich import cluster_df
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.general_limits import Percentiles


class Draws(Predictor[R]):
    """Many versions of one fit. Bands are percentiles over them, and `len` counts them."""

    @property
    def coef_draws(self) -> pd.DataFrame:
        """The coefficients, one row for each draw."""
        coefficients = self._parts.coefficients
        return coefficients.under(self._draws) if coefficients else pd.DataFrame(index=pd.RangeIndex(len(self)))

    @property
    def coef(self) -> pd.Series:
        """The mean of each coefficient."""
        return self.coef_draws.mean().rename("coef")

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each coefficient."""
        return self.coef_draws.std().rename("se")

    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return self.coef_draws.cov()

    def average(self, data: Any, weights: Any = None) -> Average:
        return average(self, data, weights)

    def per_draw(self, what: str, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """A prediction under every draw, along a new first axis. The arguments are those of `band`."""

        def values(block: Query) -> np.ndarray:
            return self._parts.family.target(block).values(self._draws)

        return self._parts.answer(self._parts.query(what, times, newdata, given), values, len(self), len(self))

    def cause(self, name: Any) -> Self:
        """The same draws for one cause, if they are those of a `competing_risks` fit."""
        record: Any = self._record
        if not hasattr(record.source, "causes"):
            raise DataError("Only the draws of a whole competing_risks fit have causes to choose from.")
        return type(self)(record._replace(source=record.source.cause(name)))

    def __len__(self) -> int:
        return len(self._draws)

    @property
    def _draws(self) -> np.ndarray:
        return self._parts.uncertainty.draws(0)

    def _summary(self, kind: str, facts: dict[str, str], notes: list[str]) -> Summary:
        draws = self.coef_draws
        table = pd.DataFrame(
            {"coef": self.coef, "se": self.se, "2.5%": draws.quantile(0.025), "97.5%": draws.quantile(0.975)}
        )
        summary = summarize(self._parts, facts, table, notes)
        return replace(summary, title=f"{summary.title}: {kind}")


def with_draws(parts: Parts, scatter: Percentiles) -> Parts:
    """A fit's parts with all limits taken from draws."""

    def linear(matrix: np.ndarray, level: float) -> np.ndarray:
        target = Target(lambda draws: (draws[:, : matrix.shape[1]] @ matrix.T)[..., None], is_positive=False)
        return scatter.limits(target, level, False)[..., 0]

    coefficients = parts.coefficients and replace(parts.coefficients, own_limits=linear)
    return replace(parts, uncertainty=scatter, coefficients=coefficients)


class BootstrapRecord(NamedTuple):
    source: Any  # the fit
    draws: np.ndarray  # an estimate in each row
    method: str
    failed: int


@saved_as("bootstrap", BootstrapRecord)
class Bootstrap(Draws[BootstrapRecord]):
    """Bootstrap replicates. Predictions are the fit's own; the replicates give their bands."""

    @property
    def method(self) -> str:
        """Either "weights" or "resample"."""
        return self._record.method

    @property
    def failed(self) -> int:
        """How many replicates had no estimate and were left out."""
        return self._record.failed

    def summary(self) -> Summary:
        how = "random weights" if self.method == "weights" else "resampled units"
        return self._summary("bootstrap", {"Replicates": f"{len(self):,} by {how}; {self.failed:,} more failed"}, [])

    def _assemble(self) -> Parts:
        parts = parts_of(self._record.source)
        return with_draws(parts, Percentiles(self._record.draws, parts.estimates[0], cluster_df(parts.sample)))
