"""Compiled programs, kept on disk so that a later process neither traces nor compiles them."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxlib import lapack

from jaxsurv.importing import collector_paused
from jaxsurv.runtime.fingerprints import fingerprint
from jaxsurv.runtime.store import Store


def load_or_compile(jitted: Any, leaves: list[Any], identity: Any) -> Callable[..., Any]:
    """`jitted`, ready for arguments like `leaves`. `identity` holds all that sets it apart from other programs."""
    key = fingerprint(identity) if _is_storable(leaves) else None
    store = Store.open() if key else None
    if key is None or store is None:
        return jitted
    if content := store.read(key):
        with suppress(Exception):  # whatever JAX makes of an entry, compiling is the remedy
            return _load(content)
    with collector_paused():
        program = jitted.lower(*leaves).compile()
    with suppress(Exception):  # not every backend can write its programs
        store.write(key, zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1))
    return program


def _is_storable(leaves: list[Any]) -> bool:
    """Whether the program runs in the ordinary way, on the first device, and JAX's own cache is not in use."""
    settings = jax.config.values
    unusual = ("compilation_cache_dir", "default_device", "disable_jit", "debug_nans", "debug_infs")
    return (
        not any(settings.get(f"jax_{name}") for name in unusual)
        and jax.process_count() == 1
        and jax.sharding.get_abstract_mesh().empty
        and all(leaf.devices() == {jax.devices()[0]} for leaf in leaves if isinstance(leaf, jax.Array))
    )


def _load(content: bytes) -> Callable[..., Any]:
    # JAX links LAPACK when it first lowers a call to it. A loaded program that ran before then would crash.
    lapack.prepare_lapack_call("potrf_ffi", np.dtype(float))
    device, (code, inputs, outputs) = jax.devices()[0], pickle.loads(zlib.decompress(content))
    return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
