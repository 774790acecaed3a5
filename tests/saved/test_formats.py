"""The files of every released format open, whole."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saved import kinds

import jaxsurv as js
from jaxsurv.saving import schema

HERE = Path(__file__).parent
NEW = {"x": [0, 1]}


def load(file):
    return js.load(file, model=kinds.gompertz) if file.stem in ("custom_model", "user_draws") else js.load(file)


@pytest.mark.parametrize("file", sorted(HERE.glob("v1/*.json")), ids=lambda file: file.stem)
def test_a_file_of_format_1_is_migrated_whole(file, tmp_path):
    """It predicts as it did, and it summarises, bootstraps and saves again."""
    expected, loaded = pd.read_csv(file.with_name("expected.csv"), index_col="file"), js.load(file)
    assert_allclose(loaded.survival([4, 8], NEW).ravel(), expected.loc[file.name], atol=1e-7)
    assert "Surv(time, event) ~ x" in str(loaded.summary())
    loaded.save(path := tmp_path / "fit.json")
    again = js.load(path)
    assert json.loads(path.read_text())["version"] == schema.VERSION
    assert str(again.summary()) == str(loaded.summary())
    assert_array_equal(again.survival([4, 8], NEW), loaded.survival([4, 8], NEW))
    if hasattr(loaded, "bootstrap"):
        assert_array_equal(*(each.bootstrap(3).per_draw("survival", [8], NEW) for each in (loaded, again)))


@pytest.mark.filterwarnings("ignore:Subjects fail repeatedly")
@pytest.mark.parametrize("file", sorted(HERE.glob("v[2-9]/*.json")), ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_file_of_a_later_format_answers_as_it_did(file):
    expected = pd.read_csv(file.with_name("expected.csv")).query("file == @file.stem")
    answers = kinds.answers(load(file))
    assert "curve" in set(expected["question"])
    for question, rows in expected.groupby("question"):
        assert_allclose(answers[question], rows["value"], rtol=1e-6, err_msg=question)


@pytest.mark.parametrize("file", sorted(HERE.glob(f"v{schema.VERSION}/*.json")), ids=lambda file: file.stem)
def test_the_format_does_not_change_without_a_new_version(file, tmp_path):
    load(file).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(file.read_text())


def test_the_current_format_has_a_file_of_each_kind():
    kept = set()
    for file in HERE.glob(f"v{schema.VERSION}/*.json"):
        json.loads(file.read_text(), object_hook=lambda record: kept.add(record.get("type")))
    assert set(schema.BY_TAG) <= kept
