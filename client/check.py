"""Tests any later model for a leaver's tracer."""

from pathlib import Path

from ..learning.weights_file import read_weights
from ..learning.workload import Workload
from ..protocol.errors import UsageError
from ..protocol.verdict import Verdict
from .evidence import Evidence
from .judging import judge_model
from .member import Member
from .state import Charter, ClientState
from .workshop import Workshop


def check_model(folder: Path, model_file: Path, workload: Workload | None = None) -> Verdict:
    """It leaves the case's own verdict as it is."""
    with ClientState(folder) as state:
        evidence = state.shelf.record("evidence", Evidence)
        if evidence is None or evidence.yardstick is None:
            raise UsageError(
                f"The client in {folder} has no model from before unlearning to compare with.",
                "It missed that model when it left, and there is no mend."
                if state.findings()
                else f"It gets one when it leaves: verifi client --state {folder} --leave",
            )
        member = Member(state, Workshop(workload), state.shelf.required("charter", Charter))
        model = read_weights(model_file, member.layout)
        seen = member.examine(model, "check", 0, 0, evidence.yardstick, fully=True)
        return judge_model(member, evidence, seen, state.claim())
