"""Us and a peer on the same rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.running import Run, cohort, is_installed, run, seconds, simulated, verdict
from studies.common import table

HEADER = [
    *("Work", "Cold", "Warm", "Memory", "Peer", "Its time", "Its memory"),
    *("Times faster, cold", "Times faster, warm", "Target", "Answers differ by"),
]


@dataclass(frozen=True)
class Case:
    work: str
    data: Callable[[], pd.DataFrame]
    ours: str
    peer: str
    target: float | None  # how many times faster, warm
    tolerance: float  # on the largest difference of the answers; 0 asks for a log-likelihood no lower
    repeats: int = 15
    peer_repeats: int = 5  # 0 for a peer that takes minutes
    limit: float | None = None  # seconds after which the peer is stopped
    peer_share: float = 1  # of our work that the peer's job does


def cases(tandmobiel: str | None) -> dict[str, Case]:
    def teeth() -> pd.DataFrame:
        return pd.read_csv(tandmobiel)[["lower", "upper", "girl"]]

    hundred, thousand, many, million = (partial(simulated, 10**power) for power in (2, 3, 5, 6))
    breast = partial(js.datasets.load, "breast_cosmesis")
    fleet, strings = partial(js.datasets.load, "power_transformer"), partial(js.datasets.load, "insulator_string")
    curved, grouped = partial(cohort, 20_000, 4), partial(cohort, 20_000, 2, 2000)
    long = {"repeats": 3, "peer_repeats": 3}
    return {
        "tandmobiel": Case("Mixture path, Tandmobiel", teeth, "mixture", "smoothSurv", 2000, 1e-3, peer_repeats=0),
        "breast": Case("Mixture path by AIC, breast cosmesis", breast, "mixture_by_aic", "smoothSurv", 150, 1e-3),
        "mixture": Case("Mixture path, 100,000 rows", many, "mixture", "survival", 0.5, 0.01, **long),
        "weibull": Case("Weibull AFT, 100,000 rows", many, "weibull", "survival", 5, 1e-6),
        "cox": Case("Cox, 100,000 rows, 20 columns", partial(cohort, 10**5, 20), "cox", "survival_cox", 4, 1e-6),
        "smooths": Case("Cox with three smooths, 20,000 rows", curved, "smooths", "mgcv_smooths", 3, 1e-3, **long),
        "frailty": Case("Cox with 2,000 frailties", grouped, "cox_frailty", "survival_frailty", 5, 5e-3, **long),
        "surpyval": Case("Turnbull, 100,000 rows", many, "turnbull_curve", "surpyval_turnbull", None, 1e-6, **long),
        "turnbull": Case("Turnbull, 100,000 rows", many, "turnbull", "icenReg", 10, 0, **long),
        "turnbull_large": Case("Turnbull, 1,000,000 rows", million, "turnbull", "icenReg", 5, 0, 1, peer_repeats=0),
        "kernel_small": Case("Kernel Turnbull, 100 rows", hundred, "kernel", "gte", None, 0.01),
        "kernel": Case("Kernel Turnbull, 1,000 rows", thousand, "kernel", "gte", 100, 0.01, peer_repeats=0, limit=120),
        "spline": Case("Spline hazard, power_transformer", fleet, "fleet_spline", "lifelines_spline", 50, 0.02),
        "regression": Case("Spline, insulator_string", strings, "fleet_regression", "lifelines_regression", 10, 0.1),
        "bootstrap": Case("Spline bootstrap of 10,000", fleet, "bootstrap", "loop", 10, 5e-3, peer_share=0.02, **long),
    }


def compare(tandmobiel: str | None, only: list[str], slow_peers: bool) -> tuple[str, bool]:
    """The table, and whether all answers agree."""
    rows, absent, all_agree = [], set(), True
    for name, case in cases(tandmobiel).items():
        if (only and name not in only) or not (slow_peers or case.peer_repeats):
            continue
        if name == "tandmobiel" and not tandmobiel:
            absent.add("the Tandmobiel data (--tandmobiel)")
            continue
        data = case.data()
        ours = run(case.ours, data, case.repeats)
        peer_name = "our fit in a loop" if case.peer == "loop" else case.peer.partition("_")[0]
        row = [case.work, seconds(ours.cold), seconds(ours.warm), ours.memory, peer_name]
        if not is_installed(case.peer):
            absent.add(peer_name)
        else:
            peer = run(case.peer, data, case.peer_repeats, case.limit)
            difference, agrees = _agreement(case, ours, peer)
            row += [*_speeds(case, ours, peer), difference if agrees else f"{difference}, **differs**"]
            all_agree &= agrees
        rows.append(row + [""] * (len(HEADER) - len(row)))
        print(*rows[-1], sep=" | ", flush=True)
    return table(HEADER, rows, f"Not found: {', '.join(sorted(absent))}." if absent else ""), all_agree


def _speeds(case: Case, ours: Run, peer: Run) -> list[str]:
    over = "over " if peer.answer is None else ""
    cold, warm = peer.cold / case.peer_share / ours.cold, peer.warm / case.peer_share / ours.warm
    ratios = [f"{over}{ratio:,.{int(ratio < 10) + int(ratio < 1)}f}" for ratio in (cold, warm)]
    target = f"{round(case.target, 2):,}, {verdict(warm >= case.target)}" if case.target else ""
    return [over + seconds(peer.warm / case.peer_share), peer.memory, *ratios, target]


def _agreement(case: Case, ours: Run, peer: Run) -> tuple[str, bool]:
    if peer.answer is None:
        return "peer stopped", True
    gap = np.subtract(ours.answer, peer.answer)
    if case.tolerance:
        return f"{np.abs(gap).max():.0e}", bool(np.abs(gap).max() <= case.tolerance)
    return f"{gap[0]:+.0e}", bool(gap[0] >= -1e-12 * abs(peer.answer[0]))
