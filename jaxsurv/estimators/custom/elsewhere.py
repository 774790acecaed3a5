"""Parameters that were found elsewhere, as by NumPyro or optax, with all that a posterior answers."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.core import Model
from jaxsurv.curves.family import CurveFamily, Target
from jaxsurv.curves.model import FittedModel
from jaxsurv.errors import DataError
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.custom.code import (
    RisingCurves,
    blaming,
    cumulative_hazards,
    parameter_names,
    require_cumulative_hazard,
)
from jaxsurv.estimators.custom.indexes import require_indexes_within
from jaxsurv.estimators.custom.reading import read_draws
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.scaling import Scaling
from jaxsurv.formula.preparing import prepare
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import Scale
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.general import Percentiles
from jaxsurv.limits.rising import probe
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.draws import Draws, with_draws
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.user_models import UserModel
from jaxsurv.saving.schema import WrongCode, saved_as
from jaxsurv.tables.merging import even_order

_CLOSELY_CHECKED = 8  # draws; the others are checked on a few rows and ages
_MOST_LISTED = 30  # numbers of one array, in the summary
_ENOUGH = 41  # draws, for 95% limits to leave any out


class ElsewhereRecord(NamedTuple):
    sample: Sample
    model: UserModel
    draws: np.ndarray  # a parameter vector in each row
    x: np.ndarray  # some encoded rows
    ages: np.ndarray
    cumulative: np.ndarray  # their hazards at those ages under the first draws, by which `load` knows the function


def _require_same_function(result: "UserDraws") -> None:
    sample, model, draws, x, ages, saved = result.__jaxsurv_record__()
    try:
        with blaming("model"):
            found = cumulative_hazards(sample, model, draws[: len(saved)], x, ages)
    except DataError as error:
        raise WrongCode(str(error)) from error.__cause__
    if not np.allclose(found, saved, rtol=1e-5, atol=1e-12):
        raise WrongCode("model= gives other cumulative hazards than were saved, so it is not the draws' function.")


class _NoLimits(Percentiles):
    """One draw says nothing of how far off it may be."""

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        estimate = target.values(self.estimates)
        return np.concatenate([estimate, np.full((2, *estimate.shape[1:]), np.nan)])

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        estimate = scale(a.values(self.estimates)) - scale(b.values(self.estimates))
        return np.concatenate([estimate, np.full((3, *estimate.shape[1:]), np.nan)])


@saved_as("user_draws", ElsewhereRecord, _require_same_function)
class UserDraws(Draws[ElsewhereRecord]):
    """What `from_draws` returns. A prediction is the median over the draws, and a band holds their percentiles."""

    @property
    def params(self) -> Any:
        """The draws, in the structure in which they were given."""
        return self._record.model.layout.unflatten(self._draws.copy())

    @property
    def coef_draws(self) -> pd.DataFrame:
        """Every parameter, one row for each draw."""
        return pd.DataFrame(self._draws, columns=self._names, copy=True)

    def covariance(self) -> pd.DataFrame:
        caps.require_cells(self._draws.shape[1] ** 2, "The covariance", "Take that of some columns of coef_draws.")
        return super().covariance()

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ as one chain, with the log-likelihood of each row of the data."""
        from jaxsurv.bayes.inference_data import inference_data

        if self._parts.coefficients is None:
            raise DataError(f"idata takes up to {caps.PARAMETERS:,} parameters. score gives the log-likelihood.")
        return inference_data(self._parts, 1, None, {})

    def summary(self) -> Summary:
        layout, count = self._record.model.layout, len(self)
        sizes = np.array([math.prod(shape) for shape in layout.shapes])
        listed = np.repeat(sizes <= _MOST_LISTED, sizes)
        draws = pd.DataFrame(self._draws[:, listed], columns=self._listed_names(listed))
        limits = {name: draws.quantile(p) for name, p in (("2.5%", 0.025), ("97.5%", 0.975))}
        table = pd.DataFrame({"coef": draws.mean(), **({"se": draws.std(), **limits} if count > 1 else {})})
        notes = []
        if not listed.all():
            notes.append(f"Arrays of more than {_MOST_LISTED} numbers are not listed. params holds them.")
        if count == 1:
            notes.append("One draw gives no limits, and a forecast's interval carries only chance.")
        elif count < _ENOUGH:
            notes.append(f"With only {count} draws, 95% limits are the least and the greatest, and may cover less.")
        return summarize(self._parts, {"Draws": f"{count:,}", "Parameters": f"{layout.size:,}"}, table, notes)

    @cached_property
    def _names(self) -> list[str]:
        sample, model, draws, *_ = self._record
        return parameter_names(sample, model, draws[0])

    def _listed_names(self, listed: np.ndarray) -> list[str]:
        """Those of the small arrays, without naming each weight of a large network."""
        if self._parts.coefficients:
            return np.array(self._names)[listed].tolist()
        layout = self._record.model.layout
        shapes = tuple(shape if math.prod(shape) <= _MOST_LISTED else (0,) for shape in layout.shapes)
        return replace(layout, shapes=shapes).names([])

    def _assemble(self) -> Parts:
        sample, model, draws, *_ = self._record
        size = model.layout.size
        if draws.shape[1:] != (size,):
            raise ValueError(f"the model has {size} parameters, and the draws the shape {draws.shape}")
        fitted = FittedModel(sample.covariates, _as_optimum(sample, model, draws[0]))
        curves = partial(RisingCurves.of, fitted, last_age=sample.study.last_age, are_given=True)
        family = CurveFamily("Custom model, from draws", curves, True, starts_at_entry=False)
        named = None
        if size <= caps.PARAMETERS:
            covariance = partial(np.cov, draws, rowvar=False)
            named = Coefficients(self._names, np.eye(size), np.zeros(size), draws.mean(axis=0), covariance)
        scatter = Percentiles(draws) if len(draws) > 1 else _NoLimits(draws)
        parts = Parts(sample.study, draws, family, scatter, FittedRows(sample, _no_refit), named, fitted)
        return with_draws(parts, scatter)


