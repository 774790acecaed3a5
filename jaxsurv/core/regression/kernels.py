"""A regression: a kernel's likelihood, in which each row's predictors are sums of terms."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, cast

import jax
import numpy as np

from jaxsurv.core.backend import Array, PyTree, is_on_host, linalg, on_rows, pad, sum_by, xp
from jaxsurv.core.likelihood import Inputs, Lifetime, Prepared, Rows, chunks_of, sum_chunks, take
from jaxsurv.core.models import Model
from jaxsurv.core.newton import Derivatives, zero_derivatives
from jaxsurv.core.regression.derivatives import (
    Levels,
    RowDerivatives,
    add_curvature,
    log_factors,
    varying_jacobian,
    widen,
)
from jaxsurv.core.regression.effects import GroupEffects
from jaxsurv.core.regression.excess import ExcessTimes, either, of_constant_excess
from jaxsurv.core.regression.predictors import NODES, WALK_TERMS, Layout, LinearModel, MixedLifetime

BINS = 1 << 16
_FEW_ROWS = 2048  # a pass over fewer is mostly overhead


class Kernel(Model):
    """A likelihood in terms of each row's predictors, and of parameters that all rows share: the baseline.

    No covariate enters, so nothing here depends on their number. As a `Model` of its own it is the plain
    `Regression` on the columns of `x`, and its baseline comes last among the parameters.
    """

    has_intercepts: ClassVar[bool] = True
    counts_from_entry: ClassVar[bool] = False  # whether `prepare_times` conditions on the entry itself
    adds_background: ClassVar[bool] = False  # whether it adds the rows' known hazard itself

    @property
    def chunk(self) -> int:
        """The number of rows whose working arrays stay in the cache."""
        return 16384

    @property
    def is_quicker_on_host(self) -> bool:
        """Whether NumPy takes short cuts that compiled code cannot, so that even many rows should stay there."""
        return False

    @property
    def has_bins(self) -> bool:
        """Whether it gives `bins`."""
        return False

    @property
    @abstractmethod
    def predictors(self) -> tuple[str, ...]:
        """Their names."""

    @property
    def baseline_size(self) -> int:
        return 0

    @abstractmethod
    def lifetime_at(self, baseline: Array, predictors: Sequence[Array]) -> Lifetime:
        """The leading axes of `baseline` broadcast against the predictors."""

    @abstractmethod
    def start_at(self, rows: Rows) -> tuple[Sequence[Array], Array]:
        """Intercepts and a baseline from which to start the solver."""

    @abstractmethod
    def prepare_times(self, rows: Rows) -> PyTree:
        """What `row_derivatives` needs of the rows' times, as a pytree with rows first."""

    @abstractmethod
    def row_derivatives(self, levels: PyTree, predictors: Sequence[Array], times: PyTree) -> RowDerivatives:
        """`levels` holds the values of `Levels`, and each predictor has the shape (nodes, rows)."""

    def levels(self, baseline: Array) -> Levels | None:
        return None

    def roughness(self, params: Array) -> Derivatives:
        return zero_derivatives(params)

    def bins(self, predictors: Sequence[Array], times: PyTree) -> np.ndarray:
        """A number below `BINS` for each row, shared by those that say nearly the same of the baseline."""
        raise NotImplementedError

    def log_spread(self, baseline: Array) -> Derivatives:
        """For an AFT kernel with a baseline, the log of its error's width."""
        raise NotImplementedError

    def layout(self, columns: dict[str, int], **more: Any) -> Layout:
        """For predictors with so many columns. `more` holds further fields."""
        predictors = tuple((name, columns.get(name, 0)) for name in self.predictors)
        return Layout(predictors, self.has_intercepts, self.baseline_size, **more)

    def _on(self, inputs: Inputs) -> "Regression":
        columns = {self.predictors[0]: inputs.x.shape[-1]}
        return Regression(self, self.layout(columns, has_offset=inputs.offset is not None))

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        return self.lifetime_of(params, Inputs(x))

    def lifetime_of(self, params: Array, inputs: Inputs) -> Lifetime:
        return self._on(inputs).lifetime_of(params, inputs)

    def start(self, rows: Rows) -> Array:
        return self._on(rows.inputs).start(rows)

    def prepare(self, rows: Rows) -> "PreparedRows":
        return self._on(rows.inputs).prepare(rows)

    def derivatives(self, params: Array, data: "PreparedRows") -> Derivatives:
        return Regression(self, data.layout).derivatives(params, data)


