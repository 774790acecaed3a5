"""The parts that designs are made of: lifetimes, ways of watching them, and the usual questions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, stats

import jaxsurv as js
from studies.calibration.design import Design, at_each

RESPONSE = "Interval(lower, upper, entry=entry)"
SLOPES = {"a": 0.5, "b": -0.4}
SLOPE_LABELS = ["binary covariate", "normal covariate"]
Estimator = Callable[..., Any]
Columns = dict[str, np.ndarray]


def uniform(low: float, high: float) -> Any:
    return stats.uniform(low, high - low)


def one_of(*values: float) -> Any:
    """Equal chances of a few whole numbers."""
    return stats.rv_discrete(values=(values, np.full(len(values), 1 / len(values))))


def weibull(shape: float, scale: float) -> Any:
    return stats.weibull_min(shape, scale=scale)


class Lifetime:
    """A distribution given by its survival function, with the methods of SciPy's that the designs use."""

    sf: Callable[[Any], Any]

    def isf(self, levels: Any) -> np.ndarray:
        return np.exp([optimize.brentq(lambda u, s: self.sf(np.exp(u)) - s, -30, 30, (s,)) for s in levels])

    def pdf(self, ages: np.ndarray) -> np.ndarray:
        return (self.sf(ages * (1 - 1e-6)) - self.sf(ages * (1 + 1e-6))) / (2e-6 * ages)


class FirstOf(Lifetime):
    """The earliest of several independent lifetimes."""

    def __init__(self, *causes: Any) -> None:
        self.causes = causes
        self.sf = lambda ages: np.prod([cause.sf(ages) for cause in causes], axis=0)

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return np.min([cause.rvs(size, random_state=random_state) for cause in self.causes], axis=0)


class LogMixture(Lifetime):
    """exp(0.6 * error), where the error is a mixture of (share, distribution) pairs."""

    def __init__(self, *parts: tuple[float, Any]) -> None:
        self.shares, self.errors = zip(*parts, strict=True)
        self.sf = lambda ages: sum(share * error.sf(np.log(ages) / 0.6) for share, error in parts)

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        draws = np.array([error.rvs(size, random_state=random_state) for error in self.errors])
        return np.exp(0.6 * draws[random_state.choice(len(draws), size, p=self.shares), np.arange(size)])


SKEWED = LogMixture((1, stats.gumbel_l(0.45, 0.7797)))
LOGISTIC = LogMixture((1, stats.logistic(0, 0.5513)))
BIMODAL = LogMixture((0.3, stats.norm(-1.35, 0.35)), (0.7, stats.norm(0.58, 0.45)))


@dataclass(frozen=True)
class Watch:
    """How units are observed.

    Attributes:
        n: The number of units.
        follow_up: The distribution of the time from entry to the end of observation.
        visits: The number of equally spaced inspections in that time; 0 if failures are seen when they happen.
        late: Four units in five enter at an age uniform up to this, if they live to.
        exact: With visits, the share of units whose failures are seen when they happen all the same.
    """

    n: int
    follow_up: Any
    visits: int = 0
    late: float = 0.0
    exact: float = 0.0

    @property
    def born(self) -> int:
        """How many lifetimes to draw, so that `n` live to enter."""
        return self.n * (10 if self.late else 1)

    def __call__(self, rng: np.random.Generator, life: np.ndarray, **covariates: np.ndarray) -> Columns:
        entry = rng.uniform(0, self.late, len(life)) * (rng.random(len(life)) < 0.8)
        span = self.follow_up.rvs(size=len(life), random_state=rng)
        lower = upper = life
        if self.visits:
            gap, inspected = span / self.visits, rng.random(len(life)) >= self.exact
            before = entry + gap * np.floor((life - entry) / gap)
            lower, upper = np.where(inspected, [before, before + gap], life)
        survived = life > entry + span
        columns = {"lower": np.where(survived, entry + span, lower), "upper": np.where(survived, np.inf, upper)}
        return {name: x[life > entry][: self.n] for name, x in (columns | covariates | {"entry": entry}).items()}


def true_curve(life: Any, what: str, points: np.ndarray, given: float = 0.0) -> np.ndarray:
    """What `band(what, points, given=given)` should cover."""
    if what == "quantile":
        return life.isf((1 - points) * (life.sf(given) if given else 1))
    if what == "hazard":
        return life.pdf(points) / life.sf(points)
    return life.sf(points) / (life.sf(given) if given else 1)


def one_sample(
    estimator: Estimator,
    life: Any,
    watch: Watch,
    points: Sequence[float],
    what: str = "survival",
    *,
    yardstick: Estimator | None = js.parametric_aft,
    hard: bool = False,
    **options: Any,
) -> Design:
    """The band of a "survival", "hazard" or "quantile" curve without covariates. `options` go to `band`."""
    truth = true_curve(life, what, np.array(points, float), options.get("given", 0.0))

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        return watch(rng, life.rvs(watch.born, random_state=rng)), truth

    def band(method: Estimator, data: Columns) -> Any:
        return method(f"{RESPONSE} ~ 1", data).band(what, points, **options)

    together = options.get("simultaneous", False)
    labels = [f"{what} at {len(points)} ages at once"] if together else at_each(what, points)
    return Design(simulate, partial(band, estimator), yardstick and partial(band, yardstick), hard, together, labels)


def regression(
    estimator: Estimator,
    baseline: Any,
    watch: Watch,
    levels: Sequence[float] = (0.8, 0.5, 0.2),
    *,
    yardstick: Estimator = partial(js.parametric_aft, family="lognormal"),  # noqa: B008
    hard: bool = False,
) -> Design:
    """The log time ratios of a binary and a normal covariate, then the baseline's survival where it is `levels`."""
    ages, truth = baseline.isf(levels), np.r_[list(SLOPES.values()), levels]

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        a, b = rng.integers(0, 2, watch.born).astype(float), rng.normal(size=watch.born)
        life = np.exp(SLOPES["a"] * a + SLOPES["b"] * b) * baseline.rvs(watch.born, random_state=rng)
        return watch(rng, life, a=a, b=b), truth

    def intervals(method: Estimator, data: Columns) -> np.ndarray:
        fit = method(f"{RESPONSE} ~ a + b", data)
        curve = np.reshape(fit.band("survival", ages, {"a": [0.0], "b": [0.0]}), (3, -1))
        with np.errstate(divide="ignore"):
            return np.hstack([np.log(fit.time_ratios().to_numpy().T), curve])

    labels = [*SLOPE_LABELS, *at_each("survival", ages)]
    return Design(simulate, partial(intervals, estimator), partial(intervals, yardstick), hard, labels=labels)
