"""A nonparametric estimator as a task: its rows by group and on their risk sets, under many weightings at once."""

import functools
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv import core, sizes
from jaxsurv.core import RiskSets, risk_sets
from jaxsurv.core.backend import Array, PyTree, xp
from jaxsurv.core.nonparametric.turnbull import Cover, solve_jumps, usable_weights
from jaxsurv.errors import ConvergenceError
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime import devices
from jaxsurv.runtime.compiling import bucket, in_double, jit, on_host, pad
from jaxsurv.runtime.process import our_settings, require_jax_threads

THREADS = min(8, os.cpu_count() or 1)

INSTANT = 1e-200  # stands for a time of 0, so that it comes after an entry at 0
TURNBULL_PASSES = 50

_LIKELIHOOD_PASSES = 100
_STACK = 1 << 15  # the numbers in one array of a stack: enough to hide Python's cost, and few enough for the cache
_CLOSELY_PADDED = 2048  # rows; so few are seldom compiled


def is_small(work: float) -> bool:
    """Whether so many rows times passes over them stay in NumPy: no more than the largest likelihood that does."""
    return work <= _LIKELIHOOD_PASSES * sizes.for_host().host_rows


def in_stacks(problems: np.ndarray, rows: int) -> list[np.ndarray]:
    """Problems of so many rows each, in the stacks that the host solves at once."""
    height = max(_STACK // rows, 1)
    return [problems[start : start + height] for start in range(0, len(problems), height)]


def padded_size(rows: int) -> int:
    """Like `bucket`, but with little to spare where the rows are few and NumPy does the work."""
    return bucket(rows) if rows > _CLOSELY_PADDED else rows + -rows % max(8, (1 << rows.bit_length()) // 16)


@dataclass(frozen=True)
class Task:
    """An estimator as a function of the rows' weights: the fit and each bootstrap draw are calls of it.

    Attributes:
        function: `function(weights, *args, **options)` gives a vector, with NaN in it on failure. It is written with
            `xp`, and on the host it is given a stack of weights.
        args: Its arrays, padded to `size` rows.
        rows: The rows of the sample that it uses.
        size: Their padded number.
        keep: The part of the vector that is not padding.
        options: Its static arguments.
        cost: The numbers that one call holds for each row.
        passes: About how often one call goes over the rows.
    """

    function: Callable[..., Array]
    args: tuple[PyTree, ...]
    rows: np.ndarray | slice
    size: int
    keep: np.ndarray | slice = field(default_factory=lambda: slice(None))
    options: Mapping[str, Hashable] = field(default_factory=dict)
    cost: int = 16
    passes: float = 1
    _sent: dict[Hashable, PyTree] = field(default_factory=dict, init=False, repr=False, compare=False)

    def run(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        """The vector for each row of `weights`, shape (draws, sample rows). Only large work is compiled."""
        if mesh is None and is_small(len(weights) * self.size * self.passes):
            return self.run_on_host(weights)
        return self.run_compiled(weights, mesh)

    def run_on_host(self, weights: np.ndarray) -> np.ndarray:
        with on_host():
            stacks = (self._padded(stack, len(stack)) for stack in in_stacks(weights, self.size))
            return np.concatenate([self.function(stack, *self.args, **self.options)[:, self.keep] for stack in stacks])

    def run_compiled(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        together = sizes.current().together
        batch = self._batch(len(weights), 1 if mesh is None else mesh.size)
        starts = range(0, len(weights), batch)
        options, args = tuple(self.options.items()), self._on_device(mesh)

        @in_double
        def run_batch(start: int) -> np.ndarray:
            part = weights[start : start + batch]
            padded = self._padded(part, batch)
            if together:  # a solver without weights could keep all the others waiting
                padded[len(part) :] = padded[0]
            return np.asarray(_MAPPED(self.function, options, mesh, together, padded, args))[: len(part), self.keep]

        if together or mesh is not None:
            return np.concatenate([run_batch(start) for start in starts])
        first = run_batch(0)  # which compiles
        with ThreadPoolExecutor(THREADS) as threads:
            return np.concatenate([first, *threads.map(run_batch, starts[1:])])

    def _padded(self, weights: np.ndarray, height: int) -> np.ndarray:
        own, padded = weights[:, self.rows], np.zeros((height, self.size))
        padded[: len(own), : own.shape[1]] = own
        return padded

    def _on_device(self, mesh: Mesh | None) -> PyTree:
        """The arguments, which are sent once for all calls."""
        require_jax_threads()
        place = (devices.accelerator() or devices.cpu()) if mesh is None else NamedSharding(mesh, PartitionSpec())
        if place not in self._sent:
            with our_settings():
                self._sent[place] = jax.device_put(self.args, place)
        return self._sent[place]

    def _batch(self, draws: int, count: int) -> int:
        """How many weightings one call takes on `count` devices."""
        suited = sizes.current()
        most = min(suited.replicates, sizes.fitting(self.size * self.cost))
        while suited.together and most // 2 * count >= draws:  # side by side, padding costs as much as real work
            most //= 2
        return most * count


def _mapped(
    function: Callable[..., Array],
    options: tuple[tuple[str, Hashable], ...],
    mesh: Mesh | None,
    together: bool,
    weights: jax.Array,
    args: tuple[PyTree, ...],
) -> jax.Array:
    one = jax.jit(functools.partial(function, **dict(options)))

    def each(batch: jax.Array, shared: tuple[PyTree, ...]) -> jax.Array:
        if together:
            return jax.vmap(lambda w: one(w, *shared))(batch)
        nothing = jnp.full_like(one.eval_shape(batch[0], *shared), jnp.nan)  # for a padding row, or an empty group
        return jax.lax.map(lambda w: jax.lax.cond(w.any(), lambda: one(w, *shared), lambda: nothing), batch)

    if mesh is None:
        return each(weights, args)
    split = PartitionSpec(mesh.axis_names)
    spread = jax.shard_map(each, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)
    return spread(weights, args)


_MAPPED = jit(_mapped, static_argnums=(0, 1, 2, 3))


def run_tasks(tasks: Iterable[Task], weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
    """The tasks' vectors side by side."""
    return np.hstack([task.run(weights, mesh) for task in tasks])


def refit_by(make_tasks: Callable[[], list[Task]]) -> Callable[..., np.ndarray]:
    """`run_tasks` for tasks that are made when they are first needed."""
    tasks = functools.cache(make_tasks)
    return lambda weights, mesh=None: run_tasks(tasks(), weights, mesh)


def members(sample: Sample) -> list[np.ndarray]:
    """The rows of each group."""
    return _rows_by(sample.x[:, 0])


def padded_times(sample: Sample, rows: np.ndarray | slice) -> list[np.ndarray]:
    """The entries, exits and event marks of some rows, padded."""
    size = padded_size(len(sample.lower[rows]))
    return [pad(values[rows], size) for values in (sample.entry, sample.lower, sample.failed)]


def padded_sets(sample: Sample, rows: np.ndarray | slice) -> RiskSets:
    return risk_sets(*padded_times(sample, rows))


def event_grid(times: np.ndarray, stratum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times of some events; and for those of each stratum, `stratum * len(ages)` plus their position."""
    ages, position = np.unique(times, return_inverse=True)
    keys = stratum.astype(np.int64) * len(ages) + position
    return ages, np.unique(keys, return_counts=True)[0]  # the counts make NumPy sort, which is quicker


def stratified_sets(entry: np.ndarray, exit: np.ndarray, event: np.ndarray, stratum: np.ndarray) -> RiskSets:
    """Risk sets in which no row meets one of another stratum.

    The grid holds each stratum's event times, one stratum after another, and then one place that no event has.
    """
    ages, keys = event_grid(exit[event], stratum[event])
    origin = stratum.astype(np.int64) * len(ages)

    def passed(times: np.ndarray) -> np.ndarray:
        """The positions up to each row's time."""
        within = np.searchsorted(ages, times, side="right")
        return np.searchsorted(keys, origin + within) if origin.any() else within

    start, stop = passed(np.where(entry == 0, -1, entry)), passed(exit) - 1  # from 0, a row is at risk at 0 too
    # A row that is at risk at no event has an empty range.
    start, stop = np.where(stop < start, 1, start), np.where(stop < start, 0, stop)
    return RiskSets(np.r_[ages[keys % max(len(ages), 1)], np.inf], start, stop, event)


def censoring_sets(exit: np.ndarray, censored: np.ndarray, stratum: np.ndarray) -> RiskSets:
    """The risk sets of censoring. At a tie the failures come first, so they are not at risk of it."""
    return stratified_sets(np.zeros(len(exit)), np.where(censored, exit, np.nextafter(exit, -1)), censored, stratum)


def strata_rows(sample: Sample) -> list[np.ndarray]:
    """The rows of each stratum; all rows, if there are no strata."""
    return _rows_by(sample.covariates.stratum(sample.x))


def _rows_by(number: np.ndarray) -> list[np.ndarray]:
    number = number.astype(np.int16 if number.max() < 1 << 15 else np.int64)  # the first sorts in linear time
    return np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])


def turnbull_times(sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower ends, upper ends and entries of some rows. A left-censored one may have failed at 0 too."""
    lower, upper = sample.lower[rows], sample.upper[rows]
    return np.where(sample.last[rows] == 0, INSTANT, lower), np.where(upper == 0, INSTANT, upper), sample.entry[rows]


def solve_turnbull(sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The innermost intervals of some rows, the jumps in them, and the log-likelihood."""
    task, ends = turnbull_task(sample, rows)
    solution = require_converged(replace(task, keep=slice(len(ends) + 1)).run(sample.weights[None])[0])
    return ends, solution[1:], solution[0]


def turnbull_task(sample: Sample, rows: np.ndarray) -> tuple[Task, np.ndarray]:
    """The solver for some rows, and their bounded innermost intervals as (left, right) pairs."""
    rows = rows[np.argsort(sample.last[rows], kind="stable")]  # in this order the solver's passes stay in the cache
    left, right, cover = core.innermost_intervals(*turnbull_times(sample, rows))
    count, size = int(np.isfinite(right).sum()), padded_size(len(rows))
    ends = np.column_stack([np.where(np.nextafter(left, np.inf) == right, right, left), right])[:count]
    ends[ends == INSTANT] = 0
    padded = Cover(*(pad(np.asarray(part, np.int32), size) for part in cover))
    passes = TURNBULL_PASSES * max(size / _STACK, 1)  # which cost NumPy more once the rows outgrow the cache
    options = {"size": padded_size(count + 1)}
    return Task(_jumps, (padded,), rows, size, slice(1, count + 1), options, 64, passes), ends


def require_converged(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise ConvergenceError(
            "The Turnbull solver stopped short of the KKT condition. The likely cause is weights that span many "
            "orders of magnitude; with a kernel, use a wider bandwidth."
        )
    return values


def _jumps(weights: Array, cover: Cover, size: int) -> Array:
    solution = solve_jumps(cover, usable_weights(cover, weights), size)
    is_found = solution.converged & weights.any(axis=-1)
    return xp.where(is_found[..., None], xp.concatenate([solution.loglik[..., None], solution.jumps], axis=-1), xp.nan)
