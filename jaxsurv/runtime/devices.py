"""Sharing work among devices, which may belong to several processes."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv.errors import DataError
from jaxsurv.runtime.compiling import in_double
from jaxsurv.runtime.forks import require_jax_threads
from jaxsurv.runtime.settings import our_settings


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
    return [own[:length].tobytes() for own, length in zip(padded, lengths, strict=True)]


def spread(rows: Any, mesh: Mesh | None) -> Any:
    """Give each device its share of a pytree of arrays with rows first. Every process passes the same."""
    if mesh is None:
        return rows
    require_jax_threads()
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    with our_settings():
        return jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), rows)
