"""The integral of one cause's hazard times the survival from all, from cumulative hazards alone.

On a panel where the causes' hazards are proportional, the failures divide as the cumulative hazards do. That rule
is extrapolated over three widths of panel, as Romberg did the trapezoid. It evaluates no hazard, so one that is
infinite at age 0 does no harm, and the causes' incidences add up to the chance of any failure.

These functions take NumPy's arrays as well as JAX's. `cumulative` has the axes (causes, panels, ...), and holds each
cause's cumulative hazard over each panel. The number of panels is a multiple of 4.
"""

from typing import Any

import numpy as np

_ROMBERG = {1: 64 / 45, 2: -20 / 45, 4: 1 / 45}  # the weight of the rule whose panels are so many times as wide


def panel_edges(lower: Any, upper: Any, panels: int) -> Any:
    """Ages from `lower` to `upper` along a new first axis, even in their cube root, and so graded towards 0."""
    xp = lower.__array_namespace__()
    steps = xp.asarray(np.arange(1, panels) / panels, dtype=lower.dtype).reshape(-1, *[1] * lower.ndim)
    low = xp.where(lower > 0, xp.where(lower > 0, lower, 1) ** (1 / 3), 0)
    inner = (low[None] + steps * (upper ** (1 / 3) - low)[None]) ** 3
    return xp.concatenate([lower[None], xp.clip(inner, lower[None], upper[None]), upper[None]])


def log_shares(cumulative: Any, rule: dict[int, float] = _ROMBERG) -> Any:
    """The log-probability of each cause, given a failure within the panels. Its axes are (causes, ...)."""
    xp = cumulative.__array_namespace__()
    tiny = float(xp.finfo(cumulative.dtype).tiny) ** 0.4  # so that a cause without hazard has finite derivatives

    def incidence(width: int) -> Any:
        wide = cumulative.reshape(len(cumulative), -1, width, *cumulative.shape[2:]).sum(axis=2)
        total = wide.sum(axis=0)
        before = xp.cumsum(xp.concatenate([xp.zeros_like(total[:1]), total[:-1]]), axis=0)
        large = xp.where(total > 1e-5, total, 1)
        mean_survival = xp.where(total > 1e-5, -xp.expm1(-large) / large, 1 - total / 2 * (1 - total / 3))
        return (wide * (xp.exp(-before) * mean_survival)[None]).sum(axis=1)

    logs = sum(weight * xp.log(incidence(width) + tiny) for width, weight in rule.items())
    return logs - xp.log(xp.exp(logs).sum(axis=0, keepdims=True))


def log_incidence(cumulative: Any, cause: Any) -> Any:
    """The log-probability of failing within the panels of the cause with this number; if it is negative, of any."""
    xp = cumulative.__array_namespace__()
    is_own = cause[None] == xp.arange(len(cumulative)).reshape(-1, *[1] * cause.ndim)
    return xp.log(-xp.expm1(-cumulative.sum(axis=(0, 1)))) + xp.where(is_own, log_shares(cumulative), 0).sum(axis=0)
