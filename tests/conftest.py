import pytest
from hypothesis import HealthCheck, settings

import lmkit

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def auto():
    return lmkit.datasets.load("auto")


@pytest.fixture
def heart():
    return lmkit.datasets.load("heart")
