"""Each cause's hazard by the user's estimator, with the other causes as censoring."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv.core import Model
from jaxsurv.data.column_kinds import read_columns
from jaxsurv.data.formula_terms import SPECIALS
from jaxsurv.data.preparing import Formula, prepare, read_formula
from jaxsurv.data.response import Response
from jaxsurv.data.right_side import RightSide
from jaxsurv.data.sample import Sample
from jaxsurv.data.usable_rows import Selection
from jaxsurv.errors import ConvergenceError, DataError, Faults, heard, warn
from jaxsurv.estimators.competing.side_by_side import ends_for_cause
from jaxsurv.estimators.cox.cox_fit import cox
from jaxsurv.estimators.custom.custom_fit import custom_model
from jaxsurv.estimators.mixture import mixture_aft
from jaxsurv.estimators.parametric import parametric_aft
from jaxsurv.estimators.spline.spline_fit import spline_hazard
from jaxsurv.runtime.devices import local_mesh

_ESTIMATORS = (cox, spline_hazard, parametric_aft, mixture_aft, custom_model)
_CHOICES = "js.cox, js.spline_hazard, js.parametric_aft, js.mixture_aft, or a model as custom_model takes it"


def read_estimator(model: Any, options: dict[str, Any]) -> partial[Any]:
    """One of the package's estimators with its options, to be called with a formula and data."""
    estimator = partial(model, **options) if callable(model) and not isinstance(model, Model) else None
    if estimator is None or estimator.func not in _ESTIMATORS:
        is_ours = estimator and getattr(estimator.func, "__module__", "").startswith("jaxsurv.")
        if is_ours or not (estimator or isinstance(model, Model)):
            name = getattr(model, "__name__", repr(model))
            raise DataError(f"model cannot be {name}. It is {_CHOICES}. Without one, the estimate is Aalen-Johansen's.")
        estimator = partial(custom_model, model=model, **options)
    if estimator.func is custom_model and "model" not in estimator.keywords:
        raise DataError("For a model of your own, pass its function as model=, with start=.")
    known = _options(estimator.func)
    if strays := [name for name in estimator.keywords if name not in known]:
        owners = [other.__name__ for other in _ESTIMATORS if strays[0] in _options(other)]
        remedy = f"It belongs to {', '.join(owners)}." if owners else f"It has {', '.join(known)}."
        raise DataError(f"{estimator.func.__name__} has no option {strays[0]}. {remedy}")
    local_mesh(estimator.keywords.get("mesh"), "competing_risks")
    return estimator


def _options(estimator: Callable[..., Any]) -> list[str]:
    """The names of its arguments after the formula and the data."""
    return list(inspect.signature(estimator).parameters)[2:]


@dataclass(frozen=True)
class SharedRows:
    """The rows that every cause's right-hand side can use.

    Attributes:
        sample: Those rows, under all the terms together.
        table: The same, as the user's columns.
        formula: The whole formula.
        cluster: The formula's `cluster()` term, to add to a cause's own right-hand side.
        said: The warnings that reading the rows gave, so that no cause repeats them.
    """

    sample: Sample
    table: pd.DataFrame
    formula: Formula
    cluster: str
    said: list[str]

    @classmethod
    def read(
        cls,
        formula: str | Response,
        data: Any,
        weights: Any,
        robust: bool | None,
        censored: Any,
        more: list[str],
        takes_zero: bool,
    ) -> Self:
        """Read the rows once, and warn of those left out. `more` holds the right-hand sides besides the formula's."""
        whole, frame = read_formula(formula, data, weights)
        main, *others = (RightSide.read(_bare(text), {}, frame.columns, whole.unused) for text in [whole.right, *more])
        if any(other.cluster for other in others):
            raise DataError("cluster() holds for all causes, so it belongs in the formula.")
        if len({side.groups.text for side in (main, *others) if side.groups}) > 1:
            raise DataError("The causes that have a frailty must have it for the same groups.")
        # The others only pick the rows and keep them apart, so their strata and offsets count as plain terms.
        right = " + ".join([whole.right, *(f"frailty({side.groups.text})" for side in others if side.groups)])
        texts = [part.text.removeprefix("0 + ") for other in others for part in other.parts if part is not other.groups]
        apart = {"others": " + ".join(f"({text})" for text in texts)} if texts else {}
        with heard() as said:
            sample = prepare(
                whole._replace(right=right),
                frame,
                weights,
                robust=robust,
                more=apart,
                takes=(*SPECIALS, "events at 0") if takes_zero else SPECIALS,
                censored=censored,
            )
        for message in said:
            warn(message)
        if len(sample.labels) < len(frame):
            with heard():
                lacking = np.any([each.missing(read_columns(frame, each.columns)) for each in [main, *others]], axis=0)
                frame = frame[Selection.of(whole.left, frame, weights, lacking, censored, Faults()).keep]
        return cls(sample, frame, whole, f" + cluster({main.cluster.text})" if main.cluster else "", said)

    def fit(self, position: int, estimator: Callable[..., Any], side: str) -> tuple[Any, list[str]]:
        """The fit of one cause, and its own warnings."""
        sample, rows = self.sample, self.sample.positions
        lower, upper = ends_for_cause(sample, position)
        response = Response(
            lower[rows], upper[rows], sample.entry[rows], sample.labels, ("lower", "upper", "entry"), sample.time_name
        )
        response = replace(response, has_other_events_at_zero=bool((sample.upper == 0).any()))
        if sample.subjects is not None and sample.subject_labels is not None:
            response = replace(response, subject=pd.Series(sample.subject_labels[sample.subjects[rows]]))
        right = side if side == self.formula.right else _bare(side) + self.cluster
        text = f"{self.formula.text.partition('~')[0].strip()} ~ {right}"
        try:
            with heard() as said:
                fit = estimator(
                    Formula(text, response, right, self.formula.unused, []), self.table, weights=sample.row_weights
                )
        except ConvergenceError as error:
            cause = f"For the cause {sample.causes[position]!r}, with {sample.counts @ np.isfinite(upper):,.10g} events"
            raise ConvergenceError(f"{cause}: {error} With terms=, one cause can have fewer terms.") from None
        return fit, [message for message in said if message not in self.said]


def _bare(side: str) -> str:
    return side.strip().removeprefix("~").strip() or "1"
