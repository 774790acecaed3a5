"""Inputs that break other survival packages, on every estimator that they apply to."""

from contextlib import nullcontext
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
import twins
from numpy.testing import assert_allclose
from samples import ANY_CENSORING, ESTIMATORS, REGRESSIONS, WITH_ENTRY, fit, units
from scipy.optimize import isotonic_regression

import jaxsurv as js

NEW, TIMES = {"x": [0, 1]}, np.array([4, 8, 11])
TRUTH = np.exp(-((TIMES / np.array([[10], [15]])) ** 2))
ENTRY = "Surv(time, event, entry=entry) ~ x"
FLEXIBLE = ("mixture_aft", "spline_hazard")
every = pytest.mark.parametrize("name", ESTIMATORS)


def curves(name, data, formula="Surv(time, event) ~ x", times=TIMES, new=NEW, **options):
    return fit(name, data, formula, **options).survival(times, new)


@every
@pytest.mark.parametrize("unit", [1e-7, 3e7])
def test_the_unit_of_time_and_the_row_order_do_not_matter(name, unit):
    data = units()
    other = data.sample(frac=1, random_state=0).assign(time=lambda d: d.time * unit)
    one, two = fit(name, data), fit(name, other)
    assert_allclose(two.band("survival", TIMES * unit, NEW), one.band("survival", TIMES, NEW), atol=1e-6)


@every
def test_weights_count_units(name):
    data = units().assign(n=np.arange(100) % 3)
    counted, repeated = fit(name, data, weights="n"), fit(name, data.loc[data.index.repeat(data.n)])
    assert_allclose(counted.band("survival", TIMES, NEW), repeated.band("survival", TIMES, NEW), atol=1e-9)
    halves = curves(name, pd.concat([data, data]), weights=np.tile(data.n, 2) / 2, robust=False)
    assert_allclose(halves, counted.survival(TIMES, NEW), atol=1e-9)
    with pytest.raises(js.DataError, match="negative or infinite in rows 0, 3"):
        fit(name, data, weights=data.n - 1)


@every
def test_fractional_weights(name):
    """Quarters of units give the curves of whole ones, once the options that count units are held."""
    data, counts = units(), np.random.default_rng(0).integers(1, 8, 100)

    def of_share(share):
        held = {
            "mixture_aft": {"log_penalty": 0},
            "spline_hazard": {"penalty": 40 * share},
            "cox": {"ties": "breslow"},
            "stute_aft": {"bandwidth": 2, "tail": "none"},
            **{smoother: {"bandwidth": 2} for smoother in ("local_linear", "kernel_turnbull")},
        }
        return curves(name, data, weights=counts * share, robust=False, **held.get(name, {}))

    assert_allclose(of_share(0.25), of_share(1), atol=1e-7)


@every
def test_column_types_and_containers(name):
    data = units().round(3)
    expected = curves(name, data)
    typed = data.astype({"time": "float32", "event": "boolean", "x": "Int8"}).set_index(np.zeros(100, int))
    words = data.assign(event=data.event.map({0: "No", 1: " yes"}), x=pd.Categorical(data.x, [7, 0, 1]))
    for table in (
        typed,
        words,
        pl.from_pandas(data),
        data.to_dict("list"),
        data.convert_dtypes(dtype_backend="pyarrow"),
    ):
        assert_allclose(curves(name, table), expected, atol=1e-9)


@every
def test_entry_0_everywhere_is_no_entry(name):
    assert_allclose(curves(name, units().assign(entry=0), ENTRY), curves(name, units()), atol=1e-12)


