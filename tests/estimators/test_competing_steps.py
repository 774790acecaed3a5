"""Aalen-Johansen, Gray's test and Cox's cause-specific hazards. R's values are from survival 3.5 and cmprsk 2.2."""

import io
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js
from jaxsurv import cli

Y, TIMES, Z = "Surv(time, outcome) ~ ", [60, 180, 300], 1.959964
MAN = {"male": [1], "age": [72]}


@cache
def mgus():
    data = js.datasets.load("mgus")
    row = np.arange(len(data))
    band = pd.cut(data.age, [0, 60, 75, 200], labels=False)
    return data.assign(band=band, entry=np.where(row % 3 == 0, data.time // 2, 0), w=1 + row % 3, family=row // 4)


def fit(right="1", data=None, left=Y, **options):
    return js.competing_risks(left + right, mgus() if data is None else data, censored="censored", **options)


@cache
def cox():
    return fit("male + age", model=js.cox, ties="breslow")


def errors(band, critical=Z):
    """The standard errors behind limits on the complementary log-log scale."""
    spent, _, upper = -np.log1p(-np.array(band))
    return np.log(upper / spent) * spent * (1 - band[0]) / critical


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_a_case_by_hand():
    data = {"time": [1, 2, 2, 3, 4, 5], "outcome": ["a", "b", "a", "censored", "b", "a"]}
    found = fit(data=data)
    a, b = map(found.cause, found.causes)
    assert_allclose(a.incidence([0.5, 1, 2, 4, 5]), [0, 1 / 6, 1 / 3, 1 / 3, 7 / 12])
    assert_allclose(b.incidence([2, 4, np.inf]), [1 / 6, 5 / 12, 5 / 12])
    assert_allclose(b.incidence([2, 4], given=2), [0, 1 / 2])
    assert_allclose(b.cumulative_hazard([2, 5]), [1 / 5, 1 / 5 + 1 / 2])
    assert_allclose(a.quantile([0.3, 0.5, 0.6]), [2, 5, np.inf])
    assert_allclose(a.band("time_lost", 4)[0], 3 / 6 + 2 / 6)
    assert_allclose(found.mean(), 1 + 5 / 6 + 2 / 2 + 1 / 4)


@pytest.mark.parametrize(
    ("left", "incidence", "se"),
    [
        (Y, [0.03410371297, 0.08705626635, 0.10915165583], [0.004889257908, 0.008323386387, 0.011606591807]),
        (
            "Surv(entry, time, outcome) ~ ",
            [0.04257278695, 0.08881928495, 0.10653909269],
            [0.0061063, 0.0083857, 0.0106106],
        ),
    ],
)
def test_the_incidence_and_its_errors_are_rs(left, incidence, se):
    band = fit(left=left).cause("progression").band("incidence", TIMES)
    assert_allclose(band[0], incidence, rtol=1e-8)
    # R's errors are a jackknife's. Without entry that is the multinomial variance; with it, only in the limit.
    assert_allclose(errors(band), se, rtol=1e-6 if left == Y else 1e-3)


def test_the_formula_is_the_delta_method_of_other_questions():
    death = fit("male").cause("death")
    ours = death.band("incidence", TIMES, {"male": [1]}, given=24)
    assert_allclose(death.average({"male": [1]}).band("incidence", TIMES, given=24), np.array(ours)[:, 0], rtol=1e-3)


def test_a_causes_cumulative_hazard_and_simultaneous_band_have_its_own_errors():
    progression = fit().cause("progression")
    alone = js.nelson_aalen("Surv(time, outcome == 'progression') ~ 1", mgus())
    assert_allclose(*(each.band("cumulative_hazard", [60, 180]) for each in (progression, alone)), rtol=0.01)
    each, together = (errors(progression.band("incidence", TIMES, simultaneous=whole)) for whole in (False, True))
    assert ((each < together) & (together < 2.4 / Z * each)).all()  # Bonferroni's bound


def test_all_causes_together_are_kaplan_meiers():
    theirs = js.kaplan_meier("Surv(time, outcome != 'censored') ~ male", mgus())
    for what, points in [("survival", [0.5, *TIMES]), ("quantile", [0.5])]:
        assert_allclose(fit("male").band(what, points, {"male": [0, 1]}), theirs.band(what, points, {"male": [0, 1]}))


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@given(st.lists(st.tuples(st.integers(1, 6), st.sampled_from("abc-"), st.integers(1, 3)), max_size=12), st.booleans())
def test_incidences_add_up_and_weights_repeat_rows(rows, late):
    data = pd.DataFrame([*rows, (4, "a", 1), (3, "-", 1)], columns=["time", "outcome", "w"])
    data["entry"] = late * (data.time // 2)
    formula, times = "Surv(entry, time, outcome) ~ 1", np.arange(8)
    weighted = js.competing_risks(formula, data, censored="-", weights="w")
    repeated = js.competing_risks(formula, data.loc[data.index.repeat(data.w)], censored="-")
    for age in (0, 2):
        bands = np.array([weighted.cause(name).band("incidence", times, given=age) for name in weighted.causes])
        assert_allclose(bands[:, 0].sum(axis=0) + weighted.survival(times, given=age), 1)
        assert (np.diff(bands[:, [1, 0, 2]], axis=1) >= -1e-12).all() and bands.min() >= 0 and bands.max() <= 1
        assert_allclose(bands[0], repeated.cause("a").band("incidence", times, given=age))


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("male", [11.651259012, 1.194507825]),
        ("band", [271.142190126, 4.172929031]),
        ("male + strata(band)", [26.34998409, 1.531069039]),
    ],
)
def test_grays_test_is_cmprsks(right, expected):
    found = fit(right)
    assert_allclose([found.cause(name).compare().statistic for name in found.causes], expected, rtol=1e-8)


def test_grays_test_of_a_pair_is_that_of_its_rows_alone():
    pairs = fit("band").cause("death").compare().pairwise()
    alone = fit("band", mgus().query("band != 1")).cause("death").compare()
    assert_allclose(pairs.loc[("band = 0", "band = 2"), ["statistic", "p_value"]], [alone.statistic, alone.p_value])


@pytest.mark.parametrize("options", [{}, {"model": js.cox, "ties": "breslow"}])
def test_clusters_of_copies_add_nothing(options):
    data = mgus()[:100].reset_index().replace({"outcome": {"progression": "censored"}})
    data.loc[::9, "outcome"] = "other"
    once, thrice = (fit("male + cluster(index)", pd.concat([data] * n), **options).cause("death") for n in (1, 3))
    band = thrice.band("incidence", [60, 120], MAN)
    assert_allclose(band, once.band("incidence", [60, 120], MAN), rtol=1e-6)
    if not options:  # one unit to a cluster gives the usual errors, with Student's t and 100/99 of the variance
        plain = fit("male", data).cause("death")
        assert_allclose(errors(band, 1.984217), errors(plain.band("incidence", [60, 120], MAN)) / 0.99**0.5, 1e-3)
        assert_allclose(thrice.compare().statistic, once.compare().statistic)


def test_the_covariance_between_causes_under_clusters_is_rs():
    """From coxph on both causes' rows, stacked, with strata(cause) and cluster(family). R leaves out G/(G - 1)."""
    found, clusters = fit("male + cluster(family)", model=js.cox, ties="breslow"), mgus().family.nunique()
    expected = [[4.758842555e-3, 7.260010094e-5], [7.260010094e-5, 3.830763322e-2]]
    assert_allclose(found.covariance() * (1 - 1 / clusters), expected, rtol=1e-6)
    assert_allclose(found.wald_tests().loc["progression: male"], found.cause("progression").wald_tests().loc["male"])


def test_coxs_models_are_rs():
    death, progression = map(cox().cause, cox().causes)
    assert_allclose(cox().coef, [0.39157614706, 0.06454380149, -0.02513695688, 0.01303779516], atol=1e-7)
    assert_allclose(progression.se, [0.188454388518, 0.008259107910], rtol=1e-6)
    assert_allclose(death.incidence(TIMES, MAN)[0], [0.3423154531, 0.7746394772, 0.8791821027], rtol=1e-7)
    assert_allclose(cox().survival(TIMES, MAN)[0], [0.62369244025, 0.14468539736, 0.03001571543], rtol=1e-7)
    assert_allclose(
        death.band("cumulative_hazard", TIMES, MAN), death.alone.band("cumulative_hazard", TIMES, MAN), 1e-4
    )


def test_coxs_bands_are_the_bootstraps():
    draws = cox().bootstrap(300).cause("progression")
    spread = draws.per_draw("incidence", TIMES, MAN).std(axis=0)
    assert_allclose(errors(cox().cause("progression").band("incidence", TIMES, MAN)), spread, rtol=0.15)
    assert_allclose(draws.se, cox().cause("progression").se, rtol=0.25)  # the bootstrap's are robust errors


@pytest.mark.filterwarnings("ignore:Left out")
def test_causes_with_their_own_terms_share_their_rows():
    data = mgus().assign(age=lambda d: d.age.mask(d.index % 50 == 0)).set_axis(mgus().index // 2)
    found = fit("male", data, model=js.cox, terms={"death": "age + strata(male)"}, weights="w")
    alone = js.cox("Surv(time, outcome == 'progression') ~ male", data.dropna(), weights="w")
    assert list(found.coef.index) == ["death: age", "progression: male"]
    assert_allclose(found.cause("progression").coef, alone.coef)
    shares = [found.cause(name).incidence(TIMES, MAN, given=12) for name in found.causes]
    assert_allclose(sum(shares) + found.survival(TIMES, MAN, given=12), 1)


def test_an_average_weights_rows_by_their_survival_from_all_causes():
    rows, death = {"male": [0, 1], "age": [50, 85]}, cox().cause("death")
    expected = np.average(death.incidence(TIMES, rows, given=48), 0, cox().survival(48, rows)[:, 0])
    assert_allclose(death.average(rows).incidence(TIMES, given=48), expected)


def test_a_cause_without_events_in_a_group_has_an_upper_limit():
    data = mgus().query("male == 0 or outcome != 'progression'")
    with pytest.warns(js.DataWarning, match="no events of 'progression' in the group male = 1"):
        found = fit("male", data).cause("progression")
    estimate, lower, upper = np.ravel(found.band("incidence", 12, {"male": [1]}))
    assert estimate == lower == 0
    assert_allclose(upper, 3.69 / data.male.sum(), rtol=0.02)  # as for no events in so many trials
    with pytest.warns(js.DataWarning, match=r"For the cause 'progression'.*male = 1 would run away"):
        fit("male", data, model=js.cox)


def test_limits_after_a_lone_early_failure_hold_the_incidences_of_those_who_enter_later():
    later = mgus().assign(entry=1, time=mgus().time + 1)
    early = pd.DataFrame({"entry": [0], "time": [0.5], "outcome": ["death"]})
    with pytest.warns(js.DataWarning, match="given=0.5"):
        found = fit(data=pd.concat([early, later]), left="Surv(entry, time, outcome) ~ ")
    for name in found.causes:
        cause, theirs = found.cause(name), fit().cause(name).band("incidence", TIMES)
        _, lower, upper = cause.band("incidence", np.add(TIMES, 1))
        assert ((lower < theirs[0]) & (theirs[0] < upper)).all()
        assert_allclose(cause.band("incidence", np.add(TIMES, 1), given=1), theirs, rtol=1e-3)


def test_a_rare_cause_is_warned_of():
    with pytest.warns(js.DataWarning, match=r"very few events of 'fall' \(2\)"):
        fit(data=mgus().assign(outcome=lambda d: d.outcome.mask(d.index < 2, "fall")))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.competing_risks(Y + "1", mgus()), "which label"),
        (lambda: js.competing_risks(Y + "1", mgus(), censored="alive"), "'alive' does not occur"),
        (lambda: fit(data=mgus().query("outcome == 'censored'")), "Every row is censored"),
        (lambda: fit(ties="efron"), "ties belongs to a model"),
        (lambda: fit(model=js.kaplan_meier), "model cannot be kaplan_meier"),
        (lambda: fit(model="cox"), "model cannot be 'cox'"),
        (lambda: fit(model=js.cox, family="weibull"), "cox has no option family. It belongs to parametric_aft"),
        (lambda: fit(model={"death": js.cox}), "none for 'progression'"),
        (lambda: fit(model={"death": js.cox, "progression": js.spline_hazard}), "do not combine"),
        (lambda: fit(model=js.cox, terms={"deaths": "age"}), "Did you mean 'death'"),
        (lambda: fit(model=js.cox, terms={"death": "cluster(family)"}), "belongs in the formula"),
        (
            lambda: fit(
                left="Interval(entry, np.where(outcome == 'censored', np.inf, time), cause=outcome) ~ ",
                data=mgus().query("entry > 0"),
            ),
            "spline_hazard",
        ),
        (lambda: fit().cause("death").compare(), "only one"),
        (lambda: cox().cause("death").compare(), "leave out model"),
        (lambda: cox().cause("death").survival(1, MAN), "ask the whole fit"),
        (lambda: cox().cause("death").mean(MAN), "ask the whole fit"),
        (lambda: cox().cause("death").residuals(), "ask the whole fit"),
        (lambda: cox().cause("death").time_ratios(), "It has hazard_ratios"),
        (lambda: cox().cause("death").sample(), "no likelihood"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(js.DataError, match=message):
        call()


@pytest.mark.parametrize("make", [lambda: fit("male + strata(band)"), cox])
def test_saving(make, tmp_path):
    rows = MAN | {"band": [1]}
    for result in (make().cause("death"), make().bootstrap(4).cause("death")):
        result.save(tmp_path / "fit.json")
        loaded = js.load(tmp_path / "fit.json")
        assert_array_equal(loaded.band("incidence", TIMES, rows), result.band("incidence", TIMES, rows))
        assert str(loaded.summary()) == str(result.summary())


def test_plots():
    found = fit("male")
    lines = {line.get_label(): line for line in found.plot().lines}
    ages, values = lines["progression, male = 1"].get_data()
    assert_allclose(values[:50], found.cause("progression").incidence(ages[:50], {"male": [1]})[0])
    assert [len(panel.collections) for panel in found.plot("stacked")] == [3, 3]
    assert found.cause("death").plot().get_ylabel() == "Incidence"
    plt.close("all")


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(MAN).to_csv("new.csv", index=False)
    assert cli.main(["fit", "mgus", Y + "male", "--censored", "censored", "--save", "a.json", "--plot", "a.png"]) == 0
    assert "Aalen-Johansen" in capsys.readouterr().out
    for flags, column in [([], "death_incidence_60"), (["--cause", "death", "--level", "0.9"], "incidence_60")]:
        assert cli.main(["predict", "a.json", "new.csv", "--times", "60", *flags]) == 0
        table = pd.read_csv(io.StringIO(capsys.readouterr().out))
        assert_allclose(table[column], fit("male").cause("death").incidence(60, MAN)[0], rtol=1e-5)


def as_states(data, right="male", **options):
    data = data.assign(id=np.arange(len(data)))
    visits = pd.concat([data.assign(time=0, outcome="censored"), data])
    moves = {"censored": ["death", "progression"]}
    return js.multistate(f"State(time, outcome, id=id) ~ {right}", visits, transitions=moves, exact="all", **options)


@pytest.mark.parametrize("options", [{}, {"model": js.cox, "ties": "breslow"}])
def test_an_incidence_under_sampling_weights_has_the_limits_of_an_occupancy(options):
    data, both = mgus()[:200].assign(w=lambda d: d.w / 2), {"male": [0, 1]}
    causes, states = fit("male", data, weights="w", **options), as_states(data, weights="w", **options)
    for name in causes.causes:
        times = TIMES[1:] if options else [1, 12, *TIMES]
        expected = states.state(name).band("occupancy", times, both)
        # Among states, Cox's models also allow for the leverage of each subject.
        assert_allclose(causes.cause(name).band("incidence", times, both), expected, 0.02 if options else 1e-6)


@pytest.mark.parametrize("kind", ["groups", "cox", "average"])
def test_a_quantiles_limits_are_where_the_band_of_the_incidence_crosses(kind):
    data = mgus()[:300]
    cause = fit("male", data, model=None if kind == "groups" else js.cox).cause("progression")
    cause, row = (cause.average(data), None) if kind == "average" else (cause, {"male": [1]})
    ages, shares = np.unique(np.r_[0, data.time]), [0.02, 0.05, 0.1]
    band = np.reshape(cause.band("incidence", ages + 1e-6, row), (3, -1))[[0, 2, 1]]
    expected = [[np.r_[ages[each >= share], np.inf][0] for share in shares] for each in band]
    assert_allclose(np.reshape(cause.band("quantile", shares, row), (3, -1)), expected, rtol=1e-5)


@pytest.mark.parametrize("model", [None, js.cox, js.parametric_aft])
def test_summaries_name_the_method_of_the_limits(model):
    causes, states = fit("male", mgus()[:200], model=model), as_states(mgus()[:200], model=model)
    for each in (causes, causes.cause("death"), states, states.transition("censored", "death")):
        method = each.summary().facts["Limits"]
        assert "delta method" in method and ("binomial" in method) == (model is not js.parametric_aft)


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_before_a_causes_first_event_both_ways_to_ask_give_the_binomial_bound():
    data = pd.DataFrame({"time": np.arange(1, 41), "outcome": ["death"] * 38 + ["progression", "censored"]})
    expected = [0, 0, 1 - 0.025 ** (1 / 40)]
    assert_allclose(np.ravel(fit(data=data).cause("progression").band("incidence", 30.5)), expected)
    assert_allclose(np.ravel(as_states(data, "1").state("progression").band("occupancy", 30.5)), expected)
    # Each death is made up for, so that ten are at risk throughout.
    late = fit(data=data.assign(entry=(data.time - 10).clip(lower=0.5)), left="Surv(entry, time, outcome) ~ ")
    assert_allclose(late.cause("progression").band("incidence", 30.5)[2], 1 - 0.025 ** (1 / 10))
