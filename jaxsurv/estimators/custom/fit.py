"""A user's own model, with all that a built-in one has."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.core import Model
from jaxsurv.core.backend import Array
from jaxsurv.curves.family import CurveFamily
from jaxsurv.errors import DataError, warn
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.custom.code import (
    RisingCurves,
    blaming,
    keep_valid,
    parameter_names,
    require_same_code,
    wrap_model,
)
from jaxsurv.estimators.custom.indexes import require_indexes_within
from jaxsurv.estimators.custom.maximum import maximize
from jaxsurv.estimators.processes import on_all_rows
from jaxsurv.estimators.regression import limits_method, too_few_failures, with_profile
from jaxsurv.fit.problem import Optimum, Problem
from jaxsurv.fit.scaling import Scaling, padded_rows
from jaxsurv.fit.variance import cluster_df
from jaxsurv.formula.preparing import prepare
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.parts import Parts
from jaxsurv.results.fit import LikelihoodFit, checked, likelihood_parts
from jaxsurv.results.summary import Summary
from jaxsurv.runtime.compiling import in_double
from jaxsurv.runtime.user_models import ParameterTree, UserModel
from jaxsurv.saving.schema import saved_as


class CustomRecord(NamedTuple):
    sample: Sample
    optimum: Optimum[UserModel]


@saved_as("custom_model", CustomRecord, require_same_code)
class CustomFit(LikelihoodFit[CustomRecord]):
    """What `custom_model` returns. `coef` and `se` list every parameter."""

    @property
    def params(self) -> Any:
        """The estimate, shaped like `start`."""
        optimum = self._record.optimum
        return jax.tree.map(lambda leaf: leaf[()], optimum.model.layout.unflatten(optimum.estimate.copy()))

    @property
    def penalty(self) -> float:
        """What multiplies the roughness, as it was given or chosen."""
        return self._record.optimum.penalty

    @property
    def _is_penalty_chosen(self) -> bool:
        return self._record.optimum.covariance is not None

    def summary(self) -> Summary:
        penalty = self.penalty
        table = self._coefficients.limits(0.95).set_axis(["coef", "2.5%", "97.5%"], axis=1)
        table.insert(1, "se", self.se)
        facts = {"Penalty": f"{penalty:g}"} if penalty else {}
        facts["Limits"] = limits_method(self._parts).partition(";")[0]
        if self._is_penalty_chosen:
            facts["Penalty"] = f"{penalty:.3g}, the best by marginal likelihood"
            facts["Limits"] += "; averaged over the penalties"
        return self._summary(facts, table, [] if penalty else too_few_failures(self._likelihood))

    def _assemble(self) -> Parts:
        sample, optimum = self._record
        likelihood = Likelihood(sample, optimum)
        size = len(optimum.estimate)
        names = parameter_names(sample, optimum.model, optimum.estimate)
        terms = {name: [i] for i, name in enumerate(names)}
        coefficients = Coefficients(
            names, np.eye(size), np.zeros(size), optimum.estimate, likelihood.covariance, terms, df=cluster_df(sample)
        )
        coefficients = replace(coefficients, leverage=optimum.leverage)
        curves = partial(RisingCurves.of, likelihood.fitted, last_age=sample.study.last_age)
        family = CurveFamily("Custom model", curves, True, starts_at_entry=False)

        def refit(weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
            optimum.model.require_roughness()
            return likelihood.refit(weights, mesh)

        valid = partial(keep_valid, likelihood, likelihood.fitted.displace)
        penalty = None if self._is_penalty_chosen else optimum.penalty
        again = partial(_fit, model=optimum.model, start=optimum.estimate, penalty=penalty)
        parts = with_profile(
            likelihood_parts(likelihood, family, coefficients, is_rigid=True, valid=valid, refit=refit, fit_again=again)
        )
        return _within_bounds(parts, likelihood.lower_bounds)


def _within_bounds(parts: Parts, least: Array | None) -> Parts:
    """The same parts, with no parameter's limit below its bound."""
    named = parts.coefficients
    if least is None or named is None:
        return parts

    def bounded_limits(matrix: np.ndarray, level: float) -> np.ndarray:
        return np.maximum(named.linear(matrix, 0.0, level), least[matrix.argmax(axis=1)])

    return replace(parts, coefficients=replace(named, own_limits=bounded_limits))


