"""Running JAX from NumPy: double precision, a few array shapes, and many weightings at once."""

import functools
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsurv import limits
from jaxsurv.fits.devices import flat_mesh

P = ParamSpec("P")
T = TypeVar("T")

COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512}  # twice as quick an `exp` where the CPU has such vectors


def in_double(function: Callable[P, T]) -> Callable[P, T]:
    """Run in double precision without touching JAX's global setting, and return NumPy arrays."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            result = function(*args, **kwargs)
            return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, result)

    return wrapped


@functools.cache
def compiled(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """A module-level function under `jit` and `in_double`, compiled once for each shape."""
    return in_double(jax.jit(function, static_argnames=static, compiler_options=COMPILER_OPTIONS))


def bucket(length: int) -> int:
    """The padded size of `length` rows, so that data sets of a like size share their compiled code."""
    power = max(128, 1 << (length - 1).bit_length())
    step = max(4096, power // 8)
    return power if power <= 8192 else -(-length // step) * step


def pad(values: np.ndarray, size: int, fill: Any = None) -> Any:
    """Lengthen the first axis with `fill`, or else with copies of the first row."""
    extra = np.broadcast_to(values[:1] if fill is None else fill, (size - len(values), *values.shape[1:]))
    return np.concatenate([values, extra.astype(values.dtype)])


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
    """

    function: Callable[..., jax.Array]
    args: tuple[Any, ...]
    rows: np.ndarray | slice
    size: int
    keep: np.ndarray | slice = field(default_factory=lambda: slice(None))
    options: dict[str, Any] = field(default_factory=dict)
    cost: int = 16

    @property
    def batch(self) -> int:
        """How many weightings to map over at once: a power of 2 that bounds the memory."""
        return min(64, 1 << max(0, (limits.BLOCK // (self.size * self.cost)).bit_length() - 1))

    @in_double
    def run(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        """The vector for each row of `weights`, shape (draws, sample rows)."""
        mesh = flat_mesh(mesh, local=True)
        batch = (1 if len(weights) == 1 else self.batch) * (1 if mesh is None else mesh.size)
        args, results = jax.device_put(self.args) if len(weights) > batch and mesh is None else self.args, []
        for start in range(0, len(weights), batch):
            part = weights[start : start + batch, self.rows]
            padded = pad(np.pad(part, ((0, 0), (0, self.size - part.shape[1]))), batch)
            result = _mapped(self.function, tuple(self.options.items()), mesh, padded, args)
            results.append(np.asarray(result)[: len(part), self.keep])
        return np.concatenate(results)


@jax.jit(static_argnums=(0, 1, 2), compiler_options=COMPILER_OPTIONS)
def _mapped(function: Any, options: Any, mesh: Mesh | None, weights: jax.Array, args: Any) -> jax.Array:
    def each(batch: jax.Array, shared: Any) -> jax.Array:
        one = functools.partial(function, **dict(options))
        return one(batch[0], *shared)[None] if len(batch) == 1 else jax.vmap(lambda w: one(w, *shared))(batch)

    if mesh is None:
        return each(weights, args)
    split = PartitionSpec(mesh.axis_names)
    return jax.shard_map(each, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)(
        weights, args
    )


def run_tasks(tasks: Iterable[Task], weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
    """The tasks' vectors side by side."""
    return np.hstack([task.run(weights, mesh) for task in tasks])


def on_terminal() -> bool:
    """Whether anyone is there to see a progress bar."""
    return sys.stderr is not None and sys.stderr.isatty()
