"""The forecast's failures, shared out among the modes.

The likelihood of competing modes is that of all failures, times that of each failure's mode given its age and unit.
So the report's model gives the total, and a multinomial regression on the failures gives the shares.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import log_softmax, ndtri, softmax

from jaxsurv import caps
from jaxsurv.errors import first_few
from jaxsurv.limits.general import generator
from jaxsurv.report.models import Models, pooled
from jaxsurv.report.outlook import near_and_far
from jaxsurv.report.page import PageTable, Section
from jaxsurv.report.plan import Plan, listed, percent
from jaxsurv.report.study import Study
from jaxsurv.results.forecast import Forecast

Design = Callable[[pd.Index, np.ndarray], np.ndarray]  # for rows with these labels, at these ages
Loss = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # and its gradient

_TITLE = "Failures by mode"
_FREE, _SMALL = 5.0, 1.0  # prior standard deviations of log odds: left to the data, and drawn towards none
_CELL = 0.1  # failures that differ by less in each column are fitted as one row
_KNOTS = -1, 0, 1  # of a measurement, in standard deviations
_STEPS = 8  # of age, up to a horizon
_DRAWS, _REPEATS = 600, 8  # of the shares, and the futures under each
_CHAINS, _WARM_UP, _LEAPS = 10, 10, 8
_POINTS = 500  # of units and ages, which stand for all in the draws


def has_modes(study: Study) -> bool:
    return "cause" in study.rows and study.rows["cause"][study.failed].nunique() > 1


def by_mode(models: Models, forecast: Forecast, plan: Plan) -> Section:
    study = models.study
    failed = study.rows[models.fitted_failures]
    usual = " in years without a shock" if models.shocks else ""
    modes = pooled(failed["cause"], failed["weight"])
    if modes.nunique() < 2:
        return Section(_TITLE, [f"The modes have too few failures{usual} to be forecast one by one."])
    counts = pd.get_dummies(modes).mul(failed["weight"], axis=0)
    design, sds = _design(models)
    rng = generator(plan.seed)
    x = design(failed.index, study.exits[failed.index].to_numpy())
    cell = np.unique((x / _CELL).round(), axis=0, return_inverse=True)[1]
    cells = pd.DataFrame(x).groupby(cell).mean().to_numpy(), counts.groupby(cell).sum().to_numpy(float)
    estimate, draws = _multinomial(*cells, sds, rng)

    tables = []
    for at in (0, -1):
        total = forecast.table.iloc[at]
        shares, drawn = _shares(models, design, estimate, draws, replace(plan, horizons=plan.horizons[[at]]))
        futures = rng.binomial(_futures(total, plan.level, rng)[..., None], drawn.clip(0, 1))
        ends = np.quantile(futures, [(1 - plan.level) / 2, (1 + plan.level) / 2], axis=(0, 1), method="inverted_cdf")
        lower, upper = ends.clip(0, total["upper"]).astype(float)
        tables.append(pd.DataFrame({"expected": total["expected"] * shares, "lower": lower, "upper": upper}))
    names, order = counts.columns, np.argsort(-shares)
    table = {
        "Mode": names,
        f"Failures so far{usual}": counts.sum().to_numpy(),
        **near_and_far(tables[0], tables[1], plan),
    }
    opening = (
        f"The failures above are shared out among the modes, as those so far{usual} were at each "
        f"{listed(['age', *study.covariates.needed])}."
    )
    if len(merged := failed["cause"][modes != failed["cause"]].unique()):
        opening += f" The rarest are taken together: {first_few(sorted(merged), 12)}."
    first, second = order[:2]
    if (drawn[:, first] > drawn[:, second]).mean() > (1 + plan.level) / 2:
        finding = (
            f"The main mode of failure will be {names[first]}, with {percent(shares[first])} of all in {plan.ahead}."
        )
    else:
        both = listed(f"{names[mode]} ({percent(shares[mode])})" for mode in (first, second))
        finding = f"No one mode of failure clearly leads. The commonest in {plan.ahead} will be {both}."
    caption = f"Expected failures among the units now in service, with {plan.percent} ranges."
    return Section(
        _TITLE, [opening, PageTable("Forecast by mode", pd.DataFrame(table).iloc[order], caption)], [finding]
    )


def _design(models: Models) -> tuple[Design, np.ndarray]:
    """The columns on which the modes' log odds depend, and the prior standard deviation of each one's coefficient.

    Between Weibull modes the log odds are straight in log age. They may bend, and each group has its own line.
    """
    study = models.study
    ages, weights = study.exits[study.failed], study.rows["weight"][study.failed]
    table = models.table[study.covariates.needed]
    groups = np.zeros((len(table), 0))
    measured = np.zeros((len(table), 0))
    for name, values in table.items():
        if name in study.covariates.factors:
            groups = np.column_stack([groups, pd.get_dummies(values).to_numpy(float)])
        elif values.nunique() > 1:
            sizes = np.log(values) if values.min() > 0 else values
            measured = np.column_stack([measured, (sizes - sizes.mean()) / sizes.std()])
    knots = np.quantile(np.log(ages), [0.1, 0.3, 0.5, 0.7, 0.9], weights=weights, method="inverted_cdf")

    def design(labels: pd.Index, at: np.ndarray) -> np.ndarray:
        rows, logs = table.index.get_indexer(labels), np.log(at.clip(ages.min()))[:, None]
        slope = logs - knots[2]
        bends = np.abs(np.hstack([logs - knots, *(measured[rows] - knot for knot in _KNOTS)])) / 2
        return np.hstack([np.ones_like(logs), slope, groups[rows], measured[rows], bends, groups[rows] * slope])

    sizes = [2 + groups.shape[1] + measured.shape[1], len(knots) + len(_KNOTS) * measured.shape[1] + groups.shape[1]]
    return design, np.repeat([_FREE, _SMALL], sizes)


def _multinomial(
    x: np.ndarray, counts: np.ndarray, sds: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of each mode under normal priors, and draws of them."""
    shape, totals = (counts.shape[1], x.shape[1]), counts.sum(axis=1)
    precision = np.tile(sds**-2, shape[0])

    def loss(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs = log_softmax(at.reshape(*at.shape[:-1], *shape) @ x.T, axis=-2)
        gradient = ((totals * np.exp(logs) - counts.T) @ x).reshape(at.shape) + precision * at
        return at**2 @ precision / 2 - (counts.T * logs).sum(axis=(-2, -1)), gradient

    def information(at: np.ndarray) -> np.ndarray:
        shares = softmax(x @ at.reshape(shape).T, axis=1)
        result = np.diag(precision) + block_diag(*((x.T * totals * each) @ x for each in shares.T))
        for rows in caps.blocks(len(x), len(at)):
            each = (shares[rows, :, None] * x[rows, None]).reshape(-1, len(at))
            result -= (each.T * totals[rows]) @ each
        return result

    estimate = minimize(loss, np.zeros(len(precision)), method="trust-exact", jac=True, hess=information).x
    root = np.linalg.inv(np.linalg.cholesky(information(estimate)))
    return estimate.reshape(shape), _draws(loss, estimate, root, rng).reshape(-1, *shape)


def _draws(loss: Loss, estimate: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By Hamiltonian Monte Carlo. Normal draws, of this `root`, would give a mode to units that never have it."""
    at = np.tile(estimate, (_CHAINS, 1))
    draws = []
    for _ in range(_WARM_UP + _DRAWS // _CHAINS):
        step = rng.uniform(0.1, 0.8, (_CHAINS, 1)) / len(estimate) ** 0.25
        moved, speed = at, rng.standard_normal(at.shape)
        value, gradient = loss(at)
        energy = value + (speed**2).sum(axis=1) / 2
        for _ in range(_LEAPS):
            speed = speed - step * gradient @ root.T / 2
            moved = moved + step * speed @ root
            value, gradient = loss(moved)
            speed = speed - step * gradient @ root.T / 2
        is_kept = value + (speed**2).sum(axis=1) / 2 - energy < rng.exponential(size=_CHAINS)
        at = np.where(is_kept[:, None], moved, at)
        draws.append(at)
    return np.concatenate(draws[_WARM_UP:])


def _shares(
    models: Models, design: Design, estimate: np.ndarray, draws: np.ndarray, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the modes in the failures up to the plan's horizon: by the estimate, and by each draw."""
    units = models.serving.sort_values([*models.study.covariates.needed, "_age"])
    edges = units[["_age"]].to_numpy() + np.outer(plan.counted(units["_age"]), np.linspace(0, 1, _STEPS + 1))
    hazards = models.cumulative_hazards(models.name, edges, units)
    failures = (units[["_weight"]].to_numpy() * -np.diff(np.exp(hazards[:, :1] - hazards))).ravel().clip(1e-300)
    failures /= failures.sum()
    labels, ages = units.index.repeat(_STEPS), ((edges[:, 1:] + edges[:, :-1]) / 2).ravel()
    shares = np.zeros(len(estimate))
    for at in caps.blocks(len(ages), sum(estimate.shape)):
        shares += failures[at] @ softmax(design(labels[at], ages[at]) @ estimate.T, axis=1)
    some = np.searchsorted(np.cumsum(failures), (np.arange(_POINTS) + 0.5) / _POINTS)
    x = design(labels[some], ages[some])
    return shares, np.array([softmax(draw @ x.T, axis=0).mean(axis=1) for draw in draws])


def _futures(total: pd.Series, level: float, rng: np.random.Generator) -> np.ndarray:
    """Counts of all failures, for each draw, that have the forecast's range. On either side their root is normal."""
    expected, lower, upper = np.sqrt(total[["expected", "lower", "upper"]].to_numpy(float))
    size = _REPEATS * _DRAWS
    scores = ndtri((rng.permutation(size) + 0.5) / size) / ndtri((1 + level) / 2)
    roots = expected + scores * np.where(scores < 0, expected - lower, upper - expected)
    return np.round(roots.clip(0) ** 2).astype(np.int64).reshape(_REPEATS, _DRAWS)
