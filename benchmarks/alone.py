"""Growth with the rows, and the sampler."""

import time
import warnings

import pandas as pd

import jaxsurv as js
from benchmarks.running import run, seconds, simulated, verdict
from studies.common import table


def scale(quick: bool) -> str:
    """`quick` leaves out the paths of penalties on the most rows, which take minutes."""
    small, large, huge = (simulated(10**power) for power in (5, 6, 7))
    rows = []
    for name, job in (("Weibull AFT", "weibull"), ("Spline path", "spline"), ("Mixture path", "mixture")):
        first, second = run(job, small, 1), run(job, large, 1)
        third, growth = None if quick and job != "weibull" else run(job, huge, 0), second.warm / first.warm
        most = [seconds(third.cold), third.memory] if third else ["", ""]
        target = f"13 times and 4 GB, {verdict(growth <= 13 and (third or second).peak <= 4e9)}"
        rows.append([name, seconds(first.warm), seconds(second.warm), f"{growth:.1f}", second.memory, *most, target])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Model", "100,000 rows", "1,000,000", "Growth", "Memory", "10,000,000, cold", "Memory", "At most"]
    return table(header, rows)


def sampling(tandmobiel: str | None, only: list[str]) -> str:
    """`fit.sample()` with its defaults. The time includes compilation, unless an earlier row has paid for it."""
    load, fleet = js.datasets.load, "Surv(time, event, entry=entry) ~ "
    sets = {
        "breast_cosmesis": ("Interval(lower, upper) ~ treatment", load("breast_cosmesis")),
        "lung": ("Surv(time, status) ~ age + sex + ecog", load("lung")),
        "channing_house": ("Surv(exit, died, entry=entry) ~ sex", load("channing_house").query("entry < exit")),
        "pbc_visits": ("Surv(followup, died) ~ np.log(bilirubin)", load("pbc_visits").groupby("id").first()),
        "power_transformer": (fleet + "1", load("power_transformer")),
        **({"Tandmobiel": ("Interval(lower, upper) ~ girl", pd.read_csv(tandmobiel))} if tandmobiel else {}),
        "insulator_string": (fleet + "pHCl + pH2SO4 + HNO3", load("insulator_string")),
    }
    rows = []
    for name in only or sets:
        for estimator in (js.parametric_aft, js.spline_hazard, js.mixture_aft):
            fit, started = estimator(*sets[name]), time.perf_counter()
            with warnings.catch_warnings(action="ignore", category=js.DataWarning):
                posterior = fit.sample()
            taken, (divergences, r_hat, ess) = time.perf_counter() - started, posterior.diagnostics.values()
            met = verdict(divergences < 0.005 and r_hat <= 1.01 and ess >= 400)
            checks = [f"{divergences:.2%}", f"{r_hat:.3f}", f"{ess:,.0f}", met]
            speed = f"{ess / taken:,.{int(ess < 10 * taken)}f}"
            rows.append([name, estimator.__name__, f"{len(posterior):,}", *checks, seconds(taken), speed])
            print(*rows[-1], sep=" | ", flush=True)
    header = ["Data", "Model", "Draws", "Divergent", "R-hat", "Effective size", "Targets", "Time", "Effective a second"]
    return table(header, rows)
