"""How hard the compiler works on a function: little for a few small calls, and in full for large or many."""

import functools
import gc
import hashlib
import operator
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxsurv import sizes
from jaxsurv.runtime import mappings
from jaxsurv.runtime.executables import load_or_compile

# XLA refuses an option that it does not know, so each goes only to the versions that were seen to have it.
_LARGE = {"xla_cpu_prefer_vector_width": 512} if jax.__version_info__ < (0, 13) else {}  # halves the cost of `exp`
_SMALL = _LARGE | ({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {})
# A draft compiles in a quarter of the time, and runs two or three times as long.
_DRAFT = _SMALL | {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
_DRAFT |= {"xla_cpu_parallel_codegen_split_count": 2} if jax.__version_info__ < (0, 11) else {}

_SMALL_SIZE = 1 << 16  # numbers in the largest argument; up to here compiling takes far longer than running
_DRAFT_SIZE, _DRAFT_LENGTH = 1 << 13, 1 << 10  # the same for a draft, and its longest axis
DRAFT_CALLS = 16  # different calls that a draft answers
REPEAT_SECONDS = 0.25  # that it may spend on answering them again
_WORTH_DROPPING = (
    32  # with fewer programs than this, the mappings are another library's, and a loop would keep compiling
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """An argument that is part of the program."""

    value: Any


class Program:
    """A function for one structure, shape and type of its arguments, called with their leaves.

    A draft and the optimised code round differently. So the change from one to the other goes by the count of
    calls, which is the same in every run, and a call that the draft has answered goes to the draft again.
    Only a loop that keeps repeating such calls moves on, and sees the last digits change once.
    """

    def __init__(self, function: Callable[..., Any], structure: Any, types: Any, context: Any, may_draft: bool) -> None:
        def of_leaves(*leaves: Any) -> Any:
            return _apply(function, *jax.tree.unflatten(structure, leaves))

        of_leaves.__name__ = of_leaves.__qualname__ = getattr(function, "__name__", "program")
        self._function = of_leaves
        shapes = [(kind.shape, str(kind.dtype), kind.weak_type) for kind in types]
        self._identity = function, structure, shapes, [str(part) for part in context]
        size = max((kind.size for kind in types), default=0)
        length = max((length for kind in types for length in kind.shape), default=0)
        on_cpu = _platform() == "cpu"
        self._options = (_SMALL if size <= _SMALL_SIZE else _LARGE) if on_cpu else {}
        self._drafts = may_draft and on_cpu and size <= _DRAFT_SIZE and length <= _DRAFT_LENGTH
        self._drafted: set[bytes] = set()
        self._repeating = 0.0
        self._lock = threading.Lock()

    def __call__(self, leaves: list[Any]) -> Any:
        if self._drafts:
            call = _digest(leaves)
            if call in self._drafted:
                return self._repeat(leaves)
            if len(self._drafted) < DRAFT_CALLS:
                self._drafted.add(call)
                return self._code(leaves, draft=True)(*leaves)
        return self._code(leaves, draft=False)(*leaves)

    def _repeat(self, leaves: list[Any]) -> Any:
        code = self._code(leaves, draft=True)
        start = time.process_time()
        result = jax.block_until_ready(code(*leaves))
        self._repeating += time.process_time() - start
        self._drafts = self._repeating < REPEAT_SECONDS
        return result

    def _code(self, leaves: list[Any], *, draft: bool) -> Callable[..., Any]:
        with self._lock:
            if (code := _ready.get(self, {}).get(draft)) is None:
                make_room()
                options = _DRAFT if draft else self._options
                jitted = jax.jit(self._function, compiler_options=options)
                code = load_or_compile(jitted, leaves, (self._identity, options))
                _ready.setdefault(self, {})[draft] = code
            return code


def run(function: Callable[..., Any], args: Any, kwargs: Any, *, may_draft: bool) -> Any:
    """Call the function's program for these arguments, of which the static ones are marked `Static`."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):  # a part of a larger program
        return _apply(function, args, kwargs)
    places = frozenset(device for leaf in leaves if isinstance(leaf, jax.Array) for device in leaf.devices())
    context = places, jax.sharding.get_abstract_mesh(), _settings(jax.config.values), sizes.current()
    return _program(function, structure, tuple(map(jax.typeof, leaves)), context, may_draft and len(places) < 2)(leaves)


_program = functools.lru_cache(maxsize=1024)(Program)
_ready: weakref.WeakKeyDictionary[Program, dict[bool, Callable[..., Any]]] = weakref.WeakKeyDictionary()
_settings = operator.itemgetter(*sorted(jax.config.values))  # a later import may add more, which our code cannot read


def forget() -> None:
    """Drop the programs that this process holds."""
    _program.cache_clear()


def make_room(share: float = 0.75) -> None:
    """Drop all compiled code if over this share of the mappings is in use. The programs still know their drafts."""
    if len(_ready) >= _WORTH_DROPPING and mappings.share_in_use() > share:
        _ready.clear()
        jax.clear_caches()
        gc.collect()


def _platform() -> str:
    chosen = jax.config.values["jax_default_device"]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def _apply(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    def unwrap(argument: Any) -> Any:
        return argument.value if isinstance(argument, Static) else argument

    return function(*map(unwrap, args), **{name: unwrap(value) for name, value in kwargs.items()})


def _is_random_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _digest(leaves: list[Any]) -> bytes:
    arrays = (jax.random.key_data(leaf) if _is_random_key(leaf) else leaf for leaf in leaves)
    return hashlib.sha1(b"".join(np.asarray(array).tobytes() for array in arrays), usedforsecurity=False).digest()
