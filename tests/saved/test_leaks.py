"""A file saved with rows=False holds no time, value or label of fewer than five units."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import lung

import jaxsurv as js
from jaxsurv import core
from jaxsurv.estimators.without_rows.rounding import roundest
from jaxsurv.saving import schema
from jaxsurv.saving.schema import decode, encode

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

ODD = {"dose": 23.456, "u": 7.6543, "age": 104.37, "time": 43.219, "entry": 0.01234}
Y, LATE, CAUSES = "Surv(time, event) ~ ", "Surv(time, event, entry=entry) ~ ", "Surv(time, why) ~ "
FITS = {
    "weibull": lambda d: js.parametric_aft(LATE + "dose + u + make + offset(np.log(age))", d, scale="u"),
    "scales": lambda d: js.parametric_aft(Y + "center(u) + strata(make, kind)", d),
    "few values": lambda d: js.parametric_aft(Y + "np.log(dose)", d),
    "moments": lambda d: js.parametric_aft(Y + "center(dose) * make + scale(u) + poly(age, 2)", d),
    "bases": lambda d: js.parametric_aft(Y + "bs(age, df=4) + ns(u, 3) + I(2 * u)", d, family="lognormal"),
    "cubic": lambda d: js.parametric_aft(Y + "cr(age, df=3, constraints='center') + u:dose", d, cure="1"),
    "words and dates": lambda d: js.parametric_aft(Y + "I(town == 'Bath') + band + I(day > '2021-01-01') + wait", d),
    "mixture": lambda d: js.mixture_aft(Y + "s(age, by=make) + dose", d, knots=21, log_penalty=0),
    "spline": lambda d: js.spline_hazard(LATE + "s(u) + tv(dose) + strata(make)", d, knots=5),
    "curves by strata": lambda d: js.spline_hazard(Y + "s(u, by=make) + strata(make)", d, knots=3),
    "spline alone": lambda d: js.spline_hazard(LATE + "1", d),
    "paper's spline": lambda d: js.spline_hazard(Y + "u", d, penalty=0, spacing="quantile"),
    "intervals": lambda d: js.spline_hazard("Interval(time, later) ~ u", d, knots=4),
    "stress": lambda d: js.parametric_aft(Y + "arrhenius(age)", d),
    "skewed": lambda d: js.parametric_aft(Y + "bs(np.exp(2 * u), df=4)", d),
    "frailty": lambda d: js.parametric_aft(Y + "u + frailty(patient)", d),
    "kaplan_meier": lambda d: js.kaplan_meier(LATE + "make + I(age > 60)", d),
    "weighted nelson_aalen": lambda d: js.nelson_aalen(Y + "make", d, weights="weight"),
    "cox": lambda d: js.cox(LATE + "dose + s(age) + strata(make)", d),
    "shrunk cox": lambda d: js.cox(Y + "dose + u", d, shrink=True),
    "cox frailty": lambda d: js.cox(Y + "u + frailty(patient)", d),
    "fine_gray": lambda d: js.fine_gray(CAUSES + "u + dose", d, cause="wear", censored="none"),
    "cox causes": lambda d: js.competing_risks(CAUSES + "u + strata(make)", d, censored="none", model=js.cox),
    "weibull cause": lambda d: js.competing_risks(CAUSES + "u", d, censored="none", model=js.parametric_aft).cause(
        "wear"
    ),
    "pooled": lambda d: js.pool([js.cox(Y + "u + dose", d)] * 2),
}


def study(n=300):
    """Every time and measurement is one unit's own, and each column has one that stands out."""
    rng = np.random.default_rng(5)
    patient, u = np.arange(n) // 3, rng.normal(size=n)
    life = 1 + 8 * rng.weibull(1.5, n) * np.exp(0.3 * u + 0.3 * rng.normal(size=n)[patient])
    end = rng.uniform(2, 25, n)
    data = pd.DataFrame(
        {
            "time": np.minimum(life, end),
            "entry": rng.uniform(0.1, 1, n),
            "event": life < end,
            "why": np.where(life < end, rng.choice(["wear", "shock"], n), "none"),
            "u": u,
            "age": rng.uniform(40, 80, n),
            "dose": np.resize([10.0, 20.0], n),
            "weight": rng.uniform(0.5, 2, n),
            "kind": np.resize([1, 2, 3], n),
            "make": rng.choice(["old", "new"], n),
            "town": np.r_[["Secret town"], rng.choice(["Bath", "York"], n - 1)],
            "band": pd.Categorical(rng.choice(["low", "high"], n), ["low", "high", "Secret band"]),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.uniform(0, 700, n), "D").round("s"),
            "wait": pd.to_timedelta(rng.uniform(0, 90, n), "D").round("s"),
            "patient": [f"Secret {number}" for number in patient],
        }
    )
    for row, (name, value) in enumerate(ODD.items()):
        data.loc[row, name] = value
    data["later"] = np.where(data["event"], data["time"] + rng.uniform(0.1, 1, n), np.inf)
    return data.rename(index="Secret row {}".format)


