import pytest

from support import Running


@pytest.fixture
def start(tmp_path):
    """Starts commands that end with the test."""
    started = []

    def start(label, *arguments, **options):
        started.append(Running(tmp_path / f"{label}.log", *arguments, **options))
        return started[-1]

    yield start
    for each in started:
        each.kill()
