import gc

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")
gc.set_threshold(100_000, 50, 50)


def pytest_collection_modifyitems(items):
    """Put the tests in float32 first. Each worker takes one stretch of the list, and so
    traces only the code of its own files and precision."""

    def is_single(item):
        parameters = getattr(getattr(item, "callspec", None), "params", {})
        return parameters.get("dtype") == "float32" or "single" in item.fixturenames

    items.sort(key=is_single, reverse=True)


def pytest_runtest_teardown():
    """Spare Python's collector the traces that JAX keeps, as they only grow."""
    gc.collect()
    gc.freeze()


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    """Run the test in each precision, as a user selects it."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