@on_all_rows
@without_background
def custom_model(
    formula: str | Response,
    data: Any,
    model: Model | Callable[..., jax.Array],
    *,
    start: Any = None,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    roughness: Callable[..., jax.Array] | None = None,
    penalty: float | None = None,
    mesh: Mesh | None = None,
) -> CustomFit:
    """Fit a model of your own by maximum likelihood. Any censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ treated"`; or a `Surv` or `Interval` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix or None.
        model: A JAX function `(params, time, x)` that gives one unit's cumulative hazard. `time` is a scalar
            in the data's unit, and `x` the unit's encoded covariates, without an intercept: the main effects as
            written, and then the interactions, as `parametric_aft` lists them in `coef`. Or a `core.Model`.
        start: The parameters to start from, as any pytree. A `core.Model` has a vector, and a start of its own.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        roughness: A scalar function of the parameters. It replaces a `core.Model`'s own.
        penalty: What the roughness is multiplied by before it is taken from the log-likelihood. If `roughness` is
            given without it, it is chosen by marginal likelihood.
        mesh: Devices to share the rows among.
    """
    if isinstance(model, type):
        raise DataError(f"model is a class. Pass an instance of it, as {model.__name__}().")
    if roughness is None or penalty is not None:
        penalty = caps.require_between("penalty", penalty or 0, 0, np.inf, closed=True)
    if penalty and roughness is None and getattr(type(model), "roughness", Model.roughness) is Model.roughness:
        raise DataError("penalty needs a roughness to multiply: a scalar function of the parameters.")
    sample = prepare(formula, data, weights, robust=robust, takes=("cluster", "truncated_at", "repeated events"))
    if start is None:
        if not isinstance(model, Model):
            raise DataError("custom_model needs start=, the parameters to start from, such as {'rate': 0.1}.")
        with blaming("model"):
            start = in_double(model.start)(padded_rows(sample, Scaling.identity(sample)))
    layout, vector = ParameterTree.of(start)
    if layout.size > caps.PARAMETERS:
        raise DataError(
            f"The model has {layout.size:,} parameters, and custom_model takes up to {caps.PARAMETERS:,}: it needs "
            "their whole Hessian. Train a larger one by gradients on jaxsurv.core.log_likelihood, as with optax, and "
            "hand it to js.from_draws."
        )
    if jax.config.values["jax_disable_jit"] and not isinstance(model, Model):
        _call_once(model, layout, vector, sample)
    whole = wrap_model(model, layout, len(sample.design.names) - 1, roughness, roughness is not None)
    require_indexes_within(sample, whole)
    return _fit(sample, whole, vector, penalty, mesh)


@in_double
def _call_once(model: Callable[..., jax.Array], layout: ParameterTree, start: np.ndarray, sample: Sample) -> None:
    """With numbers and not tracers, for the user's `print` and breakpoints. The fit itself is always compiled."""
    x = Scaling.identity(sample).apply(sample.x[:1]).x[0]
    with jax.disable_jit(), blaming("model", f"Its x has {len(x)} columns here."):
        model(layout.unflatten(jax.numpy.asarray(start)), jax.numpy.asarray(sample.last[0]), jax.numpy.asarray(x))


def _fit(
    sample: Sample, model: UserModel, start: np.ndarray, penalty: float | None, mesh: Mesh | None = None
) -> CustomFit:
    model.require_roughness()
    optimum = maximize(Problem.of(sample, mesh, "custom_model", Scaling.identity(sample)), model, start, penalty)
    for note in optimum.notes if optimum.penalty else too_few_failures(Likelihood(sample, optimum)):
        warn(note)
    return checked(CustomFit(CustomRecord(sample, optimum)))
