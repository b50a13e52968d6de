import logging
import random
from functools import partial

import pytest

from flower_apps import Nodes
from verifi.flower import node, server, setup
from verifi.server.driver import ServerOptions


@pytest.fixture(autouse=True)
def seeded_and_quick(monkeypatch, blank_reports, seeded_secrets, caplog):
    random.seed(0)
    monkeypatch.setattr(server, "ServerOptions", partial(ServerOptions, durable=False))
    for module in (node, setup):
        monkeypatch.setattr(module, "log_to_flower", lambda **_: None)
    caplog.set_level(logging.INFO, "verifi")


@pytest.fixture(params=[False, True], ids=["messages", "legacy"])
def legacy(request):
    return request.param


@pytest.fixture
def nodes(tmp_path, legacy):
    return Nodes(tmp_path, legacy=legacy)
