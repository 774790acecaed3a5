"""A program written against a release keeps working: its names, arguments, flags and answers are all still there."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from released import record

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.json")), ids=lambda file: file.stem)
def release(request):
    return json.loads(request.param.read_text())


def assert_still_offers(thing, old):
    new = record.offers(thing)
    assert old.keys() <= new.keys()
    for name in filter(old.get, old):
        before, now = old[name].split(), new[name].split()
        positions = [[word.rstrip("=") for word in words if word[0] != "*"] for words in (before, now)]
        assert positions[0] == positions[1][: len(positions[0])], name
        assert {word.strip("*=") for word in before} <= {word.strip("*=") for word in now}, name
        assert {word for word in now if word[-1] != "="} <= set(before), f"{name} requires more than it did"


@pytest.mark.parametrize("name", record.CALLS)
def test_an_estimator_offers_and_answers_as_it_did(release, name):
    result = record.fit(name)
    assert_still_offers(result, release["offers"][name])
    answers = record.answers(result)
    for question, old in release["answers"][name].items():
        assert_allclose(answers[question], old, rtol=1e-5, err_msg=question)


def test_the_modules_and_other_results_offer_what_they_did(release):
    for name, thing in record.holders().items():
        assert_still_offers(thing, release["offers"][name])


def test_the_command_keeps_its_flags(release):
    now = record.flags()
    for command, flags in release["flags"].items():
        assert set(flags) <= set(now[command]), command
