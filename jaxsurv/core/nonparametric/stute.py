"""Stute's regression for censored and truncated lifetimes: least squares under product-limit weights."""

from collections.abc import Callable
from typing import NamedTuple

from jaxsurv.core.backend import Array, is_on_host, reverse_cumsum, scan, xp
from jaxsurv.core.nonparametric.stacks import add_at, cholesky, prepend, read, repeat, running
from jaxsurv.core.risk_sets import RiskSets, event_counts

_CELLS = 64  # of the residuals' life table
_MOST_STEPS = 200
_LEAST_OVERLAP = 0.05  # the share of the covariates' variance among the events that must lie within risk sets


def stute_weights(sets: RiskSets, weights: Array) -> Array:
    """Each row's share of the product-limit jump at its time. A censored row has none."""
    events, at_risk = event_counts(sets, weights)
    at_risk = xp.where(at_risk > 0, at_risk, 1)
    before = xp.exp(running(xp.log1p(-events / at_risk))[..., :-1])
    return xp.where(sets.event, weights * read(before / at_risk, sets.stop), 0)


def stute(sets: RiskSets, x: Array, weights: Array, offset: Array | float = 0.0) -> Array:
    """The intercept and the coefficients of log time less `offset` on `x`; NaN if the events do not determine them."""
    return _LeastSquares.of(x, stute_weights(sets, weights)).fit(x, xp.log(sets.times[sets.stop]) - offset)


def completed_stute(
    sets: RiskSets,
    entry: Array,
    x: Array,
    weights: Array,
    ages: Array,
    offset: Array | float = 0.0,
    start: Array | None = None,
    tolerance: Array | float = 1e-10,
) -> Array:
    """`stute` without the bias from lifetimes that end outside the two `ages`, between which its weights are sound.

    The units at risk at the second age share all the weight that is left. A censored one counts with its mean log
    time under the weighted residuals' distribution, as in Buckley and James's regression. If the first age is above 0,
    each residual is measured from its mean among units that reach that age. Both means follow the coefficients, so the
    estimate is a fixed point, which is sought from the slopes `start`.

    If both ages are 0, no product-limit weight is used. Each unit keeps its own weight and is measured from its own
    entry, so censoring and entry may depend on the covariates.
    """
    shares = xp.where(ages[1] > 0, _completed_weights(sets, entry, weights, ages), weights)
    regression, log_exit = _LeastSquares.of(x, shares), xp.log(sets.times[sets.stop]) - offset
    reached_age = xp.where(ages[1] > 0, ages[0], entry)

    def first_residuals(fitted: Array) -> Array:
        if is_on_host() and not reached_age.any():  # they are all the same, so one stands for all
            return xp.full_like(fitted[..., :1], -xp.inf)
        return xp.log(reached_age) - offset - fitted

    def update(slopes: Array, regression: _LeastSquares) -> Array:
        fitted = slopes @ x.T
        residuals = log_exit - fitted
        nodes = _Nodes.around(residuals, regression.shares > 0)
        ended, reached = nodes.place(residuals), nodes.place(first_residuals(fitted))
        means = _means_past(nodes, reached, ended, sets.event, regression.shares)
        completed = xp.where(sets.event, residuals, ended.read(means))
        selection = reached.read(means) - means[..., :1]
        return regression.fit(x, fitted + completed - selection)

    slopes = regression.fit(x, log_exit)[..., 1:] if start is None else start
    slopes = xp.broadcast_to(slopes, (*weights.shape[:-1], x.shape[1]))
    coef = _fixed_point(update, slopes, regression, xp.maximum(tolerance, 100 * xp.finfo(x.dtype).eps))
    is_determined = xp.isfinite(_LeastSquares.of(x, xp.where(sets.event, weights, 0)).root[..., 0, 0])
    fitted = coef[..., 1:] @ x.T
    is_compared = _is_compared(first_residuals(fitted), log_exit - fitted, sets.event, x, shares)
    return xp.where((is_determined & is_compared)[..., None], coef, xp.nan)


