"""One real case for each way in which a case can end, played in memory."""

import re
from functools import cache
from html import unescape

import pytest

import verifi
from in_memory import Federation
from verifi.core import messages
from verifi.core.coordinator import claims, delivery, prover
from verifi.core.evidence.receipt import CLAIM_TYPE, JUDGEMENT_TYPE, claim_digest, verify_receipt
from verifi.core.evidence.signing import SigningKey, fingerprint
from verifi.reports.leaver_page import leaver_page
from verifi.reports.overview import Facts

MARKUP = "<img src=x onerror=alert(1)></style></code><b>`$(x)`{{7*7}}"
LONGEST_LIST = (
    "The global steps of its 120 rounds, which hold its updates: cgs needs them for the others.",
    *(claims.LATE_UPDATE, delivery.MEMBERS_COPIES, delivery.EVIDENCE_COPIES),
    *(prover.CHAIN_STORED, prover.AWAITING_WITNESS),
    *(claims.LABEL_SCALE, claims.COLUMN_SCALES, claims.LEAVERS_NAME, *claims.ALWAYS_STORED),
)
"""Of what a server still stores."""
QUESTIONS = [
    "Who asked whom?",
    "When?",
    "What was done?",
    "Is erasure proven?",
    "What is still stored?",
    "What is not covered?",
    "What to do now?",
]


@pytest.fixture
def no_charts(monkeypatch):
    """Pages keep their words, as they do without Matplotlib."""
    monkeypatch.setattr("verifi.reports.drawing.find_spec", lambda name: None)


def _left(federation):
    federation.leave("ada")
    return federation, federation.state_of("ada")


def _trained(**options):
    return Federation(**options).play(8)


def _keys():
    return {name: fingerprint(client.signing_key().public) for name, client in Federation().clients.items()}


def _unprovable(**options):
    class OwnRule(verifi.RULES["fedavg"]):
        """No subclass is provable unless it says so."""

    return Federation(strategy=verifi.METHODS["rt"](OwnRule()), **options)


def without_a_proof(**options):
    return _unprovable(**options).play(8)


def _without_ada():
    """The others have trained, and without a proof."""
    federation = _unprovable()
    federation.switch("ada", on=False)
    federation.play(2).switch("ada", on=True)
    return federation


def _withdrew():
    federation = _trained()
    federation.withdraw("ada")
    return federation, federation.state_of("ada", 1)


def _left_after_giving_up_a_withdrawal():
    federation = without_a_proof().begin_withdrawal("ada")
    federation.answer("ada", messages.Close(claim=None), None)
    return _left(federation)


def _gave_up():
    federation = _trained()
    federation.give_notice("ada")
    federation.play(3).answer("ada", messages.Close(claim=None), None)
    return federation, federation.state_of("ada")


def _removed(federation):
    federation.server.add_removal("ada", "rt")
    return federation.finish().receipt("ada")


def _never_used(federation):
    """It has sent an update that the server has no record of."""
    proof = federation.context.chain.proofs(["ada"])["ada"]
    task = messages.Train(
        round=federation.server.position().round + 1, generation=0, proof=proof, roster=_keys()
    )
    federation.answer("ada", task, federation.server.model())
    return _left(federation)


def _lost_its_records(federation):
    backup = federation.clients["ada"].disk.tables
    federation.play(8).clients["ada"].disk.tables = backup
    return _left(federation)


def _from_a_supplied_model(federation):
    federation.clients["ada"].store.put_record("own-first", False)
    return _left(federation)


def _after_a_latecomer():
    federation = _trained(federation__clients=5, federation__per_round=5)
    federation.join("late", b"late")
    return _left(federation.play(4))


CASES = {
    "proven": lambda: _left(_trained()),
    "keys checked": lambda: _left(_trained(member={"members": _keys()})),
    "unproven": lambda: _left(without_a_proof()),
    "faint": lambda: _left(without_a_proof(member={"tolerance": 0.01})),
    "unweighed": lambda: _left(_trained(member={"tracer": False})),
    "latecomer": _after_a_latecomer,
    "supplied": lambda: _from_a_supplied_model(_trained()),
    "failed": lambda: _left(_trained(member={"members": _keys() | {"bo": _keys()["cy"]}})),
    "retained": lambda: _left(_trained(unlearning__method="nf")),
    "no tracer": lambda: _left(without_a_proof(member={"tracer": False})),
    "no tracer, retrained": lambda: _left(_trained(unlearning__method="rt", member={"tracer": False})),
    "strict": lambda: _left(_trained(member={"tolerance": 1e-6})),
    "free stage": lambda: _left(_trained(unlearning__free_stage=True, unlearning__enabled_at=20)),
    "gave up": _gave_up,
    "never trained": lambda: _left(Federation()),
    "never used": lambda: _never_used(Federation()),
    "never trained, no proof": lambda: _left(_without_ada()),
    "never used, no proof": lambda: _never_used(_without_ada()),
    "lost its records": lambda: _lost_its_records(Federation()),
    "lost its records, no proof": lambda: _lost_its_records(_unprovable()),
    "supplied and untrained": lambda: _from_a_supplied_model(_without_ada()),
    "withdrawal": _withdrew,
    "nothing new": _left_after_giving_up_a_withdrawal,
    "flower app": lambda: _left(without_a_proof(member={"in_flower_app": True})),
}


@cache
def played(case):
    """The federation, and ada's state of the case. Tests share them, and must not change them."""
    return CASES[case]()


@cache
def receipt_of(case):
    """A member that was removed has no state of its case, and only the server has its receipt."""
    if case.startswith("removed"):
        return _removed(_trained() if case == "removed" else without_a_proof())
    return played(case)[1].receipt()


def facts_of(case):
    state = played(case)[1]
    return Facts(
        claim=state.claim(), verdict=state.findings().verdict, server_key=state.federation().server_key
    )


def signed_anew(receipt, claim=(), verdict=()):
    """With those fields changed, and both sides' keys made up. The proof is no longer the claim's."""
    server, member = SigningKey(b"S" * 32), SigningKey(b"M" * 32)
    old_claim, judgement = verify_receipt(receipt)
    keys = {"server_key": server.public, "client_key": member.public}
    sealed = server.seal(old_claim.model_copy(update=keys | dict(claim)), CLAIM_TYPE)
    changes = {
        "claim_sha256": claim_digest(sealed),
        "verdict": judgement.verdict.model_copy(update=dict(verdict)),
    }
    signed = member.seal(judgement.model_copy(update=keys | changes), JUDGEMENT_TYPE)
    return receipt.model_copy(update={"claim": sealed, "verdict": signed})


def page_of(case, claim=None, verdict=(), address=None):
    """The leaver's report without its charts, with those fields changed."""
    state = played(case)[1]
    found = state.findings()
    changes = {"verdict": found.verdict.model_copy(update=dict(verdict)), "checkpoints": (), "traces": ()}
    signed = state.claim().model_copy(update=claim) if claim else state.claim()
    found = found.model_copy(update=changes)
    return leaver_page(found, Facts(signed, found.verdict, state.federation().server_key, address), {}, None)


def text_of(page):
    """What a page says, without a browser."""
    return " ".join(unescape(re.sub(r"<head>.*?</head>|<[^>]*>", " ", page.decode(), flags=re.S)).split())
