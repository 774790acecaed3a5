"""The mixture paper: its Table 1, and the coverage of the three kinds of interval."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, stats

import jaxsurv as js
from jaxsurv import core
from jaxsurv.parts import parts_of
from studies.common import mean, over_replicates, ratio, share, table

SLOPES = np.array([-0.8, 0.4])
AT, LEVELS = np.array([[0, 8.0]]), np.array([0.75, 0.5, 0.25])  # the covariates and survivals whose bands are judged
WEIGHTS = np.array([0.24, np.pi**2 / 6])  # the covariates' variances, which put the slopes' errors on one scale
DROPOUT = {"light": 0.0055, "heavy": 0.045}  # at each visit: the middle of the paper's ranges
_EXTREME = stats.gumbel_l(np.euler_gamma * 6**0.5 / np.pi, 6**0.5 / np.pi)
_BIMODAL = stats.Mixture([stats.Normal(mu=-1.4, sigma=0.8), stats.Normal(mu=0.93, sigma=0.8)], weights=[0.4, 0.6])
PUBLISHED = {  # MSE of the two slopes, each under the smoothed, the true and the normal error
    ("skewed", "light", 600): [0.01186, 0.01096, 0.01528, 0.00172, 0.00155, 0.00201],
    ("skewed", "light", 300): [0.02501, 0.02327, 0.03099, 0.00379, 0.00330, 0.00482],
    ("skewed", "light", 100): [0.08965, 0.07121, 0.10246, 0.01037, 0.00872, 0.01119],
    ("skewed", "heavy", 600): [0.02423, 0.01918, 0.02336, 0.00385, 0.00349, 0.00504],
    ("skewed", "heavy", 300): [0.05522, 0.04423, 0.05898, 0.00805, 0.00637, 0.00923],
    ("skewed", "heavy", 100): [0.22258, 0.13578, 0.17785, 0.02715, 0.02033, 0.02348],
    ("bimodal", "light", 600): [0.02585, 0.02290, 0.03992, 0.00359, 0.00317, 0.00628],
    ("bimodal", "light", 300): [0.05232, 0.04088, 0.08659, 0.00629, 0.00502, 0.01056],
    ("bimodal", "light", 100): [0.16866, 0.10432, 0.21847, 0.03368, 0.02309, 0.03864],
    ("bimodal", "heavy", 600): [0.07002, 0.04975, 0.05316, 0.00843, 0.00699, 0.00920],
    ("bimodal", "heavy", 300): [0.14128, 0.11891, 0.13459, 0.01170, 0.00900, 0.01283],
    ("bimodal", "heavy", 100): [0.41180, 0.30124, 0.37114, 0.09249, 0.06288, 0.07137],
}


def lifetimes(rng: np.random.Generator, n: int, error: str = "skewed") -> tuple[np.ndarray, np.ndarray]:
    """The covariates, and log T = 1.6 - 0.8 z₁ + 0.4 z₂ + 1.4 error."""
    x = np.column_stack([rng.random(n) < 0.4, 8.5 - rng.gumbel(size=n)])
    noise = _EXTREME.rvs(n, rng) if error == "skewed" else _BIMODAL.sample(n, rng=rng)
    return x, np.exp(1.6 + x @ SLOPES + 1.4 * noise)


def _visits(rng: np.random.Generator, n: int, error: str, censoring: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, life = lifetimes(rng, n, error)
    lower, upper, seen = np.zeros(n), np.full(n, np.inf), rng.normal(7, 1, n)
    followed = np.arange(n)
    while len(followed):
        failed = life[followed] <= seen
        upper[followed[failed]], lower[followed[~failed]] = seen[failed], seen[~failed]
        stays = ~failed & (rng.random(len(seen)) > DROPOUT[censoring])
        followed, seen = followed[stays], seen[stays] + rng.normal(6, 0.5, stays.sum())
    return lower, upper, x


@jax.tree_util.register_static
@dataclass(frozen=True)
class _KnownBimodal(core.Model):
    def lifetime(self, params: Array, x: Array) -> core.Lifetime:
        error = core.GaussianMixture(jnp.log(jnp.array([0.4, 0.6])), jnp.array([-1.4, 0.93]), 0.8)
        return core.AcceleratedLifetime(error, params[0] + x @ params[1:-1], params[-1])

    def start(self, rows: core.Rows) -> Array:
        return core.maximize(core.ParametricAFT("lognormal"), rows).params.at[-1].add(-np.log(1.4))


def _textbook_slopes(lower: Array, upper: Array, x: Array) -> Array:
    """Under the extreme-value, the known bimodal and the normal error."""
    rows = core.Rows(lower, upper, x - x.mean(axis=0, keepdims=True), jnp.ones_like(lower))
    models = (core.ParametricAFT(), _KnownBimodal(), core.ParametricAFT("lognormal"))
    return jnp.stack([core.maximize(model, rows).params[1:3] for model in models])


def table_1(replicates: int = 100) -> str:
    rng, rows = np.random.default_rng(0), []
    for (error, censoring, n), published in PUBLISHED.items():
        samples = [_visits(rng, n, error, censoring) for _ in range(replicates)]
        smoothed, by_aic = (
            np.array([js.mixture_aft(js.Interval(*ends), x, select=select).coef.iloc[1:] for *ends, x in samples])
            for select in ("marginal", "aic")
        )
        textbook = over_replicates(_textbook_slopes, *map(np.array, zip(*samples, strict=True)), batch=2)
        slopes = np.stack([smoothed, textbook[:, int(error == "bimodal")], textbook[:, 2]], axis=1)
        squares = 1000 * ((slopes - SLOPES) ** 2).transpose(2, 1, 0).reshape(6, -1)
        cells = [mean(values, 1, 1000 * paper) for values, paper in zip(squares, published, strict=True)]
        cells.append(ratio(*(((found - SLOPES) ** 2) @ WEIGHTS for found in (smoothed, by_aic)), 2))
        rows.append([f"{error}, {censoring}, {n}", "{:.3f}, {:.3f}".format(*slopes[:, 0].mean(axis=0)), *cells])
    columns = [f"{slope} {error}" for slope in ("β₁", "β₂") for error in ("smoothed", "true", "normal")]
    note = (
        f"MSE × 1,000 in {replicates:,} replicates; the paper used 100. The true slopes are -0.8 and 0.4. The last "
        "column is the default's MSE over that of `select=\"aic\"`, each slope weighted by its covariate's variance."
    )
    return table(["Error, censoring, n", "Mean smoothed slopes", *columns, "Over AIC's"], rows, note)


def _asymptotic_band(fit: Any, ages: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The delta method of `fit.band`, with covariance (8). A negative variance gives NaN, which covers nothing."""
    parts: Any = parts_of(fit)
    step, zero = 1e-5 * np.eye(len(parts.estimates[0])), np.zeros((1, 1, 1))
    up, down = (
        np.log(parts.family.curves(parts.estimates[0] + s, np.c_[1, at]).between(zero, ages[None, None]))[:, 0]
        for s in (step, -step)
    )
    slopes = (up - down) / 2e-5
    with np.errstate(invalid="ignore"):
        margin = 1.959964 * np.sqrt(np.diag(slopes.T @ parts.rows.likelihood.covariance("asymptotic") @ slopes))
    return fit.survival(ages, at) ** np.exp(margin), fit.survival(ages, at) ** np.exp(-margin)


