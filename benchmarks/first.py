"""Whole processes against lifelines: an analyst's first script, the command, and a first look with each method."""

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
_TARGETS = {"The script": 1.5, "`jaxsurv fit`": 3}
_HEADER = ["Work", "jaxsurv", "lifelines", "Ratio", "At most"]

_READ = """
import pandas as pd
breast, lung = pd.read_csv("breast.csv"), pd.read_csv("lung.csv")
"""
_FIRST_LOOK = (
    _READ
    + """
import jaxsurv as js
fit = js.{}({})
print(fit.summary())
fit.plot().figure.savefig("plot.png")
"""
)
_LIFELINES_LOOK = (
    _READ
    + """
import lifelines
from matplotlib import pyplot
breast = breast.assign(lower=breast["lower"].fillna(0).clip(lower=1e-9), upper=breast["upper"].fillna(float("inf")))
for _, part in breast.groupby("treatment"):
    lifelines.KaplanMeierFitter().fit_interval_censoring(part["lower"], part["upper"]).plot()
pyplot.savefig("plot.png")
print(lifelines.WeibullAFTFitter().fit_interval_censoring(breast, "lower", "upper", formula="treatment").summary)
"""
)
_VISITS = '"Interval(lower, upper) ~ treatment", breast'
_METHODS = {
    "mixture_aft": _VISITS,
    "spline_hazard": _VISITS,
    "turnbull": _VISITS,
    "kernel_turnbull": '"Surv(time, status) ~ age", lung',
    "stute_aft": '"Surv(time, status) ~ age + sex", lung',
    "local_linear": '"Surv(time, status) ~ sex", lung',
    "nbu": '"Surv(time, status) ~ 1", lung',
}
_MOST_FOR_A_METHOD = 1.5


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
        rows.append(_row(name, own, peer, most))
    return table(_HEADER, rows)


def _round(plots: str) -> list[tuple[float, float]]:
    """Our time and the peer's for each target."""
    lung, pairs = js.datasets.load("lung")[["time", "status", "sex", "age"]], []
    for ours, theirs in ((("-c", _OURS), _LIFELINES), (_COMMAND, _LIFELINES_FIT)):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            js.datasets.load("breast_cosmesis").to_csv(folder / "breast.csv", index=False)
            lung.to_csv(folder / "lung.csv", index=False)
            pairs.append((_clock(folder, plots, *ours), _clock(folder, plots, "-c", theirs)))
    return pairs


def methods(rounds: int = 3) -> str:
    """A new process fits, summarises and plots with each. lifelines' plots Turnbull's curves and fits a Weibull."""
    if not is_installed("lifelines_weibull"):
        return "lifelines was not found."
    scripts = {name: _FIRST_LOOK.format(name, data) for name, data in _METHODS.items()}
    scripts["compare"] = f"{_READ}import jaxsurv as js\nprint(js.compare({_VISITS}))"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        js.datasets.load("breast_cosmesis").to_csv(folder / "breast.csv", index=False)
        js.datasets.load("lung").to_csv(folder / "lung.csv", index=False)
        _clock(folder, name, "-c", "import matplotlib.pyplot")
        found = [
            [_clock(folder, name, "-c", script) for script in (_LIFELINES_LOOK, *scripts.values())]
            for _ in range(rounds)
        ]
    peer, *ours = map(statistics.median, zip(*found, strict=True))
    rows = [_row(f"`{name}`", own, peer, _MOST_FOR_A_METHOD) for name, own in zip(scripts, ours, strict=True)]
    return table(_HEADER, rows)


def _row(name: str, own: float, peer: float, most: float) -> list[str]:
    return [name, seconds(own), seconds(peer), f"{own / peer:.2f}", f"{most}, {verdict(own <= most * peer)}"]


def _clock(folder: Path, plots: str, *words: str) -> float:
    source = str(Path(js.__file__).parent.parent)
    places = {"XDG_CACHE_HOME": str(folder), "MPLCONFIGDIR": plots, "MPLBACKEND": "Agg"}
    environment = {"PYTHONPATH": source} | ENVIRONMENT | places
    started = time.perf_counter()
    subprocess.run([sys.executable, *words], cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - started
