"""What conftest.py's fixtures replace in the product, in a test's own process and in those that it starts."""

import hashlib
import os
import sys
from pathlib import Path
from types import SimpleNamespace

BLANK_REPORTS = "VERIFI_TEST_BLANK_REPORTS"
SECRETS_SEED = "VERIFI_TEST_SECRETS_SEED"


def blank_pages():
    pages = ("run_page", "leaver_page")
    return {f"verifi.reports.{page}": SimpleNamespace(**{page: lambda *_: b""}) for page in pages}


def seed_secrets(replace=setattr):
    """A new state folder's secret follows from the seed and the folder's name, whichever process makes it."""
    from verifi.client.state import ClientState
    from verifi.server.state import ServerState

    def seeded(create):
        def create_seeded(path, *arguments, **options):
            *others, drawn = arguments
            secret = hashlib.sha256(f"{os.environ[SECRETS_SEED]} {Path(path).name}".encode()).digest()
            assert len(drawn) == len(secret)
            return create(path, *others, secret, **options)

        return staticmethod(create_seeded)

    for state in (ClientState, ServerState):
        replace(state, "create", seeded(state.create))


def put_in_place():
    """In a process that a test has started."""
    if BLANK_REPORTS in os.environ:
        sys.modules.update(blank_pages())
    if SECRETS_SEED in os.environ:
        seed_secrets()
