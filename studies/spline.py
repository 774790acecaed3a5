"""The spline paper: the tests' size and power, the curves' error, and the coverage of bands and forecasts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxsurv as js
from jaxsurv import core
from jaxsurv.estimators.comparing.splines import ratio_knots
from jaxsurv.estimators.spline import paper_knots
from studies.common import DOCS, mean, over_replicates, ratio, share, table
from studies.fleets import DISTRIBUTIONS, fleet, weibull

TESTS = [*(f"{name} W{k}" for name in ("spline", "WKM") for k in (1, 2, 3, 4)), "log-rank", "likelihood ratio"]
PUBLISHED_SIZE = {
    100: [0.058, 0.052, 0.052, 0.056, 0.065, 0.062, 0.062, 0.064],
    200: [0.052, 0.049, 0.049, 0.053, 0.06, 0.058, 0.058, 0.061],
}
PUBLISHED_POWER = {  # by the second group's scale and shape, and the units in each group
    (40, 1.5, 100): [0.697, 0.583, 0.585, 0.65, 0.705, 0.657, 0.657, 0.683],
    (40, 1.5, 200): [0.769, 0.718, 0.72, 0.75, 0.827, 0.654, 0.67, 0.716],
    (80, 1.5, 100): [1, 0.981, 0.981, 0.997, 1, 1, 1, 1],
    (80, 1.5, 200): [1] * 8,
    (30, 1.2, 100): [0.264, 0.073, 0.078, 0.401, 0.093, 0.082, 0.085, 0.191],
    (30, 1.2, 200): [0.399, 0.08, 0.085, 0.627, 0.265, 0.111, 0.092, 0.38],
    (30, 0.8, 100): [0.643, 0.189, 0.192, 0.981, 0.202, 0.119, 0.122, 0.411],
    (30, 0.8, 200): [0.87, 0.201, 0.214, 0.999, 0.394, 0.157, 0.168, 0.553],
    (30, 0.5, 100): [0.499, 0.325, 0.377, 0.998, 0.407, 0.421, 0.473, 0.813],
    (30, 0.5, 200): [0.668, 0.477, 0.565, 1, 0.637, 0.558, 0.563, 0.895],
}
AGES = np.arange(1.0, 46)


def _rows(data: dict[str, Array]) -> core.Rows:
    time = data["time"]
    upper = jnp.where(data["event"], time, jnp.inf)
    return core.Rows(time, upper, jnp.zeros((len(time), 0)), jnp.ones_like(time), data["entry"], intervals=False)


def _quantile_knots(data: dict[str, np.ndarray], inner: int) -> np.ndarray:
    return np.array([np.quantile(np.unique(np.r_[0, times]), np.linspace(0, 1, inner + 2)) for times in data["time"]])


def _statistics(data: dict[str, Array], breaks: Array, in_second: Array) -> tuple[Array, Array]:
    rows, splits = _rows(data), jnp.stack([1 - in_second, in_second], axis=1)
    z = [
        core.spline_statistic(rows, splits[0], paper_knots(len(rows.lower) / 2)),
        core.weighted_kaplan_meier(rows, splits[0]),
    ]
    log_rank = core.log_rank(core.risk_sets(data["entry"], data["time"], data["event"]), splits[0])[0]
    return jnp.append(jnp.concatenate(z) ** 2, log_rank), core.likelihood_ratio(core.BSpline(breaks, 2), rows, splits)


def _tests(
    seed: int, replicates: int, units: int, first: dict[str, Any], second: dict[str, Any], permutations: int
) -> Any:
    """Which of the chi-square tests reject, the likelihood ratios with the true one first, and the censored share."""
    rng = np.random.default_rng(seed)
    groups = [
        fleet(rng, replicates, units, **{"lifetimes": weibull(30, 1.5), **options}) for options in (first, second)
    ]
    data = {name: np.hstack([group[name] for group in groups]) for name in groups[0]}
    labels = np.tile(np.repeat([0.0, 1.0], units), (replicates, 1 + permutations, 1))
    labels[:, 1:] = rng.permuted(labels[:, 1:], axis=2)
    breaks = _quantile_knots(data, ratio_knots(data["event"].sum(axis=1).mean()))
    squares, ratios = over_replicates(_statistics, data, breaks, labels, batch=max(1, 20 // permutations))
    return squares > 1.959964**2, ratios, 1 - data["event"].mean()


def size(replicates: int = 4000) -> str:
    heavy = {"lifetimes": weibull(76, 1.5)}
    designs = {
        "100 a group": (100, {}, {}),
        "200 a group": (200, {}, {}),
        "100, heavy censoring": (100, heavy, heavy),
        "100, second group older and seen to 1998": (100, {}, {"end": 1998, "truncated": 0.8}),
        "100, second group younger and seen to 1998": (100, {}, {"end": 1998, "truncated": 0.1}),
    }
    rows = []
    for seed, (name, (units, first, second)) in enumerate(designs.items()):
        rejects, ratios, censored = _tests(seed, replicates, units, first, second, 19)
        published = [*(PUBLISHED_SIZE[units] if not second else [None] * 8), None]
        largest = (ratios[:, 1:] < ratios[:, :1]).all(axis=1)
        rows.append([name, share(censored), *map(share, rejects.T, published), share(largest)])
    note = (
        f"Percent of true nulls rejected at 5%, in {replicates:,} replicates; the Monte Carlo error is "
        f"{100 * (0.0475 / replicates) ** 0.5:.2f}. The likelihood ratio uses 19 permutations here."
    )
    return table(["Design", "Censored", *TESTS], rows, note)


def power(replicates: int = 2000) -> str:
    rows = []
    for seed, ((scale, shape, units), published) in enumerate(PUBLISHED_POWER.items()):
        rejects, ratios, _ = _tests(100 + seed, replicates, units, {}, {"lifetimes": weibull(scale, shape)}, 1)
        exceeds = ratios[:, 0] > np.nanquantile(ratios[:, 1], 0.95)
        rows.append([f"{scale}, {shape}", units, *map(share, rejects.T, [*published, None]), share(exceeds)])
    note = (
        f"Percent rejected against scale 30 and shape 1.5, in {replicates:,} replicates; the Monte Carlo error is at "
        f"most {50 / replicates**0.5:.1f}. The likelihood ratio's critical value pools one permutation a replicate."
    )
    return table(["Scale, shape", "Units a group", *TESTS], rows, note)


def _plain_curves(data: dict[str, Array]) -> Array:
    """Survival by the paper's spline and by the product-limit estimate."""
    rows = _rows(data)
    paper = core.SplineHazard(core.BSpline(jnp.linspace(0, rows.lower.max(), paper_knots(len(rows.lower)) + 2)))
    lifetime = paper.lifetime(core.maximize(paper, rows).params, jnp.zeros(0))
    sets = core.risk_sets(data["entry"], data["time"], data["event"])
    steps = jnp.pad(core.kaplan_meier(sets, rows.weights), (1, 0))[jnp.searchsorted(sets.times, AGES, side="right")]
    return jnp.exp(jnp.stack([lifetime.log_tails(jnp.asarray(AGES))[1], steps]))


