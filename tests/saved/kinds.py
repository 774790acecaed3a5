"""A result of each kind that can be saved.

`python tests/saved/kinds.py` writes them, and their answers, into a new folder for the current format.
"""

import warnings
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.saving.documents import strip_rows
from jaxsurv.saving.schema import VERSION

NEW = {
    "x": [0, 1],
    "age": [45.0, 60.0],
    "make": ["old", "new"],
    "band": pd.cut([45, 60], [0, 50, 100]),
    "load": [0, 0.1],
    "mileage": [1.0, 2.0],
}
TIMES, VISITS = "Surv(time, event) ~ ", "Interval(lower, upper, entry=entry) ~ "
CAUSES, CAUSES_AT_VISITS = "Surv(time, why) ~ ", "Interval(lower, upper, cause=why) ~ "


def gompertz(params, time, x):
    return jnp.exp(params["level"] + x @ params["coef"]) * jnp.expm1(params["growth"] * time) / params["growth"]


def units(n=80):
    rng = np.random.default_rng(2)
    x, age = np.arange(n) % 2, rng.uniform(30, 70, n).round()
    life, end = 1 + 10 * 1.5**x * rng.weibull(2, n), rng.uniform(15, 60, n)
    time, event = np.minimum(life, end).round(2), life <= end
    columns = {
        "time": time,
        "event": event,
        "lower": np.where(event, np.ceil(time) - 1, time),
        "upper": np.where(event, np.ceil(time), np.inf),
        "entry": rng.choice([0, 0.5], n),
        "why": np.where(event, rng.choice(["wear", "shock"], n), "none"),
        "x": x,
        "age": age,
        "make": rng.choice(["old", "new"], n),
        "band": pd.cut(age, [0, 50, 100]),
        "load": rng.normal(0, 0.1, n).round(2),
        "site": np.arange(n) // 2,
        "share": rng.choice([1.0, 2.5], n),
        "in_service": ~event,
        "mileage": rng.uniform(0, 3, n).round(1),
        "region": np.arange(n) // 10,
    }
    return pd.DataFrame(columns, pd.date_range("2020-01-01", periods=n))


def stays(data):
    """The units that fail of wear are found worn at half their lives."""
    worn = data[data["why"] == "wear"]
    steps = [
        data.assign(time=0.0, state="sound"),
        data.assign(time=data["time"] / 4, state="sound"),
        worn.assign(time=worn["time"] / 2, state="worn"),
        data.assign(state=np.where(data["event"], "failed", "sound")),
    ]
    return pd.concat(steps).rename_axis("day").reset_index().assign(unit=lambda rows: rows["day"].dt.dayofyear)


def of_states(data):
    rows, moves = stays(data), {"sound": ["worn", "failed"], "worn": ["failed"]}
    fit = partial(js.multistate, "State(time, state, id=unit) ~ x", rows, transitions=moves)
    visits, cox = fit(exact="failed", model=js.parametric_aft), fit(exact="all", model=js.cox)
    return {
        "states_at_visits": visits,
        "states_spline": fit(exact="all", model=js.spline_hazard, knots=2),
        "states_cox": cox,
        "states_steps": fit(exact="all"),
        "states_transition": visits.transition("sound", "worn"),
        "states_bootstrap": cox.bootstrap(10),
        "states_posterior": visits.sample(10, chains=1, method="laplace"),
        "states_average": visits.average(data),
    }


