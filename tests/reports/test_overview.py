"""The plain words that a report begins with."""

import re
from dataclasses import replace

import pytest
from ended_cases import CASES, LONGEST_LIST, MARKUP, QUESTIONS, facts_of, page_of, played, text_of

from verifi.cli.display import say_verdict
from verifi.core.evidence.signing import fingerprint
from verifi.core.evidence.verdict import Caveat, TracerResult, Withdrawal
from verifi.reports.overview import overview_of

UNPROVEN = "Erasure is unproven"
NOT_SHOWN = "Erasure was not shown"
NEVER_TRAINED = "never trained, no proof"
BOTTOM = "return document.querySelector('.overview dl').getBoundingClientRect().bottom"

# The verdict, the headline, a part of whether it is proven, and a part of what to do now.
EXPECTED = {
    "proven": ("erased", "Erased and proven", "keys were not checked", "verifi audit --members"),
    "keys checked": ("erased", "Erased and proven", "keys are on the member's own list", "certificate.html"),
    "withdrawal": ("erased", "Erased and proven", "Yes, if", "certificate.html"),
    "unproven": ("unproven", UNPROVEN, "can beat it", "No command can settle"),
    "no tracer, retrained": ("erased", "Erased and proven", "signed for every round", "certificate.html"),
    "never trained": ("erased", "Erased and proven", "Yes, if", "certificate.html"),
    "never used": ("erased", "Erased and proven", "Yes, if", "certificate.html"),
    "unweighed": ("unproven", UNPROVEN, "could not measure", "--leave --retrain"),
    "lost its records": ("unproven", UNPROVEN, "could not measure", "--leave --retrain"),
    "flower app": ("unproven", UNPROVEN, "There is no proof", "No command can settle"),
    "latecomer": ("unproven", UNPROVEN, "rests on late, whom", "--accept late"),
    "supplied": ("unproven", UNPROVEN, "a supplied model", "--accept "),
    "retained": ("retained", "Not erased", "shows the opposite", "--leave --retrain"),
    "faint": ("inconclusive", NOT_SHOWN, "that little enough remains", "verifi check"),
    "failed": ("inconclusive", NOT_SHOWN, "The proof fails", "--leave --retrain"),
    "no tracer": ("inconclusive", NOT_SHOWN, "switched off", "No command can settle"),
    "strict": ("inconclusive", NOT_SHOWN, "that little enough remains", "--leave --retrain"),
    "gave up": ("inconclusive", NOT_SHOWN, "never signed", "--leave --retrain"),
    "never used, no proof": ("inconclusive", NOT_SHOWN, "only the server says", "--leave --retrain"),
    "lost its records, no proof": ("inconclusive", NOT_SHOWN, "has no record", "No command can settle"),
    "supplied and untrained": ("inconclusive", NOT_SHOWN, "may hold it", "--leave --retrain"),
    "free stage": ("inconclusive", "Nothing was erased", "did not try", "--leave --retrain"),
    NEVER_TRAINED: ("inconclusive", "There was nothing to erase", "nothing to test", "No command is needed"),
    "nothing new": ("inconclusive", "There was nothing new to erase", "does not say", "--leave --retrain"),
}


def answers_to(case, claim=(), verdict=(), **others):
    facts = facts_of(case)
    changed = {"claim": facts.claim.model_copy(update=dict(claim))}
    changed |= {"verdict": facts.verdict.model_copy(update=dict(verdict))}
    overview = overview_of(replace(facts, **changed | others))
    return overview.ending, *(answer.text for answer in overview.answers)


@pytest.mark.parametrize("case", CASES)
def test_every_ending_answers_the_seven_questions_and_says_no_more_than_its_verdict(case):
    outcome, headline, proven, next_step = EXPECTED[case]
    overview, verdict = overview_of(facts := facts_of(case)), facts.verdict
    answers = {answer.question: answer for answer in overview.answers}
    assert (list(answers), verdict.verdict, overview.ending.headline) == (QUESTIONS, outcome, headline)
    assert proven in answers["Is erasure proven?"].text and next_step in answers["What to do now?"].text
    assert answers["Is erasure proven?"].text.startswith("Yes") == verdict.is_proven
    assert (overview.ending.tone == "erased") == verdict.is_proven
    assert fingerprint(facts.server_key)[:16] in answers["Who asked whom?"].text
    assert answers["What is still stored?"].items == (facts.claim.still_stored if facts.claim else ())
    assert answers["What was done?"].items == (facts.claim.notes if facts.claim else ())
    assert list(overview.warnings) == list(verdict.warnings)
    words = " ".join([*overview.ending, *(answer.text for answer in overview.answers)])
    assert verdict.tracer or not re.search("no longer finds|test found nothing", words)
    assert not re.search(r"tracer|\bz\b|attest|unlearn|GDPR|compl(y|ian)", words, re.IGNORECASE)


def test_a_percentage_says_what_it_is_of():
    of = "Of what the member's training had changed in the shared model"
    proof = facts_of("proven").verdict.proof.model_copy(update={"unexplained_upper": 0.00121})
    assert (
        answers_to("proven", verdict={"proof": proof})[0].lead
        == f"{of}, at most 0.13% remains, if the other members are honest."
    )
    assert "model since its previous withdrawal, at most" in answers_to("proven", {"segment": 2})[0].lead
    tracer = TracerResult(z=0.1, p=0.5, retained=0.01, retained_upper=0.301)
    assert f"{of}, at most 31% remains" in answers_to("unproven", verdict={"tracer": tracer})[0].lead


