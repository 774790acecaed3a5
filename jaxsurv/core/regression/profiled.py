"""One pass over the rows of Cox's model, with the effects of one grouping integrated out and the baseline profiled.

Given the baseline's jumps, the groups are independent. The jumps are gathered into a few runs. Within each they are
Breslow's, given the effects' posterior, and the level of each run is a parameter for Newton's method. That finds the
exact maximum in few passes, with work that is linear in the groups.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.core.backend import Array, add_arrays, is_on_host, sum_by, xp
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.regression.integrated import ByShift, Integral, Settings, Sites, at_rows, group_sums
from jaxsurv.core.regression.partial import PartialLikelihood
from jaxsurv.core.regression.quadrature import AtNodes, Nodes, integrate, product
from jaxsurv.core.risk_sets import sum_at_risk

_BLOCK = 40_000  # cells times nodes


class GroupedRisks(NamedTuple):
    """The rows of a Cox model. A *cell* holds those of one group that have the same columns in its random term.

    Attributes:
        partial: The rows.
        run: That of each position on their grid.
        starts: The first position of each run.
        group: That of each row.
        cell: The same.
        cell_group: That of each cell.
        cell_columns: The term's columns, shape (width, cells).
    """

    partial: PartialLikelihood
    run: Array
    starts: Array
    group: Array
    cell: Array
    cell_group: Array
    cell_columns: Array

    def in_cells(self, effects: Array) -> Array:
        """What each group's effects add to the log risk of its cells."""
        return (effects[:, self.cell_group] * self.cell_columns).sum(axis=0)


class Exposure(NamedTuple):
    """The events that each row would expect without its group's effects.

    Attributes:
        risk: Its weight times its relative risk.
        passed: The baseline's cumulative hazard before each position.
        spared: What Efron's rule takes off that for a tied event.
    """

    rows: GroupedRisks
    risk: Array
    passed: Array
    spared: Array

    @property
    def total(self) -> Array:
        sets = self.rows.partial.sets
        return self.risk * (self.passed[sets.stop + 1] - self.passed[sets.start] + self.spared)

    def by_run(self, factors: Array, member: Array, count: int) -> list[Array]:
        """For each row of `factors`, those times it and summed within `count` sets of rows: shape (runs, count)."""
        rows, sets = self.rows, self.rows.partial.sets
        before, runs = self.passed[rows.starts], len(rows.starts)
        # A row has all runs before that of its exit in full, and that one in part; less the same for its entry.
        ends = [(sets.stop + 1, rows.run[sets.stop], self.risk, self.spared)]
        if not is_on_host() or sets.start.any():
            ends.append((sets.start, rows.run[sets.start], -self.risk, 0 * self.spared))
        places = [run * count + member for _, run, _, _ in ends]
        whole = [risk for _, _, risk, _ in ends]
        part = [risk * (self.passed[position] - before[run] + more) for position, run, risk, more in ends]
        later = np.triu(np.ones((runs, runs)), 1) * xp.diff(xp.concatenate([before, self.passed[-1:]]))[:, None]

        def summed(amounts: list[Array], factor: Array) -> Array:
            pairs = zip(places, amounts, strict=True)
            return add_arrays(sum_by(at, each * factor, runs * count) for at, each in pairs).reshape(runs, count)

        return [later @ summed(whole, factor) + summed(part, factor) for factor in factors]

    def scores(self, factor: Array, member: Array, count: int) -> Array:
        """The same for one factor, after the sums of the covariates: what each set takes from the scores."""
        weighted = (factor * self.total)[None] * self.rows.partial.x.T
        return xp.concatenate([sum_by(member, weighted, count), *self.by_run(factor[None], member, count)])


class Cells(NamedTuple):
    """The posterior of some groups' effects, as their cells need it.

    Attributes:
        value: The log-likelihood of each group.
        sites: Without their `cross`.
        regress: What turns linear contrasts into slopes by the effects.
        mean_risks: The mean of each cell's relative risk.
        varied: Its contrasts over the nodes.
    """

    value: Array
    sites: Sites
    regress: Array
    mean_risks: Array
    varied: Array


class Found(NamedTuple):
    """The groups' posterior under a baseline.

    Attributes:
        partial: The rows with their groups' multiples, and with all effects but those groups' in the offset.
        totals: The risk of each set, from which the jumps were found.
        exposure: Under those jumps.
        cells: All of them.
    """

    partial: PartialLikelihood
    totals: Array
    exposure: Exposure
    cells: Cells


def _integrate(group: Array, columns: Array, counts: Array, nodes: Nodes, settings: Settings, is_one: bool) -> Cells:
    """`counts` are the cells' events and their exposures. `is_one` says that every group is one cell."""
    seen, exposed = counts[:, None]

    def evaluate(effects: Array) -> AtNodes[Array]:
        shifts = at_rows(effects, group, columns)
        risks = xp.exp(xp.minimum(shifts, 200))
        expected = exposed * risks
        by_cell = seen * shifts - expected, seen - expected, -expected
        return group_sums(group, columns, nodes.centre.shape[1], *by_cell)._replace(rows=risks)

    posterior = integrate(evaluate, settings.rule, nodes, settings.prior, settings.moves)
    risks, contrasts = posterior.found.rows, posterior.contrasts(1 if is_one else None)
    mean, *varied = (xp.einsum("nk,nk->k", each.take(group, axis=1), risks) for each in (posterior.weights, *contrasts))
    if is_one:  # all of a group's scores follow one number, so one more contrast holds the rest of its variance
        varied.append(xp.sqrt(xp.maximum(posterior.mean((risks - mean[None]) ** 2) - varied[0] ** 2, 0)))
    sites, regress = Sites.of(posterior, contrasts[: len(columns)], nodes.root[:, :0])
    return Cells(posterior.value, sites, regress, mean, xp.stack(varied))


