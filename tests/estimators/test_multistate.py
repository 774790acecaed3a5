"""Several states: against R's msm 1.7 and survival 3.5 on the same simulated rows, and against matrix exponentials."""

import re
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from states import ILLNESS, RECOVERY, occupancy, simulate, transitions

import jaxsurv as js
from jaxsurv.errors import heard, unheard

STATE, ONE, NAMES = "State(time, state, id=id) ~ ", {"a": [1]}, ["well", "ill", "dead"]
VISITS = simulate(RECOVERY, 200, np.random.default_rng(0))
DATED = simulate(RECOVERY, 200, np.random.default_rng(1), exact=NAMES)
PROGRESSIVE = simulate(ILLNESS, 250, np.random.default_rng(2))
EXPONENTIAL = partial(js.parametric_aft, family="exponential")

recovery = partial(js.multistate, transitions=transitions(RECOVERY), exact="dead", model=EXPONENTIAL)
dated = partial(js.multistate, transitions=transitions(RECOVERY), exact="all")
illness = partial(js.multistate, transitions=transitions(ILLNESS), exact="dead")


@pytest.fixture(scope="module")
def fit():
    return recovery(STATE + "a", VISITS)


@pytest.fixture(scope="module")
def smooth():
    return illness(STATE + "a", PROGRESSIVE, model=js.spline_hazard)


def of_all(fit, question, *arguments, start=None, **options):
    return np.array([getattr(fit.state(name, start=start), question)(*arguments, **options) for name in NAMES])


def test_constant_hazards_are_msms(fit):
    assert_allclose(fit.loglik, -812.876561, atol=1e-3)
    ratio = fit.transition("ill", "well").contrast("hazard", [1], ONE, {"a": [0]}, ratio=True)
    assert_allclose(ratio.iloc[0, :3], [0.463420, 0.262400, 0.818440], rtol=2e-3)
    assert_allclose(of_all(fit, "occupancy", 5, ONE, start="ill").ravel(), [0.161110, 0.285985, 0.552906], atol=2e-4)
    assert_allclose(of_all(fit, "time_in", 10, ONE).ravel(), [3.586229, 2.867085, 3.546686], rtol=5e-4)
    discounted = of_all(fit, "time_in", 10, ONE, start="ill", discount=0.05).ravel()
    assert_allclose(discounted, [1.059803, 3.085103, 3.724482], rtol=5e-4)


def test_aalen_johansen_and_cox_are_rs():
    steps = dated(STATE + "1", DATED)
    estimate, lower, upper = of_all(steps, "band", "occupancy", [3, 7]).swapaxes(0, 1)
    assert_allclose(estimate.T, [[0.53, 0.305, 0.165], [0.259903846, 0.300094578, 0.440001576]], atol=1e-8)
    assert_allclose((upper - lower).T / 3.92, [[0.0353, 0.0326, 0.0262], [0.0310, 0.0324, 0.0351]], rtol=0.05)
    cox = dated(STATE + "a", DATED, model=js.cox)
    assert_allclose(cox.coef, [0.49002590, -0.92804548, -0.43848002, -0.07279296], atol=1e-6)
    expected = [[0.466618948, 0.381377982, 0.152003070], [0.207080720, 0.366639188, 0.426280092]]
    assert_allclose(of_all(cox, "occupancy", [3, 7], ONE)[:, 0].T, expected, atol=1e-5)
    assert_allclose(of_all(cox, "time_in", 7, ONE, given=2).sum(), 5)


def generator(fit, a):
    rates = np.zeros((3, 3))
    for origin, to in fit.transitions:
        rates[NAMES.index(origin), NAMES.index(to)] = fit.transition(origin, to).hazard(1, {"a": [a]}).item()
    return rates - np.diag(rates.sum(axis=1))


def plain_log_likelihood(fit, data, exact):
    """Subject by subject, with matrix exponentials."""
    rates, is_exact, total = [generator(fit, a) for a in (0, 1)], np.isin(NAMES, exact), 0.0
    for _, rows in data.groupby("id"):
        known, rows = rows["state"].iloc[0], list(rows.itertuples())
        chances = np.eye(3)[NAMES.index(known)]
        for before, row in zip(rows, rows[1:], strict=False):  # noqa: RUF007
            q = rates[before.a]
            chances = chances @ expm(np.where(is_exact & (q > 0), 0, q) * (row.time - before.time))
            if row.state in exact and row.state != known:
                chances = chances @ q.clip(0)
            is_empty = pd.isna(row.state)
            chances, known = (
                chances * ([1, 1, 0] if is_empty else np.equal(NAMES, row.state)),
                known if is_empty else row.state,
            )
        total += np.log(chances.sum())
    return total