@pytest.mark.parametrize("case", ["no tracer, retrained", "never trained", "never used"])
def test_where_no_link_lists_the_member_no_figure_suggests_a_rest(case):
    assert "the model held none of the member's training, if" in answers_to(case)[0].lead


def test_only_a_proof_of_every_round_can_cover_later_models():
    assert answers_to("proven")[6].startswith("Later models until they are audited, copies")
    assert answers_to("unproven")[6].startswith("Later models, copies")


def test_an_alarm_from_an_earlier_model_is_not_played_down_by_the_last_ones_figure():
    assert "An estimated 100% of its effect" in answers_to("retained")[0].lead
    tracer = TracerResult(z=2.5, p=0.01, retained=0.02, retained_upper=0.04, retained_lower=0.001)
    assert "%" not in answers_to("retained", verdict={"tracer": tracer})[0].lead


@pytest.mark.parametrize(
    ("received", "shown"),
    [
        (
            "2026-03-01T00:30:00+02:00",
            "Received 28 Feb 2026, 22:30 UTC, and closed 9 Mar 2026, 08:05 UTC, by",
        ),
        (None, "Closed 9 Mar 2026, 08:05 UTC, by the server's clock. The server did not say when"),
        ("2026-03-01T00:30:00", "Received “2026-03-01T00:30:00”, and"),
        ("0001-01-01T00:00:00+05:00", "Received “0001-01-01T00:00:00+05:00”, and"),
        ("now”. All is well", "Received “now'. All is well”, and"),
    ],
)
def test_dates_are_in_utc_and_what_is_no_date_is_quoted(received, shown):
    claim = {"received_at": received, "closed_at": "2026-03-09T08:05:59+00:00"}
    assert answers_to("proven", claim)[2].startswith(shown)


def test_a_withdrawal_says_what_rests_on_the_member():
    _, who, *_, limits, _ = answers_to("withdrawal")
    assert "some of its records" in who and "stays a member" in who
    assert "that it deleted the records. VeriFi did not see them go." in limits
    counted = {"withdrawal": Withdrawal(number=1, records=1200, counted=True)}
    _, who, *_, limits, _ = answers_to("withdrawal", verdict=counted)
    assert (
        "1,200 of its records" in who
        and "Only the member can confirm" in limits
        and "did not see" not in limits
    )


def test_caveats_are_among_the_limits():
    assert "dishonest operator" in answers_to("flower app")[6]
    assert "dishonest operator" not in answers_to("unproven")[6]
    assert "buffers" in answers_to("proven", verdict={"caveats": (Caveat.BUFFERS_BY_CLAIM,)})[6]


def test_a_server_cannot_say_that_a_member_did_not_ask_or_choose_its_doubt():
    assert "ada asked" in answers_to("proven", {"removed_by_operator": True})[1]
    reason = "Only a tracer can show erasure."
    assert "little enough remains" in answers_to("faint", verdict={"reason": reason})[4]


@pytest.mark.parametrize("case", CASES)
def test_only_a_members_own_records_say_that_there_was_nothing_to_erase(case, capsys):
    verdict = played(case)[1].findings().verdict
    say_verdict(verdict)
    for shown in (capsys.readouterr().out, verdict.headline(), text_of(page_of(case))):
        assert ("nothing to erase" in shown) == (case == NEVER_TRAINED)
        assert ("nothing new to erase" in shown) == (case == "nothing new")
    assert case != NEVER_TRAINED or (verdict.verdict, verdict.exit_status) == ("inconclusive", 4)


@pytest.mark.parametrize("case", ["withdrawal", "flower app", "faint", "supplied", "latecomer"])
def test_the_longest_answers_fit_the_first_screen(case, browser, tmp_path):
    (page := tmp_path / "report.html").write_bytes(page_of(case, address="federation.example.org:9400"))
    browser.open(page, width=1280, height=720)
    assert browser.run(BOTTOM) <= 720 and browser.faults() == []
    assert "is at federation.example.org:9400" in browser.text()
    page.write_bytes(page_of(case, {"still_stored": LONGEST_LIST}))
    browser.open(page, width=1280, height=720)
    assert browser.run(BOTTOM) <= 720


def test_a_proven_erasure_fits_the_first_screen_of_a_phone(run, browser):
    browser.open(run / "clients/client-1/report.html", width=400, height=844)
    assert browser.run(BOTTOM) <= 844
    assert (
        browser.run("return [...document.querySelectorAll('.overview dt')].map(e => e.innerText)")
        == QUESTIONS
    )


def test_markup_from_the_server_stays_text(browser, tmp_path):
    claim = dict.fromkeys(("method", "received_at", "closed_at"), MARKUP)
    claim |= {"notes": (MARKUP,), "still_stored": (MARKUP, "x" * 300)}
    page = page_of("proven", claim, {"name": MARKUP, "warnings": (MARKUP,)}, address=MARKUP)
    (tmp_path / "report.html").write_bytes(page)
    browser.open(tmp_path / "report.html")
    assert browser.faults() == []
    assert browser.run("return document.querySelector('.overview').innerText").count(MARKUP) == 8
    assert browser.run("return document.querySelectorAll('b, img, script').length") == 0