@pytest.mark.parametrize("name", WITH_ENTRY)
@pytest.mark.parametrize("youngest", [60, 140])
@pytest.mark.slow
def test_age_as_the_time_scale_and_entry_far_in_the_tail(name, youngest):
    """A Weibull lifetime of scale 80 and shape 6: one unit in 10^12 reaches 140."""
    rng = np.random.default_rng(0)
    step = 80 / 6 * (80 / youngest) ** 5 * (0.3 if youngest == 60 else 1)
    entry = youngest + step * rng.uniform(-0.3, 1, 500).clip(0)
    data = pd.DataFrame({"entry": entry, "event": 1, "x": np.arange(500) % 2})
    data["time"] = 80 * ((entry / 80) ** 6 + rng.exponential(size=500)) ** (1 / 6)
    start, ages = youngest + step / 2, youngest + step * np.array([1, 2])
    try:
        options = {"draws": 2000} if name == "stute_aft" else {}
        found = fit(name, data, ENTRY, **options).survival(ages, NEW, given=start)
    except js.ConvergenceError as error:  # so far out, the tail may not tell the location from the scale
        assert youngest == 140 and name in ("mixture_aft", "parametric_aft", "stute_aft")
        assert ("too short a stretch" if name == "stute_aft" else "entries too late") in str(error)
    else:
        assert_allclose(found, [np.exp((start / 80) ** 6 - (ages / 80) ** 6)] * 2, atol=0.09)


@every
def test_a_few_times_fifty_times_the_rest(name):
    data = units()
    data.loc[:2, ["time", "event"]] = [[500, 1], [650, 1], [800, 0]]
    options = {"family": "loglogistic"} if name == "parametric_aft" else {}
    with pytest.warns(js.DataWarning, match="rows 0, 1, 2 reaches 800"):
        survival = curves(name, data, **options)
    assert_allclose(survival, twins.curves_of_groups(data, TIMES), atol=0.12)


@pytest.mark.parametrize("digits", [3, 0])
def test_an_absurd_age_is_named_however_the_others_are_rounded(digits):
    rng = np.random.default_rng(0)
    times = np.r_[np.round(np.minimum(1 + 8 * rng.weibull(1.5, 3000), 19), digits), 125]
    with pytest.warns(js.DataWarning, match="row 3000 reaches 125, and all others end by 19"):
        js.kaplan_meier(js.Surv(times, times < 19))


def test_neither_a_heavy_tail_nor_a_late_inspection_is_an_absurd_age():
    for seed in range(40):
        times = np.exp(np.random.default_rng(seed).logistic(size=300))
        assert js.kaplan_meier(js.Surv(times, times > 0)).survival(1.0) == pytest.approx(np.mean(times > 1))
    inspected = {"time": [24, 168, 500, 2000], "event": [1, 1, 1, 0], "n": [40, 50, 107, 3]}
    assert js.kaplan_meier("Surv(time, event) ~ 1", inspected, weights="n").survival(600) == pytest.approx(0.015)


@every
def test_times_from_a_millionth_to_a_billion_in_one_sample(name):
    times = np.geomspace(1e-6, 1e9, 100)
    found = curves(name, {"time": times, "event": 1, "x": np.arange(100) % 2}, times=[1e-3, 30, 1e5])
    assert (np.diff(found) <= 0).all() and (found >= 0).all() and (found <= 1).all()
    if name not in ("stute_aft", "local_linear", "nbu"):  # one bandwidth or grid cannot span fifteen decades
        assert_allclose(found, [[0.8, 0.5, 0.267]] * 2, atol=0.12)


@pytest.mark.parametrize("name", [*REGRESSIONS, "kernel_turnbull"])
def test_a_covariate_in_unix_seconds(name):
    data = units()
    late = fit(name, data.assign(x=1.7e9 + 86400 * data.x))
    assert_allclose(late.survival(TIMES, {"x": [1.7e9, 1.7e9 + 86400]}), curves(name, data), atol=1e-8)
    if name in REGRESSIONS:
        assert_allclose(86400 * late.se["x"], fit(name, data).se["x"], rtol=1e-6)


@every
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((-1, -1, 0), "lower is negative in row 7"),
        ((5, 4, 0), "lower is above upper in row 7"),
        ((2, 6, 3), "starts before entry in row 7"),
        ((2, 2, 3), "lower is before entry in row 7"),
    ],
)
def test_impossible_rows(name, row, message):
    data = units().assign(lower=lambda d: d.time, upper=lambda d: d.time, entry=0.0)
    data.loc[7, ["lower", "upper", "entry"]] = row
    with pytest.raises(js.DataError, match=message):
        fit(name, data, "Interval(lower, upper, entry=entry) ~ x")


