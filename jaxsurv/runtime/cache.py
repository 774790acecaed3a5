"""Compiled programs: the latest in memory, and the package's own in the user's cache folder.

Entries are code, so one is read only if nobody else can have written it, and only if it matches its digest.
"""

import functools
import hashlib
import os
import platform
import sys
import tempfile
import threading
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxsurv import sizes
from jaxsurv.core import backend
from jaxsurv.core.backend import PyTree
from jaxsurv.runtime.process import require_jax_threads
from jaxsurv.runtime.user_models import HazardModel, UserModel

T = TypeVar("T")

MOST_BYTES = 256 << 20
_SUFFIX = ".program"
# Each takes about a hundred of the 65,000 memory mappings that Linux allows a process, and JAX crashes without one.
MOST_PROGRAMS = 128
# The first halves the cost of `exp`, and the second the time to compile. Whatever XLA refuses is left out.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False}

_programs: OrderedDict[Hashable, Callable[..., PyTree]] = OrderedDict()
_lock = threading.RLock()


@dataclass(frozen=True)
class Store:
    """Bytes by key. Whatever goes wrong, an entry is only missing."""

    folder: Path

    @classmethod
    def open(cls) -> "Store | None":
        """The user's store, or None if it is turned off or cannot be made private."""
        if os.environ.get("JAXSURV_CACHE", "").strip().lower() in ("0", "false", "no", "off"):
            return None
        try:
            folder = _cache_home() / "jaxsurv"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
            if _is_mine(status) and status.st_mode & 0o077:
                folder.chmod(status.st_mode & 0o700)
            return cls(folder) if _is_private(folder.stat()) else None
        except (OSError, RuntimeError):  # the second, if there is no home
            return None

    def read(self, key: str) -> bytes | None:
        path = self.folder / (key + _SUFFIX)
        try:
            with path.open("rb") as file:
                status = os.fstat(file.fileno())
                if not _is_private(status) or status.st_size > MOST_BYTES:
                    return None
                digest, content = file.read(32), file.read(status.st_size)
        except OSError:
            return None
        if digest != _digest(key, content):
            return None
        with suppress(OSError):
            os.utime(path)  # the entries that were used longest ago go first
        return content

    def write(self, key: str, content: bytes) -> None:
        """Other processes see the whole entry or none of it."""
        with suppress(OSError):
            handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", self.folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_digest(key, content) + content)
                os.replace(draft, self.folder / (key + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        entries = []
        for path in self.folder.glob("*" + _SUFFIX):
            with suppress(OSError):  # another process may have removed it
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > MOST_BYTES:
                with suppress(OSError):
                    path.unlink()


def _cache_home() -> Path:
    named = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if named.is_absolute():  # by its standard, a relative one is void
        return named
    usual = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}
    return Path(usual.get(sys.platform, "~/.cache")).expanduser()


def _digest(key: str, content: bytes) -> bytes:
    """It covers the key too, so an entry under another's name counts as damaged."""
    return hashlib.sha256(key.encode() + content).digest()


def _is_mine(status: os.stat_result) -> bool:
    return sys.platform != "win32" and status.st_uid == os.geteuid()


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such modes, and keeps a user's folders private itself."""
    return sys.platform == "win32" or (_is_mine(status) and not status.st_mode & 0o077)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """An argument that is part of the program."""

    value: Hashable


def run(function: Callable[..., T], *args: PyTree, **kwargs: PyTree) -> T:
    """Call the function's program for arguments like these, of which the static ones are marked `Static`."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):  # a part of a larger program
        return _apply(function, args, kwargs)
    require_jax_threads()
    settings = sizes.default_device(), sizes.current(), jax.enable_x64.value, jax.default_matmul_precision.value
    key = function, structure, tuple(map(_kind, leaves)), settings
    with _lock:
        program = _programs.get(key)
        if program is None:
            program = _programs[key] = _load_or_compile(function, structure, leaves)
            if len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
    return program(*leaves)


def forget() -> None:
    """Drop the programs that this process holds."""
    with _lock:
        _programs.clear()


def _kind(leaf: ArrayLike) -> Hashable:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype
    return jax.typeof(leaf), getattr(leaf, "sharding", None)


def _apply(function: Callable[..., T], args: tuple[PyTree, ...], kwargs: dict[str, PyTree]) -> T:
    def unwrap(argument: PyTree) -> object:
        return argument.value if isinstance(argument, Static) else argument

    with backend.on_host(None):
        return function(*map(unwrap, args), **{name: unwrap(value) for name, value in kwargs.items()})


def _load_or_compile(function: Callable[..., T], structure: PyTreeDef, leaves: list[ArrayLike]) -> Callable[..., T]:
    def of_leaves(*values: jax.Array) -> T:
        return _apply(function, *jax.tree.unflatten(structure, values))

    of_leaves.__name__ = of_leaves.__qualname__ = getattr(function, "__name__", "program")
    lowered = jax.jit(of_leaves, keep_unused=True).lower(*leaves)
    options = tuple(CPU_OPTIONS.items()) if sizes.is_cpu() else ()
    store = Store.open() if _is_storable(jax.tree.unflatten(structure, leaves)) else None
    if store is None:
        return _compile(lowered, options)
    # The key is the traced computation itself, so it follows the code that runs, however that was changed.
    key = hashlib.sha256(repr((lowered.as_text(), options, _surroundings())).encode()).hexdigest()
    content = store.read(key)
    if content:
        with suppress(Exception):  # whatever JAX makes of an entry, compiling is the remedy
            from jax.experimental.serialize_executable import deserialize_and_load

            device = jax.devices()[0]
            return deserialize_and_load(
                zlib.decompress(content), lowered.in_tree, lowered.out_tree, device.client, [device]
            )
    program = _compile(lowered, options)
    with suppress(Exception):  # not every backend or version can write its programs
        from jax.experimental.serialize_executable import serialize

        store.write(key, zlib.compress(serialize(program)[0], 1))
    return program


def _compile(lowered: jax.stages.Lowered, options: tuple[tuple[str, Any], ...]) -> jax.stages.Compiled:
    """With as many of the first options as this version of XLA knows."""
    try:
        return lowered.compile(dict(options))
    except jax.errors.JaxRuntimeError:
        if not options:
            raise
        return _compile(lowered, options[:-1])


def _is_storable(arguments: PyTree) -> bool:
    """Whether it runs on the first device, without JAX's own cache. A user's function may hold the user's data."""
    leaves = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, UserModel | HazardModel))
    return (
        not (jax.config.values["jax_compilation_cache_dir"] or sizes.default_device() or jax.process_count() > 1)
        and not any(isinstance(leaf, UserModel | HazardModel) for leaf in leaves)
        and jax.device_count() == 1
    )


def _surroundings() -> tuple[object, ...]:
    """All else that compiled code depends on."""
    device, settings = jax.devices()[0], jax.config.values
    flags = sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "LIBTPU_")))
    efforts = [
        (name, str(value)) for name, value in sorted(settings.items()) if "optimization" in name or "fitting" in name
    ]
    versions = sys.version, jax.__version__, sys.modules["jaxlib"].__version__, device.client.platform_version
    return versions, device.platform, device.device_kind, _processor(), flags, efforts


@functools.cache
def _processor() -> tuple[object, ...]:
    """Its model, features and cores. Where the system does not list them, the machine's name stands in."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        with open("/proc/cpuinfo") as file:
            lines = {line for line in file if line.startswith(("model", "cpu family", "flags", "Features", "CPU "))}
    except OSError:
        lines = set()
    return platform.machine(), cores, sorted(lines) if lines else (platform.node(), platform.processor())