def results():
    data, start = units(), {"level": -3.0, "growth": 0.1, "coef": [0.0]}
    weibull = js.parametric_aft(VISITS + "x + center(age) + make + offset(load)", data, scale="x")
    cox = js.cox(TIMES + "x + bs(age, df=3) + strata(make) + cluster(site)", data)
    mixture = js.mixture_aft(VISITS + "x", data, knots=21)
    steps = js.competing_risks(CAUSES + "x + strata(make)", data, censored="none")
    joint = js.competing_risks(CAUSES_AT_VISITS + "x", data, censored="none", model=js.parametric_aft)
    table = js.life_table({"age": [0, 50, 70], "rate": [0.002, 0.005, 0.02]})
    relative = js.parametric_aft(TIMES + "x", data, background=table)
    draws = {"level": np.linspace(-3.2, -2.8, 5), "growth": np.full(5, 0.1), "coef": np.linspace(-1, 0, 5)[:, None]}
    return {
        "parametric_aft": weibull,
        "gengamma": js.parametric_aft(TIMES + "x + band", data, family="gengamma", weights="share", robust=True),
        "cure": js.parametric_aft(TIMES + "x", data, family="gompertz", cure="1"),
        "known_shape": js.parametric_aft(TIMES + "x", data, shape=2),
        "no_failures": js.parametric_aft(TIMES + "1", data.assign(event=False), shape=2),
        "truncated": js.parametric_aft("Surv(time, truncated_at=70) ~ x", data),
        "terms": js.parametric_aft(VISITS + "x + s(age, by=make) + frailty(site)", data, shrink=True),
        "cox_terms": js.cox(TIMES + "x + s(age) + frailty(site)", data),
        "random_slope": js.parametric_aft(TIMES + "x + (1 + load | region) + (1 | region:site)", data),
        "surface": js.parametric_aft(TIMES + "x + s(age, mileage)", data),
        "ridge": js.cox(TIMES + "x + ridge(age, load, mileage)", data),
        "background": relative,
        "excess": relative.excess,
        "varying": js.spline_hazard(TIMES + "tv(x)", data, knots=4),
        "rounded": js.spline_hazard("Surv(5 * np.ceil(time / 5), event) ~ x", data),
        "repairs": js.spline_hazard("Surv(time, event, id=site) ~ x", data.sort_values("time"), knots=3),
        "mixture_aft": mixture,
        "spline_hazard": js.spline_hazard(VISITS + "x", data, knots=4),
        "spline_strata": js.spline_hazard(TIMES + "x + strata(make) + offset(load)", data, knots=3),
        "spline_paper": js.spline_hazard(TIMES + "x", data, penalty=0, knots=2),
        "custom_model": js.custom_model(TIMES + "x", data, gompertz, start=start),
        "user_draws": js.from_draws(TIMES + "x", data, gompertz, draws),
        "cox": cox,
        "stute_aft": js.stute_aft(TIMES + "x", data, draws=50),
        "kaplan_meier": js.kaplan_meier(TIMES + "x + cluster(site)", data),
        "nelson_aalen": js.nelson_aalen(TIMES + "x", data),
        "turnbull": js.turnbull(VISITS + "x", data),
        "kernel_turnbull": js.kernel_turnbull(VISITS + "age", data),
        "local_linear": js.local_linear(TIMES + "x", data),
        "nbu": js.nbu(TIMES + "x", data),
        "aalen_johansen": steps,
        "cause_cox": js.competing_risks(CAUSES + "x", data, censored="none", model=js.cox),
        "cause_joint": joint,
        "cause": joint.cause("wear"),
        "fine_gray": js.fine_gray(CAUSES + "x", data, cause="wear", censored="none"),
        "pooled": js.pool([cox, cox]),
        "cox_without_rows": strip_rows(cox),
        "weibull_without_rows": strip_rows(weibull),
        "causes_without_rows": strip_rows(joint),
        "kaplan_meier_without_rows": strip_rows(js.kaplan_meier(TIMES + "x", data)),
        "terms_without_rows": strip_rows(js.spline_hazard(TIMES + "x + s(age) + frailty(site)", data, knots=3)),
        "average": cox.average(data),
        "bootstrap": weibull.bootstrap(20),
        "posterior": mixture.sample(20, warmup=100, chains=2),
        **of_states(data),
    }


def answers(result):
    """Some predictions, and the coefficients with their errors."""
    curve = {"Cause": "incidence", "FineGrayFit": "incidence", "Transition": "cumulative_hazard"}
    found = {"curve": getattr(result, curve.get(type(result).__name__, "survival"))([4, 8], NEW)}
    if hasattr(result, "states"):
        found["occupancy"] = result.state("worn").occupancy([4, 8], NEW)
    found |= {name: getattr(result, name) for name in ("n", "coef", "se", "loglik") if hasattr(result, name)}
    return {name: np.ravel(values).astype(float) for name, values in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.DataWarning)
    folder, rows = Path(__file__).with_name(f"v{VERSION}"), []
    folder.mkdir()  # the files of a released format are never written again
    for name, result in results().items():
        result.save(folder / f"{name}.json")
        rows += [(name, question, value) for question, values in answers(result).items() for value in values]
    pd.DataFrame(rows, columns=["file", "question", "value"]).to_csv(folder / "expected.csv", index=False)