@pytest.mark.parametrize("exact", [["dead"], [], ["ill", "dead"]])
def test_empty_states_late_entry_and_changing_covariates_against_matrix_exponentials(exact):
    rng = np.random.default_rng(3)
    data = simulate(RECOVERY, 120, rng, exact=exact)
    data = data[(data["id"] % 3 > 0) | (data["time"] > 2)]
    is_empty = (rng.random(len(data)) < 0.3) & data["id"].duplicated() & ~data["state"].isin(["dead", *exact])
    data = data.assign(state=data["state"].mask(is_empty), a=rng.integers(0, 2, len(data)))
    with unheard():
        fit = recovery(STATE + "a", data.sample(frac=1, random_state=0), exact=exact)
    assert_allclose(fit.loglik, plain_log_likelihood(fit, data, exact), atol=1e-3)


@pytest.mark.parametrize(
    ("model", "right"), [(js.spline_hazard, "a + strata(b > 0)"), (js.spline_hazard, "tv(a)"), (js.mixture_aft, "a")]
)
def test_the_hosts_derivatives_are_the_differences_of_its_values(model, right):
    data = PROGRESSIVE.assign(
        state=PROGRESSIVE["state"].mask((PROGRESSIVE.index % 9 == 4) & (PROGRESSIVE["state"] == "ill"))
    )
    with unheard():
        fit = illness(STATE + right, data.assign(a=np.where(data["time"] > 4, 1, data["a"])), model=model)
    solver, optimum = fit._hazards.models._solver, fit._record.optimum
    step = 1e-4 * fit._hazards.models.likelihood.root @ np.random.default_rng(0).normal(size=len(optimum.estimate))
    centre, up, down = (solver.objective(optimum.model, optimum.estimate + by * step) for by in (0, 1, -1))
    assert_allclose((up.value - down.value) / 2, centre.gradient @ step, atol=1e-8)
    change = centre.hessian @ step
    assert_allclose((up.gradient - down.gradient) / 2, change, atol=1e-4 * np.abs(change).max())


def test_predictions_against_matrix_exponentials(fit):
    q, ages = generator(fit, 1), np.array([12, 2.0, 2.001, 60])
    expected = np.array([expm(q * (age - 2))[0] for age in ages]).T
    assert_allclose(of_all(fit, "occupancy", ages, ONE, given=2)[:, 0], expected, rtol=1e-5, atol=1e-9)
    lives = np.linalg.inv(-q[:2, :2])[0]
    assert_allclose(of_all(fit, "time_in", np.inf, ONE).ravel(), [*lives, np.inf], rtol=1e-5)
    assert_allclose(fit.mean(ONE), lives.sum(), rtol=1e-5)
    assert_allclose(expm(q * fit.quantile(0.5, ONE).item())[0, 2], 0.5, rtol=1e-5)
    assert_allclose(fit.density(3, ONE), [[expm(q * 3)[0] @ q[:, 2]]], rtol=1e-5)


def test_a_smooth_fit_finds_the_truth_and_agrees_with_itself(smooth):
    ages = np.array([3.0, 6, 9])
    _, lower, upper = smooth.state("ill").band("occupancy", ages, ONE, level=0.99)
    truth = occupancy(ILLNESS, ages, 1)["ill"].to_numpy()
    assert ((lower < truth) & (truth < upper) & (upper - lower < 0.25)).all()
    alive = np.array(smooth.band("survival", ages, ONE))
    assert_allclose(1 - np.array(smooth.state("dead").band("occupancy", ages, ONE)), alive[[0, 2, 1]], atol=1e-5)
    both = smooth.state("ill").occupancy(ages, {"a": [0, 1]})
    assert_allclose(smooth.average({"a": [0, 1, 1, 1]}).state("ill").occupancy(ages), [0.25, 0.75] @ both, rtol=1e-5)
    gain = smooth.state("ill").contrast("time_in", 8, ONE, {"a": [0]}, given=2, ratio=True)
    times = smooth.state("ill").time_in(8, {"a": [0, 1]}, given=2)
    assert_allclose(gain["estimate"], times[1] / times[0], rtol=1e-5)


