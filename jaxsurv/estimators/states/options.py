"""`model=` and `terms=`: an estimator and a right-hand side for each transition or cause."""

import inspect
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from jaxsurv.core import Model
from jaxsurv.errors import DataError, first_few, warn
from jaxsurv.estimators.cox.fit import cox
from jaxsurv.estimators.custom.fit import custom_model
from jaxsurv.estimators.mixture import mixture_aft
from jaxsurv.estimators.parametric import parametric_aft
from jaxsurv.estimators.spline import spline_hazard
from jaxsurv.fit.terms import NO_START, weak_prior_note
from jaxsurv.formula.covariates import RightSide
from jaxsurv.formula.preparing import Formula
from jaxsurv.results.fit import Fit

_ESTIMATORS = (cox, spline_hazard, parametric_aft, mixture_aft, custom_model)
_T = TypeVar("_T")
SHOWS_SHAPE = 10  # distinct ages of events, from which a constant hazard may not replace the user's model
CONSTANT = "The data do not show how its hazard changes with age, so that is taken as constant."
SMOOTH = "model=js.spline_hazard"
_CHOICES = "js.cox, js.spline_hazard, js.parametric_aft, js.mixture_aft, or a model as custom_model takes it"


def read_estimator(model: object, options: dict[str, Any]) -> partial[Any]:
    """One of the package's estimators with its options, to be called with a formula and data."""
    estimator: partial[Any]
    if isinstance(model, Model):
        estimator = partial(custom_model, model=model, **options)
    elif not callable(model):
        raise _no_estimator(model)
    else:
        estimator = partial(model, **options)  # which unwraps a partial of the user's
        if estimator.func not in _ESTIMATORS:
            if getattr(estimator.func, "__module__", "").startswith("jaxsurv."):
                raise _no_estimator(model)
            estimator = partial(custom_model, model=model, **options)
    if estimator.func is custom_model and "model" not in estimator.keywords:
        raise DataError("For a model of your own, pass its function as model=, with start=.")
    known = _options(estimator.func)
    if strays := [name for name in estimator.keywords if name not in known]:
        owners = [other.__name__ for other in _ESTIMATORS if strays[0] in _options(other)]
        remedy = f"It belongs to {', '.join(owners)}." if owners else f"It has {', '.join(known)}."
        raise DataError(f"{estimator.func.__name__} has no option {strays[0]}. {remedy}")
    return estimator


def constant_hazard(estimator: partial[Any]) -> partial[Any]:
    """What stands in for a likelihood model whose shape the events cannot show."""
    if estimator.func is spline_hazard:
        return partial(spline_hazard, knots=0, degree=0)
    return partial(parametric_aft, family="exponential")


def _no_estimator(model: object) -> DataError:
    name = getattr(model, "__name__", repr(model))
    return DataError(f"model cannot be {name}. It is {_CHOICES}. Without one, the estimate is Aalen-Johansen's.")


def _options(estimator: Callable[..., Fit]) -> list[str]:
    """The names of its arguments after the formula and the data."""
    return list(inspect.signature(estimator).parameters)[2:]


def more_sides(estimators: Collection[partial[Any]]) -> list[str]:
    """The right-hand sides among their options."""
    options = (each.keywords.get(option) for each in estimators for option in ("scale", "cure"))
    return [text for text in options if isinstance(text, str)]


def bare(side: str) -> str:
    return side.strip().removeprefix("~").strip() or "1"


def read_terms(terms: object, kind: str, example: object) -> Mapping[Any, str]:
    if terms is None:
        return {}
    if not isinstance(terms, Mapping) or not all(isinstance(side, str) for side in terms.values()):
        raise DataError(f"terms is a dict from {kind}s to right-hand sides, such as {{{example!r}: 'age'}}.")
    return terms


def read_sides(formula: Formula, columns: pd.Index, more: list[str], kind: str) -> list[RightSide]:
    """The formula's right-hand side, and then some `more`."""
    sides = [RightSide.read(bare(text), {}, columns, formula.unused) for text in [formula.right, *more]]
    if any(side.cluster for side in sides[1:]):
        raise DataError(f"cluster() holds for all {kind}s, so it belongs in the formula.")
    return sides


def refuse_without_model(terms: object, options: dict[str, Any]) -> None:
    if terms is not None or options:
        raise DataError(
            f"{next(iter(options), 'terms')} belongs to a model of the hazards. Pass one, such as {SMOOTH}."
        )


def are_cox(estimators: Collection[partial[Any]], kind: str) -> bool:
    """All are, or none."""
    is_cox = [estimator.func is cox for estimator in estimators]
    if any(is_cox) and not all(is_cox):
        raise DataError(f"Cox's steps do not combine with smooth hazards. Use cox for all {kind}s, or spline_hazard.")
    return all(is_cox)


def as_plain_terms(others: list[RightSide]) -> dict[str, str]:
    """A further predictor with the terms of these sides. They only pick rows, so their strata and offsets are plain."""
    plain = [part for other in others for part in (*other.designs, other.strata, other.offsets) if part]
    return {"others": " + ".join(f"({part.text.removeprefix('0 + ')})" for part in plain)} if plain else {}


def for_each(names: list[str], named: Mapping[int, _T], usual: _T | None, option: str, kind: str) -> list[_T]:
    """A value for each: the one that `named` has at its position, or else the `usual` one."""
    values = [named.get(position, usual) for position in range(len(names))]
    if lacking := [name for name, value in zip(names, values, strict=True) if value is None]:
        raise DataError(f"{option} needs an entry for each {kind}, and has none for {first_few(lacking)}.")
    return [value for value in values if value is not None]


def held_note(what: str, name: str, kind: str) -> str:
    """For a "transition" or a "cause" of which a prior holds the "hazard", the "effects" or the "start"."""
    if what == "start":
        return f"For the {kind} {name}: {weak_prior_note([NO_START])}"
    if what == "effects":
        return (
            f"An effect on {name} would run away to infinity, so a weak normal prior holds it: its size and its far "
            f"limit are assumed. The usual cause is a group without that {kind}. With terms=, it can have fewer terms."
        )
    remedy = "merge it with another cause"
    if kind == "transition":
        remedy = "date more states. If it cannot happen, take it out of transitions"
    return (
        f"The data cannot show the hazard of {name} in both size and shape, so a weak prior holds it, and its far "
        f"limit is assumed. The other {kind}s stand. Give it a simpler model, such as a constant hazard, or {remedy}."
    )


def with_warning(notes: list[str]) -> list[str]:
    """Give the notes as one warning, and hand them on for the summary."""
    if notes:
        warn("\n".join(notes))
    return notes
