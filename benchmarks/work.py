"""The jobs that are timed. `python -m benchmarks.work JOB FILE REPEATS` runs one and prints JSON.

A job returns a few numbers, by which its answer is compared with another's. Imports are left out of the times.
"""

import json
import re
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FLEET, AGES, POINTS = "Surv(time, event, entry=entry) ~ ", [20, 40, 60], np.linspace(6.5, 9.5, 20)
COHORT = "Surv(time, event) ~ "
LOOPED = ("cox", "parametric_aft", "spline_hazard", "mixture_aft")


def _formula(data: pd.DataFrame) -> str:
    return "Interval(lower, upper) ~ " + " + ".join(data.columns.drop(["lower", "upper"]))


_FITS: dict[str, Any] = {}


def _fitted(estimator: Any, formula: str, data: pd.DataFrame) -> Any:
    """A fit that only the job's first call pays for."""
    if formula not in _FITS:
        _FITS[formula] = estimator(formula, data)
    return _FITS[formula]


def _per_deviation(coef: pd.Series, data: pd.DataFrame) -> list[float]:
    return [coef[name] * data[name].to_numpy().std() for name in ("pHCl", "pH2SO4", "HNO3")]


def mixture(js: Any, data: pd.DataFrame) -> Any:
    return js.mixture_aft(_formula(data), data).coef.iloc[1:]


def mixture_by_aic(js: Any, data: pd.DataFrame) -> Any:
    """smoothSurv's rule. On few rows the marginal likelihood chooses another penalty."""
    return js.mixture_aft(_formula(data), data, select="aic").coef.iloc[1:]


def weibull(js: Any, data: pd.DataFrame) -> Any:
    return js.parametric_aft(_formula(data), data).coef.iloc[1:]


def spline(js: Any, data: pd.DataFrame) -> Any:
    return js.spline_hazard(_formula(data), data).coef


def cox(js: Any, data: pd.DataFrame) -> Any:
    return js.cox(COHORT + " + ".join(data.filter(like="x")), data).coef


def smooths(js: Any, data: pd.DataFrame) -> Any:
    return js.cox(COHORT + "s(x0) + s(x1) + s(x2) + x3", data).coef


def cox_frailty(js: Any, data: pd.DataFrame) -> Any:
    return js.cox(COHORT + "x0 + x1 + frailty(group)", data).coef


def weibull_frailty(js: Any, data: pd.DataFrame) -> Any:
    return js.parametric_aft(COHORT + "x0 + x1 + frailty(group)", data).coef


def plain_weibull(js: Any, data: pd.DataFrame) -> Any:
    return js.parametric_aft(COHORT + "x0 + x1", data).coef


def cured_weibull(js: Any, data: pd.DataFrame) -> Any:
    return js.parametric_aft(COHORT + "x0 + x1", data, cure="1").coef


def truncated_weibull(js: Any, data: pd.DataFrame) -> Any:
    return js.parametric_aft("Surv(time, event, truncated_at=limit) ~ x0 + x1", data).coef


def averaged_incidence(js: Any, data: pd.DataFrame) -> Any:
    causes = partial(js.competing_risks, censored=0, model=js.cox)
    fit = _fitted(causes, "Surv(time, cause) ~ x0 + x1", data.assign(cause=data["event"] * (1 + data.index % 2)))
    return np.ravel(fit.cause(1).average(data).band("incidence", [4, 8, 12]))


def clustered_band(js: Any, data: pd.DataFrame) -> Any:
    return np.ravel(js.cox(COHORT + "x0 + x1 + cluster(group)", data).band("survival", [4, 8, 12], data[:2]))


def adjusted_plot(js: Any, data: pd.DataFrame) -> Any:
    axes = _fitted(js.cox, COHORT + "x0 + x1", data).average(data).plot(newdata={"x1": [0, 1]})
    return [len(axes.lines)]


def _data_sets(data: pd.DataFrame) -> np.ndarray:
    """The columns time, event and x0, each of shape (data sets, rows)."""
    return data[["time", "event", "x0"]].to_numpy().T.reshape(3, -1, 200)


def _in_a_loop(estimator: Any, js: Any, data: pd.DataFrame) -> Any:
    return [estimator(js.Surv(t, e), x[:, None]).coef.iloc[-1] for t, e, x in zip(*_data_sets(data), strict=True)]


def _under_vmap(model_of: Any, slope: int, js: Any, data: pd.DataFrame) -> Any:
    import jax

    def one(time: Any, event: Any, x: Any) -> Any:
        rows = js.core.Rows(time, jax.numpy.where(event, time, np.inf), x[:, None], 1 + 0 * x, intervals=False)
        return js.core.choose_penalty(model_of(rows), rows).solution.params[slope]

    with jax.enable_x64(True):
        return np.asarray(_FITS.setdefault("batch", jax.jit(jax.vmap(one)))(*_data_sets(data)))


def spline_loop(js: Any, data: pd.DataFrame) -> Any:
    return _in_a_loop(js.spline_hazard, js, data)


def spline_batch(js: Any, data: pd.DataFrame) -> Any:
    return _under_vmap(js.core.default_spline, 0, js, data)


def mixture_loop(js: Any, data: pd.DataFrame) -> Any:
    return _in_a_loop(js.mixture_aft, js, data)


def mixture_batch(js: Any, data: pd.DataFrame) -> Any:
    return _under_vmap(lambda rows: js.core.MixtureAFT(), 1, js, data)


def turnbull(js: Any, data: pd.DataFrame) -> Any:
    return [js.turnbull("Interval(lower, upper) ~ 1", data).loglik]


