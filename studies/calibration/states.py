"""Several states: recoveries, rare moves, dated moves and late entry."""

from collections.abc import Collection
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.states import ILLNESS, RECOVERY, Hazards, occupancy, simulate, transitions

AGES = np.array([2.0, 5, 8])
AGEING_RECOVERY: Hazards = {**RECOVERY, ("well", "ill"): (5, 1.4, 0.5), ("ill", "well"): (4, 0.9, -0.3)}
RARE_RECOVERY: Hazards = {**ILLNESS, ("ill", "well"): (150, 1, 0)}
RARE_DEATH: Hazards = {**ILLNESS, ("well", "dead"): (300, 1, 0)}
EVERY = ("well", "ill", "dead")


def states(
    hazards: Hazards, n: int, model: Any, exact: Collection[str] = ("dead",), late: bool = False, **judged: bool
) -> Design:
    """The chances of being ill and of being dead, where the covariate is 1. If `late`, half enter after age 2."""

    @cache
    def truth() -> np.ndarray:
        return occupancy(hazards, AGES, 1)[["ill", "dead"]].to_numpy().ravel("F")

    def draw(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        data = simulate(hazards, n, rng, exact=exact)
        if late:
            data = data[(data["id"] % 4 < 2) | (data["time"] > 2)]
            data = data[data["id"].duplicated(keep=False)]
        return data, truth()

    def answer(data: pd.DataFrame) -> np.ndarray:
        formula = "State(time, state, id=id) ~ a"
        fit = js.multistate(formula, data, transitions=transitions(hazards), exact=exact, model=model)
        return np.hstack(
            [np.reshape(fit.state(name).band("occupancy", AGES, {"a": [1]}), (3, -1)) for name in EVERY[1:]]
        )

    return Design(draw, answer, labels=[*at_each("ill", AGES), *at_each("dead", AGES)], **judged)


_exponential = partial(js.parametric_aft, family="exponential")

DESIGNS = {
    "states, recoveries, exponential": states(RECOVERY, 200, _exponential),
    "states, recoveries, spline": states(AGEING_RECOVERY, 300, js.spline_hazard),
    "states, no move dated, Weibull": states(ILLNESS, 400, js.parametric_aft, exact=()),
    "states, late entry, spline": states(ILLNESS, 400, js.spline_hazard, late=True),
    "states, rare recovery, Weibull": states(RARE_RECOVERY, 200, js.parametric_aft, warns=True),
    "states, rare death, spline": states(RARE_DEATH, 200, js.spline_hazard, warns=True),
    "states, dated, Aalen-Johansen": states(AGEING_RECOVERY, 200, None, exact=EVERY),
    "states, dated, Cox": states(AGEING_RECOVERY, 200, js.cox, exact=EVERY),
}
