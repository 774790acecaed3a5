"""Sharing rows among devices, and among processes that each hold only their own."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv.errors import DataError


def flat_mesh(mesh: Mesh | None, *, local: bool = False) -> Mesh | None:
    """The same devices along one axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise DataError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh((2,), ('rows',)), not {mesh!r}.")
    if local and mesh.is_multi_process:
        raise DataError("Replicates are shared among the devices of one process. Pass a mesh of jax.local_devices().")
    return Mesh(mesh.devices.ravel(), ("rows",))


@dataclass(frozen=True)
class Pool:
    """The processes that hold the rows of one fit. Without a mesh that spans several, it is just this one."""

    mesh: Mesh | None = None

    @property
    def is_shared(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    def stack(self, value: Any) -> np.ndarray:
        """Every process's value, along a new first axis."""
        if not self.is_shared:
            return np.asarray(value)[None]
        from jax.experimental.multihost_utils import process_allgather

        with jax.enable_x64(True):
            return np.asarray(process_allgather(np.asarray(value)))

    def sum(self, value: Any) -> Any:
        return self.stack(value).sum(axis=0)

    def distinct(self, values: np.ndarray) -> np.ndarray:
        """The sorted distinct values of all processes."""
        values = np.unique(values)
        if not self.is_shared:
            return values
        return np.unique(self.stack(np.pad(values, (0, self.stack(len(values)).max() - len(values)), mode="edge")))

    @property
    def local_devices(self) -> int:
        return 1 if self.mesh is None else len(self.mesh.local_devices)

    def place(self, rows: Any) -> Any:
        """Spread this process's rows, a pytree of arrays, over its devices."""
        if self.mesh is None:
            return rows
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        with jax.enable_x64(True):
            return jax.tree.map(lambda leaf: jax.make_array_from_process_local_data(sharding, leaf), rows)