def turnbull_curve(js: Any, data: pd.DataFrame) -> Any:
    return js.turnbull("Interval(lower, upper) ~ 1", data).survival(AGES)


def kernel(js: Any, data: pd.DataFrame) -> Any:
    fit = js.kernel_turnbull("Interval(lower, upper) ~ z2", data, bandwidth=0.35, mass_at="right")
    return fit.survival(AGES, {"z2": POINTS}).ravel()


def fleet_spline(js: Any, data: pd.DataFrame) -> Any:
    return js.spline_hazard(FLEET + "1", data).survival(AGES)


def fleet_regression(js: Any, data: pd.DataFrame) -> Any:
    return _per_deviation(js.spline_hazard(FLEET + "pHCl + pH2SO4 + HNO3", data).coef, data)


def bootstrap(js: Any, data: pd.DataFrame) -> Any:
    return js.spline_hazard(FLEET + "1", data).bootstrap(10_000).per_draw("survival", AGES).std(axis=0)


def loop(js: Any, data: pd.DataFrame) -> Any:
    """200 of the bootstrap's fits, one call at a time, with the same penalty and knots held."""
    fit, rng = js.spline_hazard(FLEET + "1", data), np.random.default_rng(0)
    held = {"penalty": np.exp(fit.log_penalty), "knots": fit.knots[1:-1]}
    fits = [js.spline_hazard(FLEET + "1", data, weights=rng.exponential(size=len(data)), **held) for _ in range(200)]
    return np.std([each.survival(AGES) for each in fits], axis=0)


def mixture_forecast(js: Any, data: pd.DataFrame) -> Any:
    return _fitted(js.mixture_aft, FLEET + "1", data).forecast([1, 5, 10]).table["expected"]


def spline_forecast(js: Any, data: pd.DataFrame) -> Any:
    return _fitted(js.spline_hazard, FLEET + "1", data).forecast([1, 5, 10]).table["expected"]


def small_fits(js: Any, data: pd.DataFrame) -> Any:
    """The seconds that each estimator takes in a loop over resamples, once all is compiled."""
    rng, found = np.random.default_rng(0), []
    for name in LOOPED:
        ends = []
        for _ in range(120):
            getattr(js, name)("Surv(time, status) ~ sex + age", data.sample(frac=1, replace=True, random_state=rng))
            ends.append(time.perf_counter())
        found.append(np.median(np.diff(ends[40:])))
    return found


def short_chains(js: Any, data: pd.DataFrame) -> Any:
    """The worst coefficient's effective size. The first call only compiles."""
    terms, draws = ("pHCl + pH2SO4 + HNO3", 200) if "HNO3" in data else ("1", 1500)
    draws, chains = (draws, 2) if _FITS else (20, 1)
    fit = _fitted(js.mixture_aft, FLEET + terms, data)
    return [fit.sample(draws, warmup=150, chains=chains, target_accept=0.9).diagnostics["ess"]]


def stute_band(js: Any, data: pd.DataFrame) -> Any:
    return np.ravel(js.stute_aft(COHORT + "x0 + x1", data).band("survival", [4, 8], data[:2]))


def nbu_band(js: Any, data: pd.DataFrame) -> Any:
    return np.ravel(js.nbu(COHORT + "1", data).band("survival", [4, 8]))


def weibull_bootstrap(js: Any, data: pd.DataFrame) -> Any:
    return js.parametric_aft(_formula(data), data).bootstrap(1000).coef_draws.std()


def weibull_nuts(js: Any, data: pd.DataFrame) -> Any:
    """How far the posterior means are from the fit, in its standard errors."""
    fit = js.parametric_aft(_formula(data), data)
    return (fit.sample(500, warmup=200, chains=2).coef_draws.mean() - fit.coef) / fit.se


def lifelines_weibull(lifelines: Any, data: pd.DataFrame) -> Any:
    table = data.assign(lower=data["lower"].clip(lower=1e-9))
    fit = lifelines.WeibullAFTFitter().fit_interval_censoring(table, "lower", "upper")
    return fit.params_["lambda_"][["z1", "z2"]]


def lifelines_spline(lifelines: Any, data: pd.DataFrame) -> Any:
    knots = np.percentile(data["time"][data["event"] == 1], [5, 50, 95])
    return (
        lifelines.SplineFitter(knots)
        .fit(data["time"], data["event"], entry=data["entry"])
        .survival_function_at_times(AGES)
    )


def lifelines_regression(lifelines: Any, data: pd.DataFrame) -> Any:
    model = lifelines.CoxPHFitter(baseline_estimation_method="spline", n_baseline_knots=3)
    return _per_deviation(model.fit(data, "time", "event", entry_col="entry").params_["beta_"], data)


def surpyval_turnbull(surpyval: Any, data: pd.DataFrame) -> Any:
    fit = surpyval.Turnbull.fit(
        xl=data["lower"].to_numpy(), xr=data["upper"].to_numpy(), turnbull_estimator="Kaplan-Meier"
    )
    return fit.sf(AGES)


def package_of(job: str) -> str:
    return prefix if (prefix := job.partition("_")[0]) in ("lifelines", "surpyval") else "jaxsurv"


def peak_memory() -> int:
    """This process's own peak in bytes, or 0 off Linux. `getrusage` would count the peak of its parent too."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else 0


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job, path, repeats = sys.argv[1:]
    package, table, times = __import__(package_of(job)), pd.read_parquet(path), []
    for _ in range(1 + int(repeats)):
        started = time.perf_counter()
        answer = globals()[job](package, table)
        times.append(time.perf_counter() - started)
    print(json.dumps({"times": times, "peak": peak_memory(), "answer": np.asarray(answer, float).tolist()}))
