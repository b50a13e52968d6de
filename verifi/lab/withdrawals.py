"""Withdrawals in a simulation, whose clients have no files of their own to delete from."""

import operator
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from ..client.state import ClientState
from ..core.config import Config
from ..core.errors import UsageError
from ..core.evidence.verdict import Withdrawal
from ..core.member.state import WithdrawalRequest
from ..core.record import partition_name, partition_of
from ..learning.task_spec import TaskSpec
from ..storage.files import write_atomically

_FILE = ".withdrawals"


class Planned(NamedTuple):
    """Says in which round a simulated client withdraws which records."""

    round: int
    positions: list[int]


_PLANS = TypeAdapter(dict[str, list[Planned]])


def positions_by_client(config: Config, spec: TaskSpec, *, held_out_too: bool = True) -> dict[str, list[int]]:
    whole = spec.splits(config, None)
    position_of = {row: position for position, row in enumerate(whole.train.rows.tolist())}
    positions = {}
    for index, partition in enumerate(spec.partitions(config, None)):
        held_out = partition.test if held_out_too and whole.test is None else None
        rows = [*partition.train.rows.tolist(), *(held_out.rows.tolist() if held_out else ())]
        positions[partition_name(index)] = sorted(position_of[row] for row in rows)
    return positions


def checked_plans(
    given: Mapping[str, tuple[int, Iterable[int]]], config: Config, spec: TaskSpec
) -> dict[str, Planned]:
    if not given:
        return {}
    if spec.task:
        raise UsageError("A task reads its own data, so withdraw= cannot remove any of it.", "Pass train=.")
    plans = {name: _planned(name, each) for name, each in given.items()}
    owned = positions_by_client(config, spec)
    for name, plan in plans.items():
        partition_of(name, config.federation.clients)
        if others := sorted(set(plan.positions) - set(owned[name])):
            raise UsageError(
                f"{name} does not have the record at position {others[0]} of the training set.",
                "`verifi.partitions` says which it has.",
            )
    return plans


def schedule(
    folder: Path, plans: Mapping[str, Planned], config: Config, spec: TaskSpec
) -> dict[str, list[list[int]]]:
    """Give the clients in the folder their requests. Returns the positions of all withdrawals in this run.

    Those of earlier calls stay withdrawn, and a plan that is not among them is the client's next withdrawal.
    """
    path = folder / _FILE
    known = _PLANS.validate_json(path.read_bytes()) if path.exists() else {}
    for name, plan in plans.items():
        with ClientState(folder / name, durable=False) as state:
            begun = known.get(name, [])[: state.segment() - 1 + state.is_withdrawing()]
            if plan in begun:
                continue
            earlier = {position for each in begun for position in each.positions}
            trained_on = positions_by_client(config, spec, held_out_too=False)[name]
            _require_room_for(plan, earlier, state, trained_on)
            known[name] = [*begun, plan]
            write_atomically(path, _PLANS.dump_json(known), durable=False)
            records = len(set(plan.positions) - earlier)
            withdrawal = Withdrawal(number=state.segment(), records=records, counted=True)
            state.withdrawal_request.put(WithdrawalRequest(withdrawal=withdrawal, at_round=plan.round))
    return {name: [each.positions for each in planned] for name, planned in known.items()}


def _planned(name: str, given: tuple[int, Iterable[int]]) -> Planned:
    try:
        when, positions = given
        plan = Planned(operator.index(when), sorted({operator.index(each) for each in positions}))
    except (TypeError, ValueError) as error:
        raise UsageError(
            f"The withdrawal of {name} is not a round with positions.",
            "Write (12, [3, 17, 40]), for example.",
        ) from error
    if not 1 <= plan.round < 2**31:
        raise UsageError("Rounds are numbered from 1.", "Withdraw in round 1 or later.")
    if not plan.positions:
        raise UsageError(f"{name} withdraws no record, so its data would not change.", "Give positions.")
    return plan


def _require_room_for(plan: Planned, earlier: set[int], state: ClientState, trained_on: list[int]) -> None:
    name = state.settings().name
    if state.is_leaving() or state.is_withdrawing():
        raise UsageError(f"{name} has left, or has a case open.", "Go on as before, or choose a new folder.")
    if earlier >= set(plan.positions):
        raise UsageError(f"{name} has withdrawn those records already, so its data has not changed.")
    if earlier | set(plan.positions) >= set(trained_on):
        raise UsageError(f"{name} would have no record left to train on.", "Have it leave instead.")
