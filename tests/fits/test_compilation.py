"""What is compiled once stays compiled, and nothing piles up."""

import gc
import tracemalloc

import jax
import pytest
from samples import ESTIMATORS, compilations, fit, units


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_second_data_set_of_like_size_compiles_nothing(name):
    fit(name, units(100)).survival([4, 8], {"x": [0, 1]})
    with compilations() as events:
        fit(name, units(117, seed=1)).survival([3, 5, 7], {"x": [1, 0]})
    assert not events


def test_the_watch_on_compilations_sees_one():
    with compilations() as events:
        jax.jit(lambda x: x + 1)(1.0)
    assert events


def test_fits_in_a_loop_do_not_grow_memory():
    def held_after(seeds):
        for seed in seeds:
            fit("parametric_aft", units(seed=seed)).survival([5], {"x": [0]})
        gc.collect()
        return tracemalloc.get_traced_memory()[0], len(jax.live_arrays())

    held_after([0])
    tracemalloc.start()
    try:
        before, after = held_after(range(20)), held_after(range(200))
    finally:
        tracemalloc.stop()
    # One fit that was kept would hold some 15 kB.
    assert after[0] - before[0] < 200 * 1000 and after[1] == before[1]
