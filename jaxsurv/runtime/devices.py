"""Where JAX's work runs: on the CPU, unless its rows were many enough to be sent to the accelerator."""

import functools
from operator import attrgetter
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv import sizes
from jaxsurv.core.backend import PyTree
from jaxsurv.runtime.process import our_settings, require_jax_threads

Device: TypeAlias = Any  # JAX's class has no type that a checker can read
T = TypeVar("T")


def cpu() -> Device:
    """The device for small work, which an accelerator would take longer to start than to do."""
    if sizes.current() == sizes.CPU:
        return sizes.default_device()
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS has left it out
        return sizes.default_device()


def accelerator() -> Device | None:
    """JAX's default device, unless that is the CPU or has no double precision."""
    require_jax_threads()
    device = sizes.default_device()
    return device if sizes.current() != sizes.CPU and has_doubles(device) else None


@functools.cache
def has_doubles(device: Device) -> bool:
    """Some devices refuse them, and some emulate them without their range or their last digits."""
    numbers = np.array([1 + 1e-15, 1e300])
    try:
        with our_settings():
            return np.array_equal(jax.device_put(numbers, device) * 2, numbers * 2)
    except (RuntimeError, TypeError, ValueError):
        return False


def to_device(arrays: T, mesh: Mesh | None = None) -> T:
    """Send large work's arrays to the accelerator, or else the CPU. Compiled code then runs where they are.

    With a mesh, each device gets its share of the first axis. Every process passes the same.
    """
    require_jax_threads()
    with our_settings():
        if mesh is None:
            return jax.device_put(arrays, accelerator() or cpu())
        sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        return jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), arrays)


def holding(arrays: PyTree) -> Device:
    """The device that these arrays were sent to, or this process's first of a mesh. NumPy's are on the CPU."""
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, jax.Array):
            return min(leaf.sharding.addressable_devices, key=attrgetter("id"))
    return cpu()