@pytest.fixture(scope="module")
def data():
    return study()


def leaves(value):
    if isinstance(value, dict) and value["type"] == "array":
        return decode(value, schema.Code()).ravel().tolist()
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return [value] if parts is None else [leaf for part in parts for leaf in leaves(part)]


def leaks(path, data):
    """The columns of which the file gives a rare value: as it is, or by way of a stored unit, centre or scale."""
    scalings = []

    def collect(record):
        if record.get("type") == "scaling":
            scalings.append(decode(record, schema.Code()))
        return record

    found = leaves(json.loads(path.read_text(), object_hook=collect)["content"])
    words = "\n".join(leaf for leaf in found if isinstance(leaf, str))
    stored = np.array([leaf for leaf in found if isinstance(leaf, float) and np.isfinite(leaf)])
    plain = np.r_[stored, -stored, np.exp(stored.clip(max=50))]
    read = [plain, *(plain * each.unit for each in scalings)]
    for each in scalings:
        for centre, scale in zip(each.centre, np.abs(each.matrix).max(axis=1, initial=0), strict=True):
            read += [plain + centre, plain / (scale or 1) + centre]
    read = np.unique(np.concatenate(read))
    printed = np.array(re.findall(r"\d+\.\d+", words), float)
    leaking = {"labels"} if "Secret" in words else set()
    for name in ("time", "later", "entry", "u", "age", "dose", "weight"):
        counts = data[name][np.isfinite(data[name])].value_counts()
        rare = counts.index[counts < 5].to_numpy()
        if (np.searchsorted(read, rare - 1e-11) < np.searchsorted(read, rare + 1e-11)).any():
            leaking.add(name)
        if name in ODD and np.isclose(printed, ODD[name], rtol=5e-4).any():
            leaking.add(name)
    texts = {"day": [day.isoformat() for day in data["day"]], "wait": data["wait"].astype(str)}
    return leaking | {name for name, own in texts.items() if any(text in words for text in own)}


def test_the_search_finds_what_a_whole_file_holds(data, tmp_path):
    js.parametric_aft(LATE + "dose + u + wait + I(day > '2021-01-01')", data).save(tmp_path / "fit.json")
    assert leaks(tmp_path / "fit.json", data) == {"time", "entry", "dose", "u", "labels", "day", "wait"}


@pytest.mark.parametrize("name", FITS)
def test_no_value_is_that_of_a_few_units(name, data, tmp_path):
    fit, new = FITS[name](data), data[10:20].drop(columns="patient")
    fit.save(tmp_path / "fit.json", rows=False)
    assert not leaks(tmp_path / "fit.json", data)
    loaded = js.load(tmp_path / "fit.json")
    is_step = any(word in name for word in ("kaplan", "nelson", "cox", "gray", "pooled"))
    assert_allclose(loaded.incidence([3, 6, 9], new), fit.incidence([3, 6, 9], new), atol=0.07 if is_step else 0.003)


def test_the_search_finds_a_last_knot_in_the_fits_own_unit(data, tmp_path):
    fit = js.spline_hazard(Y + "1", data, knots=2)
    optimum = fit.__jaxsurv_record__().optimum
    (tmp_path / "fit.json").write_text(json.dumps({"content": encode(optimum)}))
    assert leaks(tmp_path / "fit.json", data) == {"time"}


def test_a_mean_does_not_give_away_the_one_odd_dose(data, tmp_path):
    js.parametric_aft(Y + "dose + center(I(2 * dose)):u", data).save(tmp_path / "fit.json", rows=False)
    found = leaves(json.loads((tmp_path / "fit.json").read_text())["content"])
    stored = np.array([leaf for leaf in found if isinstance(leaf, float)])
    dose = data["dose"]
    for moment in (dose.mean(), 2 * dose.mean(), 1 / dose.std(ddof=0)):
        assert not np.isclose(stored, moment, rtol=1e-6).any()


def test_whole_numbers_are_not_kept_if_few_units_have_them(tmp_path):
    data = lung().dropna()
    rare = {name: set(counts.index[counts < 5]) for name in ("time", "age") for counts in [data[name].value_counts()]}
    for estimator in (js.cox, js.spline_hazard):
        estimator("Surv(time, status) ~ s(age)", data).save(tmp_path / "fit.json", rows=False)
        record = js.load(tmp_path / "fit.json").__jaxsurv_record__()
        known, (hazard,) = record.study.covariates, record.hazards
        ages = [*known.ranges["age"], *known.profiles["age"], *known.designs[0].state["s(age)"]["knots"]]
        times = [*record.study.exit_ages, *record.study.ranking_ages]
        if hazard.steps:
            times += [*hazard.begins]
        else:
            times += [*(hazard.model.optimum.model.kernel.spline.breaks * hazard.model.optimum.scaling.unit).round(9)]
        assert not rare["age"] & set(ages) and not rare["time"] & set(times)
        (low, high), end = known.ranges["age"], record.study.last_age
        assert min((data["age"] <= low).sum(), (data["age"] >= high).sum(), (data["time"] >= end).sum()) >= 5


