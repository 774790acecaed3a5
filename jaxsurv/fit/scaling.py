"""The scale on which fits work inside, and the rows on it with their log-likelihoods and scores."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from scipy.linalg import block_diag

from jaxsurv import caps, sizes
from jaxsurv.core import Model, Rows
from jaxsurv.core.backend import Array, PyTree, sum_by
from jaxsurv.core.likelihood import Inputs, chunks_of, take
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.errors import first_few
from jaxsurv.fit.background import known_hazard
from jaxsurv.fit.term import SHRINK
from jaxsurv.formula.design import Design
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.syntax import restore_names
from jaxsurv.runtime.compiling import bucket, compiled, on_host, pad
from jaxsurv.runtime.tiles import unit_cost

_REDUNDANT = 1e-12  # the share of a column's variance that must be its own

_BLOCK = 4096  # rows


@dataclass(frozen=True)
class Scaling:
    """Inside, a time is `time / unit` and a row of covariates is `centred(x) @ matrix`.

    Attributes:
        unit: A typical time.
        centre: The mean of each encoded column.
        matrix: Whitens each design on its own, without its intercept and its redundant columns. Penalized columns are
            only scaled. The columns whose effect changes with time follow once more.
        spread: For each column that is kept, a usual distance between two of its values.
        aliases: For each redundant column, the combination of the centred ones that is 0 in the fitted rows.
        stratum: Picks the stratum's number from a centred row, if there are several. For competing causes this and
            the offset's have a column for each.
        group: Picks the number of the group under each random term, if there are any.
        offset: Picks the offset, if there is one.
        walk_means: For each column whose effect changes, maps the parameters to that change's mean over the events.
            Without them, a coefficient is the mean over the baseline's knots.
        slopes: Picks the columns of all random slopes, if there are any.
        shifts: From `centre` to each stratum's own mean, where its baseline stands; by cause, stratum and column.
            Around one centre the strata's log risks can differ by hundreds, as under `year * strata(g)`.
    """

    unit: float
    centre: np.ndarray
    matrix: np.ndarray
    spread: np.ndarray
    aliases: np.ndarray | None = None
    stratum: np.ndarray | None = None
    group: np.ndarray | None = None
    offset: np.ndarray | None = None
    walk_means: np.ndarray | None = None
    slopes: np.ndarray | None = None
    shifts: np.ndarray | None = None

    @classmethod
    def learn(cls, sample: Sample, shrink: bool = False, without: Collection[int] = ()) -> Self:
        """`without` are columns of `x` to leave out in any case."""
        x, w, covariates = sample.x, sample.weights, sample.covariates
        total, identity = w.sum(), np.eye(x.shape[1])
        centre = w @ x / total
        covariance, between, shifts = _covariance(sample, centre, total)
        sd = np.sqrt(np.diag(covariance) + between)
        varies = (sd > 1e-13 * np.abs(centre)) & (np.diag(covariance) > _REDUNDANT * sd**2)
        bends = [at for _, columns in sample.design.bends for at in columns]
        shrunk = {term: sample.design.terms[term] for terms in ridges(sample, shrink).values() for term in terms}
        is_penalized = np.isin(np.arange(len(sd)), [*bends, *(at for columns in shrunk.values() for at in columns)])
        # Which column of a product an empty cell leaves constant depends on the reference levels, so the prior decides.
        held = {*bends, *(at for term in shrunk if is_product(sample.design, term) for at in shrunk[term])}
        columns, kept, aliases = [], [], []
        for design in covariates.designs:
            basis = identity[:, :0]
            for at in range(covariates.place(design).start + 1, covariates.place(design).stop):
                direction = identity[at] if is_penalized[at] else identity[at] - basis @ (covariance[at] @ basis)
                left = direction @ covariance @ direction
                if at in held or (varies[at] and at not in without and left > _REDUNDANT * sd[at] ** 2):
                    columns.append(direction if at in bends or not varies[at] else direction / np.sqrt(left))
                    basis = basis if is_penalized[at] else np.column_stack([basis, columns[-1]])
                    kept.append(at)
                elif not covariates.strata and at not in without:
                    aliases.append(
                        direction / sd[at] if varies[at] else identity[at] / (abs(centre[at]) if centre[at] else 1)
                    )
        columns += [identity[at] / sd[at] for at in varying_columns(sample) if varies[at]]
        strata = covariates.strata if len(covariates.strata_names) > 1 else None
        marked = strata, covariates.offsets
        stratum, offset = (identity[covariates.place(part).start] if part else None for part in marked)
        groupings = [term.grouping for term in covariates.groups]
        slopes = [term.slopes for term in covariates.groups if term.slopes]
        group, sloped = (
            np.vstack([identity[covariates.place(part)] for part in parts]).T if parts else None
            for parts in (groupings, slopes)
        )
        for part in filter(None, [strata, *groupings]):
            centre[covariates.place(part)] = 0
        some = x[:: 1 + len(x) // 2000, kept]
        if strata:
            its_stratum = covariates.stratum(x[:: 1 + len(x) // 2000])
            distance = np.abs(some - pd.DataFrame(some).groupby(its_stratum).transform("median").to_numpy())
        else:
            distance = np.abs(some - np.median(some, axis=0))
        within = np.where(varies, np.sqrt(np.diag(covariance)), sd)[kept]
        spread = [np.median(d[d > 0]) if d.any() else s or 1 for d, s in zip(distance.T, within, strict=True)]
        is_read = np.any([*columns, np.zeros(len(centre)) if offset is None else offset], axis=0)
        return cls(
            float(np.exp(w @ np.log(np.where(sample.last > 0, sample.last, 1)) / total)),  # only Cox's takes a 0
            centre,
            np.array(columns).reshape(-1, len(centre)).T.copy(),  # in the order that a loaded one has, to the last bit
            np.array(spread, float),
            np.array(aliases).T if aliases else None,
            stratum,
            group,
            offset,
            slopes=sloped,
            shifts=np.where(is_read, shifts, 0)[None] if strata else None,
        )

    @classmethod
    def side_by_side(cls, each: Sequence["Scaling"]) -> Self:
        """That of competing causes, in the first one's unit of time."""

        def joined(picks: list[np.ndarray | None]) -> np.ndarray | None:
            if all(pick is None for pick in picks):
                return None
            columns = [
                np.zeros(len(one.centre)) if pick is None else pick for one, pick in zip(each, picks, strict=True)
            ]
            return block_diag(*(column[:, None] for column in columns))

        def shared(picks: list[np.ndarray | None]) -> np.ndarray | None:
            """The causes that have random terms have the same ones, so the first's columns serve all."""
            for at, pick in enumerate(picks):
                if pick is not None:
                    widths = [len(one.centre) for one in each]
                    return np.pad(pick, ((sum(widths[:at]), sum(widths[at + 1 :])), (0, 0)))
            return None

        strata = max(0 if one.shifts is None else one.shifts.shape[1] for one in each)
        ends = np.cumsum([len(one.centre) for one in each])
        shifts = np.zeros((len(each), strata, ends[-1]))
        for at, (one, end) in enumerate(zip(each, ends, strict=True)):
            if one.shifts is not None:
                shifts[at, : one.shifts.shape[1], end - len(one.centre) : end] = one.shifts[0]
        return cls(
            each[0].unit,
            np.concatenate([one.centre for one in each]),
            block_diag(*(one.matrix for one in each)),
            np.concatenate([one.spread for one in each]),
            stratum=joined([one.stratum for one in each]),
            group=shared([one.group for one in each]),
            slopes=shared([one.slopes for one in each]),
            offset=joined([one.offset for one in each]),
            shifts=shifts if strata else None,
        )

    @classmethod
    def identity(cls, sample: Sample) -> Self:
        """The user's own units, for a model that is written in them."""
        width, kept = sample.x.shape[1], len(sample.design.names)
        return cls(1.0, np.zeros(width), np.eye(width)[:, 1:kept], np.ones(kept - 1))

    @cached_property
    def kept(self) -> np.ndarray:
        """The column of `x` behind each of the designs' inner columns."""
        return np.flatnonzero(self.matrix[:, : len(self.spread)].any(axis=1))

    @property
    def varying(self) -> np.ndarray:
        """The column of `x` behind each of the inner columns whose effect changes with time."""
        return np.abs(self.matrix[:, len(self.spread) :]).argmax(axis=0)

    def inner(self, columns: slice) -> slice:
        """The inner columns of one design."""
        return slice(*np.searchsorted(self.kept, [columns.start, columns.stop]).tolist())

    def centres(self, strata: int) -> np.ndarray:
        """For each stratum of one model, the encoded row at which its baseline stands."""
        rows = self.in_each_stratum(self.centre, strata)
        return rows if self.shifts is None else rows + self.shifts[0]

    def in_each_stratum(self, row: np.ndarray, strata: int) -> np.ndarray:
        """An encoded row of the first stratum of one model, once for each."""
        return row[None].copy() if self.stratum is None else row + np.outer(np.arange(strata), self.stratum)

    def centred(self, x: Array) -> Array:
        """Encoded rows less the centre of their stratum. JAX can trace this."""
        centred = x - self.centre[None]
        return centred if self.shifts is None else centred - self._by_stratum(self.shifts, x)

    def _by_stratum(self, tables: np.ndarray, x: Array) -> Array:
        """The sum of each cause's table at each row's stratum."""
        assert self.stratum is not None
        library = x.__array_namespace__()
        strata = library.nan_to_num(x @ self.stratum).round().astype(int).reshape(len(x), len(tables))
        return library.asarray(tables)[np.arange(len(tables))[None], strata].sum(axis=1)

    def apply(self, x: np.ndarray) -> Inputs:
        """What a model takes of encoded rows. It is stored by column, since NumPy is quick only along a long axis."""
        inner = np.empty((self.matrix.shape[1], len(x)))
        for block in caps.blocks(len(x), 64 * x.shape[1]):
            inner[:, block] = self.matrix.T @ self.centred(x[block]).T
        return self.with_marks(inner.T, x)

    def with_marks(self, inner: Array, x: Array) -> Inputs:
        """The inner columns of the encoded rows `x`, with their strata, groups and offset. JAX can trace this."""
        stratum, group = (
            None if pick is None else (x @ pick).round().astype(int) for pick in (self.stratum, self.group)
        )
        offset = None if self.offset is None else x @ self.offset - self.centre @ self.offset
        if offset is not None and self.offset is not None and self.shifts is not None:
            offset = offset - self._by_stratum(self.shifts @ self.offset, x)
        return Inputs(inner, stratum, group, offset, None if self.slopes is None else x @ self.slopes)

    def mean_changes(self, size: int) -> np.ndarray:
        """Maps `size` parameters to what the changes with time add to each column's mean coefficient."""
        if self.walk_means is None:
            return np.zeros((len(self.matrix), size))
        return self.matrix[:, len(self.spread) :] @ self.walk_means

    def regressors(self, x: np.ndarray) -> np.ndarray:
        """The designs' inner columns alone."""
        return np.asarray(self.centred(x)) @ self.matrix[:, : len(self.spread)]

    def to_user(self, columns: slice) -> np.ndarray:
        """Maps one design's intercept and coefficients inside to those of all its columns on the user's scale."""
        slopes = self.matrix[columns, self.inner(columns)]
        transform = np.column_stack([np.zeros(len(slopes)), slopes])
        transform[0] = [1, *(-self.centre[columns] @ slopes)]
        return transform


