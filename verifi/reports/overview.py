"""A case in plain words, for someone who knows no statistics. A report and a certificate both begin with it.

The verdict decides. These words may say less than it does, and never more.
Whatever only the server says is called its word, and its own texts are shown whole, in quotes or as a list.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple

from ..core.evidence.next_step import next_step
from ..core.evidence.old_formats import without_cause
from ..core.evidence.receipt import Claim
from ..core.evidence.signing import fingerprint
from ..core.evidence.verdict import (
    Caveat,
    Doubt,
    ProofResult,
    Verdict,
    Withdrawal,
    percent_up,
)
from ..core.member.conclusions import alarm_level
from ..core.record import few_of
from . import time_in_words

_PASS_ON = "Keep receipt.json, and share it with certificate.html. This page is private."
_OLD_COPIES = "Ask the operator to delete earlier models."

_SIGNAL = "the secret signal that the member hid in its training"
_DOUBTS = {
    Doubt.NO_TRACER: "The member had switched off the secret signal that the test looks for.",
    Doubt.NO_RECORD: "The member has no record of some of its training, and cannot test it.",
    Doubt.UNSAFE_SETTINGS: "The federation's settings would let a server forge the proof.",
    Doubt.TOO_FAINT: f"In this federation, {_SIGNAL} is too faint to show erasure alone.",
    Doubt.FAINT_SIGN: f"There is a faint sign of {_SIGNAL}. That may be chance.",
    Doubt.FOUND_IN_PART: f"Part of the model still shows {_SIGNAL}.",
    Doubt.MIRROR_IMAGE: f"Too much was taken out: the model shows {_SIGNAL}, upside down.",
    Doubt.ONLY_NEGATED: "The server's method upsets the model, and takes nothing out of it.",
    Doubt.OUTSIDE_TOLERANCE: "The test cannot show that little enough remains.",
    Doubt.INCOMPARABLE: f"The model changed in a way that could hide {_SIGNAL}.",
    Doubt.UNTRACED_TENSORS: "Some parts of the model cannot be tested, and may hold the member.",
    Doubt.UNSETTLED_WITHDRAWAL: "An earlier withdrawal was not shown to be erased.",
}
_OTHER_DOUBT = "The member could not complete its test. The verdict's reason, further down, says why."
_PROOFS = {
    "verified": "The other members' proof holds, but that alone is not enough.",
    "failed": "The proof fails: a signature is wrong or refused, or the model holds more than it should.",
    "pending": "The proof is incomplete: some members have not signed, which can hide a refusal.",
    "unavailable": "There is no proof from the other members.",
}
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


@dataclass
class Facts:
    """Holds all that is known of one case, with the words that recur. It has a claim, a verdict, or both."""

    claim: Claim | None
    verdict: Verdict | None
    server_key: str | None
    address: str | None = None
    objection: ProofResult | None = None
    """The state of the receipt's proof, where that is worse than the verdict says."""
    is_second_hand: bool = False
    """It comes from a receipt, so the verdict is only what the member signed."""
    first: "Facts | None" = None
    """Of the first attempt, in the report of a second."""

    def __post_init__(self) -> None:
        claim, verdict = self.claim, self.verdict
        self.name = next(each.name for each in (verdict, claim) if each)
        # Only a member that has asked has a verdict, whatever the server says.
        self.is_removal = bool(claim and claim.removed_by_operator and not verdict)
        claimed = Withdrawal(number=claim.segment) if claim and claim.is_withdrawal else None
        self.withdrawal = verdict.withdrawal if verdict else claimed
        self.since = " since its previous withdrawal" if claim and claim.segment > 1 else ""
        self.of_training = f"Of what the member's training had changed in the shared model{self.since}"
        self.step = step.in_words() if verdict and (step := next_step(verdict)) else ""


class Ending(NamedTuple):
    """Says how a case ended. The tone is its colour on a page."""

    tone: Literal["erased", "unproven", "retained", "inconclusive", "neutral"]
    headline: str
    lead: str
    proven: str
    next_step: str = ""


_PROOF_MISSING = Ending(
    "unproven",
    "Erasure is unproven: the proof is missing",
    "The member signed for a proof that this receipt does not hold in full.",
    "No. Without the whole proof, nobody can check what the member signed. Ask for the original receipt.",
)
_NOTHING_SENT = Ending(
    "neutral",
    "There was nothing to erase",
    "By its own records the member never sent any training, so it taught the shared model nothing.",
    "There was nothing to test or to prove. Only for that reason is the verdict “inconclusive”.",
)
_NOTHING_NEW_SENT = Ending(
    "inconclusive",
    "There was nothing new to erase",
    "By its own records the member has sent no training since its last withdrawal.",
    "No. There was nothing new to test, and this case does not say whether earlier training is gone.",
)


class Answer(NamedTuple):
    """Answers one of a reader's questions, with a text and perhaps a list."""

    question: str
    text: str
    items: Sequence[str] = ()
    has_commands: bool = False
    """Backticks mark them. Such a text holds none of the server's words."""


