"""Slow, plain versions of the estimators, written straight from the papers' formulas."""

import numpy as np


def self_consistent(lower, upper, entry, weights, times, steps=20_000):
    """Turnbull's algorithm on the cells between all end points, with his ghosts for truncation."""
    lower, upper, entry = (np.asarray(values, float)[:, None] for values in (lower, upper, entry))
    points = np.unique(np.r_[lower, upper, entry, [[np.inf]]])[1:]
    inside, seen = (points > lower) & (points <= upper), points > entry
    mass = np.full(len(points), 1 / len(points))
    for _ in range(steps):
        mass = mass * ((weights / (inside @ mass)) @ inside + (weights / (seen @ mass)) @ ~seen)
        mass /= mass.sum()
    return np.array([mass[points > time].sum() for time in times])


def hazard_steps(entry, exit, event, weights):
    """The event times, and the share of the risk set that fails at each."""
    times = np.unique(exit[event])
    return times, np.array(
        [weights[event & (exit == t)].sum() / weights[(entry < t) & (exit >= t)].sum() for t in times]
    )


def product_limit(entry, exit, event, weights, at):
    times, shares = hazard_steps(entry, exit, event, weights)
    return np.array([np.prod(1 - shares[times <= t]) for t in at])


def curves_of_groups(data, at):
    """The product-limit curves of the rows with x = 0 and with x = 1."""
    return [product_limit(0 * g.time, g.time, g.event == 1, np.ones(len(g)), at) for _, g in data.groupby("x")]


def nelson_aalen(entry, exit, event, at):
    times, shares = hazard_steps(entry, exit, event, np.ones(len(exit)))
    return np.r_[0, np.cumsum(shares)][np.searchsorted(times, at, side="right")]


def stute(entry, exit, event, x):
    ones = np.ones(len(exit))
    jump = product_limit(entry, exit, event, ones, exit - 1e-9) - product_limit(entry, exit, event, ones, exit)
    root = np.sqrt(event * jump / np.maximum([(event & (exit == t)).sum() for t in exit], 1))
    return np.linalg.lstsq(np.c_[ones, x] * root[:, None], np.log(exit) * root)[0]


def completed_stute(entry, exit, event, x, first, last):
    """Plain iteration, with the exact product-limit estimate of the residuals."""
    ones, design, seen = np.ones(len(exit)), np.c_[np.ones(len(exit)), x], np.maximum(entry, first)
    is_inside, remains = event & (exit > first) & (exit < last), (entry < last) & (exit >= last)
    before, after = (product_limit(seen, exit, is_inside, ones, t) for t in (exit - 1e-12, exit))
    shares = is_inside * (before - after) + remains * after.min() / remains.sum()
    coef, path = np.zeros(design.shape[1]), []
    for _ in range(120):
        pace = np.exp(-x @ coef[1:])
        scaled, counted = exit * pace, shares > 0
        failing = np.flatnonzero(counted & (event | (scaled == scaled[counted].max())))
        failing = failing[np.argsort(scaled[failing])]
        ends = scaled[failing]
        hazard = shares[failing] / (((first * pace < ends[:, None]) & (scaled >= ends[:, None])) @ shares)
        means = np.log(np.r_[ends, ends[-1]])  # among the residuals from each one on
        for k in reversed(range(len(ends))):
            means[k] += (1 - hazard[k]) * (means[k + 1] - means[k])
        y = np.where(event, np.log(scaled), means[np.searchsorted(ends, scaled)])
        y += means[0] - means[np.searchsorted(ends, first * pace)] - np.log(pace)
        path.append(coef := np.linalg.lstsq(design * np.sqrt(shares)[:, None], y * np.sqrt(shares))[0])
    return np.mean(path[-20:], axis=0)


def local_linear(entry, exit, event, bandwidth, power, at):
    """Weighted least squares of the pilot on a fine grid."""
    found = []
    for t in at:
        s = t + bandwidth * (np.arange(20_000) / 10_000 - 0.99995)
        at_risk = np.searchsorted(np.sort(entry), s) - np.searchsorted(np.sort(exit), s)
        weights = (1 - ((t - s) / bandwidth) ** 2) ** power * at_risk
        found.append(np.polyfit(t - s, np.exp(-nelson_aalen(entry, exit, event, s)), 1, w=np.sqrt(weights))[1])
    return np.array(found)


def nbu_hazards(hazard):
    """H_L and H_M on a grid."""
    size = len(hazard)
    least = [min(hazard[x + y] - hazard[y] for y in range(size - x)) for x in range(size)]
    most = [max(hazard[x - t] + hazard[t] for t in range(x + 1)) for x in range(size)]
    return np.array(least), np.array(most)
