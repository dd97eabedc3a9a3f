import os

import matplotlib.pyplot as plt
import numpy as np
import pytest

plt.switch_backend("agg")
# For the test workers and the scripts that they start: a thread pool in each would only contend.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def seed():
    """Set SEED to draw other problems."""
    return int(os.environ.get("SEED", 0))


@pytest.fixture
def rng(seed):
    return np.random.default_rng(seed)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
