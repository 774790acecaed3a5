"""The estimators that assume no distribution."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.worlds import (
    RESPONSE,
    SKEWED,
    SLOPES,
    Columns,
    Watch,
    one_of,
    one_sample,
    regression,
    uniform,
    weibull,
)

_against_steps = partial(one_sample, yardstick=js.kaplan_meier)


def local(watch: Watch, at: float, hard: bool = False, covariate: Any = None) -> Design:
    """Kernel Turnbull's survival at one value of a covariate, by default normal, which stretches a Weibull lifetime."""
    baseline, levels = weibull(2, 10), np.array([0.8, 0.5, 0.2])
    ages = np.exp(0.5 * at) * baseline.isf(levels)

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        x = covariate(rng, watch.born) if covariate else rng.normal(size=watch.born)
        return watch(rng, np.exp(0.5 * x) * baseline.rvs(watch.born, random_state=rng), x=x), levels

    def band(method: Any, data: Columns) -> np.ndarray:
        return np.array(method(f"{RESPONSE} ~ x", data).band("survival", ages, {"x": [at]}))

    # A local estimate rests on a fraction of the rows, so the yardstick is twice the true model's width.
    answers = partial(band, js.kernel_turnbull), lambda data: 2 * band(js.parametric_aft, data)
    return Design(simulate, *answers, hard, labels=at_each("survival", ages))


def watched_by_group(follow_up: tuple[float, float], late: tuple[float, float]) -> Design:
    """Stute's regression, when the two groups are followed up to different times or enter up to different ages."""

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        groups = []
        for a in (0, 1):
            watch = Watch(150, uniform(0.05, follow_up[a]), late=late[a])
            b = rng.normal(size=watch.born)
            life = np.exp(SLOPES["a"] * a + SLOPES["b"] * b) * SKEWED.rvs(watch.born, rng)
            groups.append(watch(rng, life, a=np.full(watch.born, float(a)), b=b))
        columns = {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}
        return columns, np.r_[list(SLOPES.values()), 0.8, 0.5, 0.2]

    return replace(regression(js.stute_aft, SKEWED, Watch(300, None)), simulate=simulate)


def late_log_rank(watch: Watch, share: float) -> Design:
    """The log-rank test with `gamma=1`, for groups that do not differ. It covers if its p-value is at least 5%."""

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        return watch(rng, rng.exponential(size=watch.n), a=np.arange(watch.n) < share * watch.n), np.array([0.05])

    def answer(data: Columns) -> list[float]:
        p_value = js.compare(f"{RESPONSE} ~ a", data, method="logrank", gamma=1).p_value
        return [p_value, 0, p_value]

    return Design(simulate, answer, labels=["a true null"])


WEAR, AGES, QUARTILES = weibull(2, 10), [4.7, 8.3, 12.7], [0.25, 0.5, 0.75]
HEAVY, MANY_AGES = stats.fisk(1.2, scale=5), np.linspace(4, 14, 11).tolist()
_turnbull = partial(one_sample, js.turnbull)
_loglogistic = partial(js.parametric_aft, family="loglogistic")

