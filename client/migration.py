"""Brings a client's folder of format 1 or 2 to today's format."""

import json

from ..core.member.state import MemberState
from ..storage.folder import StateFolder


def migrate_client(folder: StateFolder, state: MemberState) -> None:
    # The current segment's traces were a table, and a withdrawn one's were a single record.
    traces = {"client": folder.execute("SELECT round, amplitude, marking FROM traces")}
    folder.execute("DROP TABLE traces")
    for number, past in enumerate(state.past_segments(), 1):
        traces[f"client/segments/{number}"] = past.store.required("traces", list[tuple[int, float, bool]])
        past.store.drop("traces")
        past.segment.put(number)
    for owner, rows in traces.items():
        for number, amplitude, marking in rows:
            # Not through the store, which would turn an infinite amplitude into null.
            text = json.dumps([number, amplitude, bool(marking)])
            folder.execute("INSERT INTO records VALUES (?, ?)", f"{owner}/traces/{number}", text)
    folder.execute("UPDATE records SET json = json_extract(json, '$.roster') WHERE key = 'client/roster'")
    # It had no effect then, and would now keep the member from training until the first retraining.
    folder.execute(
        "UPDATE records SET json = json_remove(json, '$.require_proof') WHERE key = 'client/settings'"
    )
    for case in state.segments():
        # These served the proof of those releases.
        for key in ("updates", "chain-start", "mismatched"):
            case.store.drop(key)
        if (joined := case.federation()) and "scales_updates" not in joined.model_fields_set:
            scales = joined.config.method == "federaser"
            case.federation.put(joined.model_copy(update={"scales_updates": scales}))