class Overview(NamedTuple):
    """Holds how a case ended, and the answers that a reader needs beside that."""

    ending: Ending
    warnings: Sequence[str]
    answers: Sequence[Answer]


def overview_of(facts: Facts) -> Overview:
    """A certificate's reader is not the member, and is told only what the member can do about a doubt."""
    ending, claim = _ending(facts), facts.claim
    answers = [
        Answer("Who asked whom?", _who(facts)),
        Answer("When?", _when(claim)),
        Answer("What was done?", _done(claim), claim.notes if claim else ()),
        Answer("Is erasure proven?", ending.proven, has_commands=True),
        Answer("What is still stored?", _stored(claim), claim.still_stored if claim else ()),
        Answer("What is not covered?", _limits(facts)),
    ]
    if not facts.is_second_hand:
        answers.append(Answer("What to do now?", ending.next_step, has_commands=True))
    elif facts.step and not facts.objection:
        answers.append(Answer("What can the member do?", facts.step, has_commands=True))
    return Overview(ending, [*map(without_cause, facts.verdict.warnings)] if facts.verdict else (), answers)


def _who(facts: Facts) -> str:
    asked = f"The member {facts.name} asked its federation's operator to"
    if facts.is_removal:
        request = f"The federation's operator removed the member {facts.name}, which signed no request."
    elif of := facts.withdrawal:
        records = f"{f'{of.records:,}' if of.records else 'some'} of its records"
        request = f"{asked} erase {records} from the model (withdrawal {of.number}). It stays a member."
    else:
        request = f"{asked} let it leave, and erase it from the model."
    if any(each and each.attempt > 1 for each in (facts.claim, facts.verdict)):
        ended = f" in “{facts.first.verdict.verdict}”" if facts.first and facts.first.verdict else ""
        request += f" This is the second attempt: the case was reopened after the first had ended{ended}."
    if facts.server_key is None:
        return request
    where = f"is at {facts.address}, and " if facts.address else ""
    return f"{request} The federation's server {where}has the key {fingerprint(facts.server_key)[:16]}…"


def _when(claim: Claim | None) -> str:
    if claim is None:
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


def _done(claim: Claim | None) -> str:
    if claim is None:
        return "Not known: the case ended without a signed statement from the server."
    if claim.ending == "free-stage":
        done = "Nothing. The server says that the member left before this federation offered erasure."
    elif claim.ending == "nothing-to-unlearn":
        done = "Nothing. The server says that it had used no training of the member's."
    else:
        how = _METHODS.get(claim.method, "used a method of its own")
        done = f"The server says that it {how} (method {_quoted(claim.method)})."
        if claim.is_withdrawal:
            done += " That is all of its training. The member then retrains without those records."
    return f"{done} The server notes:" if claim.notes else done


def _stored(claim: Claim | None) -> str:
    if claim is None:
        return "Not known: the server signed no list. It may keep all that the member sent."
    if not claim.still_stored:
        return "The server lists nothing. That is its word, which nobody has checked."
    return "The server lists these besides the model. Nobody has checked the list."


def _limits(facts: Facts) -> str:
    verdict = facts.verdict
    later = "Later models until they are audited" if verdict and verdict.proof.every_round else "Later models"
    limits = [
        f"{later}, copies of earlier ones, what others have already seen, and the member's indirect effect "
        "on the others' training."
    ]
    if facts.withdrawal:
        unseen = "" if facts.withdrawal.counted else " VeriFi did not see them go."
        limits.append(f"Only the member can confirm that it deleted the records.{unseen}")
    if verdict and verdict.supplied_model:
        limits.append(f"Whatever the first model already held. It was supplied, as {verdict.supplied_model}.")
    limits += [_CAVEATS[each] for each in verdict.caveats] if verdict else []
    return " ".join([*limits, "This is a technical finding, not a legal one."])


def _ending(facts: Facts) -> Ending:
    verdict, claim = facts.verdict, facts.claim
    if verdict is None:
        return _untested(facts)
    if verdict.verdict == "retained":
        ending = _retained(facts, verdict)
    elif verdict.had_nothing_to_erase and not (claim and (claim.contributed_rounds or claim.marking_rounds)):
        ending = (_NOTHING_SENT if verdict.never_trained else _NOTHING_NEW_SENT)._replace(
            next_step=facts.step
        )
    elif verdict.verdict == "inconclusive":
        ending = _not_shown(facts, verdict)
    elif verdict.verdict == "unproven":
        ending = _PROOF_MISSING if facts.objection else _unproven(facts, verdict)
    else:
        ending = _proven(facts, verdict)
    is_as_signed = facts.is_second_hand and not facts.objection
    return ending._replace(headline=f"{ending.headline}, says the member") if is_as_signed else ending