def test_weights_repeat_subjects_and_units_do_not_matter(fit):
    some = VISITS[VISITS["id"] < 50]
    repeated = recovery(STATE + "a", pd.concat([VISITS, some.assign(id=some["id"] + 1000)]))
    weighted = recovery(STATE + "a", VISITS.assign(w=1 + (VISITS["id"] < 50)), weights="w")
    assert_allclose([weighted.coef, weighted.se], [repeated.coef, repeated.se], atol=1e-4)
    assert weighted.n == repeated.n == 250
    days = recovery(STATE + "a", VISITS.assign(time=365 * VISITS["time"]))
    assert_allclose(of_all(days, "band", "occupancy", 730, ONE), of_all(fit, "band", "occupancy", 2, ONE), atol=1e-6)


@pytest.mark.parametrize(("data", "model", "exact"), [(VISITS, EXPONENTIAL, "dead"), (DATED, js.cox, "all")])
def test_sampling_weights_and_the_bootstrap_give_the_models_errors_when_it_is_true(data, model, exact):
    plain = recovery(STATE + "a", data, model=model, exact=exact)
    sampled = recovery(STATE + "a", data.assign(w=2.5), weights="w", model=model, exact=exact)
    assert_allclose(sampled.coef, plain.coef, atol=1e-4)
    assert_allclose(sampled.se, plain.se, rtol=0.25)
    draws = plain.bootstrap(25)
    assert_allclose(draws.transition("well", "ill").se, plain.transition("well", "ill").se, rtol=0.35)
    assert_allclose(*(each.state("ill").band("occupancy", 4, ONE) for each in (draws, plain)), atol=0.05)


def test_the_bootstrap_keeps_the_replicates_in_which_an_effect_runs_away():
    data = simulate(ILLNESS, 60, np.random.default_rng(1))
    with unheard():
        assert illness(STATE + "a", data, model=js.parametric_aft).bootstrap(10).failed == 0


@pytest.mark.parametrize(("model", "exact"), [(js.spline_hazard, "dead"), (js.parametric_aft, "all"), (js.cox, "all")])
def test_a_move_that_nobody_makes_is_named_and_stops_no_other(model, exact):
    data = simulate(ILLNESS, 200, np.random.default_rng(4), exact=NAMES if exact == "all" else ["dead"])
    with heard() as said:
        fit = recovery(STATE + "a", data, model=model, exact=exact)
    assert "no move ill -> well" in said[0]
    without = illness(STATE + "a", data, model=model, exact=exact)
    assert_allclose(*(each.state("ill").band("occupancy", 5, ONE) for each in (fit, without)), atol=0.02)
    estimate, _, upper = np.ravel(fit.transition("ill", "well").band("cumulative_hazard", 8, ONE))
    assert estimate < 0.02 < upper


def test_a_hazard_that_visits_cannot_show_is_held():
    """Nobody dies without the illness, but some do between two visits."""
    hazards = {("well", "ill"): (5, 1, 0), ("ill", "dead"): (1, 1, 0)}
    with heard() as said:
        fits = [
            illness(STATE + "1", simulate(hazards, 150, np.random.default_rng(seed)), model=EXPONENTIAL)
            for seed in range(4)
        ]
    assert any("cannot show the hazard of well -> dead" in message for message in said)
    assert_allclose([fit.transition("well", "ill").hazard(1).item() for fit in fits], 0.2, rtol=0.3)


def test_a_shape_that_late_entry_leaves_open_is_named():
    """From age 60 to 70 a constant hazard is like any that is a low power of age."""
    rng, n = np.random.default_rng(0), 150
    life = 60 + rng.exponential(8, n)
    first = pd.DataFrame({"id": range(n), "time": 60, "state": "well"})
    data = pd.concat([first, first.assign(time=life.clip(max=70), state=np.where(life < 70, "dead", "well"))])
    run = partial(js.multistate, STATE + "1", transitions={"well": ["dead"]}, exact="all", model=js.parametric_aft)
    with pytest.warns(js.DataWarning, match="hardly show the hazard of well -> dead"):
        assert run(data).se.item() > 1
    with heard() as said:
        run(data.assign(time=data["time"] - 60))
    assert not said


