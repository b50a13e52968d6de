import csv

import pytest
from browser import browser as browser

from support import TINY
from verifi.lab.studies.study import run_study
from verifi.reports import comparisons


@pytest.fixture(scope="session")
def settings():
    """Overrides for a study of tiny federations, with one seed."""
    tiny = TINY | {
        "federation.clients": 4,
        "federation.per_round": 3,
        "federation.rounds": 4,
        "data.limit": 160,
        "data.test_limit": 100,
        "training.batch_size": 10,
        "training.learning_rate": 0.04,
        "unlearning.enabled_at": 1,
        "unlearning.slices": 2,
        "leave_at": 3,
        "seeds": 0,
    }
    return [f"{key}={value}" for key, value in tiny.items()]


@pytest.fixture
def no_charts(monkeypatch):
    """For tests that read only tables: drawing takes longer than a tiny study does."""
    monkeypatch.setattr(comparisons, "draw", lambda *arguments, **options: None)


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(scope="session")
def study(settings):
    """Runs a study, and returns the rows of its results.csv."""

    def run(source, out, *overrides, workers=1, **options):
        run_study(str(source), out, [*settings, *overrides], workers=workers, device="cpu", **options)
        with (out / "results.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    return run
