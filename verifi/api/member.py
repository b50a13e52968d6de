"""What a member runs."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..client.running import check_model, run_clients
from ..client.setup import ClientOptions
from ..configuration.loading import Overrides
from ..core.errors import VerifiError
from ..core.evidence.verdict import Verdict
from ..core.installation import saying_what_to_install
from ..learning.task import MakeTask
from .arguments import filled, listed, spec_in

if TYPE_CHECKING:
    from .arguments import Data, Loss, MakeOptimizer, Model


@saying_what_to_install()
def join(
    state: str | Path,
    *,
    invite: str | Path | None = None,
    server: str | None = None,
    insecure: bool = False,
    name: str | None = None,
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    train: "Data | None" = None,
    test: "Data | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    classes: Sequence[str] | None = None,
    data: str | Path | None = None,
    settings: Overrides = (),
    partition: int | None = None,
    marker: str | None = None,
    tracer: bool | None = None,
    tolerance: float | None = None,
    require_proof: bool | None = None,
    members: str | Path | None = None,
    accept: str | Sequence[str] = (),
    device: str | None = None,
    leave_at: int | None = None,
    retrain: bool = False,
    patience: float | None = None,
    stop: threading.Event | None = None,
) -> Verdict | None:
    """Run a client until it has left, the server is done, or `stop` is set. Returns any verdict.

    The arguments are those of `verifi client`, and are remembered in `state`: all but `task`, `model`,
    `train`, `test`, `loss`, `optimizer` and `classes`, which must be passed every time.

    With `accept` alone, a member that has a verdict, as on a withdrawal, only signs it again and returns it.
    """
    return _run(locals())


@saying_what_to_install()
def leave(
    state: str | Path,
    *,
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    train: "Data | None" = None,
    test: "Data | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    retrain: bool = False,
    require_proof: bool | None = None,
    members: str | Path | None = None,
    accept: str | Sequence[str] = (),
    patience: float | None = None,
) -> Verdict:
    """Give notice and wait for the verdict. A running client gets the request; a stopped one starts.

    `retrain` asks for the method rt, and after a verdict reopens the case for that. `members` and `accept`
    have a verdict signed again.
    """
    if verdict := _run(locals() | {"leave": True}):
        return verdict
    raise VerifiError(f"The client in {state} stopped without a verdict.", "Call `leave` again.")


@saying_what_to_install()
def withdraw(
    state: str | Path,
    *,
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    train: "Data | None" = None,
    test: "Data | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    data: str | Path | None = None,
    reference: str | Sequence[str] = (),
    records: int | None = None,
    retrain: bool = False,
    require_proof: bool | None = None,
    members: str | Path | None = None,
    accept: str | Sequence[str] = (),
    patience: float | None = None,
) -> Verdict:
    """Have the records that were removed from the data erased, wait for the verdict, and stay a member.

    `train`, `data` or the task must have only the records that remain. Each `reference` is signed as a salted
    hash. `records` says how many went, where VeriFi cannot see that. `retrain` asks for the method rt,
    also to make up for the last withdrawal. A running client gets the request; a stopped one runs until it
    has caught up.
    """
    verdict = _run(locals() | {"withdraw": True})
    assert verdict
    return verdict


@saying_what_to_install()
def check(
    state: str | Path,
    weights: str | Path,
    *,
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    train: "Data | None" = None,
    test: "Data | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    withdrawal: int | None = None,
    proof: str | Path | None = None,
) -> Verdict:
    """Test a safetensors file for the tracer of the client's latest case, or of this `withdrawal`.

    `proof` is by default model.proof.json beside it. Only metrics need the task, or the model and data.
    """
    return check_model(
        Path(state), Path(weights), spec_in(locals()), withdrawal, Path(proof) if proof else None
    )


def _run(given: dict[str, Any]) -> Verdict | None:
    """With a public function's arguments. Unlike the command's, its task is not remembered."""
    spec, words = spec_in(given), {key: listed(given.get(key, ())) for key in ("accept", "reference")}
    options = filled(ClientOptions, given | words, task=None, data=given.get("data") or None)
    return next(iter(run_clients(Path(given["state"]), options, spec, given.get("stop")).values()), None)
