import os
import sys
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """One temporary cache folder for the run, which its workers and their processes inherit."""
    # The quick tests spend most of their time compiling. The slow ones run the code that users get.
    jax.config.update("jax_disable_most_optimizations", config.getoption("markexpr") == "not slow")
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxsurv-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name


@pytest.fixture(autouse=True, scope="module")
def _few_programs(request):
    """Each compiled program holds memory mappings, of which a process has only so many."""
    yield
    if request.config.getoption("markexpr") != "not slow":
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def x64():
    """Double precision, for tests that call `jaxsurv.core` directly."""
    with jax.enable_x64(True):
        yield
