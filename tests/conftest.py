import functools
import gc
import signal

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # The modules and tests live to the end, so no collection need scan them.


@pytest.fixture(scope="session")
def fitted():
    """A case's fit with the model's own errors. Tests must not change it."""
    from cases import CASES  # Here, or the workers would wait while xdist imports gcmr.

    return functools.cache(lambda name: CASES[name].model().fit(cov_type="nonrobust"))


@pytest.fixture
def _interruptible():
    """A shell starts its background jobs with SIGINT ignored, and Python inherits that."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