DESIGNS = {
    "kaplan_meier early and late": one_sample(js.kaplan_meier, WEAR, Watch(25, uniform(30, 40)), [2, 3.5, 8.3, 17]),
    "kaplan_meier quantiles": one_sample(js.kaplan_meier, WEAR, Watch(60, uniform(0, 40)), QUARTILES, "quantile"),
    "kaplan_meier first event": one_sample(
        js.kaplan_meier, WEAR, Watch(50, uniform(30, 40)), [0.5, 1, 1.4], yardstick=None
    ),
    "logrank late ages": late_log_rank(Watch(50, uniform(0, 9)), 0.2),
    "logrank late ages, visits": late_log_rank(Watch(60, uniform(1, 9), 10), 0.33),
    "nelson_aalen": _against_steps(js.nelson_aalen, weibull(1.5, 10), Watch(40, uniform(5, 30)), [2, 6, 10, 15]),
    "turnbull one visit": _turnbull(WEAR, Watch(100, uniform(0, 20), 1), AGES),
    "turnbull one visit, 25 units": _turnbull(WEAR, Watch(25, uniform(0, 20), 1), AGES),
    "turnbull one visit, 3000 units": _turnbull(WEAR, Watch(3000, uniform(0, 20), 1), [8.3], yardstick=None),
    "turnbull shared visits": _turnbull(WEAR, Watch(300, one_of(3, 6, 9, 12, 15), 1), [6, 9, 12]),
    "turnbull four visits": _turnbull(WEAR, Watch(100, uniform(5, 25), 4), AGES),
    "turnbull partly exact": _turnbull(WEAR, Watch(100, uniform(5, 25), 2, exact=0.3), AGES),
    "turnbull entry, given": _turnbull(WEAR, Watch(120, uniform(2, 12), 3, late=8), [6, 9, 12], given=3),
    "turnbull heavy censoring": _turnbull(weibull(2, 35), Watch(120, uniform(5, 20), 3), [7, 11, 15]),
    "turnbull heavy tail": _turnbull(
        HEAVY, Watch(120, uniform(2, 60), 8), QUARTILES, "quantile", yardstick=_loglogistic
    ),
    "turnbull simultaneous": _turnbull(WEAR, Watch(100, uniform(5, 25), 2), MANY_AGES, simultaneous=True),
    "kernel centre": local(Watch(100, uniform(0, 60)), 0),
    "kernel edge": local(Watch(100, uniform(0, 60)), 1.5, hard=True),
    "kernel heap at the edge": local(
        Watch(400, uniform(0, 60)), 0, covariate=lambda rng, n: rng.normal(1, 1, n).clip(0)
    ),
    "kernel one visit": local(Watch(100, uniform(0, 35), 1), 0),
    "kernel off centre, entry": local(Watch(400, uniform(5, 30), 4, late=5), -0.7),
    "nbu exponential": _against_steps(js.nbu, weibull(1, 10), Watch(100, uniform(0, 40)), [0.5, 1, 3, 6]),
    "nbu young ages": _against_steps(js.nbu, weibull(1, 10), Watch(300, uniform(0, 40)), [0.1, 0.25, 0.5]),
    "nbu wear, 30 units": _against_steps(js.nbu, WEAR, Watch(30, uniform(10, 40)), [3, 5, 7]),
    "local_linear infant": _against_steps(
        js.local_linear, weibull(0.6, 10), Watch(100, uniform(0, 40)), [0.25, 1.25, 5.4]
    ),
    "local_linear heavy tail": _against_steps(js.local_linear, HEAVY, Watch(1000, uniform(0, 80)), [0.3, 2, 20]),
    "local_linear early hazard": one_sample(
        js.local_linear, weibull(0.5, 10), Watch(300, uniform(0, 60)), [0.1, 1, 5], "hazard", yardstick=None
    ),
    "local_linear hazard": one_sample(
        js.local_linear, WEAR, Watch(120, uniform(5, 30)), [3, 7, 11], "hazard", yardstick=None
    ),
    "stute cut off": regression(js.stute_aft, SKEWED, Watch(300, uniform(3.5, 3.6))),
    "stute late cut off": regression(js.stute_aft, SKEWED, Watch(250, uniform(5, 5.1))),
    "stute short follow-up": regression(js.stute_aft, SKEWED, Watch(200, uniform(0.05, 2)), (0.85, 0.7, 0.55)),
    "stute few events": regression(js.stute_aft, SKEWED, Watch(250, uniform(0.05, 1)), (0.95, 0.9, 0.85)),
    "stute entry": regression(js.stute_aft, SKEWED, Watch(250, uniform(0.05, 1.5), late=1.5)),
    "stute censored by group": watched_by_group((6, 2), (0, 0)),
    "stute entry by group": watched_by_group((3, 3), (0.5, 1.8)),
    "stute long follow-up": regression(js.stute_aft, SKEWED, Watch(120, stats.expon(scale=8))),
}
