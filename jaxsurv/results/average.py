"""A fit's predictions for a whole population."""

from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.parts import Parts, parts_of
from jaxsurv.questions.averages import averaged, read_population
from jaxsurv.results.predictor import Predictor
from jaxsurv.results.summary import Summary, format_number
from jaxsurv.saving.schema import saved_as


class AverageRecord(NamedTuple):
    source: Any  # the fit or the draws
    population: pd.DataFrame  # its covariates
    weights: np.ndarray


@saved_as("average", AverageRecord)
class Average(Predictor[AverageRecord]):
    """What `average` returns. Without `newdata` it predicts for the population as it is."""

    def average(self, data: Any, weights: Any = None) -> NoReturn:
        """Refused: an average cannot be averaged again."""
        raise DataError("This is an average already. Call average on the fit.")

    def summary(self) -> Summary:
        source, population, weights = self._record
        facts = {"Formula": parts_of(source).study.formula, "Population": f"{format_number(weights.sum())} units"}
        columns = pd.get_dummies(population, prefix_sep=" = ") if len(population.columns) else population
        columns = columns.select_dtypes(["number", "bool"])  # a category's mean is the share of each level
        table = pd.DataFrame({"mean": weights @ columns.to_numpy(float) / weights.sum()}, columns.columns)
        return Summary(self._parts.family.title, facts, table, ["The limits take the population as given."])

    def _assemble(self) -> Parts:
        return averaged(parts_of(self._record.source), self._record.population, self._record.weights)


def average(source: Predictor, data: Any, weights: Any) -> Average:
    return Average(AverageRecord(source, *read_population(parts_of(source), data, weights)))
