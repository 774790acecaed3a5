"""The key of a compiled program on disk: a digest of everything that its code depends on."""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
from enum import Enum
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.tree_util import PyTreeDef

from jaxsurv import core

_PACKAGE = Path(__file__).parent.parent
_KNOWN = ("jaxsurv", "numpyro")  # the packages whose code the key covers
_PLAIN = (type(None), bool, int, float, str, bytes)


class UnknownCodeError(Exception):
    """A program depends on something that no key can cover, such as a user's function."""


def fingerprint(*parts: Any) -> str | None:
    """The key of the program that `parts` define, or None if it must not be kept."""
    try:
        return hashlib.sha256(repr((_surroundings(), describe(parts))).encode()).hexdigest()
    except (UnknownCodeError, OSError):
        return None


def describe(value: Any) -> Any:
    """Plain values that are the same in another process just when `value` is."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.number | np.bool_):
        return value if kind in _PLAIN else (kind.__name__, value.tobytes())
    if isinstance(value, PyTreeDef):
        node = value.node_data()
        # Other classes may order their leaves differently in each process, as NumPyro's distributions do.
        if node and not (issubclass(node[0], tuple | list | dict | None) or dataclasses.is_dataclass(node[0])):
            raise UnknownCodeError
        return "tree", describe(node), describe(value.children())
    if isinstance(value, tuple | list):
        return _name(kind), [describe(item) for item in value]
    if kind is dict:
        return "dict", describe(list(value.items()))
    if isinstance(value, Enum):
        return _name(kind), value.name
    if dataclasses.is_dataclass(kind):
        return _name(kind), [describe(getattr(value, field.name)) for field in dataclasses.fields(kind)]
    return _name(value)


def _name(code: Any) -> tuple[str, ...]:
    """Where to import a class or function of ours. A closure has no such place, nor has a user's look-alike."""
    if any(code is kind for kind in (tuple, list, dict, type(None))):
        return (code.__name__,)
    module, name = str(getattr(code, "__module__", "")), getattr(code, "__qualname__", "")
    package = module.partition(".")[0]
    if package in _KNOWN:
        found = functools.reduce(
            lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module)
        )
        while found is not None:
            if found is code:
                samples = package == "numpyro" or module.startswith("jaxsurv.bayes")
                return module, name, sys.modules["numpyro"].__version__ if samples else ""
            found = getattr(found, "__wrapped__", None)
    raise UnknownCodeError


def _surroundings() -> Any:
    if _files() != _FILES_AT_IMPORT or not _FILES_AT_IMPORT or _tables() != _TABLES_AT_IMPORT:
        raise UnknownCodeError  # the code that runs is not the code on disk
    device = jax.devices()[0]
    return (
        _source(),
        (sys.version, jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__),
        (device.platform, device.device_kind, device.client.platform_version, jax.device_count(), _processor()),
        (_FLAGS_AT_IMPORT, _flags()),
    )


def _files() -> list[tuple[str, int, int]]:
    paths = (os.path.join(folder, name) for folder, _, names in os.walk(_PACKAGE) for name in names)
    try:
        found = [(path, os.stat(path)) for path in paths if path.endswith(".py")]
    except OSError:
        return []
    return sorted((path, status.st_mtime_ns, status.st_size) for path, status in found)


@functools.cache
def _source() -> str:
    digest = hashlib.sha256()
    for path, _, size in _FILES_AT_IMPORT:
        digest.update(f"{os.path.relpath(path, _PACKAGE)} {size} ".encode() + Path(path).read_bytes())
    return digest.hexdigest()


def _tables() -> list[dict[str, Any]]:
    """Models name their entries in these, such as `FAMILIES`, and a user can put a function there."""
    return [dict(table) for name in core.__all__ if isinstance(table := getattr(core, name), dict)]


def _flags() -> list[tuple[str, str]]:
    return sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "LIBTPU_")))


@functools.cache
def _processor() -> Any:
    """Its model, features and cores. Where the system does not list them, the machine's name stands in."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        with open("/proc/cpuinfo") as file:
            lines = {line for line in file if line.startswith(("model", "cpu family", "flags", "Features", "CPU "))}
    except OSError:
        lines = set()
    return platform.machine(), cores, sorted(lines) or (platform.node(), platform.processor())


_FILES_AT_IMPORT, _TABLES_AT_IMPORT, _FLAGS_AT_IMPORT = _files(), _tables(), _flags()