def plain_columns(sample: Sample) -> list[int]:
    """Those of the main terms, without the intercept and the smooths."""
    smooths = sample.design.smooths
    return [at for term, columns in sample.design.terms.items() if term not in smooths for at in columns if at]


def ridges(sample: Sample, shrink: bool) -> dict[str, list[str]]:
    """The terms under each normal prior: those of the formula's ridges, and with `shrink` the other plain ones."""
    design = sample.design
    if not shrink:
        return design.ridges
    taken = {*design.smooths, *(term for terms in design.ridges.values() for term in terms)}
    return design.ridges | {SHRINK: [term for term, at in design.terms.items() if any(at) and term not in taken]}


def is_product(design: Design, term: str) -> bool:
    return term in design.components and not any(restore_names(name) == term for name in design.syntax.factors)


def varying_columns(sample: Sample) -> list[int]:
    """Those of the terms in tv()."""
    return [at for term in sample.covariates.varying for at in sample.design.terms[term]]


def left_out(sample: Sample, scaling: Scaling) -> list[str]:
    """A note on the redundant columns, if there are any that the user meant as effects."""
    covariates, design = sample.covariates, sample.design
    names = [name for each in covariates.designs for name in each.names]
    expected = {covariates.place(each).start for each in covariates.designs}  # intercepts, and what is coded twice
    expected |= {*scaling.varying.tolist(), *(at for straight in design.smooths.values() for at in straight.flat)}
    expected |= {
        at
        for term, columns in design.terms.items()
        if term.startswith("strata(") and "):" not in term
        for at in columns
    }
    lost = sorted(set(range(len(names))) - set(scaling.kept.tolist()) - expected)
    one_level = [
        term for each in covariates.designs for term, at in each.terms.items() if not at and "strata(" not in term
    ]
    named = list(dict.fromkeys(one_level)) + [names[at] for at in lost]
    if not named:
        return []
    why = "constant, or a combination of earlier columns"
    if not lost:
        why = "constant in the rows used"
    elif scaling.aliases is None:
        strata = "each stratum or " if covariates.strata else ""
        why += f", within {strata}the units at risk together"
    elif scaling.aliases.shape[1] == 1 and not one_level:
        used = np.abs(scaling.aliases[: len(names), 0]) * sample.x[:, : len(names)].std(axis=0) > 1e-6
        others = [names[at] for at in np.flatnonzero(used) if at not in lost]
        why = f"collinear with {first_few(others)}" if others else "constant in the rows used"
    subject = "it is" if len(named) == 1 else "each is"
    return [f"Left out {first_few(named, 8)}: {subject} {why}, so it has no effect of its own."]