def _curves(data: dict[str, np.ndarray]) -> np.ndarray:
    """Those two for each replicate, then the default spline's."""
    responses = [js.Surv(time, event, entry=entry) for entry, time, event, _ in zip(*data.values(), strict=True)]
    smooth = [[js.spline_hazard(response).survival(AGES)] for response in responses]
    return np.hstack([over_replicates(_plain_curves, data, batch=4), smooth])


def mse(replicates: int = 120) -> str:
    rng, rows = np.random.default_rng(0), []
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for (name, lifetimes), ax in zip(DISTRIBUTIONS.items(), figure.subplots(1, 4), strict=True):
        for units, truncated in ((100, 0.4), (200, 0.4), (100, 0.8), (200, 0.8)):
            data = fleet(rng, replicates, units, lifetimes, truncated)
            errors = (_curves(data) - lifetimes.survival(AGES)) ** 2
            paper, steps, default = errors.mean(axis=2).T
            ratios = [ratio(paper, steps, 2), ratio(default, steps, 2)]
            rows.append([name, units, f"{truncated:.0%}", mean(1000 * steps, 2), *ratios])
            if (units, truncated) == (100, 0.4):
                ax.plot(AGES, 1000 * errors.mean(axis=0).T, label=["penalty=0", "product-limit", "default"])
                ax.set(title=name, xlabel="Age", ylim=0)
    figure.axes[0].set_ylabel("MSE × 1,000")
    figure.axes[0].legend(frameon=False)
    if replicates >= 120:
        figure.savefig(DOCS / "figures" / "spline_mse.png", dpi=110)
    header = ["Lifetimes", "Units", "Truncated", "Product-limit MSE × 1,000", "Ratio, `penalty=0`", "Ratio, default"]
    return table(header, rows, f"The MSE of survival is averaged over ages 1 to 45, in {replicates:,} replicates.")


def coverage(replicates: int = 150) -> str:
    rng, ages, rows = np.random.default_rng(0), np.array([5.0, 10, 20, 30, 40]), []
    for name, lifetimes in DISTRIBUTIONS.items():
        data, hits = fleet(rng, replicates, 200, lifetimes), []
        for entry, time, event, life in zip(*data.values(), strict=True):
            fit = js.spline_hazard(js.Surv(time, event, entry=entry))
            covered = []
            for what, whole in (("survival", False), ("hazard", False), ("survival", True)):
                _, lower, upper = fit.band(what, ages, simultaneous=whole)
                inside = (lower <= getattr(lifetimes, what)(ages)) & (getattr(lifetimes, what)(ages) <= upper)
                covered += [inside.all()] if whole else list(inside)
            forecast = fit.forecast([5]).table.iloc[0]
            hits.append([*covered, forecast.lower <= (~event & (life <= time + 5)).sum() <= forecast.upper])
        shares = list(map(share, np.array(hits).T))
        rows.append([name, ", ".join(shares[:5]), ", ".join(shares[5:10]), *shares[10:]])
    header = [
        "Lifetimes",
        "Survival at 5, 10, 20, 30, 40",
        "Hazard at the same ages",
        "Survival, all at once",
        "Five-year forecast",
    ]
    error = 100 * (0.0475 / replicates) ** 0.5
    return table(
        header, rows, f"Percent covered at 95%: 200 units, {replicates:,} replicates, Monte Carlo error {error:.1f}."
    )
