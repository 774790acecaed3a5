"""One pass over the rows of a regression, with the effects of one grouping integrated out.

The gradient is the posterior mean of that given the effects. The Hessian is the posterior mean of that given the
effects, plus the posterior variance of the gradient (Louis, 1982).
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.core.backend import Array, add_arrays, is_on_host, linalg, sum_by, xp
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.regression.derivatives import RowDerivatives
from jaxsurv.core.regression.effects import triangle
from jaxsurv.core.regression.kernels import Block, Regression, add_up
from jaxsurv.core.regression.quadrature import AtNodes, Nodes, Posterior, Prior, Rule, integrate, invert, product

_NUDGE = 1e-7  # of a predictor, to find how a row's scores by the levels follow it: no kernel has those row by row


class Settings(NamedTuple):
    """What a pass needs besides the parameters.

    Attributes:
        rule: That of the quadrature.
        nodes: Where to start each group's.
        prior: That of its effects.
        moves: How often the nodes may move.
        multiples: How often each group counts.
        shifts: What the other random terms add to each row's first predictor, or None.
    """

    rule: Rule
    nodes: Nodes
    prior: Prior
    moves: Array | int
    multiples: Array
    shifts: Array | None


class Sites(NamedTuple):
    """For each group, the normal likelihood that gives its effects their posterior mean and covariance.

    It comes from regressing scores on the effects, which is precise whether the prior or the rows say more.

    Attributes:
        nodes: Where its nodes were.
        ideal: Where they would best be.
        mean: The posterior mean of the effects.
        score: That of the log-likelihood's derivative by them.
        information: The curvature.
        cross: The score's derivatives by the parameters, shape (width, parameters, groups).
    """

    nodes: Nodes
    ideal: Nodes
    mean: Array
    score: Array
    information: Array
    cross: Array

    @classmethod
    def of(cls, posterior: Posterior, linear: Array, scores: Array) -> tuple["Sites", Array]:
        """From the `linear` contrasts, and those of the parameters' scores. Also what turns such into slopes."""
        effects, slope = posterior.effects, finite(posterior.found.slope)
        mean = posterior.mean(effects)
        regress = invert(xp.einsum("cng,ang->cag", linear, effects - mean[:, None]))[0]
        information = -product(regress, xp.einsum("cng,ang->cag", linear, slope))
        information = (information + information.swapaxes(0, 1)) / 2
        cross = product(regress, scores)
        return cls(posterior.nodes, posterior.ideal, mean, posterior.mean(slope), information, cross), regress


class ByShift(NamedTuple):
    """Derivatives by a shift of each row's first predictor, from which those by the other random terms follow.

    Attributes:
        row: The row of each entry. One that entered late may have two.
        slope: The first derivative.
        curvature: The second, given the effects.
        contrasts: Those of the first over the nodes, by which the rows of one group are coupled.
        cross: The derivatives of the first by the parameters, shape (parameters, entries).
        by_effect: Those by the effects of the row's own group, which does not count its multiple.
    """

    row: Array
    slope: Array
    curvature: Array
    contrasts: Array
    cross: Array
    by_effect: Array


class Integral(NamedTuple):
    """What a pass finds. `by_shift` is None without other random terms."""

    total: Derivatives
    sites: Sites
    by_shift: ByShift | None


class Piece(NamedTuple):
    """Some rows of one stratum, the position of each one's group in the batch, and the term's columns."""

    block: Block
    member: Array
    columns: Array


class Batch(NamedTuple):
    """Some whole `groups`, and for each stratum that has any of their rows its pieces."""

    groups: Array
    strata: dict[int, list[Piece]]


def finite(values: Array) -> Array:
    """With 0 for what has overflowed at a far node, whose weight is 0."""
    return xp.where(xp.isfinite(values), values, 0)


def sum_within(member: Array, values: Array, count: int) -> Array:
    """`sum_by`, for members in rising order."""
    if not is_on_host():
        return sum_by(member, values, count)
    starts = np.flatnonzero(np.r_[True, member[1:] != member[:-1]])
    sums = values if len(starts) == len(member) else np.add.reduceat(values, starts, axis=-1)
    if len(starts) == count:
        return sums
    whole = np.zeros((*values.shape[:-1], count))
    whole[..., member[starts]] = sums
    return whole


def at_rows(effects: Array, member: Array, columns: Array) -> Array:
    """What the groups' effects at their nodes add to the predictors of their rows, shape (nodes, rows)."""
    return add_arrays(each.take(member, axis=-1) * column[None] for each, column in zip(effects, columns, strict=True))


def group_sums(member: Array, columns: Array, count: int, value: Array, slope: Array, curvature: Array) -> AtNodes:
    """From rows at the nodes, with derivatives by their predictor, to their groups."""
    width = len(columns)
    slopes = xp.stack([sum_within(member, slope * column[None], count) for column in columns])
    pairs = [columns[a] * columns[b] for a, b in zip(*np.tril_indices(width), strict=True)]
    curvatures = xp.stack([sum_within(member, curvature * pair[None], count) for pair in pairs])
    return AtNodes(sum_within(member, value, count), slopes, curvatures[triangle(width)], ())


def _shifts(effects: Array, piece: Piece, settings: Settings) -> Array:
    shifts = at_rows(effects, piece.member, piece.columns)
    return shifts if settings.shifts is None else shifts + settings.shifts[piece.block.source][None]