@every
def test_a_censoring_at_0_and_a_missing_value_are_left_out_with_one_warning(name):
    extra = pd.DataFrame({"time": [0, 5], "event": [0, 1], "x": [0, np.nan]}, index=[100, 101])
    with pytest.warns(
        js.DataWarning, match=r"missing value \(row 101\) and 1 row without follow-up \(row 100\)"
    ) as caught:
        model = fit(name, pd.concat([units(), extra]))
    assert len(caught) == 1 and caught[0].filename.endswith("samples.py") and "Left out 1 row" in str(model.summary())
    assert_allclose(model.survival(TIMES, NEW), curves(name, units()))


@every
def test_no_events(name):
    if name in REGRESSIONS:
        with pytest.raises(js.DataError, match="no events"):
            fit(name, units().assign(event=0))
    else:
        assert_allclose(curves(name, units().assign(event=0)), 1)


@every
def test_no_censoring_and_intercept_only(name):
    data = units().query("event == 1")
    if name == "kernel_turnbull":
        with pytest.raises(js.DataError, match="use turnbull"):
            fit(name, data, "Surv(time) ~ 1")
    else:
        assert_allclose(
            curves(name, data, "Surv(time) ~ 1", new=None), [np.mean(data.time > t) for t in TIMES], atol=0.06
        )


@every
def test_twelve_distinct_times(name):
    data = units(120).assign(time=lambda d: (np.floor(d.time / 2).clip(upper=11) + 0.5) * 2)
    assert data.time.nunique() == 12
    with pytest.warns(js.DataWarning, match="look rounded") if name in FLEXIBLE else nullcontext():
        assert_allclose(curves(name, data, times=TIMES[:2]), TRUTH[:, :2], atol=0.15)


@every
@pytest.mark.slow
def test_only_left_and_right_censored_rows(name):
    rng = np.random.default_rng(0)
    x, seen = np.arange(2000) % 2, rng.uniform(1, 25, 2000)
    failed = 10 * 1.5**x * rng.weibull(2, 2000) < seen
    data = {"lower": np.where(failed, np.nan, seen), "upper": np.where(failed, seen, np.nan), "x": x}
    if "turnbull" in name:  # the estimate is then the isotonic regression of the status on the age seen
        for group in (0, 1):
            rows = np.flatnonzero(x == group)[np.argsort(seen[x == group])]
            found = curves(name, data, "Interval(lower, upper) ~ x", seen[rows], {"x": [group]})
            assert_allclose(1 - found[0], isotonic_regression(failed[rows]).x, atol=1e-6)
    elif name in ANY_CENSORING:
        assert_allclose(curves(name, data, "Interval(lower, upper) ~ x"), TRUTH, atol=0.1)
    else:
        with pytest.raises(js.DataError, match=r"left or interval censoring.*Use (turnbull|spline_hazard|mixture_aft)"):
            fit(name, data, "Interval(lower, upper) ~ x")


@pytest.mark.parametrize("name", [*REGRESSIONS, "kernel_turnbull"])
def test_constant_and_collinear_covariates(name):
    data = units().assign(same=0.1, site="A", twice=lambda d: 0.3 * d.x + 7, other=np.arange(100) % 7)
    if name not in REGRESSIONS:
        with pytest.raises(js.DataError, match="same is constant"):
            fit(name, data, "Surv(time, event) ~ x + same")
        return
    without = fit(name, data, "Surv(time, event) ~ x + other")
    for column, why in (("same", "constant"), ("site", "constant"), ("twice", "collinear with x,")):
        with pytest.warns(js.DataWarning, match=f"Left out {column}: it is {why}"):
            assert_allclose(fit(name, data, f"Surv(time, event) ~ x + other + {column}").coef, without.coef, rtol=1e-6)


