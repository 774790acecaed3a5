"""A kernel's derivatives under a known background hazard.

A death is either the model's own, or the background's while the model's was yet to come. So a row's likelihood is a
weighted sum of two that any kernel knows: that of the row, and that of the row censored at its lower end.
"""

from typing import NamedTuple

import numpy as np

from jaxsurv.core.backend import Array, PyTree, add_arrays, xp
from jaxsurv.core.likelihood import Rows
from jaxsurv.core.regression.derivatives import RowDerivatives

_EXPONENTIAL = -np.log((np.arange(32) + 0.5) / 32)  # its quantiles
_LEAST_SHARE = 0.05  # of the deaths, that a start takes as excess


class ExcessTimes(NamedTuple):
    """What a kernel made of the times of both kinds of row, and the logarithms of their weights."""

    own: PyTree
    alive: PyTree
    log_own: Array
    log_alive: Array


def of_constant_excess(rows: Rows) -> Rows:
    """Made-up lives from which a kernel can start, with the one hazard that explains the surplus of deaths.

    From a start that explains all deaths, a step can overshoot to where there is no excess and the likelihood is flat.
    """
    known, failed = rows.background, xp.isfinite(rows.upper)
    assert known is not None
    deaths, expected = rows.weights @ failed, rows.weights @ (known.survived + known.within / 2)
    exits = xp.where(failed, (rows.lower + rows.upper) / 2, rows.lower)
    rate = xp.maximum(deaths - expected, _LEAST_SHARE * deaths) / (rows.weights @ xp.abs(exits - rows.seen().lower))
    lives = xp.asarray(_EXPONENTIAL, rate.dtype) / rate
    return Rows(lives, lives, lives[:, None][:, :0], xp.ones_like(lives), xp.zeros_like(lives), intervals=False)


def either(own: RowDerivatives, alive: RowDerivatives, times: ExcessTimes) -> RowDerivatives:
    """Those of the sum. If the kernel has levels, its likelihood must be linear in them, as a mixture's is."""
    first, second = own.value + times.log_own[None], alive.value + times.log_alive[None]
    value = xp.logaddexp(first, second)
    p, q = xp.exp(first - value), xp.exp(second - value)

    def mean(ours: Array, theirs: Array) -> Array:
        return xp.where(p > 0, p * ours, 0) + q * theirs  # a death that the model rules out may have no slope

    gaps = [xp.where(p > 0, ours - theirs, 0) for ours, theirs in zip(own.slopes, alive.slopes, strict=True)]
    slopes = list(map(mean, own.slopes, alive.slopes))
    curvatures = [
        [mean(ours, alive.curvatures[i][j]) + p * q * gaps[i] * gaps[j] for j, ours in enumerate(seconds)]
        for i, seconds in enumerate(own.curvatures)
    ]
    if not own.tables:
        return RowDerivatives(value, slopes, curvatures)

    # The first table becomes the gradient by the levels, whose outer product is then minus their Hessian.
    gradients, factors = [], [[xp.ones_like(value), *[None] * len(slopes)]]
    for rows, share, drift in ((own, p, q), (alive, q, -p)):
        (gradient, *crosses), *others = rows.factors
        assert gradient is not None
        gradients.append(rows.tables[0] * (share * gradient)[None])
        moved = [share * (cross + drift * gap * gradient) for cross, gap in zip(crosses, gaps, strict=True)]
        factors += [[None, *moved], *([None if each is None else share * each for each in row] for row in others)]
    return RowDerivatives(value, slopes, curvatures, [add_arrays(gradients), *own.tables, *alive.tables], factors, -1.0)
