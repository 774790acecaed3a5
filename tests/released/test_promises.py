"""A program written against a release keeps working: its names, arguments, flags and answers are all still there."""

import enum
import inspect
import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from released import record

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
RELEASES = {file.stem: json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("*.json"))}


def assert_still_offers(thing, old):
    new = record.offers(thing)
    assert old.keys() <= new.keys()
    for name in filter(old.get, old):
        if isinstance(inspect.getattr_static(thing, name), enum.EnumType):  # its signature is Python's own, and varies
            continue
        before, now = old[name].split(), new[name].split()
        positions = [[word.rstrip("=") for word in words if word[0] != "*"] for words in (before, now)]
        assert positions[0] == positions[1][: len(positions[0])], name
        assert {word.strip("*=") for word in before} <= {word.strip("*=") for word in now}, name
        assert {word for word in now if word[-1] != "="} <= set(before), f"{name} requires more than it did"


@pytest.mark.parametrize(
    ("version", "name"),
    [(version, name) for name in record.CALLS for version in RELEASES if name in RELEASES[version]["answers"]],
)
def test_an_estimator_offers_and_answers_as_it_did(version, name):
    release, result = RELEASES[version], record.fit(name)
    assert_still_offers(result, release["offers"][name])
    answers = record.answers(result)
    for question, old in release["answers"][name].items():
        assert_allclose(answers[question], old, rtol=1e-5, err_msg=question)


@pytest.mark.parametrize("version", RELEASES)
def test_the_modules_and_other_results_offer_what_they_did(version):
    offers, things = RELEASES[version]["offers"], record.holders()
    for name in offers.keys() - record.CALLS:
        assert_still_offers(things[name], offers[name])


@pytest.mark.parametrize("version", RELEASES)
def test_the_command_keeps_its_flags(version):
    now = record.flags()
    for command, flags in RELEASES[version]["flags"].items():
        assert set(flags) <= set(now[command]), command
