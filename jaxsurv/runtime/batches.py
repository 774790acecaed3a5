"""An estimator under many weightings of the rows at once."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsurv import sizes
from jaxsurv.runtime.compiling import in_double, jit, on_host, pad
from jaxsurv.runtime.forks import require_jax_threads
from jaxsurv.runtime.settings import our_settings

THREADS = min(8, os.cpu_count() or 1)


@dataclass(frozen=True)
class Task:
    """An estimator as a function of the rows' weights: the fit and each bootstrap draw are calls of it.

    Attributes:
        function: `function(weights, *args, **options)` gives a vector, with NaN in it on failure.
        args: Its arrays, padded to `size` rows.
        rows: The rows of the sample that it uses.
        size: Their padded number.
        keep: The part of the vector that is not padding.
        options: Its static arguments.
        cost: The numbers that one call holds for each row.
        has_host_form: Whether the function is written for `on_host` too, where a CPU then runs it without compiling.
    """

    function: Callable[..., jax.Array]
    args: tuple[Any, ...]
    rows: np.ndarray | slice
    size: int
    keep: np.ndarray | slice = field(default_factory=lambda: slice(None))
    options: dict[str, Any] = field(default_factory=dict)
    cost: int = 16
    has_host_form: bool = False

    def run(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        """The vector for each row of `weights`, shape (draws, sample rows)."""
        together = sizes.current().together
        if self.has_host_form and mesh is None and not together:
            with on_host():
                each = (pad(row, self.size, 0) for row in weights[:, self.rows])
                return np.array([self.function(row, *self.args, **self.options)[self.keep] for row in each])
        require_jax_threads()
        device = sizes.default_device()
        batch = self._batch(len(weights), 1 if mesh is None else mesh.size)
        starts, options = range(0, len(weights), batch), tuple(self.options.items())
        with our_settings():
            args = jax.device_put(self.args) if len(starts) > 1 and mesh is None else self.args

        @in_double
        def run_batch(start: int) -> np.ndarray:
            part = weights[start : start + batch, self.rows]
            padded = np.zeros((batch, self.size))
            padded[: len(part), : part.shape[1]] = part
            if together:  # a solver without weights could keep all the others waiting
                padded[len(part) :] = padded[0]
            with jax.default_device(device):  # which a new thread does not inherit
                values = _MAPPED(self.function, options, mesh, together, padded, args)
            return np.asarray(values)[: len(part), self.keep]

        if together or mesh is not None:
            return np.concatenate([run_batch(start) for start in starts])
        first = run_batch(0)  # which compiles
        with ThreadPoolExecutor(THREADS) as threads:
            return np.concatenate([first, *threads.map(run_batch, starts[1:])])

    def _batch(self, draws: int, devices: int) -> int:
        """How many weightings one call takes."""
        suited = sizes.current()
        most = min(suited.replicates, sizes.fitting(self.size * self.cost))
        while suited.together and most // 8 * devices >= draws:  # side by side, padding costs as much as real work
            most //= 8
        return most * devices


def _mapped(function: Any, options: Any, mesh: Mesh | None, together: bool, weights: jax.Array, args: Any) -> jax.Array:
    one = jax.jit(functools.partial(function, **dict(options)))

    def each(batch: jax.Array, shared: Any) -> jax.Array:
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
