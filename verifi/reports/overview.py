"""A case in plain words, for someone who knows no statistics. A report and a certificate both begin with it.

Whatever only the server says is called its word, and its own texts are shown whole, in quotes or as a list.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from ..core.dates import time_in_words
from ..core.evidence.old_formats import without_cause
from ..core.evidence.signing import fingerprint
from ..core.evidence.verdict import Caveat
from .endings import Ending, Facts, ending_of

_METHODS = {
    "unwind": "subtracted the member's training from the model",
    "rt": "trained the model again from the start, without the member",
    "rtb": "trained the model again from an earlier state, without the member",
    "nf": "took nothing out of the model: the member only stopped taking part",
    "igs": "subtracted part of the member's training from the model",
    "cgs": "subtracted an estimate of the member's training from the model",
    "ggs": "subtracted a stand-in for the member's training from the model",
    "dp": "covered the model with random noise",
    "s2u": "moved the model back towards an earlier state",
    "federaser": "rebuilt the model from the start with shortened training, without the member",
    "pga": "had the member make the model worse on its data, and then trained on",
    "puf": "subtracted one last round of the member's training, twice over, and then trained on",
    "negation": "flipped the sign of one layer of the model, and then trained on",
}
_CAVEATS = {
    Caveat.BUFFERS_BY_CLAIM: (
        "Some parts of the model (its buffers) cannot be tested: for those there is only the server's word."
    ),
    Caveat.OPERATORS_CODE: (
        "The operator supplied the code that ran the test, so it guards against faults, not against a "
        "dishonest operator."
    ),
}


class Answer(NamedTuple):
    """Answers one of a reader's questions, with a text and perhaps a list."""

    question: str
    text: str
    items: Sequence[str] = ()
    has_commands: bool = False
    """Backticks mark them. Such a text holds none of the server's words."""


@dataclass(frozen=True)
class Overview:
    """Holds how a case ended, and the answers that a reader needs beside that."""

    ending: Ending
    warnings: Sequence[str]
    answers: Sequence[Answer]


def overview_of(facts: Facts) -> Overview:
    """A certificate's reader is not the member, and is told how to check it in place of what to do now."""
    ending = ending_of(facts)
    answers = [
        Answer("Who asked whom?", _who(facts)),
        Answer("When?", _when(facts)),
        _done(facts),
        Answer("Is erasure proven?", ending.proven, has_commands=True),
        _stored(facts),
        Answer("What is not covered?", _limits(facts)),
        *([] if facts.is_second_hand else [Answer("What to do now?", ending.next_step, has_commands=True)]),
    ]
    return Overview(ending, [*map(without_cause, facts.verdict.warnings)] if facts.verdict else (), answers)


def _who(facts: Facts) -> str:
    asked = f"The member {facts.name} asked its federation's operator to"
    if facts.is_removal:
        request = f"The federation's operator removed the member {facts.name}, which signed no request."
    elif number := facts.withdrawal_number:
        records = facts.verdict.withdrawal.records if facts.verdict and facts.verdict.withdrawal else None
        amount = f"{records:,}" if records else "some"
        request = f"{asked} erase {amount} of its records from the model (withdrawal {number})."
        request += " It stays a member."
    else:
        request = f"{asked} let it leave, and erase it from the model."
    where = f"is at {facts.address}, and " if facts.address else ""
    if facts.server_key is None:
        return request
    return f"{request} The federation's server {where}has the key {fingerprint(facts.server_key)[:16]}…"


def _when(facts: Facts) -> str:
    if (claim := facts.claim) is None:
        return "Not known: the server signed no date."
    closed = f"{_time(claim.closed_at)}, by the server's clock."
    if claim.received_at is None:
        return f"Closed {closed} The server did not say when it received the request."
    return f"Received {_time(claim.received_at)}, and closed {closed}"


def _time(text: str) -> str:
    """A claim may hold any text in place of a time with its zone."""
    with suppress(ValueError, OverflowError):
        if (time := datetime.fromisoformat(text)).tzinfo:
            return time_in_words(time)
    return _quoted(text)


def _quoted(text: str) -> str:
    """The server's words must not close the quotation, and go on as the page's."""
    return "“" + text.replace("”", "'").replace('"', "'") + "”"


def _done(facts: Facts) -> Answer:
    question = "What was done?"
    if (claim := facts.claim) is None:
        return Answer(question, "Not known: the case ended without a signed statement from the server.")
    if claim.ending == "free-stage":
        done = "Nothing. The server says that the member left before this federation offered erasure."
    elif claim.ending == "nothing-to-unlearn":
        done = "Nothing. The server says that it had used no training of the member's."
    else:
        how = _METHODS.get(claim.method, "used a method of its own")
        done = f"The server says that it {how} (method {_quoted(claim.method)})."
    if claim.is_withdrawal and claim.ending == "unlearned":
        done += " That is all of its training. The member then retrains without those records."
    return Answer(question, f"{done} The server notes:" if claim.notes else done, claim.notes)


def _stored(facts: Facts) -> Answer:
    question = "What is still stored?"
    if (claim := facts.claim) is None:
        return Answer(question, "Not known: the server signed no list. It may keep all that the member sent.")
    if not claim.still_stored:
        return Answer(question, "The server lists nothing. That is its word, which nobody has checked.")
    return Answer(
        question, "The server lists these besides the model. Nobody has checked the list.", claim.still_stored
    )


def _limits(facts: Facts) -> str:
    verdict = facts.verdict
    limits = [
        "Later models, copies of earlier ones, what others have already seen, and the member's indirect "
        "effect on the others' training, which a server can steer."
    ]
    if facts.withdrawal_number:
        is_counted = verdict and verdict.withdrawal and verdict.withdrawal.counted
        unseen = "" if is_counted else " VeriFi did not see them go."
        limits.append(f"Only the member can confirm that it deleted the records.{unseen}")
    if verdict and verdict.supplied_model:
        limits.append(f"Whatever the first model already held. It was supplied, as {verdict.supplied_model}.")
    limits += [_CAVEATS[each] for each in verdict.caveats] if verdict else []
    return " ".join([*limits, "This is a technical finding, not a legal one."])
