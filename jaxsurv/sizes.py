"""How much work is done at once. The device sets every such size, here.

A CPU wants pieces that stay in its cache. An accelerator wants few calls and few steps, each of them wide.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple


class Sizes(NamedTuple):
    """The sizes that suit one kind of device.

    Attributes:
        block: The numbers in a working array. Larger jobs are done in pieces.
        chunk_factor: How many times as many rows a sum takes in one step as would fit a CPU's cache.
        replicates: The most weightings of the rows that one call fits.
        tiles: The shapes for which a user's model predicts: draws by points.
        call_cost: The points that could be evaluated in the time that a call takes to start.
        shifts: The shifts of its grid that `nbu` takes in one step.
        host_rows: The most rows of a likelihood that stay in NumPy. More are worth a program of their own. It is the
            same with an accelerator, which so takes over only what a CPU would compile too.
        cpu_products: The most values times parameters that a user's model predicts on the CPU.
        cpu_sampler_rows: The most rows on which NUTS runs on the CPU. Its steps are many, and must go one by one.
        together: Whether replicates and draws run side by side under `vmap`. A CPU takes them in turn, which is up to
            five times quicker there: each solver stops when it is done, and its arrays stay in the cache.
    """

    block: int
    chunk_factor: int
    replicates: int
    tiles: tuple[tuple[int, int], ...]
    call_cost: int
    shifts: int
    host_rows: int
    cpu_products: int
    cpu_sampler_rows: int
    together: bool

    def tile(self, draws: int, points: int) -> tuple[int, int]:
        """The tile that covers these soonest."""

        def cost(tile: tuple[int, int]) -> int:
            height, width = tile
            return -(-draws // height) * -(-points // width) * (self.call_cost + height * width)

        return min((tile for tile in self.tiles if (tile[0] == 1) == (draws == 1)), key=cost)


CPU = Sizes(
    block=4_000_000,
    chunk_factor=1,
    replicates=8,
    tiles=((1, 256), (32, 256)),
    call_cost=1000,
    shifts=1,
    host_rows=300_000,
    cpu_products=1 << 28,
    cpu_sampler_rows=20_000,
    together=False,
)
ACCELERATOR = CPU._replace(
    block=32_000_000,
    chunk_factor=32,
    replicates=512,
    tiles=((1, 1 << 12), (1, 1 << 18), (64, 1 << 10), (64, 1 << 16)),
    call_cost=1 << 20,
    shifts=256,
    together=True,
)

_forced: list[Sizes] = []


def default_device() -> Any:
    """The one that the caller has chosen for JAX, or else JAX's own."""
    import jax

    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def current() -> Sizes:
    """The sizes for JAX's default device. Traced code reads them, so a key to compiled code must hold them."""
    return _forced[-1] if _forced else CPU if default_device().platform == "cpu" else ACCELERATOR


def for_host() -> Sizes:
    """The sizes for work in NumPy. Asking for the device would start it."""
    return _forced[-1] if _forced else CPU


def fitting(cost: int) -> int:
    """The greatest power of two of items, each needing `cost` numbers, that fit a working array; at least 1."""
    return 1 << max(0, (current().block // cost).bit_length() - 1)


@contextlib.contextmanager
def forced(sizes: Sizes) -> Iterator[None]:
    """Use these sizes whatever the device, so that a CPU can test an accelerator's."""
    _forced.append(sizes)
    try:
        with _jit_key()(sizes):
            yield
    finally:
        _forced.pop()


@functools.cache
def _jit_key() -> Any:
    import jax

    return jax.make_user_context()