def _completed_weights(sets: RiskSets, entry: Array, weights: Array, ages: Array) -> Array:
    """The jumps of the product-limit curve from the first age on. Those at risk at the second share the rest."""
    events, at_risk = event_counts(sets, weights)
    is_inside = (sets.times > ages[0]) & (sets.times < ages[1]) & (at_risk > 0)
    per_unit = xp.where(is_inside, 1 / xp.where(is_inside, at_risk, 1), 0)
    survival = xp.cumprod(prepend(1, xp.where(is_inside, (at_risk - events) * per_unit, 1)), axis=-1)
    jumps = xp.where(sets.event, weights * read(survival[..., :-1] * per_unit, sets.stop), 0)
    remaining = xp.where((entry < ages[1]) & (sets.times[sets.stop] >= ages[1]), weights, 0)
    total = remaining.sum(axis=-1, keepdims=True)
    return jumps + remaining * (survival[..., -1:] / xp.where(total > 0, total, 1))


class _LeastSquares(NamedTuple):
    """Under some `shares` of the rows. `root` is the inverse of the Gram matrix's factor, or NaN if it has none."""

    shares: Array
    root: Array

    @classmethod
    def of(cls, x: Array, shares: Array) -> "_LeastSquares":
        design = prepend(1, x)
        gram = (design.T * shares[..., None, :]) @ design
        factor = cholesky(gram)
        left = xp.diagonal(factor, 0, -2, -1) ** 2 / xp.diagonal(gram, 0, -2, -1)
        is_determined = (left.min(axis=-1) > xp.finfo(x.dtype).eps ** 0.7)[..., None, None]
        factor = xp.where(is_determined, factor, xp.eye(design.shape[1], dtype=factor.dtype))
        return cls(shares, xp.where(is_determined, xp.linalg.inv(factor), xp.nan))

    def fit(self, x: Array, values: Array) -> Array:
        """The intercept and the slopes."""
        weighted = self.shares * values
        totals = xp.concatenate([weighted.sum(axis=-1, keepdims=True), weighted @ x], axis=-1)
        return (self.root.mT @ (self.root @ totals[..., None]))[..., 0]


class _Places(NamedTuple):
    """The node below each residual, and its share of the way to the next."""

    below: Array
    rest: Array

    def table(self, amounts: Array) -> Array:
        if self.below.shape[-1] == 1:
            amounts = amounts.sum(axis=-1, keepdims=True)
        whole, above = (add_at(self.below, each, _CELLS + 2) for each in (amounts, amounts * self.rest))
        return whole - above + prepend(0, above[..., :-1])

    def read(self, column: Array) -> Array:
        return read(column, self.below) + read(xp.diff(column), self.below) * self.rest


class _Nodes(NamedTuple):
    """Evenly spaced residuals, between the nearest two of which each row is split. The first takes all that is lower.

    A table on them is continuous in the coefficients, so there is a fixed point, which the jumps of the exact
    product-limit estimate would often step over. Nothing is sorted.
    """

    values: Array

    @classmethod
    def around(cls, residuals: Array, counts: Array) -> "_Nodes":
        """From the least of those that count to the greatest."""
        lowest = xp.where(counts, residuals, xp.inf).min(axis=-1, keepdims=True)
        highest = xp.where(counts, residuals, -xp.inf).max(axis=-1, keepdims=True)
        return cls(lowest + xp.maximum(highest - lowest, 1e-9) / _CELLS * xp.arange(-1, _CELLS + 1, dtype=lowest.dtype))

    def place(self, residuals: Array) -> _Places:
        first, last = self.values[..., :1], self.values[..., -1:]
        position = xp.clip((residuals - first) * ((_CELLS + 1) / (last - first)), 0, _CELLS + 1)
        below = xp.fmin(xp.floor(position), _CELLS)  # which leaves no NaN to be an index
        return _Places(below.astype(int), position - below)


