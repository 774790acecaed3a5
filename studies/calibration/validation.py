"""Measures of prediction, cross-validation, pooled imputations, and Fine and Gray's model."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

import jaxsurv as js
from jaxsurv.parts import parts_of
from jaxsurv.questions.held_out import read_held_out
from jaxsurv.questions.horizons import Horizon
from jaxsurv.questions.performance import calibration_curve
from studies.calibration.design import Design, at_each

RESPONSE, LABELLED, TIME = "Surv(time, status)", "Surv(time, outcome)", 4.0
SHARE, EFFECTS = 0.4, np.array([0.6, -0.5])  # of the first cause where x and z are 0; their log ratios
MEASURES, RATIOS = ["concordance", "calibration slope", "AUC", "Brier's score"], ["ratio for x", "ratio for z"]
Simulate = Callable[..., pd.DataFrame]


def patients(rng: np.random.Generator, n: int, end: float = 9, size: int = 1, signal: float = 1) -> pd.DataFrame:
    """Weibull lives, censored before `end`. Clusters of `size` share x and, if it is above 1, a hidden risk."""
    cluster, z = np.arange(n) // size, rng.integers(0, 2, n)
    x, hidden = rng.normal(size=(2, n))[:, cluster]
    risk = np.exp(signal * np.c_[x, z] @ EFFECTS + 0.7 * (size > 1) * hidden)
    life, seen = 5 * (rng.exponential(size=n) / risk) ** (1 / 1.5), rng.uniform(0.1, 1, n) * end
    noise = {f"u{at}": rng.normal(size=n) for at in range(6)}
    return pd.DataFrame({"time": np.minimum(life, seen), "status": life < seen, "x": x, "z": z, "c": cluster, **noise})


def _incidence(time: Any, risk: Any) -> Any:
    return 1 - (1 + SHARE * np.expm1(-np.asarray(time) / 4)) ** risk


def rivals(rng: np.random.Generator, n: int, end: float = 9, size: int = 1) -> pd.DataFrame:
    """Fine and Gray's own design. The units of a cluster share x and much of their luck."""
    cluster, z = np.arange(n) // size, rng.integers(0, 2, n)
    x, luck = rng.normal(size=n)[cluster], np.where(rng.random(n) < 0.6, rng.random(n)[cluster], rng.random(n))
    risk = np.exp(np.c_[x, z] @ EFFECTS)
    is_first = luck < _incidence(np.inf, risk)
    first = -4 * np.log1p(((1 - luck * is_first) ** (1 / risk) - 1) / SHARE)
    life, seen = np.where(is_first, first, rng.exponential(4 * np.exp(0.3 * x))), rng.uniform(0.1, 1, n) * end
    outcome = np.where(seen < life, "none", np.where(is_first, "first", "other"))
    return pd.DataFrame({"time": np.minimum(life, seen), "outcome": outcome, "x": x, "z": z, "c": cluster})


@cache
def _population(simulate: Simulate, n: int, end: float) -> pd.DataFrame:
    return simulate(np.random.default_rng(0), n, end)


def _true_measures(fit: Any, response: str, simulate: Simulate, n: int) -> np.ndarray:
    """The AUC and Brier's score come from uncensored units. The other two depend on the follow-up."""
    seen, complete = (fit.performance(response, _population(simulate, n, end), TIME)["estimate"] for end in (9, 1e9))
    return np.r_[seen.iloc[:2], complete.iloc[2:4]]


def true_scores(risks: np.ndarray, has_failed: np.ndarray, times: Any) -> np.ndarray:
    """For units whose states are all known: the AUCs, Brier's scores, and for several times their integral."""
    aucs = [
        mannwhitneyu(risk[case], risk[~case]).statistic / case.sum() / (~case).sum()
        for risk, case in zip(risks.T, has_failed.T, strict=True)
    ]
    briers = ((has_failed - risks) ** 2).mean(axis=0)
    return np.r_[aucs, briers, [np.trapezoid(briers, times) / np.ptp(times)] if len(times) > 1 else []]


