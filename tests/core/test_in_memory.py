"""The core by itself: no framework, network or database."""

import subprocess
import sys

from in_memory import Federation
from verifi.core.evidence.receipt import verify_receipt


def test_importing_the_whole_core_loads_no_framework_network_or_database():
    program = (
        "import importlib, pkgutil, sys, verifi.core as core\n"
        "for it in pkgutil.walk_packages(core.__path__, 'verifi.core.'): importlib.import_module(it.name)\n"
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-P", "-c", program], text=True).split())
    assert {
        "verifi.core.coordinator.coordinator",
        "verifi.core.member.verifier",
        "verifi.core.coordinator.ledger",
    } <= loaded
    assert not loaded & {"torch", "flwr", "grpc", "sqlite3", "_sqlite3"}


def test_a_request_goes_from_notice_to_receipt():
    federation = Federation().play(20)
    federation.leave("ada")
    claim, judgement = verify_receipt(federation.clients["ada"].receipt())
    assert (claim.method, claim.contributed_rounds) == ("unwind", tuple(range(1, 21)))
    assert (judgement.verdict.verdict, judgement.verdict.model_sha256) == ("erased", claim.model_after)