def test_a_constant_hazard_stands_in_when_all_moves_are_found_at_the_first_visit():
    rows = [[("well", 0), ("ill", 1), ("dead", 2 + at / 7)] for at in range(4)]
    rows += [[("well", 0), ("well", 2 + at / 9)] for at in range(12)]
    data = pd.DataFrame([(at, *row) for at, own in enumerate(rows) for row in own], columns=["id", "state", "time"])
    with heard() as said:
        fit = illness(STATE + "1", data, transitions={"well": ["ill"], "ill": ["dead"]}, model=js.parametric_aft)
    assert "taken as constant" in said[0]
    assert_allclose(fit.transition("well", "ill").hazard([1, 2]), 4 / (2 + 24 + 66 / 9), rtol=0.02)


def test_a_shape_is_kept_when_the_stand_in_rows_have_no_maximum():
    rng, n = np.random.default_rng(0), 150
    ill, seen = 10 * rng.weibull(0.6, n), rng.uniform(1, 40, n)
    dead = np.where(rng.random(n) < 0.5, 1.05 * ill, np.inf)
    last = pd.DataFrame({"id": range(n), "time": seen, "state": np.array(NAMES)[1 * (seen > ill) + (seen > dead)]})
    data, moves = pd.concat([last.assign(time=0, state="well"), last]), {"well": ["ill"], "ill": ["dead"]}
    with heard() as said:
        fit = js.multistate(STATE + "1", data, transitions=moves, exact=[], model=js.parametric_aft)
    assert "ill -> dead: After the late entries the hazard falls like 1/t" in said[0]
    models = {("well", "ill"): js.parametric_aft, ("ill", "dead"): EXPONENTIAL}
    constant = js.multistate(STATE + "1", data, transitions=moves, exact=[], model=models)
    assert fit.transition("ill", "dead").parameters()["shape"].item() < 0.5 and fit.loglik > constant.loglik + 2


def test_the_long_run_of_states_that_are_never_left():
    moves = {"well": ["ill"], "ill": ["well"]}
    with unheard():
        fit = recovery(STATE + "1", VISITS[VISITS["state"] != "dead"], transitions=moves, exact=[])
    falls, recovers = (fit.transition(*move).hazard(1).item() for move in fit.transitions)
    assert_allclose(fit.state("ill").occupancy([500, np.inf]), falls / (falls + recovers), rtol=1e-3)


@pytest.mark.parametrize("start", ["well", "ill"])
def test_an_average_from_a_later_age_is_over_those_in_the_starting_state(fit, start):
    both, dead = {"a": [0, 1]}, fit.state("dead", start=start)
    expected = np.average(dead.occupancy(9, both, given=6), weights=fit.state(start).occupancy(6, both))
    assert_allclose(dead.average(both).occupancy(9, given=6), expected, rtol=1e-5)
    if start == "well":
        assert_allclose(fit.average(both).incidence(9, given=6), expected, rtol=1e-5)
        assert_allclose(fit.average(both).hazard(6), fit.density(6, both).sum() / fit.survival(6, both).sum())


def test_the_likelihood_ratio_of_nested_fits(fit):
    test = js.likelihood_ratio_test(small := recovery(STATE + "1", VISITS), fit)
    assert (test.df, test.statistic) == (4, 2 * (fit.loglik - small.loglik))
    with pytest.raises(js.DataError, match="not a special case"):
        js.likelihood_ratio_test(recovery(STATE + "1", VISITS, terms={("well", "ill"): "b"}), fit)
    few, many = (dated(STATE + right, DATED, model=js.cox) for right in ("a", "a + b"))
    assert js.likelihood_ratio_test(few, many).df == 4
    with pytest.raises(js.DataError, match="partial likelihood"):
        js.compare_models({"cox": few, "constant": dated(STATE + "a", DATED, model=EXPONENTIAL)})