def external(simulate: Simulate, n: int, estimator: Any, terms: str = "x + z", response: str = RESPONSE) -> Design:
    """The concordance, the slope, the AUC and Brier's score of one fit, in new samples."""
    fit = cache(lambda: estimator(f"{response} ~ {terms}", simulate(np.random.default_rng(1), 300)))
    truth = cache(lambda: _true_measures(fit(), response, simulate, 200_000))
    return Design(
        lambda rng: (simulate(rng, n), truth()),
        lambda data: fit().performance(response, data, TIME)[:4].T,
        labels=MEASURES,
    )


def internal(simulate: Simulate, n: int) -> Design:
    """The same by cross-validation. The truth is how the fit to all the rows does on new ones."""

    def fit(data: pd.DataFrame) -> Any:
        return js.cox(f"{RESPONSE} ~ x + z + u0 + u1 + u2 + u3 + u4 + u5", data)

    def with_truth(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        return (data := simulate(rng, n)), _true_measures(fit(data), RESPONSE, simulate, 20_000)

    return Design(with_truth, lambda data: fit(data).cross_validate(TIME).T, labels=MEASURES)


def curve(n: int) -> Design:
    """The calibration band of predictions that are right, at three places."""
    fit = cache(lambda: js.cox(f"{RESPONSE} ~ x + z", patients(np.random.default_rng(1), 50)))

    def answer(data: pd.DataFrame) -> np.ndarray:
        sample = read_held_out(parts_of(fit()), RESPONSE, data, None, None)
        risk = -np.expm1(-((TIME / 5) ** 1.5) * np.exp(sample.x[:, 1:] @ EFFECTS))
        predicted, *band = calibration_curve(Horizon(sample, TIME), risk, 0.95)  # type: ignore[misc]
        return np.array([np.interp([0.25, 0.45, 0.7], predicted, each) for each in band])

    labels = at_each("observed risk", [0.25, 0.45, 0.7])
    return Design(lambda rng: (patients(rng, n), np.array([0.25, 0.45, 0.7])), answer, labels=labels)


def _imputations(rng: np.random.Generator, n: int, count: int) -> list[pd.DataFrame]:
    """Patients with 40% of z missing. It is drawn from its posterior in a Weibull model."""
    data, is_missing, imputed = patients(rng, n), rng.random(n) < 0.4, []
    weibull = js.parametric_aft(f"{RESPONSE} ~ x + z", data[~is_missing])
    draws = weibull.sample(count, chains=1, method="laplace", seed=int(rng.integers(1 << 30)))
    survival, hazard = (
        np.array([draws.per_draw(what, data["time"], data.assign(z=z)).diagonal(0, 1, 2) for z in (0, 1)])
        for what in ("survival", "hazard")
    )
    for zero, one in (survival * hazard ** data["status"].to_numpy()).swapaxes(0, 1):
        imputed.append(data.assign(z=np.where(is_missing, rng.random(n) < one / (zero + one), data["z"])))
    return imputed


def _true_survival(x: Any, z: int) -> Any:
    return np.exp(-((TIME / 5) ** 1.5) * np.exp(EFFECTS[0] * x + EFFECTS[1] * z))


def pooled(n: int, imputations: int) -> Design:
    """Two hazard ratios and a survival."""
    truth = np.r_[np.exp(EFFECTS), _true_survival(1, 1)]

    def answer(imputed: list[pd.DataFrame]) -> np.ndarray:
        fit = js.pool([js.cox(f"{RESPONSE} ~ x + z", data) for data in imputed])
        return np.c_[fit.hazard_ratios().T, np.ravel(fit.band("survival", TIME, {"x": [1], "z": [1]}))]

    labels = RATIOS + at_each("survival", [TIME])
    return Design(lambda rng: (_imputations(rng, n, imputations), truth), answer, labels=labels)


def pooled_questions(n: int, imputations: int) -> Design:
    """Contrasts in the imputed column for one patient and for all, and the measures by cross-validation."""
    one, other, crowd = {"x": [1], "z": [1]}, {"x": [1], "z": [0]}, pd.DataFrame({"x": np.linspace(-2, 2, 9), "z": 0})
    gaps = [np.mean(_true_survival(x, 1) - _true_survival(x, 0)) for x in (1, crowd["x"])]

    def simulate(rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        fit = js.pool([js.cox(f"{RESPONSE} ~ x + z", data) for data in _imputations(rng, n, imputations)])
        new = _population(patients, 5000, 1e9)
        risk, has_failed = fit.incidence(TIME, new)[:, 0], new["time"].to_numpy() <= TIME
        return fit, np.r_[gaps, true_scores(risk[:, None], has_failed[:, None], [TIME])]

    def answer(fit: Any) -> np.ndarray:
        contrasts = (
            fit.contrast("survival", TIME, one, other),
            fit.average(crowd).contrast("survival", TIME, {"z": [1]}, {"z": [0]}),
        )
        return np.c_[pd.concat(contrasts).iloc[:, :3].T, fit.cross_validate(TIME, 3)[2:].T]

    return Design(simulate, answer, labels=["contrast", "average contrast", *MEASURES[2:]])


def pooled_smooth(n: int, imputations: int) -> Design:
    """How often the test of a smooth keeps a true null, with 40% of its column imputed from the outcome."""

    def simulate(rng: np.random.Generator) -> tuple[list[pd.DataFrame], np.ndarray]:
        data, is_seen, imputed = patients(rng, n), rng.random(n) > 0.4, []
        design = np.c_[np.ones(n), data[["x", "status", "time"]].to_numpy(float)]
        spread = np.linalg.inv(design[is_seen].T @ design[is_seen])
        for coef in rng.multivariate_normal(spread @ design[is_seen].T @ data["u0"][is_seen], spread, imputations):
            imputed.append(data.assign(u0=data["u0"].where(is_seen, design @ coef + rng.normal(size=n))))
        return imputed, np.ones(1)

    def answer(imputed: list[pd.DataFrame]) -> list[float]:
        fit = js.pool([js.cox(f"{RESPONSE} ~ x + z + s(u0)", data) for data in imputed])
        return [1, 1, fit.terms().loc["s(u0)", "p_value"] > 0.05]

    return Design(simulate, answer, labels=["test of the smooth"])


def subdistribution(n: int, size: int = 1) -> Design:
    """Two ratios, and the incidence at three ages."""
    ages, terms = [1, 3, 7], "x + z" + " + cluster(c)" * (size > 1)
    truth = np.r_[np.exp(EFFECTS), _incidence(ages, np.exp(EFFECTS[0]))]

    def answer(data: pd.DataFrame) -> np.ndarray:
        fit = _fine_gray(f"{LABELLED} ~ {terms}", data)
        return np.c_[fit.hazard_ratios().T, np.vstack(fit.band("incidence", ages, {"x": [1], "z": [0]}))]

    return Design(lambda rng: (rivals(rng, n, size=size), truth), answer, labels=RATIOS + at_each("incidence", ages))


_fine_gray = partial(js.fine_gray, cause="first", censored="none")

DESIGNS = {
    "performance cox": external(patients, 300, js.cox),
    "performance cox, 100 units": external(patients, 100, js.cox),
    "performance lognormal": external(patients, 300, partial(js.parametric_aft, family="lognormal")),
    "performance clusters": external(partial(patients, size=5), 400, js.cox, "x + z + cluster(c)"),
    "performance of a cause": external(rivals, 400, _fine_gray, response=LABELLED),
    "performance calibration band": curve(500),
    "cross-validation": internal(patients, 300),
    "cross-validation, weak signal": internal(partial(patients, signal=0.25), 300),
    "pooled imputations": pooled(250, 5),
    "pooled contrasts and measures": pooled_questions(250, 5),
    "pooled test of a smooth": pooled_smooth(200, 5),
    "fine-gray": subdistribution(300),
    "fine-gray clusters": subdistribution(300, size=5),
}