def find(rows: GroupedRisks, params: Array, settings: Settings, log_risks: Array) -> Found:
    """`params` are the coefficients and the runs' levels. `log_risks` is a guess at the log of `Cells.mean_risks`."""
    plain, sets, runs = rows.partial, rows.partial.sets, len(rows.starts)
    offsets = [each for each in (plain.offset, settings.shifts) if each is not None]
    weights = plain.weights * settings.multiples[rows.group]
    partial = replace(plain, weights=weights, offset=add_arrays(offsets) if offsets else None)
    predictor, events = partial.log_risk(params[:-runs]), partial.events
    sums = partial.denominators(predictor + log_risks[rows.cell])
    levels = params[-runs:] + sum_by(rows.run, events * sums.value, runs) / sum_by(rows.run, events, runs)
    jumps = events / sums.total * xp.exp(levels)[rows.run]
    passed = xp.concatenate([xp.zeros(1), xp.cumsum(jumps * sums.inverse)])
    spared = xp.where(sets.event, (jumps * sums.slope)[sets.stop], 0)
    exposure = Exposure(rows, plain.weights * xp.exp(predictor), passed, spared)
    counts = sum_by(rows.cell, xp.stack([plain.weights * sets.event, exposure.total]), len(log_risks))
    width, groups = settings.nodes.centre.shape
    is_one = width == 1 and len(log_risks) == groups
    firsts, bounds = [0, groups], [0, len(log_risks)]
    if is_on_host():  # in blocks that stay in the cache
        step = max(_BLOCK * groups // (len(log_risks) * settings.rule.size), 1)
        firsts = [*range(0, groups, step), groups]
        bounds = np.searchsorted(rows.cell_group, firsts).tolist()
    blocks = []
    for (first, last), (start, stop) in zip(pairwise(firsts), pairwise(bounds), strict=True):
        nodes = Nodes(*(part[..., first:last] for part in settings.nodes))
        cells = rows.cell_group[start:stop] - first, rows.cell_columns[:, start:stop], counts[:, start:stop]
        blocks.append(_integrate(*cells, nodes, settings, is_one))
    return Found(partial, sums.total, exposure, jax.tree.map(lambda *parts: xp.concatenate(parts, axis=-1), *blocks))


def cox_integral(
    rows: GroupedRisks, params: Array, settings: Settings, guess: Array, lift: Array
) -> tuple[Integral, Array, Array]:
    """Each cell's log risk is taken to be its sum of the effects' `guess`, plus its `lift`.

    Also gives the lift that this pass finds, and what the jumps within the runs have still to gain.
    """
    partial, totals, exposure, cells = find(rows, params, settings, rows.in_cells(guess) + lift)
    _, sites, regress, mean_risks, varied = cells
    runs, count, width = len(rows.starts), len(settings.multiples), len(guess)
    coef, events, multiples = params[:-runs], partial.events, settings.multiples[rows.group]
    predictor, observed = partial.log_risk(coef), partial.weights * partial.sets.event
    factors = mean_risks[rows.cell] * multiples
    expected, run_events = exposure.total * factors, sum_by(rows.run, events, runs)

    change = xp.log(xp.where(events > 0, sum_at_risk(partial.sets, exposure.risk * factors) / totals, 1))
    unsettled = events @ (change - (sum_by(rows.run, events * change, runs) / run_events)[rows.run]) ** 2 / 2
    value = observed @ predictor + run_events @ (params[-runs:] + 1) + settings.multiples @ cells.value + unsettled

    moments = xp.concatenate([factors[None], partial.x.T * factors[None]])
    by_run = xp.stack(exposure.by_run(moments, 0 * rows.group, 1))[..., 0]
    offset = xp.log(mean_risks)[rows.cell] + (0 if partial.offset is None else partial.offset)
    within = replace(partial, offset=offset).derivatives(coef).hessian - (by_run[1:] / by_run[:1]) @ by_run[1:].T
    hessian = xp.block([[within, -by_run[1:]], [-by_run[1:].T, -xp.diag(by_run[0])]])
    gradient = xp.concatenate([(observed - expected) @ partial.x, run_events - by_run[0]])

    if width == 1 and len(mean_risks) == count:
        table = exposure.scores(xp.ones_like(factors), rows.group, count)
        hessian = hessian + (table * ((varied**2).sum(axis=0) * settings.multiples)[None]) @ table.T
        scores = [-each[None] * table for each in varied[: 1 if settings.shifts is None else 2]]
    else:
        scores = [exposure.scores(-each[rows.cell], rows.group, count) for each in varied]
        hessian = hessian + add_arrays((each * settings.multiples[None]) @ each.T for each in scores)
    sites = sites._replace(cross=xp.einsum("acg,cmg->amg", regress, xp.stack(scores[:width])))

    by_shift = None
    if settings.shifts is not None:
        row, by_row = xp.arange(len(factors)), -varied[:, rows.cell] * exposure.total[None]
        coupled = add_arrays(each[:, rows.group] * part[None] for each, part in zip(scores, by_row, strict=True))
        by_shift = ByShift(
            row,
            observed - expected,
            -expected,
            by_row * xp.sqrt(multiples)[None],
            coupled * multiples[None] - exposure.scores(factors, row, len(row)),
            product(regress[..., rows.group], by_row[:width, None])[:, 0],
        )
    lift = xp.log(mean_risks) - rows.in_cells(sites.ideal.centre)
    return Integral(Derivatives(value, gradient, hessian), sites, by_shift), lift, unsettled
