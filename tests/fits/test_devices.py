"""Several devices and several processes give the single device's answers. Each run needs a fresh JAX."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import fit, units, visits

import jaxsurv as js


def answers(data, mesh=None):
    formula, found = "Interval(lower, upper, entry=entry) ~ x", []
    for model in (js.mixture_aft(formula, data, mesh=mesh), js.spline_hazard(formula, data, mesh=mesh, robust=True)):
        found += [model.n, model.loglik, *model.coef, *model.se, *model.survival([5, 10], {"x": [0]})[0]]
    return found


def replicates(mesh=None):
    return fit("parametric_aft", units()).bootstrap(150, mesh=mesh).coef_draws.to_numpy().ravel().tolist()


def start(devices, *words):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    environment["PYTHONPATH"] = str(Path(__file__).parents[1])
    return subprocess.Popen([sys.executable, __file__, *words], env=environment, stdout=subprocess.PIPE)


def results(*processes):
    try:
        return [json.loads(process.communicate(timeout=300)[0].splitlines()[-1]) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_rows_and_replicates_on_four_devices():
    assert_allclose(*results(start(4)), answers(visits(500)) + replicates(), rtol=1e-6)


@pytest.mark.slow
def test_two_processes_that_hold_only_their_own_rows():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert_allclose(results(start(1, address, "0"), start(1, address, "1")), [answers(visits(500))] * 2, rtol=1e-6)


def test_a_mesh_must_be_one():
    with pytest.raises(js.DataError, match="Mesh"):
        fit("parametric_aft", units(), mesh=2)


if __name__ == "__main__":
    if sys.argv[1:]:
        address, rank = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
        own = visits(500)[slice(170) if rank == 0 else slice(170, None)]
        print(json.dumps(answers(own, jax.sharding.Mesh(np.array(jax.devices()), "rows"))))
    else:
        square = jax.make_mesh((2, 2), ("a", "b"))
        print(json.dumps(answers(visits(500), square) + replicates(square)))
