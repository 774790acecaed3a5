"""Warnings reach the user whatever other threads are doing."""

import threading
import warnings

import pytest

import jaxsurv as js
from jaxsurv.errors import heard, warn


def test_a_thread_that_keeps_its_warnings_keeps_no_others():
    inside, done, kept, filters = threading.Event(), threading.Event(), [], list(warnings.filters)

    def listen():
        with heard() as messages:
            warn("the worker's")
            inside.set()
            done.wait(10)
        kept.extend(messages)

    worker = threading.Thread(target=listen)
    worker.start()
    inside.wait(10)
    assert warnings.filters == filters
    with pytest.warns(js.DataWarning, match="the user's"):
        warn("the user's")
    done.set()
    worker.join()
    assert kept == ["the worker's"]


def test_a_fit_repeats_only_what_is_about_the_rows_that_it_is_given():
    lung = js.datasets.load("lung").assign(months=lambda data: 12 * data.age)
    with pytest.warns(js.DataWarning, match="collinear"):
        fit = js.cox("Surv(time, status) ~ age + months", lung)
    with pytest.warns(js.DataWarning) as caught:
        for months in (100, 200):
            fit.mean({"age": [60], "months": [months]})
    said = [str(each.message) for each in caught]
    assert [sum(words in text for text in said) for words in ("redundant column", "has not reached 0")] == [2, 1]
