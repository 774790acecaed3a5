"""What predictions and plots need to know of the fitted rows, so that they can do without the rows themselves."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.design import Design
from jaxsurv.errors import DataError

T = TypeVar("T")


@dataclass(frozen=True)
class StudyFacts:
    """A study's encoder, names, counts and ages. A full fit has them from its sample, and a shared file round ones.

    Attributes:
        formula: The formula as the user wrote it.
        covariates: Encodes new rows.
        time_name: The name of the time, for an axis.
        id_name: The column that `id=` named, if it named one.
        causes: The labels of the competing causes, if there are any.
        weight: The sum of the weights.
        units: The independent units among them. Only sampling weights make the two differ.
        has_sampling_weights: Whether the weights are such.
        has_repeats: Whether some subject failed more than once.
        first_entry: The least age at which observation began.
        event_ages: The distinct ages by which units were seen to have failed, in order.
        censoring_ages: Those at which the others were last seen.
        ranking_ages: The few at which units are ranked by their risk.
    """

    formula: str
    covariates: Covariates
    time_name: str
    id_name: str | None
    causes: list[Any]
    weight: float
    units: float
    has_sampling_weights: bool
    has_repeats: bool
    first_entry: float
    event_ages: np.ndarray
    censoring_ages: np.ndarray
    ranking_ages: np.ndarray

    @property
    def design(self) -> Design:
        return self.covariates.designs[0]

    @cached_property
    def exit_ages(self) -> np.ndarray:
        """Those of the events and the censorings together."""
        return np.union1d(self.event_ages, self.censoring_ages)

    @property
    def last_age(self) -> float:
        """Where the data end."""
        return float(np.r_[self.event_ages[-1:], self.censoring_ages[-1:]].max())


def require_rows(part: T | None) -> T:
    """A part of a fit that exists only while the fit has its rows."""
    if part is None:
        raise DataError(
            "This needs the fitted rows, and the file was saved with rows=False. Ask the fit that holds them. This one "
            "gives coefficients, predictions with limits, and its performance on new data."
        )
    return part
