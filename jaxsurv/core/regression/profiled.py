"""One pass over the rows of Cox's model, with the effects of one grouping integrated out and the baseline profiled.

Given the baseline's jumps, the groups are independent. The jumps are gathered into a few runs. Within each they are
Breslow's, given the effects' posterior, and the level of each run is a parameter for Newton's method. That finds the
exact maximum in few passes, with work that is linear in the groups.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsurv.core.backend import Array, add_arrays, is_on_host, sum_by, xp
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.regression.integrated import ByShift, Integral, Settings, Sites, at_rows, group_sums
from jaxsurv.core.regression.partial import PartialLikelihood
from jaxsurv.core.regression.quadrature import AtNodes, Posterior, integrate, product
from jaxsurv.core.risk_sets import sum_at_risk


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

    def by_run(self, factors: Array, member: Array, count: int) -> Array:
        """Times each row of `factors`, and summed by run within `count` sets of rows: shape (factors, runs, count)."""
        rows, sets = self.rows, self.rows.partial.sets
        before, runs = self.passed[rows.starts], len(rows.starts)
        # A row has all runs before that of its exit in full, and that one in part; less the same for its entry.
        ends = [(sets.stop + 1, rows.run[sets.stop], self.risk, self.spared)]
        if not is_on_host() or sets.start.any():
            ends.append((sets.start, rows.run[sets.start], -self.risk, 0 * self.spared))
        sums = []
        for position, run, risk, more in ends:
            amounts = xp.stack([risk, risk * (self.passed[position] - before[run] + more)])
            sums.append(sum_by(run * count + member, amounts[:, None] * factors[None], runs * count))
        ending, part = add_arrays(sums).reshape(2, len(factors), runs, count)
        lengths = xp.diff(xp.concatenate([before, self.passed[-1:]]))
        return (np.triu(np.ones((runs, runs)), 1) * lengths[:, None])[None] @ ending + part

    def scores(self, factors: Array, member: Array, count: int) -> Array:
        """The same with the sums of the covariates before the runs: what each takes from the parameters' scores."""
        weighted = (factors * self.total[None])[:, None] * self.rows.partial.x.T[None]
        return xp.concatenate([sum_by(member, weighted, count), self.by_run(factors, member, count)], axis=1)


class Found(NamedTuple):
    """The groups' posterior under a baseline.

    Attributes:
        partial: The rows with their groups' multiples, and with all effects but those groups' in the offset.
        totals: The risk of each set, from which the jumps were found.
        exposure: Under those jumps.
        posterior: Its `rows` are the cells' relative risks at the nodes.
    """

    partial: PartialLikelihood
    totals: Array
    exposure: Exposure
    posterior: Posterior[Array]

    @property
    def mean_risks(self) -> Array:
        """The posterior mean of each cell's relative risk."""
        return xp.einsum(
            "nk,nk->k", self.posterior.weights.take(self.exposure.rows.cell_group, axis=1), self.posterior.found.rows
        )


def find(rows: GroupedRisks, params: Array, settings: Settings, log_risks: Array) -> Found:
    """`params` are the coefficients and the runs' levels. `log_risks` is a guess at the log of `Found.mean_risks`."""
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
    seen, exposed = sum_by(rows.cell, xp.stack([plain.weights * sets.event, exposure.total]), len(log_risks))[:, None]

    def evaluate(effects: Array) -> AtNodes[Array]:
        shifts = at_rows(effects, rows.cell_group, rows.cell_columns)
        risks = xp.exp(xp.minimum(shifts, 200))
        expected = exposed * risks
        by_cell = seen * shifts - expected, seen - expected, -expected
        return group_sums(rows.cell_group, rows.cell_columns, len(settings.multiples), *by_cell)._replace(rows=risks)

    return Found(partial, sums.total, exposure, integrate(evaluate, settings.nodes, settings.prior, settings.moves))


def cox_integral(
    rows: GroupedRisks, params: Array, settings: Settings, guess: Array, lift: Array
) -> tuple[Integral, Array, Array]:
    """Each cell's log risk is taken to be its sum of the effects' `guess`, plus its `lift`.

    Also gives the lift that this pass finds, and what the jumps within the runs have still to gain.
    """
    found = find(rows, params, settings, rows.in_cells(guess) + lift)
    partial, totals, exposure, posterior = found
    runs, count, width = len(rows.starts), len(settings.multiples), len(guess)
    coef, events, multiples = params[:-runs], partial.events, settings.multiples[rows.group]
    predictor, observed, mean_risks = partial.log_risk(coef), partial.weights * partial.sets.event, found.mean_risks
    factors = mean_risks[rows.cell] * multiples
    expected, run_events = exposure.total * factors, sum_by(rows.run, events, runs)

    change = xp.log(xp.where(events > 0, sum_at_risk(partial.sets, exposure.risk * factors) / totals, 1))
    unsettled = events @ (change - (sum_by(rows.run, events * change, runs) / run_events)[rows.run]) ** 2 / 2
    value = observed @ predictor + run_events @ (params[-runs:] + 1) + settings.multiples @ posterior.value + unsettled

    by_run = exposure.by_run(xp.concatenate([factors[None], partial.x.T * factors[None]]), 0 * rows.group, 1)[..., 0]
    offset = xp.log(mean_risks)[rows.cell] + (0 if partial.offset is None else partial.offset)
    within = replace(partial, offset=offset).derivatives(coef).hessian - (by_run[1:] / by_run[:1]) @ by_run[1:].T
    hessian = xp.block([[within, -by_run[1:]], [-by_run[1:].T, -xp.diag(by_run[0])]])
    gradient = xp.concatenate([(observed - expected) @ partial.x, run_events - by_run[0]])

    is_one_cell = width == 1 and len(mean_risks) == count
    contrasts = posterior.contrasts(1 if is_one_cell else None)
    varied = xp.einsum("cnk,nk->ck", contrasts.take(rows.cell_group, axis=-1), posterior.found.rows)
    if is_one_cell:  # all of a group's scores follow one number, so one more contrast holds the rest of its variance
        rest = posterior.mean((posterior.found.rows - mean_risks[None]) ** 2) - varied[0] ** 2
        varied = xp.concatenate([varied, xp.sqrt(xp.maximum(rest, 0))[None]])
        table = exposure.scores(xp.ones_like(factors)[None], rows.group, count)[0]
        hessian = hessian + (table * ((varied**2).sum(axis=0) * settings.multiples)[None]) @ table.T
        scores = -varied[: 1 if settings.shifts is None else 2, None] * table[None]
    else:
        scores = -exposure.scores(varied.take(rows.cell, axis=1), rows.group, count)
        hessian = hessian + add_arrays((each * settings.multiples[None]) @ each.T for each in scores)
    sites, regress = Sites.of(posterior, contrasts[:width], scores[:width])

    by_shift = None
    if settings.shifts is not None:
        row, by_row = xp.arange(len(factors)), -varied[:, rows.cell] * exposure.total[None]
        coupled = add_arrays(each[:, rows.group] * part[None] for each, part in zip(scores, by_row, strict=True))
        by_shift = ByShift(
            row,
            observed - expected,
            -expected,
            by_row * xp.sqrt(multiples)[None],
            coupled * multiples[None] - exposure.scores(factors[None], row, len(row))[0],
            product(regress[..., rows.group], by_row[:width, None])[:, 0],
        )
    lift = xp.log(mean_risks) - rows.in_cells(posterior.ideal.centre)
    return Integral(Derivatives(value, gradient, hessian), sites, by_shift), lift, unsettled