class _VaryingKernel(Protocol):
    """A kernel whose levels each row can multiply by factors, which is how an effect changes with time."""

    @property
    def level_count(self) -> int: ...

    def lifetime_at(self, baseline: Array, predictors: Sequence[Array], log_factors: Array) -> Lifetime: ...

    def row_derivatives(
        self, levels: Array, predictors: Sequence[Array], times: PyTree, factors: Array
    ) -> RowDerivatives: ...


class Block(NamedTuple):
    """Rows of one stratum, ready for the kernel.

    Attributes:
        times: What the kernel made of their times.
        x: The columns of all predictors, with their intercepts.
        offset: What is added to the first predictor, or None.
        varying: The columns whose effect changes with time, or None.
        weights: Negative for the chance of being seen at all, by which entry and truncation divide a likelihood.
        source: The row that each comes from.
    """

    times: PyTree
    x: Array
    offset: Array | None
    varying: Array | None
    weights: Array
    source: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PreparedRows:
    """Prepared rows: for each stratum some `Block`s, whose log-likelihoods add up."""

    strata: list[list[Prepared]]
    layout: Layout = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regression(LinearModel):
    """The model behind `parametric_aft`, `mixture_aft` and `spline_hazard`.

    Attributes:
        kernel: The likelihood of a row. The roughness is that of its baselines.
        layout: The names of the parameters and of the columns of `x`.
        precision: That of a normal prior on the parameters, from all penalized terms, or None.
        effects: What the fit has learnt of the groups of each random term, or None.
    """

    kernel: Kernel
    layout: Layout = field(metadata={"static": True})
    precision: Array | None = None
    effects: tuple[GroupEffects, ...] | None = None

    @property
    def _varying_kernel(self) -> _VaryingKernel:
        """The kernel, where the layout has effects that change with time."""
        return cast(_VaryingKernel, self.kernel)

    def baselines(self, params: Array) -> Array:
        """With the axes (..., strata, baseline)."""
        layout = self.layout
        return params[..., layout.params["baseline"]].reshape(*params.shape[:-1], layout.strata, layout.baseline)

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        return self.lifetime_of(params, Inputs(x))

    def lifetime_of(self, params: Array, inputs: Inputs, stratum: int | None = None) -> Lifetime:
        """`stratum` is that of all rows, if they share one. A new group's lifetime is averaged over its frailty."""
        layout, predictors = self.layout, self.predictors(params, inputs)
        if stratum is None and layout.strata > 1:
            baseline = self.baselines(params)[inputs.stratum]
        else:
            baseline = params[..., layout.baseline_of(stratum or 0)]
        factors = None
        if layout.varying:
            walks, columns = params[..., layout.params["varying"]], inputs.x[..., layout.columns["varying"]]
            factors = log_factors(walks, columns, self._varying_kernel.level_count)
        if self.effects is None:
            return self._lifetime_at(baseline, predictors, factors)
        shift, spread = self.known_shift(params, inputs), self.new_spread(params, inputs)
        if spread is None:
            return self._lifetime_at(baseline, [predictors[0] + shift, *predictors[1:]], factors)
        nodes = xp.asarray(NODES, params.dtype).reshape(*[1] * spread.ndim, -1)
        predictors = [
            (predictors[0] + shift)[..., None] + spread[..., None] * nodes,
            *(p[..., None] for p in predictors[1:]),
        ]
        baseline = baseline[..., None, :] if baseline.ndim > 1 else baseline
        factors = None if factors is None else factors[..., None, :]
        return MixedLifetime(self._lifetime_at(baseline, predictors, factors))

    def _lifetime_at(self, baseline: Array, predictors: Sequence[Array], factors: Array | None) -> Lifetime:
        if factors is None:
            return self.kernel.lifetime_at(baseline, predictors)
        return self._varying_kernel.lifetime_at(baseline, predictors, factors)

    def coded_blocks(self) -> tuple[range, ...]:
        layout = self.layout
        slopes = (range(layout.size)[layout.slopes(name)] for name in layout.names)
        return tuple(block for block in slopes if len(block) > 1) if layout.baseline else ()

    def start(self, rows: Rows) -> Array:
        layout = self.layout
        slopes = self.against_offset(rows)
        if rows.offset is not None:
            rows = replace(rows, offset=rows.offset + rows.x[:, layout.columns[layout.names[0]]] @ slopes)
        if rows.background is not None and "cure" not in layout.names:
            rows = of_constant_excess(rows)
        intercepts, baseline = self.kernel.start_at(rows)
        parts = [
            slopes.astype(baseline.dtype),
            *(xp.zeros(width, baseline.dtype) for _, width in layout.predictors[1:]),
        ]
        if layout.intercepts:
            parts = [each for pair in zip(intercepts, parts, strict=True) for each in (pair[0][None], pair[1])]
        return pad(xp.concatenate([*parts, *[baseline] * layout.strata]), (0, layout.varying * WALK_TERMS))

    def prepare(self, rows: Rows) -> PreparedRows:
        """Traced, every block has all rows, and weight 0 in those that it does not need. The host leaves them out."""
        spans, stratum = self.spans(rows), rows.strata
        strata = []
        for at in range(self.layout.strata):
            blocks = [self.block(span, xp.where(stratum == at, span.weights, 0)) for span in spans]
            strata.append([Prepared(block, rows.mesh) for block in blocks if block is not None])
        return PreparedRows(strata, self.layout)

    def spans(self, rows: Rows) -> list[Rows]:
        """The rows; and with negative weights, if the kernel needs them, the ages within which each had to fail."""
        if rows.truncation is None and (rows.entry is None or self.kernel.counts_from_entry):
            return [rows]
        seen = rows.seen()
        is_selected = xp.isfinite(seen.upper)
        if not self.kernel.counts_from_entry:
            is_selected = is_selected | (seen.lower > 0)
            seen = replace(seen, entry=None)
        return [rows, seen.with_weights(xp.where(is_selected, -rows.weights, 0))]

    def block(self, rows: Rows, weights: Array) -> Block | None:
        layout, source = self.layout, xp.arange(len(weights))
        if is_on_host() and not weights.all():
            source = np.flatnonzero(weights)
            rows, weights = take(rows, source), weights[source]
        if not len(weights):
            return None
        ones = [xp.ones((1, len(weights)), rows.x.dtype)] if layout.intercepts else []
        columns = rows.x.T
        x = xp.concatenate([part for name in layout.names for part in (*ones, columns[layout.columns[name]])])
        x = np.ascontiguousarray(x) if is_on_host() else x  # NumPy is quick only along a long, unbroken axis
        changing = rows.x[:, layout.columns["varying"]] if layout.varying else None
        return Block(self._times(rows), x.T, rows.offset, changing, weights, source)

    def _times(self, rows: Rows) -> PyTree:
        times = self.kernel.prepare_times(rows)
        if rows.background is None or self.kernel.adds_background:
            return times
        return ExcessTimes(times, self.kernel.prepare_times(rows.alive()), *rows.background.log_weights())

    def kernel_derivatives(self, levels: PyTree, predictors: Sequence[Array], times: PyTree) -> RowDerivatives:
        """The kernel's `row_derivatives` at a block's times, with any background."""
        if not isinstance(times, ExcessTimes):
            return self.kernel.row_derivatives(levels, predictors, times)
        own, alive = (self.kernel.row_derivatives(levels, predictors, each) for each in (times.own, times.alive))
        return either(own, alive, times)

    def levels(self, params: Array, stratum: int) -> Levels | None:
        return self.kernel.levels(params[self.layout.baseline_of(stratum)])

    def designs(self, block: Block) -> list[Array]:
        return [block.x.T[self.layout.params[name]] for name in self.layout.names]

    def block_predictors(self, params: Array, block: Block) -> list[Array]:
        named = zip(self.layout.names, self.designs(block), strict=True)
        first, *others = (params[self.layout.params[name]] @ design for name, design in named)
        return [first if block.offset is None else first + block.offset, *others]

    def row_derivatives(
        self, params: Array, levels: Levels | None, block: Block, shifts: Array | None = None
    ) -> RowDerivatives:
        """`shifts` of shape (nodes, rows) are added to the first predictor."""
        first, *others = (each[None] for each in self.block_predictors(params, block))
        if shifts is not None:
            first, others = first + shifts, [xp.broadcast_to(each, shifts.shape) for each in others]
        if levels is None:
            return self.kernel_derivatives((), [first, *others], block.times)
        values = levels.values
        if block.varying is None:
            return self.kernel_derivatives(values, [first, *others], block.times)
        factors = xp.exp(log_factors(params[self.layout.params["varying"]], block.varying, len(values)))
        return widen(self._varying_kernel.row_derivatives(values, [first], block.times, factors), values, block.varying)

    def total(self, rows: RowDerivatives, levels: Levels | None, block: Block, weights: Array) -> Derivatives:
        """The weighted sum of some rows, by the coefficients and the levels."""
        total = rows.total(self.designs(block), weights)
        if levels is None or block.varying is None:
            return total
        return add_curvature(total, rows, levels, block.varying, weights)

    def jacobian(self, levels: Levels, stratum: int) -> Array:
        """That of one stratum's levels by the parameters after the coefficients."""
        layout, jacobian = self.layout, levels.jacobian
        if layout.strata > 1:
            jacobian = xp.kron(xp.eye(1, layout.strata, stratum, dtype=jacobian.dtype), jacobian)
        return linalg.block_diag(jacobian, varying_jacobian(layout.varying, levels)) if layout.varying else jacobian

    def to_params(self, total: Derivatives, levels: Levels | None, stratum: int) -> Derivatives:
        """Chain derivatives by the coefficients and one stratum's levels to the parameters."""
        if levels is None:
            return total
        value, gradient, hessian = total
        split, baseline = self.layout.coefficients.stop, self.layout.baseline_of(stratum)
        jacobian = self.jacobian(levels, stratum)
        cross, corner = hessian[:split, split:] @ jacobian, jacobian.T @ hessian[split:, split:] @ jacobian
        bend = levels.curvature(gradient[split : split + len(levels.values)])
        corner = corner + pad(bend, (baseline.start - split, self.layout.size - baseline.stop))
        rows = xp.concatenate([hessian[:split, :split], cross], axis=1), xp.concatenate([cross.T, corner], axis=1)
        return Derivatives(value, xp.concatenate([gradient[:split], gradient[split:] @ jacobian]), xp.concatenate(rows))

    def derivatives(self, params: Array, data: PreparedRows) -> Derivatives:
        totals = []
        plain = Regression(self.kernel, self.layout)  # so that a new prior is no new program
        for stratum, blocks in enumerate(data.strata):
            levels = self.levels(params, stratum)
            values = None if levels is None else levels.values
            parts = [on_rows(_block_total, block, plain, params, values) for block in blocks]
            if parts:
                totals.append(self.to_params(add_up(parts), levels, stratum))
        return add_up(totals)

    def thinned(self, data: PreparedRows) -> PreparedRows | None:
        weights = [block.rows.weights for blocks in data.strata for block in blocks]
        every = max(map(len, weights)) // _FEW_ROWS
        if not self.kernel.has_bins or every < 4 or not isinstance(weights[0], np.ndarray):
            return None
        if any(isinstance(block.rows.times, ExcessTimes) for blocks in data.strata for block in blocks):
            return None  # rows in one bin differ in their backgrounds

        def thin(block: Block) -> Block:
            some = take(block, block.source % every == 0)  # so a row keeps its entry
            return some._replace(weights=every * some.weights)

        return _with_blocks(data, thin)

    def condensed(self, params: Array, data: PreparedRows) -> PreparedRows | None:
        few = _with_blocks(data, partial(self._bin_means, params))
        before, after = (sum(len(b.rows.weights) for each in rows.strata for b in each) for rows in (data, few))
        return few if 4 * after < before else None

    def _bin_means(self, params: Array, block: Block) -> Block:
        """The mean row of each of the kernel's `bins`, with the weight of all."""
        pieces = chunks_of(block, self.kernel.chunk)
        bins = np.concatenate([self.kernel.bins(self.block_predictors(params, rows), rows.times) for rows in pieces])
        is_used = np.bincount(bins) > 0
        bins, count = (np.cumsum(is_used) - 1)[bins], int(is_used.sum())
        weights = sum_by(bins, block.weights, count)

        def mean(values: Array) -> Array:
            columns = [sum_by(bins, column * block.weights, count) for column in values.reshape(len(bins), -1).T]
            means = (np.array(columns) / weights).T.reshape(count, *values.shape[1:])
            return means if values.dtype.kind == "f" else means.round().astype(values.dtype)

        return jax.tree.map(mean, block)._replace(weights=weights)

    def row_scores(self, params: Array, data: PreparedRows, weights: Array) -> np.ndarray:
        """The gradient of each row's log-likelihood, on the host. `data` was prepared from rows with these weights."""
        scores = np.zeros((len(weights), self.layout.size))
        split = self.layout.coefficients.stop
        for stratum, blocks in enumerate(data.strata):
            levels = self.levels(params, stratum)
            for block in (prepared.rows for prepared in blocks):
                signs = (block.weights / weights[block.source])[None]
                by_row = self.row_derivatives(params, levels, block).scores(self.designs(block), signs).T
                by_levels = by_row[:, split:] if levels is None else by_row[:, split:] @ self.jacobian(levels, stratum)
                scores[block.source] += np.hstack([by_row[:, :split], by_levels])
        return scores

    def log_unit(self, params: Array) -> Derivatives | None:
        if "log_scale" not in self.layout.names:
            return None
        at, baseline = self.layout.params["log_scale"].start, self.layout.baseline_of(0)
        axis = (xp.arange(len(params)) == at).astype(params.dtype)
        scale = Derivatives(params[at], axis, 0 * xp.outer(axis, axis))
        if not self.layout.baseline:
            return scale
        return scale.plus(1, self.kernel.log_spread(params[baseline]).placed(baseline, len(params)))

    @property
    def row_cost(self) -> int:
        """The numbers that a row's lifetime holds, over those of a plain regression."""
        return (1 + self.layout.varying * self.layout.baseline) * (1 if self.effects is None else 4 * len(NODES)) - 1

    def roughness(self, params: Array) -> Derivatives:
        layout = self.layout
        if not layout.baseline:
            return zero_derivatives(params)
        places = map(layout.baseline_of, range(layout.strata))
        return add_up([self.kernel.roughness(params[at]).placed(at, len(params)) for at in places])

    def lower_bounds(self, params: Array) -> Array | None:
        layout = self.layout
        bounds = self.kernel.lower_bounds(params[layout.baseline_of(0)]) if layout.baseline else None
        if bounds is None:
            return None
        return self._with_baselines(xp.full_like(params, -xp.inf), [bounds] * layout.strata)

    def displace(self, params: Array, change: Array) -> Array:
        """Both may have leading axes."""
        places = map(self.layout.baseline_of, range(self.layout.strata) if self.layout.baseline else ())
        return self._with_baselines(
            params + change, [self.kernel.displace(params[..., at], change[..., at]) for at in places]
        )

    def _with_baselines(self, params: Array, baselines: list[Array]) -> Array:
        at = self.layout.params["baseline"]
        return xp.concatenate([params[..., : at.start], *baselines, params[..., at.stop :]], axis=-1)


def _with_blocks(data: PreparedRows, change: Callable[[Block], Block]) -> PreparedRows:
    strata = [[Prepared(change(block.rows), None) for block in blocks] for blocks in data.strata]
    return PreparedRows([[block for block in blocks if len(block.rows.weights)] for blocks in strata], data.layout)


def _block_total(block: Prepared, model: Regression, params: Array, values: Array | None) -> Derivatives:
    """A block's log-likelihood, with derivatives by the coefficients and by the levels, which have these values."""
    levels = None if values is None else Levels.plain(values)

    def chunk(rows: Block) -> Derivatives:
        return model.total(model.row_derivatives(params, levels, rows), levels, rows, rows.weights[None])

    return sum_chunks(chunk, block.rows, model.kernel.chunk, block.mesh)


def add_up(parts: Sequence[Derivatives]) -> Derivatives:
    total, *others = parts
    for part in others:
        total = total.plus(1, part)
    return total
