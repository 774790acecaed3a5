"""Subjects that move between states, seen at visits: the data of the tests, studies and benchmarks of `multistate`."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

Hazards = Mapping[tuple[str, str], tuple[float, float, float]]
"""For each move, its Weibull's scale and shape, and the log hazard ratio of `a`."""

ILLNESS: Hazards = {("well", "ill"): (8, 1.5, 0.7), ("well", "dead"): (20, 1.2, 0), ("ill", "dead"): (6, 1.3, 0)}
RECOVERY: Hazards = {
    ("well", "ill"): (5, 1, 0.5),
    ("well", "dead"): (25, 1, 0),
    ("ill", "well"): (4, 1, -0.3),
    ("ill", "dead"): (7, 1, 0),
}
GRAFTS: Hazards = {  # about the rates of the grades of vasculopathy after a heart transplant
    ("well", "mild"): (8, 1, 0.4),
    ("well", "dead"): (24, 1, 0.3),
    ("mild", "well"): (4.4, 1, 0),
    ("mild", "severe"): (2.9, 1, 0),
    ("mild", "dead"): (20, 1, 0),
    ("severe", "mild"): (7.6, 1, 0),
    ("severe", "dead"): (3.3, 1, 0),
}


def transitions(hazards: Hazards) -> dict[str, list[str]]:
    return {origin: [to for start, to in hazards if start == origin] for origin, _ in hazards}


def simulate(
    hazards: Hazards,
    n: int,
    rng: np.random.Generator,
    gap: float = 1.5,
    visits: int = 6,
    exact: Collection[str] = ("dead",),
) -> pd.DataFrame:
    """Visits about `gap` apart, and a row for each entry into an `exact` state. All start in the first state."""
    states = list(dict.fromkeys(name for move in hazards for name in move))
    origin, to = (np.array([states.index(move[end]) for move in hazards]) for end in (0, 1))
    scale, shape, effect = np.array(list(hazards.values())).T
    a, b = np.arange(n) % 2, rng.normal(size=n)
    seen = np.cumsum(gap * rng.uniform(0.6, 1.4, (n, visits)), axis=1)
    state, time, unit = np.zeros(n, int), np.zeros(n), np.arange(n)
    rows = [(unit, time, state)]
    while len(unit):
        draws = rng.exponential(size=(len(unit), len(scale))) / np.exp(np.outer(a[unit], effect))
        ends = np.where(
            origin == state[:, None], scale * ((time[:, None] / scale) ** shape + draws) ** (1 / shape), np.inf
        )
        end, after = ends.min(axis=1), to[ends.argmin(axis=1)]
        is_visit = (seen[unit] > time[:, None]) & (seen[unit] <= end[:, None])
        is_visit &= np.isfinite(end)[:, None] | (
            (is_visit.cumsum(axis=1) == 1) & ~np.isin(np.take(states, state), list(exact))[:, None]
        )
        who, visit = np.nonzero(is_visit)
        rows.append((unit[who], seen[unit[who], visit], state[who]))
        goes_on = end < seen[unit, -1]
        unit, time, state = unit[goes_on], end[goes_on], after[goes_on]
        is_dated = np.isin(np.take(states, state), list(exact))
        rows.append((unit[is_dated], time[is_dated], state[is_dated]))
    unit, time, state = map(np.concatenate, zip(*rows, strict=True))
    table = pd.DataFrame({"id": unit, "time": time, "state": np.take(states, state), "a": a[unit], "b": b[unit]})
    return table.sort_values(["id", "time"], ignore_index=True)


def occupancy(hazards: Hazards, ages: np.ndarray, a: float = 0.0) -> pd.DataFrame:
    """The truth from the first state, by Kolmogorov's forward equations."""
    from scipy.integrate import solve_ivp

    states = list(dict.fromkeys(name for move in hazards for name in move))

    def slope(time: float, chances: np.ndarray) -> np.ndarray:
        change = np.zeros(len(states))
        for (origin, to), (scale, shape, effect) in hazards.items():
            flow = chances[states.index(origin)] * np.exp(a * effect) * shape / scale * (time / scale) ** (shape - 1)
            change[[states.index(origin), states.index(to)]] += [-flow, flow]
        return change

    solved = solve_ivp(slope, (1e-12, ages[-1]), np.eye(len(states))[0], t_eval=ages, rtol=1e-9, atol=1e-12)
    return pd.DataFrame(solved.y.T, ages, states)