def _proven(facts: Facts, verdict: Verdict) -> Ending:
    proof = verdict.proof
    answer = "Yes, if the other members are real and honest. They"
    if facts.is_second_hand:
        answer = "The member signed that it is. Until `verifi audit` is run, that is its word."
        answer += " By its account, the other members"
    signers = (
        "Their keys are on the member's own list. One that colludes with the server could still mislead."
        if proof.keys_checked
        else "Their keys were not checked: the server could have invented one early on, or colluded with one."
    )
    check = "To rule out invented members, get every member's key, and run `verifi audit --members`."
    bound = f"at most {percent_up(verdict.best_bound)} remains, if the other members are honest."
    lead = f"{facts.of_training}, {bound}"
    if proof.every_round and not verdict.best_bound:
        lead = "When the case closed, the model held none of the member's training, if the others are honest."
    signed = "every round, and their parts" if proof.every_round else "their own parts, and these"
    answer += f" signed for {signed} alone add up to the model. {signers}"
    steps = " ".join([_PASS_ON, _OLD_COPIES, *([] if proof.keys_checked else [check])])
    return Ending("erased", "Erased and proven", lead, answer, steps)


def _unproven(facts: Facts, verdict: Verdict) -> Ending:
    proof, bound = verdict.proof, verdict.bound_in_words()
    open_points = [_PROOFS[proof.status]]
    if proof.unaccepted:
        strangers = few_of(proof.unaccepted)
        open_points.append(f"The proof rests on {strangers}, whom the server may have invented.")
    if Doubt.UNWEIGHED in verdict.doubts:
        open_points.append("The member could not measure whether all of its training was there to take out.")
    if Doubt.UNACCEPTED_FIRST_MODEL in verdict.doubts:
        open_points.append("Training began from a supplied model, which may already have held the member.")
    lead = "Erasure rests on the server's word."
    if verdict.tracer:
        lead = "The member's own test found nothing, but erasure rests on the server's word."
        open_points.append(
            "The member hid a secret signal in its training, and no longer finds it in the model. "
            "That catches a careless server, but one that sets out to cheat can beat it."
        )
    answer = f"No. {' '.join(open_points)}"
    lead += f" {facts.of_training}, {bound}, by that test (99% confidence)." if bound else ""
    return Ending("unproven", "Erasure is unproven", lead, answer, f"{facts.step} {_PASS_ON} {_OLD_COPIES}")


def _retained(facts: Facts, verdict: Verdict) -> Ending:
    lead = "The member's training was still found in the shared model afterwards."
    # The alarm may come from an earlier model, or from few rounds. A low figure would then seem to deny it.
    if (tracer := verdict.tracer) and tracer.retained and tracer.z > alarm_level(1):
        estimate = min(max(tracer.retained, 0.01), 1)
        lead += f" An estimated {estimate:.0%} of its effect on the model{facts.since} remains."
    answer = (
        "No, the test shows the opposite. The member hid a secret signal in its training, and found it in a "
        "model from after the supposed erasure. "
    )
    answer += {
        "verified": "The other members' signatures do not outweigh this.",
        "failed": "The other members' proof fails too.",
    }.get(verdict.proof.status, "The cause may be a weak method, and need not be cheating.")
    return Ending("retained", "Not erased", lead, answer, f"Treat the request as not met. {facts.step}")


def _not_shown(facts: Facts, verdict: Verdict) -> Ending:
    why, proof = _doubt(facts, verdict), verdict.proof
    headline = "Erasure was not shown"
    lead = "Nobody can tell from this case whether the member's training is gone from the shared model."
    if facts.claim and facts.claim.ending == "free-stage":
        headline = "Nothing was erased"
        lead = "Assume that the member's training is still in the shared model."
    answer = f"No. {why}" if proof.status == "failed" else f"No. {why} {_PROOFS[proof.status]}"
    return Ending("inconclusive", headline, lead, answer, f"Do not assume erasure. {facts.step}")


def _doubt(facts: Facts, verdict: Verdict) -> str:
    """One thing that stands in the way of `erased`. The verdict's reason has them all."""
    claim, proof = facts.claim, verdict.proof
    if proof.status == "failed":
        return _PROOFS[proof.status]
    if claim is None:
        return "The server never signed for the end of this case."
    if claim.ending == "free-stage":
        return "The server did not try to erase anything."
    if Doubt.UNACCEPTED_FIRST_MODEL in verdict.doubts and Doubt.NEVER_SENT in verdict.doubts:
        return "The member sent no training, but the model that all training began from may hold it."
    if claim.ending == "nothing-to-unlearn" and not claim.contributed_rounds:
        return "The member sent training, and only the server says that none of it was used."
    return next((_DOUBTS[each] for each in verdict.doubts if each in _DOUBTS), _OTHER_DOUBT)


def _untested(facts: Facts) -> Ending:
    audit = "Not by this page. The receipt holds a proof from the other members: `verifi audit` checks it."
    answer = f"No. {_PROOFS[facts.objection.status]}" if facts.objection else audit
    removed, unsigned = "A member that is removed tests nothing", "It holds no verdict of the member's"
    why = removed if facts.is_removal else unsigned
    lead = f"This receipt gives the server's own account. {why}, so do not assume erasure."
    return Ending("inconclusive", "Not tested: there is no verdict", lead, answer)
