"""A program written against a release gets the answers that it got, and the command keeps its flags."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from released import record

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
RELEASES = {file.stem: json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("*.json"))}
# Fits whose penalties have been corrected since. Their saved files still give the old answers.
CORRECTED = {("0.3.0", "cox terms")}


@pytest.mark.parametrize(
    ("version", "name"),
    [(version, name) for name in record.CALLS for version in RELEASES if name in RELEASES[version]["answers"]],
)
def test_an_estimator_answers_as_it_did(version, name):
    answers = record.answers(record.fit(name))
    recorded = RELEASES[version]["answers"][name]
    if (version, name) in CORRECTED:
        assert_allclose(answers["survival"], recorded["survival"], atol=0.01)
        return
    for question, old in recorded.items():
        assert_allclose(answers[question], old, rtol=1e-5, err_msg=question)


@pytest.mark.parametrize("version", RELEASES)
def test_the_command_keeps_its_flags(version):
    now = record.flags()
    for command, flags in RELEASES[version]["flags"].items():
        assert set(flags) <= set(now[command]), command
