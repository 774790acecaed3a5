"""Random terms: slopes, nested and crossed groups, small groups under Cox's model, and the size of their test."""

import numpy as np

import jaxsurv as js
from studies.calibration.design import Design
from studies.calibration.terms import EFFECT, RARE, SHAPE, USUAL, lives, per_log_hazard, with_frailty
from studies.calibration.worlds import RESPONSE, Columns, Estimator, Watch

SD_LIMITS = ["sd", "sd_lower", "sd_upper"]
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def _answer(estimator: Estimator, right: str, data: Columns, age: float, known: Columns) -> np.ndarray:
    """The treatment's effect, each standard deviation, and the treated's survival in a known and in a new group."""
    fit = estimator(f"{RESPONSE} ~ a + {right}", data)
    effect = np.log(fit.effect("a", [1], versus=0).to_numpy())
    curves = [np.ravel(fit.band("survival", age, {"a": [1], **groups})) for groups in (known, {})]
    return np.vstack([effect, fit.variance_components()[SD_LIMITS], *curves]).T


def _truth(estimator: Estimator, sds: list[float], age: float, known: float, new_sd: float) -> np.ndarray:
    """The same, if the known group adds `known` to the log hazard and a new one has the spread `new_sd`."""
    unit, hazard = per_log_hazard(estimator), age**SHAPE * np.exp(EFFECT)
    marginal = np.exp(-hazard * np.exp(new_sd * _NODES)) @ _WEIGHTS / _WEIGHTS.sum()
    return np.r_[unit * EFFECT, abs(unit) * np.array(sds), np.exp(-hazard * np.exp(known)), marginal]


def slopes(estimator: Estimator, watch: Watch, groups: int, sds: list[float], correlation: float) -> Design:
    age = watch.follow_up.median() / 2
    covariance = np.outer(sds, sds) * [[1, correlation], [correlation, 1]]

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        group, a = np.arange(watch.n) % groups, rng.integers(0, 2, watch.n)
        level, slope = rng.multivariate_normal([0, 0], covariance, groups).T
        data = watch(rng, lives(rng, level[group] + (EFFECT + slope[group]) * a), a=a, group=group)
        return data, _truth(estimator, sds, age, level[0] + slope[0], np.sqrt(covariance.sum()))

    labels = ["effect", "sd of the level", "sd of the slope", "survival in a known group", "survival in a new group"]
    return Design(
        simulate, lambda data: _answer(estimator, "(1 + a | group)", data, age, {"group": [0]}), labels=labels
    )


def two_groupings(
    estimator: Estimator, watch: Watch, counts: tuple[int, int], sds: list[float], is_nested: bool
) -> Design:
    """The second grouping has more groups."""
    age, row = watch.follow_up.median() / 2, np.arange(watch.n)
    fine = row % counts[1]
    coarse = (fine if is_nested else row // counts[1]) % counts[0]
    right = "(1 | coarse/fine)" if is_nested else "(1 | coarse) + (1 | fine)"

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        a, first, second = rng.integers(0, 2, watch.n), *map(rng.normal, [0, 0], sds, counts)
        data = watch(rng, lives(rng, EFFECT * a + first[coarse] + second[fine]), a=a, coarse=coarse, fine=fine)
        return data, _truth(estimator, sds, age, first[0] + second[0], np.hypot(*sds))

    labels = ["effect", "coarse sd", "fine sd", "survival in a known group", "survival in a new group"]
    return Design(
        simulate, lambda data: _answer(estimator, right, data, age, {"coarse": [0], "fine": [0]}), labels=labels
    )


def no_effect(estimator: Estimator, watch: Watch, groups: int, term: str) -> Design:
    """The size of a random term's test: it "covers" when the p-value is above 0.05."""

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        a = rng.integers(0, 2, watch.n)
        return watch(rng, lives(rng, EFFECT * a), a=a, group=np.arange(watch.n) % groups), np.array([0.05])

    def answer(data: Columns) -> list[float]:
        p_value = estimator(f"{RESPONSE} ~ a + {term}", data).terms()["p_value"].iloc[-1]
        return [p_value, 0.0, p_value]

    return Design(simulate, answer, labels=["the test does not reject"])


DESIGNS = {
    "groups slopes, 20 centres": slopes(js.cox, Watch(600, USUAL), 20, [0.5, 0.4], -0.5),
    "groups slopes, 60 small groups, visits": slopes(
        js.parametric_aft, Watch(360, USUAL, visits=3), 60, [0.8, 0.5], 0.3
    ),
    "groups nested": two_groupings(js.cox, Watch(480, USUAL), (12, 48), [0.5, 0.5], is_nested=True),
    "groups crossed": two_groupings(js.parametric_aft, Watch(400, USUAL), (10, 40), [0.4, 0.6], is_nested=False),
    "groups pairs under Cox": with_frailty(js.cox, Watch(400, USUAL), 200, 1.0),
    "groups pairs under Cox, rare events": with_frailty(js.cox, Watch(1600, RARE), 800, 1.0),
    "groups test of a frailty": no_effect(js.cox, Watch(200, USUAL), 50, "frailty(group)"),
    "groups test of slopes": no_effect(js.parametric_aft, Watch(300, USUAL), 15, "(1 + a | group)"),
}
