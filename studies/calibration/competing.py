"""The incidences of competing causes, from exact times, visits and late entry."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import integrate, stats

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.worlds import Columns, Watch, uniform, weibull

SHOCK_AND_WEAR = {"shock": weibull(0.7, 25), "wear": weibull(3, 10)}
HUMP_AND_WEAR = {"hump": stats.lognorm(1.0, scale=12), "wear": weibull(4, 11)}
RARE = {"common": weibull(1.5, 10), "rare": weibull(1, 150)}
EFFECT = 0.6  # the log hazard ratio of the covariate, for the first cause only


def incidences(
    causes: dict[str, Any],
    watch: Watch,
    ages: Sequence[float],
    model: Any = None,
    *,
    given: float = 0.0,
    has_covariate: bool = False,
    unknown: float = 0.0,
    **band: Any,
) -> Design:
    """Each cause's incidence at the ages; with a covariate, where it is 1. A share `unknown` of causes is hidden."""
    names, lives = np.array(list(causes), object), list(causes.values())
    risks = np.exp(EFFECT * has_covariate * np.eye(len(lives))[0])

    def survival(age: float) -> float:
        return np.prod([life.sf(age) ** risk for life, risk in zip(lives, risks, strict=True)])

    def density(age: float, life: Any, risk: float) -> float:
        return risk * life.pdf(age) / life.sf(age) * survival(age) / survival(given)

    @cache
    def truth() -> np.ndarray:
        return np.array(
            [integrate.quad(density, given, age, own)[0] for own in zip(lives, risks, strict=True) for age in ages]
        )

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        x = rng.integers(0, 2, watch.born).astype(float)
        times = np.array(
            [life.isf(rng.random(watch.born) ** risk**-x) for life, risk in zip(lives, risks, strict=True)]
        )
        why = np.where(rng.random(watch.born) < unknown, None, names[times.argmin(axis=0)])
        data = watch(rng, times.min(axis=0), x=x, why=why)
        return data | {"why": np.where(np.isinf(data["upper"]), "none", data["why"])}, truth()

    def answer(data: Columns) -> np.ndarray:
        formula = f"Interval(lower, upper, entry=entry, cause=why) ~ {'x' if has_covariate else 1}"
        fit = js.competing_risks(formula, data, censored="none", model=model)
        bands = [fit.cause(name).band("incidence", ages, {"x": [1.0]}, given=given, **band) for name in names]
        return np.hstack([np.reshape(each, (3, -1)) for each in bands])

    return Design(simulate, answer, labels=[label for name in names for label in at_each(f"{name} incidence", ages)])


_exact, _late = Watch(200, uniform(4, 20)), Watch(250, uniform(3, 12), late=8)
_visits, _late_visits = Watch(250, uniform(6, 18), visits=3), Watch(250, uniform(4, 12), visits=3, late=8)
_usual = partial(incidences, SHOCK_AND_WEAR, ages=[5, 8, 12])
_hump = partial(incidences, HUMP_AND_WEAR, ages=[6, 9, 12])

DESIGNS = {
    "causes aalen-johansen": _usual(_exact),
    "causes aalen-johansen, entry": _hump(_late, given=2),
    "causes aalen-johansen, rare": incidences(RARE, _exact, [3, 6, 12]),
    "causes cox": _usual(_exact, model=js.cox, has_covariate=True),
    "causes weibull": _usual(_exact, model=js.parametric_aft, has_covariate=True),
    "causes weibull, rare": incidences(RARE, _exact, [3, 6, 12], js.parametric_aft),
    "causes weibull visits, unknown": _usual(_visits, model=js.parametric_aft, unknown=0.3),
    "causes spline": _hump(_exact, model=js.spline_hazard),
    "causes spline entry": _usual(_late, model=js.spline_hazard, has_covariate=True, given=2),
    "causes spline visits": _hump(_visits, model=js.spline_hazard),
    "causes spline visits, entry": _usual(_late_visits, model=js.spline_hazard, unknown=0.2),
}
