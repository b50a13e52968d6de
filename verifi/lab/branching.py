"""Lets runs share their common rounds: a paused simulation is copied, and each copy goes its own way."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from ..client.state import ClientState
from ..core.config import Config
from ..core.lifecycle import Assigned
from ..server.state import ServerState
from .misbehaviour import MISBEHAVIOUR_FILE


def branch(source: Path, target: Path, config: Config) -> None:
    """Copy a simulation that was paused before any unlearning, to go on under `config`.

    The source must have kept the history that the new method needs. Only settings that have had no
    effect so far may differ, which is for the caller to see to.
    """
    partial = target.with_name(f"{target.name}.partial")
    for folder in (partial, target):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(source, partial, copy_function=_link_or_copy)
    (partial / MISBEHAVIOUR_FILE).unlink(missing_ok=True)
    config = config.model_copy(
        update={"unlearning": config.unlearning.model_copy(update={"method": config.method})}
    )
    with ServerState(partial, durable=False) as server:
        assert not server.position().generation and not server.position().job
        server.config.put(config)
        server.apply(Assigned(method=config.method), *server.cases())
        for case in server.cases():
            with ClientState(partial / "clients" / case.name, durable=False) as leaver:
                joined = leaver.federation()
                assert joined
                leaver.federation.put(joined.model_copy(update={"config": config.with_paths(None)}))
    partial.rename(target)


def _link_or_copy(source: str, target: str) -> None:
    # Stored arrays never change, so copies can share them.
    if Path(source).parent.name == "arrays":
        with suppress(OSError):
            return os.link(source, target)
    shutil.copy(source, target)
    return None
