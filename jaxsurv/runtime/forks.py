"""A process that was forked after JAX started has none of JAX's threads, and would wait for them for ever."""

import os

_jax_has_started = _is_orphaned = False


def require_jax_threads() -> None:
    if _is_orphaned:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start the workers afresh, with "
            "multiprocessing.get_context('spawn')."
        )


def _before_fork() -> None:
    global _jax_has_started
    from jax._src.xla_bridge import backends_are_initialized  # every public way to ask would start JAX

    _jax_has_started = backends_are_initialized()


def _in_child() -> None:
    global _is_orphaned
    _is_orphaned = _jax_has_started


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