@pytest.mark.parametrize(
    "formula", ["Surv(start, stop, event, id=name) ~ arm", "Surv(start, stop, event) ~ arm + cluster(name)"]
)
def test_a_step_holds_the_events_of_five_subjects(formula, tmp_path):
    """A few subjects fail again and again, and sampling weights add no patients."""
    rng = np.random.default_rng(1)
    spells = []
    for name in range(60):
        stops = np.sort(rng.uniform(0, 10, 40 if name < 4 else 2))
        spells.append(pd.DataFrame({"start": np.r_[0, stops[:-1]], "stop": stops, "name": name, "arm": name % 2}))
    data = pd.concat(spells, ignore_index=True).assign(event=True, weight=20.5)
    js.nelson_aalen(formula, data, weights="weight").save(tmp_path / "fit.json", rows=False)
    times, starts, ends = js.load(tmp_path / "fit.json").__jaxsurv_record__().hazards[0].steps
    for arm, own in data.groupby("arm"):
        steps = pd.cut(own["stop"], np.r_[0, times[starts[arm] : starts[arm + 1]]])
        subjects = own.groupby(steps, observed=False)["name"].nunique()
        assert len(subjects) > 3 and subjects.min() >= 5 and own["name"][own["stop"] >= ends[arm]].nunique() >= 5


@pytest.mark.parametrize("name", ["weibull", "spline alone", "kaplan_meier", "cox frailty"])
def test_the_size_is_bounded_whatever_the_rows_and_the_groups(name, tmp_path):
    sizes = []
    for n in (1500, 6000):
        FITS[name](study(n)).save(tmp_path / "fit.json", rows=False)
        sizes.append(len(leaves(json.loads((tmp_path / "fit.json").read_text())["content"])))
    assert sizes[1] < 1.25 * sizes[0]


def few(data, count):
    return np.arange(len(data)) < count


REFUSED = {
    "the study has only 12": lambda d: js.parametric_aft(Y + "u", d[:12]),
    "only 3 have the event": lambda d: js.parametric_aft(Y + "1", d.assign(event=few(d, 3))),
    "only 30 for 7 coefficients": lambda d: js.cox(Y + "poly(u, 4) + poly(age, 3)", d[:30], shrink=True),
    "a category of town has only 1": lambda d: js.cox(Y + "town", d),
    "a category of C.kind. has only 4": lambda d: js.cox(Y + "C(kind)", d.assign(kind=~few(d, 4) * (1 + d["event"]))),
    "a category of make:rare has only": lambda d: js.cox(
        Y + "make * rare", d.assign(rare=np.where(few(d, 7), "y", "n"))
    ),
    "mark is the same in all but 2": lambda d: js.parametric_aft(Y + "mark", d.assign(mark=few(d, 2) * 3.7)),
    "a category of town has only 3": lambda d: js.cox(
        Y + "town + cluster(patient)", d.assign(town=np.where(few(d, 9), "a", "b"))
    ),
    "fewer are in .town = Secret town": lambda d: js.kaplan_meier(Y + "town", d, weights=np.full(len(d), 9.5)),
    "fewer have the event in .make = new": lambda d: js.spline_hazard(
        Y + "strata(make)", d.assign(event=(d["make"] == "old") | few(d, 4)), knots=2
    ),
    "only 4 have the event. .* rare cause": lambda d: js.competing_risks(
        CAUSES + "1", d.assign(why=d["why"].mask(few(d, 4), "fire")), censored="none", model=js.cox
    ),
    "on round ones its effect": lambda d: js.parametric_aft(Y + "ns(np.exp(3 * u), df=9)", d),
    "look like spells": lambda d: js.cox(
        "Surv(start, stop, status) ~ transplanted", js.datasets.load("heart_transplant")
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_made_safe_is_refused(message, data, tmp_path):
    fit = REFUSED[message](data)
    with pytest.raises(js.DataError, match=f"no fewer than 5 units.*{message}"):
        fit.save(tmp_path / "fit.json", rows=False)
    assert not (tmp_path / "fit.json").exists()


def test_counts_are_units(data, tmp_path):
    js.cox(Y + "town", data, weights=np.full(len(data), 5)).save(tmp_path / "fit.json", rows=False)
    assert js.load(tmp_path / "fit.json").n == 1500


def test_a_field_that_is_not_listed_is_not_written(data, tmp_path, monkeypatch):
    entry = schema.BY_TYPE[core.ParametricAFT]
    more = entry._replace(fields=lambda kernel: entry.fields(kernel) | {"longest": ODD["time"]})
    monkeypatch.setitem(schema.BY_TYPE, core.ParametricAFT, more)
    with pytest.raises(js.DataError, match="takes no rows=False"):
        js.parametric_aft(Y + "u", data).save(tmp_path / "fit.json", rows=False)


def test_a_step_among_whole_days_does_not_show_which_days_are_taken():
    """A number that dodged the taken days would name them."""
    for taken in ([7, 899, 900, 901], [7, 20, 30]):
        assert roundest(880, 920, np.array(taken, float)) == 900.5