def _covariance(sample: Sample, centre: np.ndarray, total: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariance of the columns within strata, the variance of each between them, and the strata's `shifts`."""
    x, w = sample.x, sample.weights
    means, between = centre[None], np.zeros(len(centre))
    stratum, strata = sample.covariates.stratum(x), len(sample.covariates.strata_names)
    if strata > 1:
        with on_host():
            totals = np.asarray(sum_by(stratum, w, strata))
            means = (np.asarray(sum_by(stratum, x.T * w, strata)) / np.where(totals > 0, totals, 1)).T
        means = np.where(totals[:, None] > 0, means, centre)
        between = totals @ (means - centre) ** 2 / total
    covariance = np.zeros((len(centre),) * 2)
    for block in caps.blocks(len(x), 16 * x.shape[1]):
        deviation = (x[block] - (means[stratum[block]] if strata > 1 else means)) * np.sqrt(w[block, None])
        covariance += deviation.T @ deviation
    return covariance / total, between, means - centre


def inner_rows(sample: Sample, scaling: Scaling) -> Rows:
    """The sample on the inner scale."""
    lower, upper, truncation = sample.lower, sample.upper, sample.truncation
    if sample.rounding is not None:
        lower = np.maximum(lower - sample.rounding, sample.entry)
        upper = np.minimum(upper + sample.rounding, np.inf if truncation is None else truncation)
    return Rows(
        lower / scaling.unit,
        upper / scaling.unit,
        weights=sample.weights,
        entry=sample.entry / scaling.unit if sample.entry.any() else None,
        intervals=bool((np.isfinite(upper) & (lower < upper)).any()),
        truncation=None if truncation is None else truncation / scaling.unit,
        counts=sample.counts if sample.robust else None,
        cause=sample.cause,
        background=known_hazard(sample, lower, upper, scaling.unit),
        states=sample.states,
        **scaling.apply(sample.x)._asdict(),
    )


def padded_rows(sample: Sample, scaling: Scaling, mesh: Mesh | None = None) -> Rows:
    """`inner_rows` for compiled code: with rows of weight 0 up to a usual length for each device."""
    rows = replace(inner_rows(sample, scaling), mesh=mesh, counts=None)
    devices = 1 if mesh is None else mesh.size
    size = bucket(-(-len(rows.lower) // devices)) * devices
    return jax.tree.map(lambda values: pad(values, size), rows).with_weights(pad(sample.weights, size, 0))


def log_jacobians(sample: Sample, scaling: Scaling) -> np.ndarray:
    """What each row's log-likelihood inside exceeds that on the user's scale by: an exact time has a density."""
    if sample.rounding is None:
        return sample.exact * np.log(scaling.unit)
    rows = inner_rows(sample, scaling)
    return sample.exact * np.log(scaling.unit * np.where(sample.rounding > 0, rows.upper - rows.lower, 1))


def over_draws(
    function: Callable[..., Array], model: Model, draws: np.ndarray, *args: PyTree, block: int = 50
) -> np.ndarray:
    """`function(model, params, *args)` for each row of `draws`, compiled for blocks of one shape."""
    block = min(block, max(caps.BLOCK // (64 * draws[0].size), 1))  # padding is dear for a large network
    blocks = (pad(draws[start : start + block], block) for start in range(0, len(draws), block))
    return np.concatenate([compiled(_each, "function")(function, model, part, args) for part in blocks])[: len(draws)]


def _each(function: Callable[..., Array], model: Model, draws: jax.Array, args: tuple[PyTree, ...]) -> jax.Array:
    numbers = sum(leaf.size for leaf in jax.tree.leaves(args)) + draws.shape[1]
    side_by_side = min(len(draws), sizes.fitting(16 * numbers)) if sizes.current().together else None
    return jax.lax.map(lambda params: function(model, params, *args), draws, batch_size=side_by_side)


def _padded_blocks(sample: Sample, scaling: Scaling, most: int = _BLOCK) -> Iterator[tuple[slice, Rows]]:
    """The padded rows in equal blocks, each with the rows of the sample that it starts with."""
    rows, length = padded_rows(sample, scaling), len(sample.lower)
    size = min(len(rows.lower), most) if sample.states is None else len(rows.lower)  # a row may go on from the last
    for start in range(0, length, size):
        yield slice(start, min(start + size, length)), take(rows, slice(start, start + size))


def row_log_likelihoods(model: Model, draws: np.ndarray, sample: Sample, scaling: Scaling) -> np.ndarray:
    """Each distinct row's log-likelihood under each draw, on the user's time scale."""
    values = np.empty((len(draws), len(sample.weights)))
    if isinstance(model, Regression):
        rows = inner_rows(sample, scaling)
        with on_host():
            for stratum in range(model.layout.strata):
                members = np.flatnonzero(rows.strata == stratum)
                for block in caps.blocks(len(members), len(draws) * (8 + model.row_cost)):
                    some = jax.tree.map(lambda leaf: leaf[None, :, None], take(rows, members[block]))
                    lifetime = model.lifetime_of(draws[:, None, None], some.inputs, stratum)
                    values[:, members[block]] = some.log_likelihood(lifetime)[..., 0]
    else:
        most = min(_BLOCK, sizes.fitting(unit_cost(model, draws.shape[1], scaling.apply(sample.x[:1]))))
        for block, rows in _padded_blocks(sample, scaling, most):
            padded = over_draws(type(model).row_log_likelihood, model, draws, rows, block=1 if len(draws) == 1 else 50)
            values[:, block] = padded[:, : block.stop - block.start]
    return values - log_jacobians(sample, scaling)


def row_scores(
    model: Model, params: np.ndarray, sample: Sample, scaling: Scaling
) -> Iterator[tuple[slice, np.ndarray]]:
    """The gradient of each distinct row's log-likelihood, block by block."""
    if not isinstance(model, Regression):
        for block, rows in _padded_blocks(sample, scaling):
            yield block, compiled(_scores)(model, params, rows)[: block.stop - block.start]
        return
    for number, rows in enumerate(chunks_of(inner_rows(sample, scaling), _BLOCK)):
        with on_host():
            scores = model.row_scores(params, model.prepare(rows), rows.weights)
        yield slice(number * _BLOCK, number * _BLOCK + len(scores)), scores


def _scores(model: Model, params: jax.Array, rows: Rows) -> jax.Array:
    def one(row: Rows) -> jax.Array:
        return jax.grad(lambda at: model.row_log_likelihood(at, take(row, None))[0])(params)

    return jax.vmap(one)(rows)
