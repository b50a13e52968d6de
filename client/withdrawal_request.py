"""Makes a member's request to withdraw: reads its data again, and counts the records that have gone."""

import logging
import secrets
import time
from collections.abc import Sequence

from ..core.errors import UsageError
from ..core.evidence.receipt import SALT_BYTES, hash_of
from ..core.evidence.verdict import MOST_REFERENCES, Withdrawal
from ..core.layout import TASK_SCHEMA
from ..core.member.state import FederationInfo, WithdrawalRequest
from .inventory import Inventory, Reading
from .setup import ClientOptions
from .state import ClientSettings, ClientState
from .trainer import TrainingRuntime

log = logging.getLogger(__name__)


def ask_to_withdraw(
    state: ClientState, settings: ClientSettings, runtime: TrainingRuntime, said: ClientOptions
) -> int:
    """Store the request, or add to one that has no verdict yet. Returns the withdrawal's number."""
    federation = state.federation()
    if federation is None or not state.has_joined():
        raise UsageError(f"{settings.name} has not joined yet, so it has nothing to withdraw.")
    _require_sense(state, settings, said)
    reading = None if federation.data_schema == TASK_SCHEMA else _read(state, settings, federation, runtime)
    with state.transaction():
        _require_sense(state, settings, said)
        number, earlier = state.segment(), state.withdrawal_request()
        inventory, old_path = Inventory(state, number), state.settings().data
        gone = _count(state, inventory, reading, said, is_sampled=federation.config.data.limit is not None)
        if said.retrain and not (gone or earlier or said.records) and state.past_segments():
            earlier = state.past_segments()[-1].withdrawal_request()  # It is about the same records.
        records = gone or said.records or (earlier.withdrawal.records if earlier else None)
        counted = bool(gone) or bool(earlier and earlier.withdrawal.counted and not said.records)
        salts, hashes = _with_references(earlier, said.reference)
        withdrawal = Withdrawal(number=number, records=records, counted=counted, references=hashes)
        if reading:
            paths = {*(inventory.origin.paths if inventory.origin else ()), old_path, settings.data}
            runtime.data.clear_cache(settings, federation, sorted(filter(None, paths)))
            remaining = Inventory(state, number + 1)
            remaining.clear()
            remaining.add(reading)
        state.change_settings(settings)
        retrain = said.retrain or bool(earlier and earlier.retrain)
        state.withdrawal_request.put(
            WithdrawalRequest(withdrawal=withdrawal, salts=salts, asked_at=time.time(), retrain=retrain)
        )
    return number


def _require_sense(state: ClientState, settings: ClientSettings, said: ClientOptions) -> None:
    if state.is_leaving():
        doing = "has left" if state.findings() else "is leaving"
        use = "--leave --retrain" if said.retrain else "--leave"
        raise UsageError(f"{settings.name} {doing}, which covers all of its records.", f"Use {use}.")
    if said.records is not None and not 1 <= said.records < 2**31:
        raise UsageError(f"{said.records} records cannot be withdrawn.", "Give a number from 1.")
    if not all(reference.strip() for reference in said.reference):
        raise UsageError("A reference is empty.", "Give a ticket number or the like, or none.")


def _read(
    state: ClientState, settings: ClientSettings, federation: FederationInfo, runtime: TrainingRuntime
) -> Reading:
    if settings.partition is not None:
        raise UsageError(
            f"{settings.name} has a partition of a shared data set. If that has not changed, the records "
            "would be learned again, and if it has, all partitions are dealt anew.",
            "Only a member with data of its own can withdraw. A simulation takes withdraw=.",
        )
    origin = Inventory(state, state.segment()).origin
    if origin and origin.is_programs and runtime.spec.train is None:
        fix = "Call verifi.withdraw with the records that remain as train=."
        raise UsageError(f"{settings.name} trains on data that a program passes as train=.", fix)
    return runtime.data.reading(settings, federation, state.secret_for("records"))


def _count(
    state: ClientState, inventory: Inventory, reading: Reading | None, said: ClientOptions, is_sampled: bool
) -> int:
    """The records that were seen to go, or 0 if that cannot be seen."""
    name, (listed, gone, copied, new) = state.settings().name, inventory.compare(reading)
    if gone and new and (is_sampled or 2 * gone > listed):
        why = f"cannot count the records of {name}, which are sampled or scaled anew when the data changes"
    elif gone:
        if said.records not in (None, gone):
            cause = f"The number of records that have gone is {gone:,}, and not {said.records:,}."
            raise UsageError(cause, "Check what was removed, or leave that number out.")
        if copied:
            log.warning("Records that have gone and still have an identical copy in the data: %d.", copied)
        log.info("%s: records that have gone from the data: %d.", name, gone)
        return gone
    elif reading is None:
        why = f"cannot see the data of {name}, nor what a running process holds in memory"
    elif reading.hashes is not None and inventory.origin and inventory.origin.is_whole:
        _refuse_unchanged_data(state, said)
        return 0
    else:
        why = f"has no list of the records that {name} has used"
    log.warning("VeriFi %s. That the records are gone rests on you: any that stay are learned again.", why)
    return 0


def _refuse_unchanged_data(state: ClientState, said: ClientOptions) -> None:
    """Unless the case has begun, or the member asks for another try at its last withdrawal."""
    name, past = state.settings().name, state.past_segments()
    if state.is_withdrawing():
        log.warning("No record has gone from the data of %s. Any that it still has are learned again.", name)
        return
    fix, last = "Remove the records first.", past[-1].verdict() if past else None
    if last:
        fix += f" Its last withdrawal is '{last.verdict}', in {past[-1].path}."
        if (said.retrain and last.may_retrain) or (said.records and not last.is_proven):
            return
        if last.may_retrain and not last.is_proven:
            fix += " To try that again, give --retrain."
    why = "every record that it has trained on is still there, and would be learned again"
    raise UsageError(f"The data of {name} has not changed: {why}. Nothing was done.", fix)


def _with_references(
    earlier: WithdrawalRequest | None, references: Sequence[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The salts and the hashes. Each reference has its own, so that one can be shown without the others."""
    bound = dict(zip(earlier.salts, earlier.withdrawal.references, strict=True)) if earlier else {}
    for reference in references:
        if all(hash_of(reference, salt) != digest for salt, digest in bound.items()):
            salt = secrets.token_hex(SALT_BYTES)
            bound[salt] = hash_of(reference, salt)
        if len(bound) > MOST_REFERENCES:
            raise UsageError(f"There is room for {MOST_REFERENCES:,} references.", "Name the batch instead.")
    return tuple(bound), tuple(bound.values())