@pytest.mark.parametrize("to", ["ill", "dead"])
def test_a_first_state_that_empties_before_others_enter_is_pointed_out_and_the_limits_hold_the_others(to):
    early = pd.DataFrame({"id": -1, "time": [0.1, 0.5], "state": ["well", to]})
    later = DATED.assign(time=DATED["time"] + 1)
    with pytest.warns(js.DataWarning, match="'well' in the group a = 1 has failed by age 0.5.*given=0.5"):
        fit = dated(STATE + "a", pd.concat([early.assign(a=1), later]))
    others = dated(STATE + "a", later)
    with unheard():  # nobody is at risk among the ill either
        assert fit.state("well").occupancy(0.9, ONE) == 0
        for what in ("occupancy", "time_in"):
            theirs, (_, lower, upper) = of_all(others, what, 4, ONE), of_all(fit, "band", what, 4, ONE).swapaxes(0, 1)
            assert ((lower < theirs) & (theirs < upper)).all()
        gap, true = (each.state("well").contrast("occupancy", 4, ONE, {"a": [0]}).iloc[0] for each in (fit, others))
    assert_allclose(*(of_all(each, "band", "occupancy", 4, ONE, given=1) for each in (fit, others)), rtol=1e-4)
    assert gap.lower < true.estimate < gap.upper and gap.p_value > 0.05


def test_a_later_state_whose_first_subject_leaves_it_alone_has_wide_limits():
    early = pd.DataFrame({"id": -1, "time": [0, 1e-5, 2e-5], "state": NAMES})
    fit, others = dated(STATE + "1", pd.concat([early, DATED])), dated(STATE + "1", DATED)
    estimate, lower, _ = np.ravel(fit.state("dead", start="ill").band("occupancy", 4))
    assert lower < others.state("dead", start="ill").occupancy(4) < estimate == 1


def test_one_transient_state_gives_the_incidences_of_competing_risks():
    mgus = js.datasets.load("mgus").reset_index(names="id")
    rows = pd.concat([mgus.assign(time=0, state="well"), mgus.assign(state=mgus.outcome.replace("censored", None))])
    moves, asked = {"well": ["progression", "death"]}, ([60, 240], {"male": [0, 1]})
    states = js.multistate(STATE + "male", rows, transitions=moves, exact="all")
    causes = js.competing_risks("Surv(time, outcome) ~ male", mgus, censored="censored")
    for name in causes.causes:
        assert_allclose(
            states.state(name).band("occupancy", *asked), causes.cause(name).band("incidence", *asked), 1e-3
        )


def test_terms_and_models_for_each_transition():
    models = dict.fromkeys(ILLNESS, EXPONENTIAL) | {("well", "ill"): js.spline_hazard}
    data = PROGRESSIVE.assign(
        drug=np.where(PROGRESSIVE["state"] == "ill", np.where(PROGRESSIVE["b"] > 0, "x", "y"), "none")
    )
    with unheard():
        fit = illness(STATE + "a + s(b)", data, model=models, terms={("ill", "dead"): "drug", ("well", "dead"): "1"})
    tests = fit.transition("well", "ill").terms()["p_value"]
    assert tests["a"] < 0.01 < tests["s(b)"]
    assert list(fit.transition("well", "dead").coef.index) == ["Intercept"]
    assert "ill -> dead: drug[T.y]" in str(fit.summary())
    assert np.isfinite(fit.state("ill").band("occupancy", 4, {"a": [0], "b": [0], "drug": ["x"]})).all()


@pytest.mark.parametrize("model", [None, js.cox, js.spline_hazard])
def test_saving_summaries_and_plots(model, tmp_path):
    fit = dated(STATE + "a", DATED, model=model)
    for result in (fit, fit.bootstrap(4), fit.average(DATED)):
        result.save(tmp_path / "fit.json")
        loaded = js.load(tmp_path / "fit.json")
        assert_allclose(*(each.state("ill").band("time_in", 5, ONE) for each in (loaded, result)))
    assert "well -> ill" in str(fit.summary())
    assert "well -> ill" in fit.transition("well", "ill").summary().title
    assert len(fit.plot("stacked")) == 2
    assert len(fit.plot("prevalence")) == 3
    assert fit.state("ill").plot(times=[1, 2, 3], versus={"a": [0]}).get_ylabel() == "Difference in occupancy"
    assert fit.transition("ill", "dead").plot(times=[1, 2]).lines


