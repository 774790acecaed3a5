import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def _numpyro_promotes_ranks():
    jax.config.update("jax_numpy_rank_promotion", "allow")
    yield
    jax.config.update("jax_numpy_rank_promotion", "raise")
