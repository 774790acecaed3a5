"""Counting what is compiled, and what crosses between the host and a device."""

from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

import jax
import numpy as np

from jaxsurv.runtime import compiling


@contextmanager
def compilations():
    """Collects what JAX compiles, or fetches from its own cache, inside the block."""
    events = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@dataclass
class Traffic:
    """The size of each array that `jax.device_put` sent; and for each compiled call, its name and what crossed."""

    sent: list = field(default_factory=list)
    calls: list = field(default_factory=list)
    passed: list = field(default_factory=list)  # the numbers among a call's arguments that were on the host
    results: list = field(default_factory=list)  # the numbers that it gave


@contextmanager
def transfers():
    traffic, put, program_for = Traffic(), jax.device_put, compiling._program

    def on_host(tree):
        return [np.size(leaf) for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array)]

    def counted_put(tree, *args, **options):
        traffic.sent += on_host(tree)
        return put(tree, *args, **options)

    def counted_program(function, *key):
        def call(*leaves):
            result = program_for(function, *key)(*leaves)
            traffic.calls.append(function.__name__)
            traffic.passed.append(sum(on_host(leaves)))
            traffic.results.append(sum(leaf.size for leaf in jax.tree.leaves(result)))
            return result

        return call

    with mock.patch.object(jax, "device_put", counted_put), mock.patch.object(compiling, "_program", counted_program):
        yield traffic
