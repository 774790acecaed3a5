"""Whole processes against lifelines: an analyst's first script, and the command."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jaxsurv as js
from benchmarks.running import ENVIRONMENT, is_installed, seconds, verdict
from studies.common import table

_OURS = """
import pandas as pd, jaxsurv as js
rows, model = pd.read_csv("lung.csv"), "Surv(time, status) ~ sex + age"
js.kaplan_meier("Surv(time, status) ~ sex", rows).plot().figure.savefig("plot.png")
print(js.compare("Surv(time, status) ~ sex", rows, method="logrank"))
cox = js.cox(model, rows)
print(cox.summary(), cox.test_proportional_hazards())
print(*(js.parametric_aft(model, rows, family=name).summary() for name in ["weibull", "lognormal", "loglogistic"]))
curved, spline = js.parametric_aft(model + " + I(age**2)", rows), js.spline_hazard(model, rows)
print(curved.quantile([0.5], rows[:3]), spline.summary())
print(*(fit.survival([180, 365], rows[:3]) for fit in [curved, spline]))
"""
_LIFELINES = """
import pandas as pd, lifelines
from lifelines import statistics
rows = pd.read_csv("lung.csv")
def fit(fitter, terms="sex + age"):
    return fitter.fit(rows, "time", "status", formula=terms)
axes = [lifelines.KaplanMeierFitter().fit(part["time"], part["status"]).plot() for _, part in rows.groupby("sex")]
axes[0].figure.savefig("plot.png")
print(statistics.multivariate_logrank_test(rows["time"], rows["sex"], rows["status"]).summary)
cox = fit(lifelines.CoxPHFitter())
print(cox.summary, statistics.proportional_hazard_test(cox, rows).summary)
print(*(fit(getattr(lifelines, name + "AFTFitter")()).summary for name in ["Weibull", "LogNormal", "LogLogistic"]))
curved = fit(lifelines.WeibullAFTFitter(), "sex + age + I(age**2)")
spline = fit(lifelines.CoxPHFitter(baseline_estimation_method="spline", n_baseline_knots=3))
print(curved.predict_median(rows[:3]), spline.summary)
print(*(each.predict_survival_function(rows[:3], times=[180, 365]) for each in [curved, spline]))
"""
_LIFELINES_FIT = """
import pandas as pd, lifelines
rows = pd.read_csv("breast.csv").fillna({"upper": float("inf")})
rows["lower"] = rows["lower"].clip(lower=1e-9)
lifelines.WeibullAFTFitter().fit_interval_censoring(rows, "lower", "upper", formula="treatment").print_summary()
"""
_COMMAND = ("-m", "jaxsurv", "fit", "breast.csv", "Interval(lower, upper) ~ treatment")
_TARGETS = {
    "The script, cache empty": 1.5,
    "The script on other rows, cache filled": 1.0,
    "`jaxsurv fit`, cache empty": 3,
    "`jaxsurv fit`, cache filled": 1.1,
}


def process(rounds: int = 5) -> str:
    """Each of ours runs in turns with its peer, so that both meet the same load."""
    if not is_installed("lifelines_weibull"):
        return "lifelines was not found."
    with tempfile.TemporaryDirectory() as plots:
        _clock(Path(plots), plots, "-c", "import matplotlib.pyplot")  # so that nobody pays for its list of fonts
        found = [_round(plots) for _ in range(rounds)]
    rows = []
    for (name, most), pairs in zip(_TARGETS.items(), zip(*found, strict=True), strict=True):
        own, peer = map(statistics.median, zip(*pairs, strict=True))
        rows.append([name, seconds(own), seconds(peer), f"{own / peer:.2f}", f"{most}, {verdict(own <= most * peer)}"])
    return table(["Work", "jaxsurv", "lifelines", "Ratio", "At most"], rows)


def _round(plots: str) -> list[tuple[float, float]]:
    """Our time and the peer's for each target."""
    lung, pairs = js.datasets.load("lung")[["time", "status", "sex", "age"]], []
    for ours, theirs in ((("-c", _OURS), _LIFELINES), (_COMMAND, _LIFELINES_FIT)):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            js.datasets.load("breast_cosmesis").to_csv(folder / "breast.csv", index=False)
            lung.to_csv(folder / "lung.csv", index=False)
            empty, peer = _clock(folder, plots, *ours), _clock(folder, plots, "-c", theirs)
            lung[:-20].to_csv(folder / "lung.csv", index=False)
            pairs += [(empty, peer), (_clock(folder, plots, *ours), peer)]
    return pairs


def _clock(folder: Path, plots: str, *words: str) -> float:
    source = str(Path(js.__file__).parent.parent)
    places = {"XDG_CACHE_HOME": str(folder), "JAXSURV_CACHE": "1", "MPLCONFIGDIR": plots, "MPLBACKEND": "Agg"}
    environment = {"PYTHONPATH": source} | ENVIRONMENT | places
    started = time.perf_counter()
    subprocess.run([sys.executable, *words], cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - started
