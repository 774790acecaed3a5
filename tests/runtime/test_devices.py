"""Several devices and several processes give the single device's answers. Each run needs a fresh JAX."""

import functools
import json
import os
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import fit, units, visits

import jaxsurv as js
from jaxsurv.estimators.processes import join_tables, pack_table
from jaxsurv.tables.frames import codes_of, with_codes

SURV, FIRST = "Surv(t, e) ~ ", 170  # the rows of the first process


def unlike_halves(n=400):
    """Each process has its own sites, spreads, rounding and kind of weights. Clusters and subjects are in both."""
    rng, first = np.random.default_rng(0), np.arange(n) < FIRST
    x, z = rng.normal(size=(2, n)) * np.where(first, [[0.2], [2]], 1)
    site = np.where(rng.random(n) < 0.4, "c", np.where(first, "a", "d"))
    life, end = (
        10 * np.exp(0.4 * x + 0.3 * np.sin(z) + 0.5 * (site == "c")) * rng.weibull(1.6, n),
        rng.uniform(3, 40, n),
    )
    t, e = np.minimum(life, end), life < end
    more = {"g": np.arange(n) % 30, "visit": np.arange(n) // 30}
    more |= {"w": np.where(first, 1, rng.uniform(0.5, 2, n)), "rare": e & (np.arange(n) > 385)}
    more |= {"heaped": np.where(first, np.ceil(t / 5) * 5, t), "spared": ~e & first, "entry": np.where(first, 0, t / 3)}
    return pd.DataFrame({"x": x, "z": z, "site": site, "t": t, "e": e, "spare": [[]] * n, **more})


def weibull(params, time, x):
    return jnp.exp(params[0] + x[0] * params[1]) * time ** jnp.exp(params[2])


def answers(data, mesh=None):
    aft, spline = (functools.partial(each, data=data, mesh=mesh) for each in (js.parametric_aft, js.spline_hazard))
    fits = {
        "strata": spline(SURV + "tv(x) + strata(site)", penalty=1.0, knots=3),
        "heaps": spline("Surv(heaped, e, entry=entry) ~ x"),
        "mixture": js.mixture_aft("Surv(heaped, e) ~ x", data, knots=15, mesh=mesh),
        "cluster": aft(SURV + "center(x) + cluster(g)"),
        "subjects": aft("Surv(100 * visit, 100 * visit + t, e, id=g) ~ x"),
        "shrink": aft(SURV + "x + s(z) + site", shrink=True, scale="x"),
        "few failures": aft("Surv(t, rare) ~ x"),
        "weak prior": aft(SURV + "x + spared"),
        "arrays": js.parametric_aft(js.Surv(data.t, data.e), data[["x"]], weights=data.w, mesh=mesh),
        "custom": js.custom_model(SURV + "x", data, weibull, start=np.array([-3.0, 0, 0]), weights="w", mesh=mesh),
    }
    new = {"x": [0.5], "z": [1], "site": ["c"], "spared": [False]}
    return {
        name: np.r_[own.n, own.loglik, own.coef, own.se, np.ravel(own.band("survival", [1, 10], new))].tolist()
        for name, own in fits.items()
    }


def shifted(x):
    return x + jax.process_index()


def refusals(own, rank, mesh):
    aft = functools.partial(js.parametric_aft, mesh=mesh)

    def message(estimator, *args, **options):
        with pytest.raises(js.DataError) as caught:
            estimator(*args, **options)
        return str(caught.value)

    return [
        message(aft, SURV + "x", own.drop(columns=["x"] * rank)),
        message(aft, SURV + "x", own.assign(t=own.t.mask(own.index == 3 * rank - 1, -1))),
        message(aft, SURV + "x", own, family=["weibull", "lognormal"][rank]),
        message(aft, SURV + "x", unlike_halves()),
        message(aft, SURV + "shifted(x)", own),
        message(aft, SURV + "x + frailty(g)", own),
        message(js.competing_risks, SURV + "x", own, censored=False, model=js.parametric_aft, mesh=mesh),
    ]


def replicates(mesh=None):
    found = fit("parametric_aft", units()).bootstrap(150, mesh=mesh).coef_draws.to_numpy().ravel()
    steps = fit("kaplan_meier", units()).bootstrap(20, mesh=mesh).band("survival", 8, {"x": [1]})
    return np.r_[found, np.ravel(steps)].tolist()


def on_devices(mesh=None):
    formula, found = "Interval(lower, upper, entry=entry) ~ x", {"replicates": replicates(mesh)}
    for name in ("mixture_aft", "spline_hazard"):
        own = fit(name, visits(500), formula, mesh=mesh, robust=name == "spline_hazard")
        found[name] = np.r_[own.loglik, own.coef, own.se, np.ravel(own.band("survival", 5, {"x": [0]}))].tolist()
    plain = fit("parametric_aft", units())
    return found | {"posterior": plain.sample(25, warmup=25, chains=1).coef_draws.to_numpy().ravel().tolist()}


def start(devices, *words):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[1]), str(Path(js.__file__).parents[1])])
    return subprocess.Popen([sys.executable, __file__, *words], env=environment, stdout=subprocess.PIPE)


