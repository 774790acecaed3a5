"""A column's effect as a ratio of two hazards, for a model whose coefficients do not give it."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.curves.queries import read_points
from jaxsurv.errors import DataError, unheard
from jaxsurv.formula.covariates import Covariates
from jaxsurv.parts import Parts
from jaxsurv.questions.contrasts import contrast
from jaxsurv.questions.effects import LIMITS, Compared, effect

_SAME = 1e-6  # in a log ratio
_SOME_DRAWS = 8


def any_effect(
    parts: Parts, column: str, values: Any, versus: Any, newdata: Any, time: float | None, level: float
) -> pd.DataFrame:
    """A regression's ratio comes from its coefficients, unless it is asked for at one time."""
    if time is None and not has_only_curves(parts):
        return effect(parts, column, values, versus, newdata, level)
    parts.refuse_average("ratio at one time")
    level = caps.require_between("level", level, 0, 1)
    compared = Compared.read(parts.study.covariates, column, values, versus, newdata)
    if time is None and not is_proportional(parts, compared):
        raise DataError(
            f"The hazard ratio of {column} changes with time in this model. Say when it is wanted, as in "
            f"time={typical_age(parts):g}."
        )
    times = read_points(typical_age(parts) if time is None else time, "time")
    if len(times) != 1:
        raise DataError("time is one age. contrast('hazard', ..., ratio=True) gives the ratio at several.")

    def ratios(rows: pd.DataFrame, reference: pd.DataFrame) -> pd.DataFrame:
        return contrast(parts, "hazard", times, rows, reference, True, None, level, False)[LIMITS]

    table = ratios(compared.rows, compared.reference)
    if len(table) and (changes := _other_values(parts.study.covariates, compared)):
        far = np.nan_to_num(np.abs(np.log(table["estimate"].to_numpy().clip(1e-300)))).argmax()
        sides = (
            pd.concat([row.assign(**{name: [value]}) for name, value in changes], ignore_index=True)
            for row in (compared.rows.iloc[[far]], compared.reference)
        )
        with unheard():
            is_same = np.isclose(ratios(*sides)["estimate"], table["estimate"].iloc[far], _SAME, equal_nan=True)
        compared.warn_of_dependence({name for (name, _), same in zip(changes, is_same, strict=True) if not same})
    return table.set_axis(compared.labels)


def has_only_curves(parts: Parts) -> bool:
    """Whether it is one hazard with covariates, and no regression of ours: that is, a user's model."""
    is_all_causes = bool(parts.study.causes) and parts.family.cause is None
    return (
        not parts.regression and parts.family.has_hazard and not is_all_causes and bool(parts.study.covariates.columns)
    )


def typical_age(parts: Parts) -> float:
    """A round one near the middle of the failures."""
    study = parts.study
    return float(f"{np.median(study.event_ages if len(study.event_ages) else study.exit_ages):.2g}")


def is_proportional(parts: Parts, compared: Compared) -> bool:
    """Whether the hazard ratios are the same at all the ages of the data."""
    with unheard():
        x = parts.study.covariates.encode(pd.concat([compared.reference, compared.rows], ignore_index=True))
    ages = parts.study.exit_ages
    ages = np.quantile(ages[ages > 0], np.linspace(0, 1, 16))
    draws = parts.some_estimates(_SOME_DRAWS)
    with np.errstate(all="ignore"):
        logs = np.log(parts.family.curves(draws, x).hazard(ages[None, None]))
        ratios = logs[:, 1:] - logs[:, :1]
        return not (np.fmax.reduce(ratios, axis=2) - np.fmin.reduce(ratios, axis=2) > _SAME).any()


def _other_values(covariates: Covariates, compared: Compared) -> list[tuple[str, Any]]:
    """Each column that is held at a typical value, with others that it takes in the data."""
    levels = covariates.designs[0].levels
    return [
        (name, value)
        for name in compared.held
        for value in covariates.ranges.get(name) or dict.fromkeys([*covariates.profiles[name], *levels.get(name, [])])
    ]
