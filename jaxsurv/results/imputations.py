"""What fits to imputed data must share, and the coefficients of each that are pooled."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core.causes.hazards import CompetingHazards
from jaxsurv.errors import DataError
from jaxsurv.formula.design import Design
from jaxsurv.parts import parts_of
from jaxsurv.questions.parameters import LABELS, coefficients_of, other_coefficients
from jaxsurv.results.competing import Cause
from jaxsurv.results.fit import Fit
from jaxsurv.results.states import MultistateFit, Transition
from jaxsurv.runtime.user_models import HazardModel, UserModel

# The estimators' options that are words or switches, by the names under which records, models and kernels keep them.
_OPTIONS = ("family", "ties", "shape", "tail", "kernel", "mass_at", "monotone", "enforce")

_BASIS = re.compile(r"\bs\(.*\)\[\d+\]$")  # a smooth's column. Each imputation may need its own number of them


def cause_of(fit: Fit, name: Any) -> Fit:
    if not hasattr(fit, "cause"):  # besides a `CompetingFit`, one that was saved without rows has it
        raise DataError("Only whole fits of competing_risks have causes to choose from.")
    return fit.cause(name)


def _causes(fit: Fit) -> dict[Any, Fit]:
    """Each cause or transition by its label, if the fit is of several together."""
    if isinstance(fit, MultistateFit):
        names = fit.__jaxsurv_states__().diagram.names
        return {name: fit.transition(*pair) for name, pair in zip(names, fit.transitions, strict=True)}
    parts = parts_of(fit)
    return {name: cause_of(fit, name) for name in parts.study.causes} if parts.family.cause is None else {}


def coefficient_table(fit: Fit) -> pd.DataFrame:
    """The `coef` and `se` of the main terms, and then of any other predictors."""
    parts = parts_of(fit)
    named = coefficients_of(parts)
    tables = [pd.DataFrame({"coef": named.values, "se": named.errors})]
    for name, cause in _causes(fit).items():
        tables.append(coefficient_table(cause).iloc[len(cause.coef) :].add_prefix(f"{name}: ", axis=0))
    for other in other_coefficients(parts.regression, named) if parts.regression else []:
        entries = np.arange(len(named.estimate))[parts.entries][: other.matrix.shape[1]]
        matrix = np.zeros((len(other.matrix), entries.max() + 1))
        matrix[:, entries] = other.matrix
        placed = replace(other, matrix=matrix)
        tables.append(pd.DataFrame({"coef": placed.values, "se": placed.errors}))
    return pd.concat([table for table in tables if len(table)] or tables[:1])


def describe(fit: Fit) -> dict[str, set[Any]]:
    """What fits must share. The incidence of one cause rests on the models of all."""
    parts = parts_of(fit)
    study = parts.study
    whole = fit.__jaxsurv_record__().source if isinstance(fit, Cause | Transition) else fit
    formula = "".join(study.formula.split())
    described: dict[str, set[Any]] = {
        "model": {parts.family.title},
        "response": {formula.partition("~")[0]},
        "causes": set(study.causes),
        "clusters": set(re.findall(r"(?<!\w)cluster\(.*?\)", formula)),
        "weights": {"sampling weights"} if study.has_sampling_weights else set(),
        "life table": {life.table.identity} if (life := study.covariates.background) and life.table else set(),
    }
    if isinstance(whole, MultistateFit):
        diagram = whole.__jaxsurv_states__().diagram
        dated = {name for name, is_exact in zip(diagram.states, diagram.graph.exact, strict=True) if is_exact}
        described |= {"transitions": set(diagram.names), "first state": {diagram.states[0]}, "exact states": dated}
    described |= _describe_terms(fit)
    for name, cause in _causes(whole).items():
        described |= {f"{key} for {name}": words for key, words in _describe_terms(cause).items()}
    return described


def _describe_terms(fit: Fit) -> dict[str, set[str]]:
    parts = parts_of(fit)
    covariates = (parts.regression or parts.study).covariates
    options = dict(enumerate(covariates.predictors, 1))
    terms = {f"tv({term})" for term in covariates.varying}
    for at, part in enumerate(covariates.parts):
        role = f"{options[at].removeprefix('log_')}={{}}" if at in options else "{}"
        if type(part) is not Design:
            role = f"{type(part).__name__.lower()} {{}}"
        terms |= {role.format(term) for term in part.terms or part.text.replace(" ", "").split("+")}
    described = {
        "terms": terms,
        "categories": {name for part in covariates.parts for name in part.names if not _BASIS.search(name)},
        "options": _options(fit),
    }
    if parts.coefficients:  # without an intercept that the data may choose to give another predictor
        names = coefficient_table(fit).index
        described["coefficients"] = {name for name in names if not name.endswith(tuple(LABELS.values()))}
    return described


def _options(fit: Fit) -> set[str]:
    parts = parts_of(fit)
    holders = [fit.__jaxsurv_record__()]
    options = set()
    if regression := parts.regression or parts.likelihood:
        model = regression.optimum.model
        kernel = getattr(model, "kernel", None)
        holders += [model, kernel]
        if regression.optimum.is_shrunk:
            options.add("shrink=True")
        if (spline := getattr(kernel, "spline", None)) is not None:
            options.add(f"degree={spline.degree}")
        for cause in model.models if isinstance(model, CompetingHazards) else [model]:
            if isinstance(cause, UserModel):  # equal functions are those that compute the same
                inner = cause.inner
                code = hash(inner.function) if isinstance(inner, HazardModel) else type(inner).__name__
                options.add(f"model= with the code {code}")
    values = ((name, getattr(holder, name, None)) for holder in holders for name in _OPTIONS)
    return options | {f"{name}={value!r}" for name, value in values if isinstance(value, str | bool)}
