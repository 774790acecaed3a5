"""Us and a peer on the same rows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxsurv as js
from benchmarks.running import is_installed, run, seconds, simulated, verdict
from benchmarks.work import package_of
from studies.common import table


class Case(NamedTuple):
    work: str
    data: Callable[[], pd.DataFrame]
    ours: str
    peer: str
    target: float | None  # how many times faster, warm
    tolerance: float  # on the largest difference of the answers; 0 asks for a log-likelihood no lower
    peer_repeats: int = 0
    limit: float | None = None
    peer_share: float = 1  # of our work that the peer's job does


def cases(tandmobiel: str | None) -> dict[str, Case]:
    def bundled(name: str) -> Callable[[], pd.DataFrame]:
        return partial(js.datasets.load, name)

    def rows(n: int) -> Callable[[], pd.DataFrame]:
        return partial(simulated, n)

    def teeth() -> pd.DataFrame:
        return pd.read_csv(tandmobiel)[["lower", "upper", "girl"]]

    transformers = bundled("power_transformer")
    return {
        "tandmobiel": Case("Mixture path, Tandmobiel", teeth, "mixture", "smoothSurv", 2000, 1e-3),
        "breast": Case(
            "Mixture path, breast cosmesis", bundled("breast_cosmesis"), "mixture", "smoothSurv", 50, 0.02, 3
        ),
        "mixture": Case(
            "Mixture path against one Weibull fit, 100,000 rows",
            rows(10**5),
            "mixture",
            "lifelines_weibull",
            1 / 3,
            0.01,
            3,
        ),
        "weibull": Case("Weibull AFT, 100,000 rows", rows(10**5), "weibull", "survival", 3, 1e-6, 5),
        "turnbull_small": Case(
            "Turnbull, 2,000 rows", rows(2000), "turnbull_curve", "surpyval_turnbull", None, 0.01, 1
        ),
        "turnbull": Case("Turnbull, 100,000 rows", rows(10**5), "turnbull", "icenReg", 2, 0, 3),
        "turnbull_large": Case("Turnbull, 1,000,000 rows", rows(10**6), "turnbull", "icenReg", 5, 0),
        "kernel_small": Case("Kernel Turnbull, 100 rows, 20 values", rows(100), "kernel", "gte", None, 0.05, 0, 120),
        "kernel": Case("Kernel Turnbull, 1,000 rows, 20 values", rows(1000), "kernel", "gte", 100, 0.05, 0, 120),
        "spline": Case(
            "Spline hazard, power_transformer", transformers, "fleet_spline", "lifelines_spline", 50, 0.02, 3
        ),
        "regression": Case(
            "Spline with covariates, insulator_string",
            bundled("insulator_string"),
            "fleet_regression",
            "lifelines_regression",
            10,
            0.1,
            3,
        ),
        "bootstrap": Case(
            "10,000 bootstrap fits of the spline", transformers, "bootstrap", "loop", 10, 0.005, 1, None, 0.02
        ),
    }


def compare(tandmobiel: str | None, only: list[str], slow_peers: bool) -> tuple[str, bool]:
    """The table, and whether all answers agree."""
    rows, absent, all_agree = [], set(), True
    for name, case in cases(tandmobiel).items():
        if only and name not in only:
            continue
        if name == "tandmobiel" and not tandmobiel:
            absent.add("the Tandmobiel data (--tandmobiel)")
            continue
        data = case.data()
        ours = run(case.ours, data, 1 if name in ("turnbull_large", "bootstrap") else 3 if name == "mixture" else 9)
        peer_name = {"loop": "our fit in a loop"}.get(case.peer, case.peer.partition("_")[0])
        row = [case.work, seconds(ours.cold), seconds(ours.warm), ours.memory, peer_name]
        if not is_installed(case.peer):
            absent.add(peer_name if package_of(case.peer) != "jaxsurv" else f"R {peer_name}")
        elif slow_peers or name not in ("tandmobiel", "turnbull_large", "kernel"):
            peer = run(case.peer, data, case.peer_repeats, case.limit)
            cold, warm = peer.cold / case.peer_share / ours.cold, peer.warm / case.peer_share / ours.warm
            over, agreement = "over ", "peer stopped"
            if peer.answer is not None:
                over, gap = "", np.subtract(ours.answer, peer.answer)
                agrees = (
                    np.abs(gap).max() <= case.tolerance if case.tolerance else gap[0] >= -1e-12 * abs(peer.answer[0])
                )
                agreement = (f"{np.abs(gap).max():.0e}" if case.tolerance else f"{gap[0]:+.0e}") + (
                    "" if agrees else " **differs**"
                )
                all_agree &= bool(agrees)
            target = f"{case.target:.4g}, {verdict(warm >= case.target)}" if case.target else ""
            row += [
                over + seconds(peer.warm / case.peer_share),
                peer.memory,
                *(f"{over}{r:,.{int(r < 10) + int(r < 1)}f}" for r in (cold, warm)),
                target,
                agreement,
            ]
        rows.append(row + [""] * (11 - len(row)))
        print(*rows[-1], sep=" | ", flush=True)
    header = [
        "Work",
        "Cold",
        "Warm",
        "Memory",
        "Peer",
        "Its time",
        "Its memory",
        "Times faster, cold",
        "Times faster, warm",
        "Target",
        "Answers differ by",
    ]
    return table(header, rows, f"Not found: {', '.join(sorted(absent))}." if absent else ""), all_agree
