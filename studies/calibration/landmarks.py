"""The AUC and Brier's score under late entry and from a landmark. The truth is from lives that are seen whole."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.parts import parts_of
from jaxsurv.questions.held_out import read_held_out
from jaxsurv.questions.horizons import starting_age
from studies.calibration.design import Design, at_each
from studies.calibration.validation import patients, rivals, true_scores

TIMES = [3.0, 6.0]
LABELS = [*at_each("AUC", TIMES), *at_each("Brier's score", TIMES), "integrated Brier score"]
RESPONSE, LABELLED = "Surv(time, status, entry=entry)", "Surv(time, outcome, entry=entry)"
Lives = Callable[..., pd.DataFrame]


def recruited(
    lives: Lives, rng: np.random.Generator, n: int, entries: tuple[float, float], by_x: float = 0
) -> pd.DataFrame:
    """Those who live to an entry between these ages, or from birth if it is negative. Each is followed for 2 to 8."""
    data = lives(rng, 4 * n, 1e9)
    entry = (rng.uniform(*entries, 4 * n) + by_x * data["x"]).clip(0)
    end = entry + rng.uniform(2, 8, 4 * n)
    is_seen = data["time"] < end
    state = {"outcome": data["outcome"].where(is_seen, "none")} if "outcome" in data else {"status": is_seen}
    return data.assign(entry=entry, time=np.minimum(data["time"], end), **state)[data["time"] > entry][:n]


@cache
def _whole(lives: Lives, n: int) -> pd.DataFrame:
    return lives(np.random.default_rng(0), n, 1e9)


def _truth(fit: Any, whole: pd.DataFrame, given: float) -> np.ndarray:
    alive = whole[whole["time"] > given]
    is_of_cause = alive[["outcome"]].to_numpy() == "first" if "outcome" in alive else True
    return true_scores(
        fit.incidence(TIMES, alive, given=given), (alive[["time"]].to_numpy() <= TIMES) & is_of_cause, TIMES
    )


def _scores(table: pd.DataFrame) -> pd.DataFrame:
    return table.filter(regex="auc|brier", axis=0).T


def _cause(data: pd.DataFrame) -> Any:
    return js.competing_risks(f"{LABELLED} ~ x + z", data, censored="none", model=js.cox).cause("first")


def _cox(data: pd.DataFrame) -> Any:
    return js.cox(f"{RESPONSE} ~ x + z", data)


def external(
    n: int, entries: tuple[float, float], given: float | None = None, lives: Lives = patients, by_x: float = 0
) -> Design:
    """Of one fit, in new samples. If nobody is seen from birth, the truth is from the age that the data choose."""
    estimator, response = (_cause, LABELLED) if lives is rivals else (_cox, RESPONSE)
    fit = cache(lambda: estimator(recruited(lives, np.random.default_rng(1), 400, (-3, 3))))
    truth = cache(lambda start: _truth(fit(), _whole(lives, 50_000), start))

    def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        data = recruited(lives, rng, n, entries, by_x)
        return data, truth(round(starting_age(read_held_out(parts_of(fit()), response, data, None, None), given), 2))

    def answer(data: pd.DataFrame) -> pd.DataFrame:
        return _scores(fit().performance(response, data, TIMES, given=given))

    return Design(simulate, answer, labels=LABELS, warns=given is None and entries[0] >= 0)


def internal(n: int, given: float) -> Design:
    """By cross-validation. The truth is how the fit to all the rows does on new ones."""

    def simulate(rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        fit = _cox(recruited(patients, rng, n, (-1, 3)))
        return fit, _truth(fit, _whole(patients, 20_000), given)

    return Design(simulate, lambda fit: _scores(fit.cross_validate(TIMES, 5, given=given)), labels=LABELS)


DESIGNS = {
    "performance, entry for most": external(400, (-1, 3)),
    "performance, entry for most, 120 units": external(120, (-1, 3)),
    "performance, entry for all": external(400, (0, 4)),
    "performance, entry and a landmark": external(400, (0, 4), given=1.5),
    "performance, entry and a cause": external(400, (-1, 3), lives=rivals),
    "performance, entry that follows the risk": external(1000, (-2, 3), by_x=0.7),
    "cross-validation, entry and a landmark": internal(300, 1.0),
}