def results(*processes):
    try:
        return [json.loads(process.communicate(timeout=280)[0].splitlines()[-1]) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_rows_and_replicates_on_four_devices_under_set_mesh():
    (found,) = results(start(4))
    for name, expected in on_devices().items():
        assert_allclose(found[name], expected, rtol=1e-6, err_msg=name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_two_processes_that_pass_their_own_rows_give_one_process_s_answers():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    (found, refused), other = results(start(1, address, "0"), start(1, address, "1"))
    assert other == [found, refused]
    for name, expected in answers(unlike_halves()).items():
        assert_allclose(found[name], expected, rtol=1e-5, err_msg=name)
    reasons = ["In process 1: There is no column 'x'", "(1, 2)", "differ in family", "same rows", "other values"]
    for reason, message in zip([*reasons, "takes no mesh", "one process"], refused, strict=True):
        assert reason in message


def joined(*tables):
    return join_tables([pack_table(pd.DataFrame(table)) for table in tables])


def test_joined_tables_keep_their_categories_and_value_labels():
    status = pd.Categorical.from_codes([0, 1], with_codes(["dead", "alive"], [1, 0]))
    one, other = ({"dose": pd.Categorical(doses), "status": status} for doses in ([2, 3], [1, 2]))
    table = joined(one, {"dose": [], "status": []}, other)
    assert table.dose.tolist() == [2, 3, 1, 2] and table.dose.cat.categories.tolist() == [1, 2, 3]
    assert codes_of(table.status.cat.categories) == {"dead": 1, "alive": 0}
    assert table.index.tolist() == [(0, 0), (0, 1), (2, 0), (2, 1)]


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ({"grade": pd.Categorical(["low"], ["high", "low"])}, "categories of grade differ"),
        ({"grade": ["low"]}, "categories of grade differ"),
        ({"Grade": ["low"]}, "columns differ"),
        ({"grade": ["low", 1]}, "one type"),
    ],
)
def test_tables_that_cannot_be_joined(other, reason):
    with pytest.raises(js.DataError, match=reason):
        joined({"grade": pd.Categorical(["high"], ["low", "high"])}, other)


@pytest.mark.parametrize("mesh", [2, jax.sharding.get_mesh()], ids=["number", "empty"])
def test_a_mesh_must_be_one(mesh):
    with pytest.raises(js.DataError, match="Mesh"):
        fit("parametric_aft", units(), mesh=mesh)
    with pytest.raises(js.DataError, match="Mesh"):
        fit("cox", units()).bootstrap(3, mesh=mesh)


@pytest.mark.parametrize(
    ("name", "terms"), [("cox", "x + frailty(g)"), ("parametric_aft", "x + frailty(g)"), ("kernel_turnbull", "g")]
)
@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_a_bootstrap_that_cannot_use_a_mesh_refuses_it(name, terms):
    own = fit(name, units().assign(g=np.arange(100) // 5), f"Surv(time, event) ~ {terms}")
    with pytest.raises(js.DataError, match="takes no mesh"):
        own.bootstrap(3, mesh=jax.make_mesh((1,), ("rows",), devices=jax.devices()[:1]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.DataWarning)
    if sys.argv[1:]:
        from jaxlib import _jax

        _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        address, rank = sys.argv[1], int(sys.argv[2])
        where = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(address, 2, rank, **where)
        own = unlike_halves()[slice(FIRST) if rank == 0 else slice(FIRST, None)].reset_index(drop=True)
        with jax.set_mesh(both := jax.make_mesh((2,), ("rows",))):
            refused = refusals(own, rank, both)
            print(json.dumps([answers(own, both), refused]))
    else:
        with jax.set_mesh(square := jax.make_mesh((2, 2), ("a", "b"))):
            print(json.dumps(on_devices(square)))
