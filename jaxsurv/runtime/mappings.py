"""Linux's limit on a process's memory mappings. Compiled code takes many, and JAX crashes when none is left."""

from pathlib import Path


def share_in_use() -> float:
    """The share of the allowed mappings that this process has, or 0 where the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0