def _as_optimum(sample: Sample, model: UserModel, params: np.ndarray) -> Optimum[UserModel]:
    """Curves and scores read only the model and its scaling. Of a maximum nothing is known."""
    none = np.zeros((0, 0))
    return Optimum(
        model=model,
        scaling=Scaling.identity(sample),
        estimate=params,
        loglik=np.nan,
        penalized_loglik=np.nan,
        edf=np.nan,
        penalty=0.0,
        free=np.ones(len(params), bool),
        precision=none,
        information=none,
        meat=None,
        total=float(sample.weights.sum()),
        units=float(sample.counts.sum()),
        is_partial=False,
    )


def _no_refit(*_: object) -> np.ndarray:
    raise DataError("These draws were found elsewhere, so they cannot be fitted again.")


@without_background
def from_draws(
    formula: str | Response,
    data: Any,
    function: Model | Callable[..., jax.Array],
    draws: Any,
    *,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
) -> UserDraws:
    """All that a posterior answers, for a model that you sampled or trained yourself. Nothing is fitted.

    Args:
        formula: Such as `"Surv(time, event) ~ treated"`; or a `Surv` or `Interval` of arrays. It says what `x` is.
        data: The rows that the model learnt from. They fix the categories, and are the units of a default forecast.
        function: A JAX function `(params, time, x)` that gives one unit's cumulative hazard under one draw, as for
            `custom_model`. `x` has the main effects as written, and then the interactions. Or a `core.Model`.
        draws: The parameters as any pytree, in which each leaf has a first axis of draws: NumPyro's `get_samples()`,
            or the stacked members of an ensemble. There is no limit on the number of parameters.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
    """
    sample = prepare(formula, data, weights, robust=robust, takes=("truncated_at", "repeated events"))
    model, vectors = read_draws(sample, function, draws)
    require_indexes_within(sample, model)
    some, chosen = vectors[:_CLOSELY_CHECKED], np.sort(even_order(vectors)[:_CLOSELY_CHECKED])
    with blaming("function"):
        require_cumulative_hazard(sample, model, vectors, "under draw {}".format, 4)
        require_cumulative_hazard(sample, model, vectors[chosen], lambda at: f"under draw {chosen[at]}")
    x, ages = probe(sample, 4)
    return UserDraws(ElsewhereRecord(sample, model, vectors, x, ages, cumulative_hazards(sample, model, some, x, ages)))