@every
@pytest.mark.parametrize("spared", [0, 1])
def test_a_group_without_events(name, spared):
    data = units().assign(event=lambda d: d.event * (d.x != spared))
    if name == "stute_aft":
        with pytest.raises(js.ConvergenceError, match=r"of x.*group without events"):
            fit(name, data)
    elif name in REGRESSIONS:
        with pytest.warns(js.DataWarning, match=f"x = {spared} would run away"):
            survival = curves(name, data)
        assert survival[spared].min() > 0.99
        assert_allclose(survival[1 - spared], TRUTH[1 - spared], atol=0.12)
    else:
        assert_allclose(curves(name, data)[spared], 1, atol=1e-3)


@every
def test_new_data_with_missing_values_or_only_some_categories(name):
    model = fit(name, units().assign(x=lambda d: d.x.map({0: "a", 1: "b"})))
    both, some = model.survival(TIMES, {"x": ["a", "b"]}), model.survival(TIMES, {"x": ["b", None, "b"]})
    assert_allclose(some, [both[1], [np.nan] * 3, both[1]])
    assert np.isnan(model.survival(TIMES, {"x": [None]})).all() and model.survival(TIMES, {"x": []}).shape == (0, 3)
    with pytest.raises(js.DataError, match="'c', which the fit does not know"):
        model.survival(TIMES, {"x": ["a", "c"]})


@every
@pytest.mark.slow
def test_an_identifier_as_a_category_is_refused_at_once(name):
    data = units(200_000).assign(x=lambda d: "unit " + d.index.astype(str))
    with pytest.raises(js.DataError, match="200,000 distinct values"):
        fit(name, data)


def small_data(name, seed):
    rng = np.random.default_rng(seed)
    n, unit = rng.choice([1, 2, 3, 5, 10, 30]), 10.0 ** rng.integers(-6, 9)
    life = np.ceil(rng.weibull(rng.uniform(0.4, 4), n) * (fine := rng.choice([3, 1e6]))) / fine
    kind = rng.choice(4, n, p=rng.dirichlet([1, 0.5, 0.5, 0.5] if name in ANY_CENSORING else [2, 1, 1e-9, 1e-9]))
    entry = life * rng.random(n) * (rng.random(n) < rng.choice([0, 0.5, 1]) * (name in WITH_ENTRY))
    lower = np.choose(kind, [life, life, entry, entry + (life - entry) * rng.random(n)])
    upper = np.choose(kind, [life, np.inf, life, life + rng.random(n)])
    data = {"lower": lower * unit, "upper": upper * unit, "entry": entry * unit, "x": rng.integers(0, 2, n)}
    return pd.DataFrame(data).assign(weight=rng.choice([0.5, 1, 20], n)), life.max() * unit


@every
@pytest.mark.parametrize("seeds", [range(5), pytest.param(range(5, 45), marks=pytest.mark.slow)], ids=len)
@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_random_small_data_give_a_valid_fit_or_one_of_our_errors(name, seeds):
    answered = 0
    cases = list(product(seeds, [{}, {"tail": "none"}] if name == "stute_aft" else [{}]))
    for seed, options in cases:
        data, oldest = small_data(name, seed)
        new = data[:1]
        try:
            model = fit(
                name, data, "Interval(lower, upper, entry=entry) ~ x", weights="weight", robust=False, **options
            )
            times = np.linspace(0, getattr(model, "horizon", 2 * oldest), 9)
            survival = model.survival(times, new)  # which is when kernel_turnbull solves
        except (js.DataError, js.ConvergenceError):
            assert len(data) < 30 or name not in (*FLEXIBLE, "parametric_aft", "cox", "kaplan_meier")
            continue
        answered += 1
        assert (survival >= 0).all() and (survival <= 1).all() and (np.diff(survival) <= 1e-12).all()
        assert "nan" not in str(model.summary()).lower()
        if name in REGRESSIONS:
            assert np.isfinite([*model.coef, *model.se]).all()
        if name in (*FLEXIBLE, "parametric_aft", "cox", "kaplan_meier"):
            estimate, low, high = model.band("survival", times, new)
            assert (low <= estimate + 1e-12).all() and (estimate <= high + 1e-12).all()
    assert answered >= len(cases) / 4