def batch_posterior(
    batch: Batch, model: Regression, params: Array, settings: Settings
) -> Posterior[dict[int, list[RowDerivatives]]]:
    levels = {stratum: model.levels(params, stratum) for stratum in batch.strata}

    def evaluate(effects: Array) -> AtNodes[dict[int, list[RowDerivatives]]]:
        found: dict[int, list[RowDerivatives]] = {stratum: [] for stratum in batch.strata}
        sums = []
        for stratum, pieces in batch.strata.items():
            for piece in pieces:
                block, member, columns = piece
                rows = model.row_derivatives(params, levels[stratum], block, _shifts(effects, piece, settings))
                weighted = (block.weights[None] * each for each in (rows.value, rows.slopes[0], rows.curvatures[0][0]))
                sums.append(group_sums(member, columns, len(batch.groups), *weighted)[:3])
                found[stratum].append(rows)
        value, slope, curvature = map(add_arrays, zip(*sums, strict=True))
        return AtNodes(value, slope, curvature, found)

    nodes = Nodes(*(part[..., batch.groups] for part in settings.nodes))
    return integrate(evaluate, settings.rule, nodes, settings.prior, settings.moves)


def regression_integral(batches: list[Batch], model: Regression, params: Array, settings: Settings) -> Integral:
    totals, sites, by_shift = zip(*(_of_batch(batch, model, params, settings) for batch in batches), strict=True)
    order = xp.argsort(xp.concatenate([batch.groups for batch in batches]))
    return Integral(
        add_up(totals),
        jax.tree.map(lambda *parts: xp.concatenate(parts, axis=-1)[..., order], *sites),
        _joined(by_shift),
    )


def _joined(parts: tuple[ByShift | None, ...] | list[ByShift]) -> ByShift | None:
    return jax.tree.map(lambda *each: xp.concatenate(each, axis=-1), *parts) if parts else None


def _of_batch(batch: Batch, model: Regression, params: Array, settings: Settings) -> Integral:
    posterior = batch_posterior(batch, model, params, settings)
    multiples, contrasts = settings.multiples[batch.groups], posterior.contrasts()
    count, width, split = len(multiples), len(posterior.effects), model.layout.coefficients.stop
    totals, by_coefficients, by_levels, jacobians = [], [], [], {}
    for stratum, pieces in batch.strata.items():
        levels = model.levels(params, stratum)
        parts, sums = [], []
        for (block, member, _), rows in zip(pieces, posterior.found.rows[stratum], strict=True):
            designs, weights = model.designs(block), block.weights[None]
            parts.append(model.total(rows, levels, block, weights * (multiples[None] * posterior.weights)[:, member]))
            sums.append(
                xp.stack(
                    [
                        sum_within(member, rows.scores(designs, weights * c.take(member, axis=1)), count)
                        for c in contrasts
                    ]
                )
            )
        totals.append(model.to_params(add_up(parts), levels, stratum))
        scores = add_arrays(sums)
        by_coefficients.append(scores[:, :split])
        by_levels.append(scores[:, split:])
        jacobians[stratum] = xp.zeros((0, 0)) if levels is None else model.jacobian(levels, stratum)

    # The scores stay those by the levels of the strata that are here, which may be far fewer than the parameters.
    scores = xp.concatenate([add_arrays(by_coefficients), *by_levels], axis=1)
    to_params = _with_coefficients(split, xp.concatenate(list(jacobians.values())))
    variance = add_arrays((each * multiples[None]) @ each.T for each in scores)
    _, gradient, hessian = add_up(totals)
    total = Derivatives(multiples @ posterior.value, gradient, hessian + to_params @ variance @ to_params.T)
    sites, regress = Sites.of(posterior, contrasts[:width], to_params[None] @ scores[:width])
    if settings.shifts is None:
        return Integral(total, sites, None)

    entries = []
    for stratum, pieces in batch.strata.items():
        for piece, rows in zip(pieces, posterior.found.rows[stratum], strict=True):
            block, member, designs = piece.block, piece.member, model.designs(piece.block)
            weights = (block.weights * multiples[member])[None] * posterior.weights[:, member]
            varied = (contrasts[..., member] * (block.weights[None] * rows.slopes[0])[None]).sum(axis=1)
            coupled = add_arrays(each[:, member] * part[None] for each, part in zip(scores, varied, strict=True))
            shifts = _shifts(posterior.effects, piece, settings) + _NUDGE
            nudged = model.row_derivatives(params, model.levels(params, stratum), block, shifts)
            given = (nudged.scores(designs, weights) - rows.scores(designs, weights)) / _NUDGE
            given = _with_coefficients(split, jacobians[stratum]) @ given
            entry = ByShift(
                block.source,
                (weights * rows.slopes[0]).sum(axis=0),
                (weights * rows.curvatures[0][0]).sum(axis=0),
                varied * xp.sqrt(multiples[member])[None],
                given + to_params @ coupled * multiples[member][None],
                product(regress[..., member], varied[:width, None])[:, 0],
            )
            entries.append(entry)
    return Integral(total, sites, _joined(entries))


def _with_coefficients(count: int, jacobian: Array) -> Array:
    """Turns scores by the coefficients and some levels into those by the parameters."""
    return linalg.block_diag(xp.eye(count), jacobian.T) if jacobian.size else xp.eye(count)