def _failing_and_at_risk(entry: _Places, exit: _Places, event: Array, amounts: Array) -> tuple[Array, Array]:
    failing = exit.table(xp.where(event, amounts, 0))
    leaving = exit.table(xp.where(event, 0, amounts)) - entry.table(amounts)
    return failing, reverse_cumsum(failing + leaving) - leaving / 2


def _means_past(nodes: _Nodes, entry: _Places, exit: _Places, event: Array, weights: Array) -> Array:
    """The mean residual among those above each node, by their life table. All that are left end at the last."""
    failing, at_risk = _failing_and_at_risk(entry, exit, event, weights)
    hazard = failing / xp.maximum(xp.maximum(at_risk, failing), 1e-9 * weights.max(axis=-1, keepdims=True))

    def one_lower(later: Array, node: Array) -> tuple[Array, Array]:
        mean = node[0] + node[1] * later
        return mean, mean

    last, downwards = nodes.values[..., -1], xp.stack([(hazard * nodes.values).T, 1 - hazard.T], axis=1)[::-1]
    means = scan(one_lower, last, downwards)[::-1].T
    return (means + xp.concatenate([means[..., 1:], last[..., None]], axis=-1)) / 2  # half of a node's lie above it


def _is_compared(entry: Array, exit: Array, event: Array, x: Array, weights: Array) -> Array:
    """Whether units that differ are at risk together, on the scale of the residuals.

    If each is watched only briefly, large slopes move the groups' stretches apart, and are then all fixed points.
    """
    if not x.shape[1]:
        return xp.array(True)
    failing = xp.where(event, weights, 0)
    nodes = _Nodes.around(exit, failing > 0)
    entered, ended = nodes.place(entry), nodes.place(exit)

    def at_risk(amounts: Array) -> Array:
        return ended.read(_failing_and_at_risk(entered, ended, event, amounts)[1])

    total = xp.maximum(at_risk(weights), 1e-9 * weights.max(axis=-1, keepdims=True))
    peers = scan(lambda _, column: (None, at_risk(weights * column) / total), None, x.T)
    means = failing @ x / failing.sum(axis=-1, keepdims=True)
    deviations = x.T - xp.moveaxis(peers, 0, -2), x.T - means[..., None]
    from_peers, from_all = ((each * failing[..., None, :]) @ each.mT for each in deviations)
    return xp.isfinite(cholesky(from_peers - _LEAST_OVERLAP * from_all)).all(axis=(-2, -1))


class _Search(NamedTuple):
    slopes: Array
    coef: Array  # what those slopes lead to
    stride: Array  # how many times that change the next step takes
    steps: Array


def _fixed_point(
    update: Callable[[Array, _LeastSquares], Array], slopes: Array, regression: _LeastSquares, tolerance: Array
) -> Array:
    """The coefficients that `update` gives for their own slopes, or NaN.

    Plain iteration crawls when most units are censored. Barzilai and Borwein's secant stride does not.
    """

    def is_far(search: _Search) -> Array:
        return xp.linalg.norm(search.coef[..., 1:] - search.slopes, axis=-1) > tolerance

    def advance(search: _Search, regression: _LeastSquares) -> _Search:
        change = search.coef[..., 1:] - search.slopes
        slopes = search.slopes + search.stride[..., None] * change
        coef = update(slopes, regression)
        lessened = change - (coef[..., 1:] - slopes)
        stride = search.stride * xp.vecdot(change, lessened) / xp.vecdot(lessened, lessened)
        stride = xp.clip(xp.where(stride > 0, stride, 2 * search.stride), 0.05, 3 * search.stride)
        return _Search(slopes, coef, xp.minimum(stride, 30), search.steps + 1)

    first = _Search(slopes, update(slopes, regression), xp.ones((), slopes.dtype), xp.zeros((), int))
    last = repeat(lambda search: is_far(search) & (search.steps < _MOST_STEPS), advance, first, regression)
    return xp.where(is_far(last)[..., None], xp.nan, last.coef)
