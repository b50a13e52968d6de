import pytest


@pytest.fixture(autouse=True)
def always_a_private_cache(private_cache):
    pass