def test_a_step_curve_has_width_before_the_first_move():
    fit = dated(STATE + "1", DATED)
    bound = 1 - 0.025 ** (1 / 200)
    assert_allclose(np.ravel(fit.state("ill").band("occupancy", 1e-4)), [0, 0, bound])
    assert_allclose(np.ravel(fit.state("well").band("occupancy", 1e-4)), [1, 1 - bound, 1])


@pytest.mark.slow
def test_to_jax(fit):
    with jax.enable_x64(True):
        model = fit.to_jax()
        total, slope = jax.jit(jax.value_and_grad(lambda params: model.log_likelihood(params).sum()))(model.params)
        chances = jax.jit(lambda params: model.occupancy(params, 5.0, model.encode(ONE)[0], 1, 2.0))(model.params)
    assert_allclose(total, fit.loglik, atol=0.02)
    assert np.abs(slope).max() < 0.1
    assert_allclose(chances, of_all(fit, "occupancy", 5, ONE, start="ill", given=2).ravel(), atol=1e-6)


@pytest.mark.slow
def test_nuts_agrees_with_the_normal_limits():
    fit = illness(STATE + "a", PROGRESSIVE, model=EXPONENTIAL)
    with unheard():
        posterior = fit.sample(200, warmup=150, chains=1, target_accept=0.8)
    assert_allclose(*(each.state("ill").band("occupancy", 5, ONE) for each in (posterior, fit)), atol=0.03)
    # The direct deaths could all have followed an unseen illness, so the draws' mean fall is not that of a normal.
    assert 0 < fit.loglik - posterior.idata["log_likelihood"]["lifetime"].sum("row").max() < 1.5


@pytest.mark.parametrize(
    ("times", "states", "options", "message"),
    [
        ([0, 1, 3], ["well", "ill", "well"], {}, r"from 'ill' to 'well' for subject 'b' \(row 4\)"),
        ([0, 1, 3], ["well", "dead", None], {}, "after 'dead'.*subject 'b'"),
        ([0, 1, 1], ["well", "ill", "dead"], {}, "two states at one time.*subject 'b'"),
        ([0, 1, 2], ["well", "ill", "lost"], {}, "'lost' in row 4.*leave it empty"),
        ([0, -1, 2], ["well", "ill", "ill"], {}, "negative in row 3"),
        ([0, 1, 2], ["well", "ill", "ill"], {"weights": [1, 1, 1, 2, 2]}, "weights change within subject 'b'"),
        ([0, 1, 2], ["well", "ill", "ill"], {"exact": None}, "Say which states"),
        ([0, 1, 2], ["well", "ill", "ill"], {"exact": ["death"]}, "Did you mean 'dead'"),
        ([0, 1, 2], ["well", "ill", "ill"], {"model": js.cox}, "exact='all'"),
        ([0, 1, 2], ["well", "ill", "ill"], {"model": None}, "exact='all'"),
        ([0, 1, 2], ["well", "ill", "ill"], {"family": "weibull"}, "belongs to parametric_aft"),
        ([0, 1, 2], ["well", "ill", "ill"], {"terms": {("ill", "well"): "1"}}, "no transition from 'ill' to 'well'"),
    ],
)
def test_refusals(times, states, options, message):
    data = {"id": list("aabbb"), "time": [0, 2, *times], "state": ["well", "dead", *states]}
    with pytest.raises(js.DataError, match=message):
        illness(STATE + "1", data, **{"model": js.spline_hazard} | options)


def test_questions_about_one_lifetime_are_refused(fit):
    move = fit.transition("well", "ill")
    questions = [fit.residuals, fit.cross_validate, partial(fit.forecast, 1), partial(fit.hazard, 3, ONE, given=1)]
    for question in [*questions, partial(move.survival, 1, ONE), partial(move.average, VISITS)]:
        with pytest.raises(js.DataError):
            question()
    for name in ("terms", "time_ratios"):
        with pytest.raises(js.DataError, match=r"ask fit.transition"):
            getattr(fit, name)()
        assert len(getattr(move, name)()) == 1


