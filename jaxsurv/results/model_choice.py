"""Choosing between fitted models: Akaike's criterion, and the likelihood-ratio test."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsurv.errors import DataError
from jaxsurv.formula.sample import Sample
from jaxsurv.parts import parts_of
from jaxsurv.questions.parameters import known_shape
from jaxsurv.results.summary import Printed, Summary, format_p

_WIDER_FAMILIES = {
    "exponential": ("weibull", "gamma", "gompertz", "gengamma"),
    "weibull": ("gengamma",),
    "lognormal": ("gengamma",),
    "gamma": ("gengamma",),
}


class _HasLikelihood(Protocol):
    """A likelihood fit or Cox's."""

    @property
    def n(self) -> float: ...

    @property
    def loglik(self) -> float: ...

    @property
    def edf(self) -> float: ...

    @property
    def aic(self) -> float: ...

    def __jaxsurv_record__(self) -> Any: ...


@runtime_checkable
class _Spline(Protocol):
    @property
    def knots(self) -> np.ndarray: ...

    @property
    def spline_coef(self) -> np.ndarray: ...


def compare_models(fits: Mapping[Any, _HasLikelihood]) -> pd.DataFrame:
    """Rank fits of the same rows by Akaike's criterion.

    A Cox model compares only with Cox models of the same strata and ties. Fits under sampling weights or
    clusters have no likelihood to compare. That of a fit over a life table is of all deaths, so it compares with
    those over another table or none.

    Args:
        fits: The fits, by names of your choice.

    Returns:
        By name, the best first: `loglik`, `edf`, `aic`, `delta_aic` from the best, and Akaike's `weight`.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise DataError("compare_models takes a dict of fits, such as {'weibull': one, 'spline': other}.")
    _require_comparable(fits)
    figures = [{"loglik": fit.loglik, "edf": fit.edf, "aic": fit.aic} for fit in fits.values()]
    table = pd.DataFrame(figures, pd.Index(list(fits), name="model", tupleize_cols=False))
    table["delta_aic"] = table["aic"] - table["aic"].min()
    table["weight"] = np.exp(-table["delta_aic"] / 2) / np.exp(-table["delta_aic"] / 2).sum()
    return table.sort_values("aic", kind="stable")


@dataclass(frozen=True, repr=False, eq=False)
class RatioTest(Printed):
    """What `likelihood_ratio_test` returns.

    Attributes:
        statistic: Twice the log-likelihood that the larger model gains.
        df: The parameters that it adds.
        p_value: From the chi-square distribution.
    """

    statistic: float
    df: int
    p_value: float

    def summary(self) -> Summary:
        """The test in brief."""
        facts = {"Statistic": f"{self.statistic:.4g} on {self.df} df", "p-value": format_p(self.p_value)}
        return Summary("Likelihood-ratio test", facts, pd.DataFrame(), [])


def likelihood_ratio_test(small: _HasLikelihood, large: _HasLikelihood) -> RatioTest:
    """Test whether a larger model fits better than a special case of it, on the same rows.

    The chi-square holds for fits without a penalty, when the special case is not at the edge of the larger
    model. That one is a special case of the other is checked, except between custom models.

    Args:
        small: The fit with fewer parameters.
        large: The fit that holds it as a special case.
    """
    fits = {"small": small, "large": large}
    _require_comparable(fits)
    if parts_of(small).study.causes:
        raise DataError("Test competing causes one at a time: pass fit.cause(name).alone, or use its wald_tests().")
    optima = [[model.__jaxsurv_record__().optimum for model in _models(fit)] for fit in fits.values()]
    if any(map(_is_held, fits.values())) or any(each.penalty or each.has_chosen_terms for each in chain(*optima)):
        owner = "fit.transition(a, b)" if hasattr(small, "transitions") else "fit"
        raise DataError(
            f"Between penalized fits the likelihood ratio is not chi-square. Test a term with {owner}.terms(), "
            "or rank the fits with js.compare_models."
        )
    sizes = [sum(len(each.estimate) for each in own) for own in optima]
    df = sizes[1] - sizes[0]
    statistic = 2 * (large.loglik - small.loglik)
    if df <= 0:
        raise DataError(f"large must have more parameters than small, but has {sizes[1]} against {sizes[0]}.")
    is_custom = any(hasattr(fit, "params") for fit in fits.values())
    if not is_custom and _life_table(small) != _life_table(large):
        raise DataError(
            f"small has {_life_table(small)} and large {_life_table(large)}, so neither is a special case of the "
            "other. Give both the same background=, or rank them with js.compare_models."
        )
    is_nested = is_custom or (
        getattr(small, "transitions", None) == getattr(large, "transitions", None)
        and all(
            _holds_family(few, many) and _holds_terms(parts_of(few).sample, parts_of(many).sample)
            for few, many in zip(_models(small), _models(large), strict=True)
        )
    )
    if not is_nested or statistic < -1e-6:
        raise DataError(
            "small is not a special case of large, so their likelihood ratio is not chi-square. "
            "js.compare_models ranks models that are not nested."
        )
    return RatioTest(max(float(statistic), 0.0), df, float(chdtrc(df, max(statistic, 0))))


def _require_comparable(fits: Mapping[Any, _HasLikelihood]) -> None:
    (first_name, first), *_ = fits.items()
    for name, fit in fits.items():
        parts = parts_of(fit)
        if not hasattr(fit, "aic"):
            raise DataError(
                f"{name} has no likelihood with a count of parameters. parametric_aft, mixture_aft, spline_hazard, "
                "custom_model and cox give one; score() compares the predictions of any fits."
            )
        parts.require_all_rows("compare models")
        if parts.sample.robust:
            raise DataError(
                f"{name} was fitted under sampling weights or clusters, where likelihoods cannot be compared. "
                "Test a term with fit.wald_tests()."
            )
        if _likelihood_kind(fit) != _likelihood_kind(first):
            raise DataError(
                f"{first_name} has {_likelihood_kind(first)} and {name} {_likelihood_kind(fit)}, which cannot be "
                "compared. spline_hazard fits proportional hazards by the full likelihood."
            )
        ours, theirs = _lifetimes(parts.sample), _lifetimes(parts_of(first).sample)
        if not np.allclose(ours, theirs, rtol=1e-10, atol=0):
            raise DataError(
                f"{first_name} and {name} were fitted to different lifetimes ({first.n:,g} and {fit.n:,g} units), so "
                "their likelihoods cannot be compared. Use one unit of time, and first remove the rows in which "
                "any model's covariate is missing."
            )


def _models(fit: _HasLikelihood) -> list[_HasLikelihood]:
    """The fit of each transition, or the fit itself."""
    return [move.fit for move in fit.__jaxsurv_record__().moves] if hasattr(fit, "transitions") else [fit]


def _is_held(fit: _HasLikelihood) -> bool:
    """Whether a prior holds some transition."""
    optimum = fit.__jaxsurv_record__().optimum
    return hasattr(fit, "transitions") and optimum is not None and optimum.model.held is not None


def _likelihood_kind(fit: _HasLikelihood) -> str:
    if hasattr(fit, "transitions"):
        return " and ".join(dict.fromkeys(map(_likelihood_kind, _models(fit))))
    if not hasattr(fit, "ties"):
        return "a full likelihood"
    strata = parts_of(fit).study.covariates.strata
    return f"a partial likelihood ({fit.ties}'s ties{f', in strata of {strata.text}' if strata else ''})"


def _life_table(fit: _HasLikelihood) -> str:
    background = parts_of(fit).study.covariates.background
    return f"the life table ({background.table.identity})" if background and background.table else "no life table"


def _lifetimes(sample: Sample) -> np.ndarray:
    """Weighted sums of the responses, which depend on neither the order nor the merging of the rows."""
    kind = sample.failed * (1 if sample.cause is None else sample.cause + 3)
    times = np.sqrt([sample.lower, sample.last, sample.entry])
    columns = np.vstack([np.ones(len(kind)), kind, times])
    return (columns * sample.weights) @ columns.T


def _holds_family(small: _HasLikelihood, large: _HasLikelihood) -> bool:
    if hasattr(small, "family") and hasattr(large, "family"):
        if shape := known_shape(parts_of(large)):
            return shape == (1 if small.family == "exponential" else known_shape(parts_of(small)))
        if known_shape(parts_of(small)) == 1 and large.family in ("exponential", *_WIDER_FAMILIES["exponential"]):
            return True
        return large.family in (small.family, *_WIDER_FAMILIES.get(small.family, ()))
    if isinstance(small, _Spline) and isinstance(large, _Spline):  # other knots would put the null on a bound
        return np.array_equal(small.knots, large.knots) and np.shape(small.spline_coef) == np.shape(large.spline_coef)
    return type(small) is type(large)


def _holds_terms(small: Sample, large: Sample) -> bool:
    """Whether the larger designs can make every column of the smaller ones, and their difference in offset."""
    rows = [sample.positions for sample in (small, large)]
    if not small.labels.equals(large.labels) and small.labels.is_unique and large.labels.isin(small.labels).all():
        rows[0] = rows[0][small.labels.get_indexer(large.labels)]
    if len(rows[0]) != len(rows[1]) or not np.allclose(small.lower[rows[0]], large.lower[rows[1]]):
        return set(small.design.names) <= set(large.design.names)  # the rows cannot be paired

    def designs(sample: Sample, at: np.ndarray) -> list[np.ndarray]:
        widths = np.cumsum([design.width for design in sample.covariates.designs])
        return [*np.split(sample.x[at], widths, axis=1)[:-1], np.ones((len(at), 1))][:2]

    (few, few_scale), (many, many_scale) = designs(small, rows[0]), designs(large, rows[1])
    offset = small.covariates.offset(small.x[rows[0]]) - large.covariates.offset(large.x[rows[1]])
    return _spans(many, np.column_stack([few, offset])) and _spans(many_scale, few_scale)


def _spans(basis: np.ndarray, columns: np.ndarray) -> bool:
    basis = np.linalg.qr(basis / np.linalg.norm(basis, axis=0))[0]
    left = columns - basis @ (basis.T @ columns)
    return bool((np.linalg.norm(left, axis=0) <= 1e-7 * np.linalg.norm(columns, axis=0)).all())
