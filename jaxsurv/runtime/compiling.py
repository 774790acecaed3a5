"""Running the core from NumPy in double precision: on the host, or compiled for a few shapes."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import PyTreeDef
from numpy.typing import ArrayLike

from jaxsurv.core import backend
from jaxsurv.core.backend import Array, PyTree
from jaxsurv.errors import DataError
from jaxsurv.runtime import devices
from jaxsurv.runtime.process import our_settings, require_jax_threads

P = ParamSpec("P")
T = TypeVar("T")

# Each takes about a hundred of the 65,000 memory mappings that Linux allows a process, and JAX crashes without one.
MOST_PROGRAMS = 128
# The first halves the cost of `exp`, and the second the time to compile.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False}


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Run the core in NumPy. Also a decorator."""
    if backend.is_on_host():
        yield
        return
    with our_settings(), backend.on_host(run):
        yield


def in_double(function: Callable[P, T]) -> Callable[P, T]:
    """Run in JAX under `our_settings`, and return NumPy arrays. What was not sent to a device runs on the CPU."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        require_jax_threads()
        with our_settings(), backend.on_host(None), jax.default_device(devices.cpu()):
            result = function(*args, **kwargs)
            return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, result)

    return wrapped


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    """An argument that is part of the program."""

    value: Hashable


def run(function: Callable[..., T], *args: PyTree, **kwargs: PyTree) -> T:
    """Call a module-level function under `jax.jit`, on the device that holds its arrays."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):  # a part of a larger program
        return _apply(function, args, kwargs)
    require_jax_threads()
    device = devices.holding(leaves)
    with jax.default_device(device):
        return _program(function, structure, tuple(map(np.shape, leaves)), device.platform)(*leaves)


def _apply(function: Callable[..., T], args: tuple[PyTree, ...], kwargs: dict[str, PyTree]) -> T:
    def unwrap(argument: PyTree) -> object:
        return argument.value if isinstance(argument, _Static) else argument

    with backend.on_host(None):
        return function(*map(unwrap, args), **{name: unwrap(value) for name, value in kwargs.items()})


@functools.lru_cache(MOST_PROGRAMS)
def _program(function: Callable[..., T], structure: PyTreeDef, shapes: Hashable, platform: str) -> Callable[..., T]:
    """A function of its own for these shapes, so that JAX frees its code when it is dropped."""

    def of_leaves(*leaves: jax.Array) -> T:
        return _apply(function, *jax.tree.unflatten(structure, leaves))

    of_leaves.__name__ = of_leaves.__qualname__ = getattr(function, "__name__", "program")
    return jax.jit(of_leaves, compiler_options=_cpu_options() if platform == "cpu" else None)


@functools.cache
def _cpu_options() -> dict[str, int] | None:
    """None for a version of XLA that refuses them."""
    try:
        jax.jit(lambda: None, compiler_options=_CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_OPTIONS


def jit(
    function: Callable[..., PyTree], static_argnums: Sequence[int] = (), static_argnames: str | Sequence[str] = ()
) -> Callable[..., PyTree]:
    """`run` as a decorator, with static arguments as for `jax.jit`."""
    parameters = list(inspect.signature(function).parameters)
    names = {static_argnames} if isinstance(static_argnames, str) else set(static_argnames)
    names |= {parameters[position] for position in static_argnums}
    positions = {position for position, name in enumerate(parameters) if name in names}

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        args = tuple(_Static(value) if position in positions else value for position, value in enumerate(args))
        return run(function, *args, **{name: _Static(v) if name in names else v for name, v in kwargs.items()})

    return call


@functools.cache
def compiled(function: Callable[..., PyTree], *static: str) -> Callable[..., PyTree]:
    """A module-level function under `jit` and `in_double`."""
    return in_double(jit(function, static_argnames=static))


def bucket(length: int) -> int:
    """The padded size of `length` rows, so that data sets of a like size share their compiled code."""
    power = max(128, 1 << (length - 1).bit_length())
    step = max(4096, power // 8)
    return power if power <= 8192 else -(-length // step) * step


def pad(values: Array, size: int, fill: ArrayLike | None = None) -> np.ndarray:
    """Lengthen the first axis with `fill`, or else with copies of the first row."""
    extra = np.broadcast_to(values[:1] if fill is None else fill, (size - len(values), *values.shape[1:]))
    return np.concatenate([values, extra.astype(values.dtype)])


def flat_mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices along one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise DataError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh((2,), ('rows',)), not {mesh!r}.")
    if mesh.is_multi_process and len({device.process_index for device in mesh.devices.flat}) < jax.process_count():
        raise DataError("The mesh must have devices of every process, or only of this one.")
    return Mesh(mesh.devices.ravel(), ("rows",))


def local_mesh(mesh: Mesh | None, work: str) -> Mesh | None:
    """`flat_mesh`, for work that one process does alone."""
    mesh = flat_mesh(mesh)
    if mesh is not None and mesh.is_multi_process:
        raise DataError(
            f"{work} runs on the devices of one process: give it all rows, and a mesh of jax.local_devices(). Only "
            "parametric_aft, spline_hazard, mixture_aft and custom_model take a mesh of several processes."
        )
    return mesh


def refuse_mesh(mesh: Mesh | None, work: str) -> None:
    if mesh is not None:
        raise DataError(
            f"{work} takes no mesh. Without frailty(), parametric_aft, spline_hazard, mixture_aft and custom_model "
            "take one, and so does the bootstrap of every estimator but kernel_turnbull."
        )


@in_double
def from_each_process(message: bytes) -> list[bytes]:
    """The message of every process, in their order. Each waits here for the others."""
    from jax.experimental.multihost_utils import process_allgather

    lengths = process_allgather(np.int64(len(message)))
    padded = process_allgather(np.frombuffer(message.ljust(max(lengths.max(), 1)), np.uint8))
    return [received[:length].tobytes() for received, length in zip(padded, lengths, strict=True)]