def test_draws_and_averages_have_the_fits_states_plots_and_refusals():
    fit = dated(STATE + "a", DATED)
    draws = fit.bootstrap(4)
    population = draws.average(DATED)
    for result in (draws, population):
        assert (result.states, result.transitions) == (fit.states, fit.transitions)
        assert "from ill" in result.plot("occupancy", start="ill", times=[1, 2]).get_title("left")
        with pytest.raises(js.DataError, match="a row here is a visit"):
            result.forecast(1)
    assert_allclose(*(each.state("ill").occupancy(4) for each in (population, fit.average(DATED))))
    move = draws.transition("well", "ill")
    assert move.plot(times=[1, 2]).lines
    for question in (partial(move.average, DATED), partial(population.transition, "well", "ill")):
        with pytest.raises(js.DataError, match="no average"):
            question()
    assert not hasattr(move, "states")


def test_an_unknown_cause_makes_no_term_significant():
    rng, n, p_values = np.random.default_rng(5), 400, []
    for _ in range(5):
        one, other, w = rng.weibull(1.5, n), 1.3 * rng.weibull(1.2, n), rng.uniform(-2, 2, n)
        why = np.where((w > 0) & (rng.random(n) < 0.7), None, np.where(one < other, "one", "other"))
        data = {"time": np.minimum(one, other), "why": why, "w": w}
        fit = js.competing_risks("Interval(time, time, cause=why) ~ s(w)", data, censored=[], model=js.spline_hazard)
        p_values += [fit.cause(name).terms().loc["s(w)", "p_value"] for name in fit.causes]
    assert np.median(p_values) > 0.2


def test_competing_risks_at_visits_beside_a_dated_cause_point_here():
    data = js.datasets.load("mgus")
    is_ill, is_censored = data["outcome"] == "progression", data["outcome"] == "censored"
    data = data.assign(lower=np.where(is_ill, data["time"] / 2, data["time"]), upper=data["time"].mask(is_censored))
    with pytest.warns(js.DataWarning, match="'progression' is found at visits.*js.multistate"):
        js.competing_risks("Interval(lower, upper, cause=outcome) ~ 1", data, censored="censored", model=EXPONENTIAL)


@pytest.mark.parametrize(
    ("left", "censored"), [("Surv(years, outcome)", "censored"), ("Surv(years, cause=outcome)", ["censored", "death"])]
)
def test_the_advice_on_rounded_times_of_competing_causes_can_be_followed(left, censored):
    data = js.datasets.load("mgus").assign(years=lambda rows: 4 * np.ceil(rows["time"] / 48))
    with heard() as said:
        js.competing_risks(f"{left} ~ 1", data, censored=censored, model=js.spline_hazard)
    advice = re.search(r"write (Interval.*?)\. If", said[0])[1]
    fit = js.competing_risks(f"{advice} ~ 1", data, censored=censored, model=js.spline_hazard)
    exact = js.competing_risks("Surv(time, outcome) ~ 1", data, censored=censored)
    assert_allclose(fit.cause("progression").incidence(12), exact.cause("progression").incidence(144), rtol=0.3)


def test_a_whole_life_with_recoveries_that_grow_ever_faster():
    weibull = recovery(STATE + "a", VISITS, model=js.parametric_aft)
    laws = [weibull.transition(*move).parameters(ONE).iloc[0] for move in weibull.transitions]
    shape, scale = (np.array([law[name] for law in laws]) for name in ("shape", "scale"))

    def slopes(age, now):
        flows = shape / scale * (age / scale) ** (shape - 1) * now[[0, 0, 1, 1]]
        return [flows[2] - flows[0] - flows[1], flows[0] - flows[2] - flows[3], *now[:2]]

    assert weibull.transitions == [("well", "ill"), ("well", "dead"), ("ill", "well"), ("ill", "dead")]
    exact = solve_ivp(slopes, (1e-12, 400), [1, 0, 0, 0], "LSODA", [10, 60, 400], rtol=1e-10, atol=1e-16).y
    assert_allclose(of_all(weibull, "occupancy", [10, 60], ONE)[:2, 0], exact[:2, :2], rtol=1e-4)
    assert_allclose(of_all(weibull, "time_in", np.inf, ONE).ravel()[:2], exact[2:, -1], rtol=1e-5)
    mean, lower, upper = np.ravel(weibull.band("mean", np.inf, ONE))
    assert_allclose(mean, exact[2:, -1].sum(), rtol=1e-5)
    assert 0.7 * mean < lower < mean < upper < 1.6 * mean
