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
