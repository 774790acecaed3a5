"""The examples in the README and the manual run, print the numbers that the page shows, and hide no warning."""

import re
import runpy
from pathlib import Path

import jax
import pytest

EXAMPLES = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples.py"))
NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*(?:\.(\d+))?(?:e([-+]?\d+))?")


def numbers(text):
    """Each number, with the value of its last digit."""
    found = NUMBER.finditer(text)
    return [(float(one[0].replace(",", "")), 10.0 ** (int(one[2] or 0) - len(one[1] or ""))) for one in found]


def count_warnings(text):
    return len(re.findall("DataWarning: |jaxsurv: warning: ", text))


@pytest.fixture
def default_broadcasting():
    jax.config.update("jax_numpy_rank_promotion", "allow")
    yield
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem != "README"))
        for page in EXAMPLES["pages"]()
    ],
)
def test_the_examples_print_what_is_shown(page, default_broadcasting):
    for example, printed in list(EXAMPLES["run"](page)):
        shown = example["output"] or ""
        assert count_warnings(printed) == count_warnings(shown), printed
        # Markov chains part ways on another processor, so a page marks their output with <!-- varies -->.
        if example["output"] is not None and not example["varies"]:
            expected = [pytest.approx(value, rel=1e-3, abs=1.01 * digit) for value, digit in numbers(shown)]
            assert [value for value, _ in numbers(printed)] == expected, printed
