"""Draws that were found elsewhere, against plain NumPy over those draws."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxsurv as js
from jaxsurv import bayes, sizes
from jaxsurv.runtime import tiles

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=120), "g": RNG.choice(["a", "b"], 120), "time": 6 * RNG.weibull(1.5, 120)})
DATA = DATA.assign(event=DATA["time"] < 7, time=DATA["time"].clip(upper=7))
X = np.column_stack([DATA["x"], DATA["g"] == "b"])
FORMULA, TIMES = "Surv(time, event) ~ x + g", np.array([1.0, 4.0, 9.0])
DRAWS = {
    "level": RNG.normal(1.8, 0.1, 81),
    "slopes": RNG.normal(-0.3, 0.1, (81, 2)),
    "shape": RNG.uniform(1.3, 1.7, 81),
}
SHAPE = DRAWS["shape"][:, None, None]
SCALE = np.exp(DRAWS["level"][:, None] + DRAWS["slopes"] @ X.T)[..., None]
LIVES = stats.weibull_min(SHAPE, scale=SCALE)  # draws, units, times


def weibull(params, time, x):
    return (time / jnp.exp(params["level"] + x @ params["slopes"])) ** params["shape"]


def network(params, time, x):
    return time ** params["shape"] * jnp.exp(jnp.maximum(x @ params["inner"], 0) @ params["outer"]) / 9


def members(count, width):
    rng = np.random.default_rng(1)
    inner, outer = rng.normal(size=(count, 2, width)), rng.normal(size=(count, width)) / width**0.5 / 2
    return {"inner": inner, "outer": outer, "shape": rng.uniform(1, 2, count)}


def percentiles(each):
    """Of 81 draws, these fall on draws."""
    return np.quantile(each, [0.5, 0.025, 0.975], axis=0)


@pytest.fixture(scope="module")
def result():
    return js.from_draws(FORMULA, DATA, weibull, DRAWS)


def test_bands_are_percentiles_over_the_draws(result):
    assert_allclose(result.band("survival", TIMES, DATA), percentiles(LIVES.sf(TIMES)))
    assert_allclose(result.per_draw("hazard", TIMES, DATA), LIVES.pdf(TIMES) / LIVES.sf(TIMES))
    assert_allclose(result.band("survival", [4], DATA, given=1), percentiles(LIVES.sf(4) / LIVES.sf(1)))
    assert_allclose(result.band("quantile", [0.1], DATA[:2]), percentiles(LIVES.ppf(0.1)[:, :2]))
    assert_allclose(result.mean(DATA[:2]), np.median(LIVES.mean()[:, :2, 0], axis=0), 1e-7)


def test_its_parameters_are_named_and_summarized(result):
    assert list(result.coef.index) == ["level", "shape", "slopes[x]", "slopes[g[T.b]]"] and len(result) == 81
    assert_allclose(result.params["slopes"], DRAWS["slopes"])
    assert_allclose(
        result.summary().table.loc["level"].iloc[[0, 2, 3]], [DRAWS["level"].mean(), *percentiles(DRAWS["level"])[1:]]
    )
    assert_allclose(result.covariance().iloc[2:, 2:], np.cov(DRAWS["slopes"].T))
    with pytest.raises(js.DataError, match="found elsewhere"):
        bayes.numpyro_model(result)
    with pytest.raises(js.DataError, match="competing_risks"):
        result.cause("wear")


def test_contrasts_and_effects(result):
    difference = LIVES.sf(TIMES)[:, 0] - LIVES.sf(TIMES)[:, 1]
    assert_allclose(result.contrast("survival", TIMES, DATA[:1], DATA[1:2]).iloc[:, :3].T, percentiles(difference))
    ratios = percentiles(np.exp(-DRAWS["shape"] * DRAWS["slopes"][:, 1]))
    for time in (None, 4):
        assert_allclose(result.effect("g", "b", "a", time=time).iloc[0], ratios)


def test_an_average_is_taken_within_each_draw(result):
    each = LIVES.sf(TIMES).mean(axis=1)
    assert_allclose(result.average(DATA).per_draw("survival", TIMES), each)
    assert_allclose(result.average(DATA).band("survival", TIMES), percentiles(each))


def test_only_an_average_of_draws_has_them():
    fit = js.parametric_aft(FORMULA, DATA)
    drawn = fit.bootstrap(5)
    assert_allclose(drawn.average(DATA).per_draw("survival", [4]), drawn.per_draw("survival", [4], DATA).mean(axis=1))
    with pytest.raises(js.DataError, match="no draws"):
        fit.average(DATA).per_draw("survival", [4])


def test_forecasts_and_scores(result):
    risks = (1 - LIVES.sf(9) / LIVES.sf(7))[:, ~DATA["event"]]
    assert_allclose(result.forecast([2]).table["expected"], risks.sum(axis=1).mean())
    time, event = DATA["time"].to_numpy()[:, None], DATA["event"].to_numpy()[:, None]
    logs = np.where(event, LIVES.logpdf(time), LIVES.logsf(time))[..., 0]
    scores = result.score("Surv(time, event)", DATA, [4])
    assert_allclose(scores["log_likelihood"], (special.logsumexp(logs, axis=0) - np.log(81)).sum())
    assert_allclose(scores["brier_4"], np.mean((np.median(LIVES.sf(4), axis=0) - (time > 4)) ** 2))


@pytest.mark.slow
def test_arviz_gets_each_rows_likelihood(result):
    alive = ~DATA["event"].to_numpy()
    assert_allclose(result.idata.log_likelihood["lifetime"][0][:, alive], LIVES.logsf(7)[:, alive, 0])


def test_plots(result):
    line = result.plot(newdata=DATA[:1], times=TIMES).lines[0]
    assert_allclose(line.get_ydata()[-3:], np.median(LIVES.sf(TIMES)[:, 0], axis=0))
    assert len(result.plot("forest").get_yticks()) == 4
    assert [ax.get_xlabel() for ax in result.plot("effects")] == ["x", "g"]


def test_it_is_saved_without_code_and_opens_only_with_its_own(result, tmp_path):
    path = tmp_path / "draws.json"
    result.save(path)
    for opened in (js.load(path, model=weibull), pickle.loads(pickle.dumps(result))):
        assert_allclose(opened.band("survival", TIMES, DATA), percentiles(LIVES.sf(TIMES)))
    with pytest.raises(js.DataError, match=r"holds no code.*model="):
        js.load(path)
    with pytest.raises(js.DataError, match="not the draws' function"):
        js.load(path, model=lambda *args: 1.01 * weibull(*args))


def test_a_network_of_any_size(tmp_path):
    drawn = members(3, 20_000)
    levels = np.exp(np.einsum("dnw,dw->dn", (X @ drawn["inner"]).clip(0), drawn["outer"]))[..., None] / 9
    lives = stats.weibull_min(drawn["shape"][:, None, None], scale=levels ** (-1 / drawn["shape"][:, None, None]))
    result = js.from_draws(FORMULA, DATA, network, drawn)
    times = np.linspace(0.5, 7, 35)  # in two pieces, the last of them padded
    assert_allclose(result.per_draw("survival", times, DATA), lives.sf(times))
    time, event = DATA["time"].to_numpy()[:, None], DATA["event"].to_numpy()[:, None]
    chances = np.where(event, lives.pdf(time), lives.sf(time)).mean(axis=0)
    assert_allclose(result.score("Surv(time, event)", DATA)["log_likelihood"], np.log(chances).sum())
    assert list(result.summary().table.index) == ["shape"] and "only 3 draws" in str(result.summary())
    result.save(tmp_path / "network.json")
    assert_allclose(js.load(tmp_path / "network.json", model=network).params["inner"], drawn["inner"])


@pytest.mark.slow
@pytest.mark.parametrize("device", [sizes.CPU, sizes.ACCELERATOR._replace(cpu_products=1000, block=100_000)])
def test_no_tile_of_a_network_outgrows_the_working_array(device, monkeypatch):
    cut, seen = tiles._tile, []
    monkeypatch.setattr(tiles, "_tile", lambda *args: seen.append(cut(*args)) or seen[-1])
    drawn = members(2, 20_000)
    with sizes.forced(device):
        js.from_draws(FORMULA, DATA[:4], jax.jit(network), drawn)
    assert all(tile.draws == 2 or tile.draws * 60_001 <= device.block for tile in seen)
    assert max(tile.units * tile.times for tile in seen) * 20_000 <= device.block


def test_one_draw_has_no_limits():
    result = js.from_draws(FORMULA, DATA, weibull, jax.tree.map(lambda leaf: leaf[:1], DRAWS))
    estimate, *limits = result.band("survival", TIMES, DATA)
    assert_allclose(estimate, LIVES.sf(TIMES)[0])
    table = result.contrast("survival", [4], DATA[:1], DATA[1:2]).iloc[0]
    assert_allclose(table["estimate"], estimate[0, 1] - estimate[1, 1])
    assert np.isnan(limits).all() and table.iloc[1:].isna().all()
    assert_allclose(result.plot(newdata=DATA[:1], times=TIMES).lines[0].get_ydata()[-3:], estimate[0])


def changed(function):
    return jax.tree.map(function, {name: leaf[:80] for name, leaf in DRAWS.items()})


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (changed(lambda a: a.reshape(4, 20, *a.shape[1:])), r"by chain.*Expected: level \(80,\).*slopes \(80, 2\)"),
        (changed(lambda a: a[0]), r"one set.*Expected: level \(draws,\).*slopes \(draws, 2\)"),
        ([changed(lambda a, at=at: a[at]) for at in range(3)], r"list of 3 sets.*Expected: .*slopes \(3, 2\)"),
        (changed(lambda a: a.T), r"last axis.*slopes \(2, 80\).*Expected: .*slopes \(80, 2\)"),
        (DRAWS | {"level": DRAWS["level"][:9]}, r"one length.*level \(9,\), shape \(81,\).*slopes \(draws, 2\)"),
        (DRAWS | {"shape": 1.5}, r"shape \(\).*Expected: .*shape \(draws,\).*Repeat a constant"),
        (DRAWS | {"slopes": np.zeros((81, 3))}, r"x has 2 columns.*One draw has the shapes .*slopes \(3,\)"),
        (DRAWS | {"level": np.r_[np.ones(80), np.nan]}, "level is NaN or infinite in draw 80"),
        (DRAWS | {"shape": np.r_[np.ones(80), -1]}, "falls with time under draw 80"),
        (DRAWS | {"level": ["a"] * 81}, "draws must hold numbers"),
        (changed(lambda a: a[:0]), "no numbers"),
        ({}, "no numbers"),
    ],
)
def test_wrong_draws_are_shown_what_is_expected(draws, message):
    with pytest.raises(js.DataError, match=message):
        js.from_draws(FORMULA, DATA, weibull, draws)


def test_a_matrix_has_a_row_for_each_draw_and_a_frame_a_column_for_each_name():
    def by_position(params, time, x):
        return (time / params[0]) ** params[1]

    matrix = np.column_stack([SCALE[:, 0, 0], DRAWS["shape"]])
    with pytest.raises(js.DataError, match=r"last axis.*Expected: params \(81, 2\)"):
        js.from_draws(FORMULA, DATA, by_position, matrix.T)
    for draws in (matrix, pd.DataFrame(matrix)):
        found = js.from_draws("Surv(time, event) ~ 1", DATA, by_position, draws)
        assert_allclose(found.per_draw("survival", TIMES), LIVES.sf(TIMES)[:, 0])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, t, x: p["nope"] * t, "given as function fails: KeyError"),
        (lambda p, t, x: np.exp(p["level"]) * t, "fails.*jax.numpy"),
        (lambda p, t, x: p["slopes"] * t, "one number"),
        (lambda p, t, x: jnp.log(-p["level"]) * t, "NaN under draw 0"),
        (lambda p, t, x: jnp.exp(-weibull(p, t, x)), "falls with time"),
        (lambda p, t, x: jnp.exp(p["level"] + t / 50), "0 at time 0"),
    ],
)
def test_a_faulty_function_is_named_for_what_it_is(function, message):
    with pytest.raises(js.DataError, match=message):
        js.from_draws(FORMULA, DATA, function, DRAWS)


def test_answers_use_all_draws_in_whatever_order():
    rng = np.random.default_rng(2)
    draws = {"rate": np.sort(rng.lognormal(-2, 0.4, 451)), "slope": rng.normal(0, 0.3, 451)}

    def answers(order):
        given = {name: values[order] for name, values in draws.items()}
        result = js.from_draws(
            "Surv(time, event) ~ x", DATA, lambda p, t, x: p["rate"] * t**2 * jnp.exp(p["slope"] * x[0]), given
        )
        assert_allclose(result.params["rate"], given["rate"])
        return np.r_[
            result.score("Surv(time, event)", DATA, [4])[["log_likelihood", "brier_4", "concordance"]],
            result.forecast([0.2, 1]).table.to_numpy().ravel(),
            result.replacement_age(planned_cost=1, failure_cost=5, newdata={"x": [1]}).to_numpy().ravel(),
            result.average(DATA).survival([2]),
        ]

    found = answers(np.arange(451))
    rates, time = draws["rate"][:, None] * np.exp(draws["slope"][:, None] * X[:, 0]), DATA["time"].to_numpy()
    likelihoods = (2 * rates * time) ** DATA["event"].to_numpy() * np.exp(-rates * time**2)
    brier = np.mean(((time > 4) - np.median(np.exp(-16 * rates), axis=0)) ** 2)
    assert_allclose(found[:2], [np.log(likelihoods.mean(axis=0)).sum(), brier])
    assert_allclose(answers(rng.permutation(451)), found, rtol=1e-10)


def test_draws_that_turn_down_past_the_data_refuse_to_predict_there():
    result = js.from_draws("Surv(time, event) ~ 1", DATA, lambda r, t, x: r * t * (1 - t / 1000), [0.1, 0.2])
    with pytest.raises(js.DataError, match="falls with time at 600"):
        result.survival([5, 600])


@pytest.mark.parametrize("order", [pytest.param("before", marks=pytest.mark.slow), "after"])
def test_a_function_with_a_table_of_its_own_also_runs_in_single_precision(order):
    rates = np.array([0.1, 0.2])

    def function(level, time, x):
        return level * time * jnp.take(rates, x[1].astype(int))

    users = jax.jit(function)
    if order == "before":
        users(1.0, 1.0, jnp.ones(2))
    result = js.from_draws(FORMULA, DATA, function, [1.0, 1.0])
    assert_allclose(users(1.0, 1.0, jnp.ones(2)), 0.2, 1e-6)
    rates[:] = 0
    assert_allclose(result.cumulative_hazard([1], {"x": [0], "g": ["b"]}), 0.2, 1e-12)


@pytest.mark.parametrize(
    "last",
    [lambda x: x[2], lambda x: x[-3], lambda x: x[np.array([0, 2])].sum(), jax.jit(lambda x: x[jnp.arange(3)].sum())],
)
def test_an_index_past_the_end_is_refused(last):
    data = {"t": np.arange(1.0, 31), "g": list("abc") * 10}

    def hazard(p, t, x):
        return jnp.exp(p["a"] + 0.1 * last(x)) * t

    words = r"entry (2|-3) of an array of length 2.*x\[1\] is g\[T.c\]"
    with pytest.raises(js.DataError, match=words):
        js.from_draws("Surv(t) ~ g", data, hazard, {"a": np.linspace(-3, -2, 50)})
    with pytest.raises(js.DataError, match=words):
        js.custom_model("Surv(t) ~ g", data, hazard, start={"a": -3.0})


def test_a_contrast_that_the_model_fixes_has_no_width():
    data = {"t": np.arange(1.0, 31), "x": np.arange(30) % 2}

    def delayed(p, t, x):
        return jnp.exp(p[0]) * (jnp.minimum(t, 10) + jnp.maximum(t - 10, 0) * jnp.exp(p[1] * x[-1]))

    draws = np.random.default_rng(0).normal([-3, 0.5], 0.1, (200, 2))
    for fit in (
        js.from_draws("Surv(t) ~ x", data, delayed, draws),
        js.custom_model("Surv(t) ~ x", data, delayed, start=draws[0]),
    ):
        early, late = fit.contrast("survival", [5, 20], {"x": [1]}, {"x": [0]}).to_numpy()
        assert_allclose(early, [0, 0, 0, 1], atol=1e-8)
        assert late[1] < late[0] < late[2]
