"""Saved fits: the round trip, and files that must be refused."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from samples import ESTIMATORS, fit, lung, units

import jaxsurv as js
from jaxsurv.saving import documents, schema

NEW = {"x": [0, 1]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def reopened(result, path):
    result.save(path)
    return js.load(path)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_fit_and_its_bootstrap_come_back_whole(name, path):
    model = fit(name, units())
    loaded = reopened(model, path)
    assert type(loaded) is type(model) and str(loaded.summary()) == str(model.summary())
    assert_array_equal(loaded.survival([4, 8], NEW), model.survival([4, 8], NEW))
    draws = reopened(loaded.bootstrap(3), path)
    assert_array_equal(draws.band("survival", [4, 8], NEW), model.bootstrap(3).band("survival", [4, 8], NEW))


def test_the_manual_names_the_version_and_the_types_that_are_written(path):
    page, written = (Path(__file__).parents[2] / "docs" / "saving.md").read_text(encoding="utf-8"), set()
    fit("parametric_aft", units()).bootstrap(3).save(path)
    json.loads(path.read_text(), object_hook=lambda record: written.add(record.get("type")))
    main = set(re.findall(r"^\| `(\w+)`", page.partition("| `type` | Holds |")[2], re.MULTILINE))
    assert main and main <= written and f"| `version` | `{schema.VERSION}`" in page


@pytest.mark.parametrize(
    "right",
    ["bs(age, df=4) + C(sex)", "poly(age, 2) + scale(ecog)", "cr(age, df=3):sex", "`age class`", "C(sex, contr.sum)"],
)
def test_transforms_and_categories_survive(right, path):
    data = lung().assign(**{"age class": lambda d: pd.cut(d.age, [0, 60, 70, 100])})
    data.index = pd.MultiIndex.from_arrays([data.index.astype(str), data.sex])
    model = js.parametric_aft(f"Surv(time, status) ~ {right}", data)
    loaded = reopened(model, path)
    assert_array_equal(loaded.survival([300], data[:9]), model.survival([300], data[:9]))
    assert loaded.influence().index.equals(data.index)


def test_a_formula_that_could_not_be_loaded_is_refused_and_the_old_file_stays(path):
    def double(x):
        return 2 * x

    path.write_text("precious")
    with pytest.raises(js.DataError, match="double"):
        js.parametric_aft("Surv(time, event) ~ double(x)", units()).save(path)
    assert path.read_text() == "precious"


def test_a_failed_write_leaves_the_old_file_and_no_litter(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path.write_text("precious")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"fit\.json"):
        fit("kaplan_meier", units()).save(path)
    assert path.read_text() == "precious" and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "code",
    [
        "I(open('ran', 'w'))",
        "I(__import__('os').mkdir('ran'))",
        "{np.save('ran', x)}",
        "I(x.to_csv('ran'))",
        "I([open('ran', 'w') for _ in x])",
        "center((lambda: open('ran', 'w'))())",
    ],
)
def test_loading_runs_no_code(code, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    fit("parametric_aft", units()).save(path)
    document = json.loads(path.read_text())
    covariates = document["content"]["sample"]["covariates"]
    (design,) = covariates["values"][covariates["keys"].index("designs")]
    design["values"][design["keys"].index("text")] = code
    path.write_text(json.dumps(document | {"sha256": documents.digest(document["content"])}))
    with pytest.raises(js.DataError, match="no code"):
        js.load(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1, 2]", "not a saved"),
        (lambda text: text.replace(f'"version": {schema.VERSION}', '"version": 99'), "newer.*Upgrade"),
        (lambda text: text.replace(f'"version": {schema.VERSION}', '"version": 3'), "damaged.*later format"),
        (lambda text: text.replace("weibull", "lognormal"), "checksum"),
    ],
)
def test_a_damaged_or_newer_file_is_named_so(spoil, message, path):
    fit("parametric_aft", units()).save(path)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(js.DataError, match=message):
        js.load(path)


def test_a_posterior_keeps_its_draws(path):
    posterior = fit("mixture_aft", units()).sample(50, method="laplace")
    assert np.array_equal(reopened(posterior, path).coef_draws, posterior.coef_draws)