def _targets() -> Iterator[tuple[str, np.ndarray]]:
    """Each error, with the ages at which the survival is `LEVELS`."""
    for error, cdf in (("skewed", _EXTREME.cdf), ("bimodal", _BIMODAL.cdf)):
        noise = np.array([optimize.brentq(lambda z, s=s, cdf=cdf: 1 - cdf(z) - s, -5, 5) for s in LEVELS])
        yield error, np.exp(1.6 + AT @ SLOPES + 1.4 * noise)


def default_coverage(replicates: int = 200) -> str:
    rng, truth, rows = np.random.default_rng(0), np.r_[SLOPES, LEVELS], []
    for error, ages in _targets():
        hits = []
        for _ in range(replicates):
            lower, upper, x = _visits(rng, 250, error, "light")
            fit = js.mixture_aft(js.Interval(lower, upper), x)
            slopes = np.log(fit.time_ratios().to_numpy().T[1:])
            low, high = np.hstack([slopes, np.vstack(fit.band("survival", ages, AT)[1:])])
            hits.append((low <= truth) & (truth <= high))
        rows.append([error, *map(share, np.array(hits).T)])
    note = (
        f"Percent covered at 95%: 250 units, light censoring, {replicates:,} replicates, Monte Carlo error "
        f"{100 * (0.0475 / replicates) ** 0.5:.1f}."
    )
    return table(["Error", "β₁", "β₂", "S = 0.75", "S = 0.5", "S = 0.25"], rows, note)


def coverage(replicates: int = 1000) -> str:
    rng, at, truth, rows = np.random.default_rng(0), AT, np.r_[SLOPES, LEVELS], []
    for error, ages in _targets():
        hits = {"Bayesian (7)": [], "Asymptotic (8)": [], "NUTS": []}
        for replicate in range(replicates):
            lower, upper, x = _visits(rng, 250, error, "light")
            fit = js.mixture_aft(js.Interval(lower, upper), x, select="aic")
            limits = {}
            for name, kind in (("Bayesian (7)", "bayesian"), ("Asymptotic (8)", "asymptotic")):
                with np.errstate(invalid="ignore"):
                    margin = 1.959964 * np.sqrt(np.diag(fit.covariance(kind)))
                curve = fit.band("survival", ages, at)[1:] if kind == "bayesian" else _asymptotic_band(fit, ages, at)
                limits[name] = np.array([fit.coef - margin, fit.coef + margin]), curve
            if replicate % 5 == 0:
                draws = fit.sample(300, warmup=100, chains=1, seed=replicate, target_accept=0.9)
                limits["NUTS"] = (
                    draws.coef_draws.quantile([0.025, 0.975]).to_numpy(),
                    draws.band("survival", ages, at)[1:],
                )
            for name, (coef, curve) in limits.items():
                low, high = np.hstack([coef[:, 1:], np.vstack(curve)])
                hits[name].append((low <= truth) & (truth <= high))
        for name, found in hits.items():
            rows.append(
                [error, name, len(found), f"{100 * (0.0475 / len(found)) ** 0.5:.1f}", *map(share, np.array(found).T)]
            )
    header = ["Error", "Interval", "Replicates", "Monte Carlo error", "β₁", "β₂", "S = 0.75", "S = 0.5", "S = 0.25"]
    return table(
        header, rows, "Percent covered at 95%: 250 units, light censoring. NUTS keeps 300 draws after 100 of warm-up."
    )
