"""Every verdict other than `erased` leads on, by a command that exists, or says that none can."""

import re
import shlex

import pytest
from ended_cases import CASES, page_of, played, receipt_of, text_of
from ended_cases import no_charts as no_charts
from typer.main import get_command

from verifi.cli.display import say_case
from verifi.cli.main import app
from verifi.core.evidence.next_step import next_step, operators_step
from verifi.core.evidence.verdict import Doubt, Verdict, Withdrawal
from verifi.core.member.attempts import ask_to_retrain
from verifi.reports.certificate import certificate_page

pytestmark = pytest.mark.usefixtures("no_charts")

COMMANDS = get_command(app).commands


def parsed(command):
    program, name, *arguments = shlex.split(command)
    assert program == "verifi"
    return name, COMMANDS[name].make_context(name, arguments).params


@pytest.mark.parametrize("doubt", Doubt)
def test_every_doubt_has_a_command_that_parses_or_says_that_there_is_none(doubt):
    for may_retrain, withdrawal in ((True, None), (False, None), (True, Withdrawal(number=1))):
        verdict = played("proven")[1].verdict()
        proof = verdict.proof.model_copy(update={"unaccepted": ("late",) * (doubt == "unaccepted-signers")})
        changes = {"doubts": (doubt,), "proof": proof, "may_retrain": may_retrain, "withdrawal": withdrawal}
        verdict = Verdict.model_validate(dict(verdict) | changes | {"supplied_model": "0" * 64})
        of_check = next_step(verdict, "a folder", of_check=True)
        for step in (next_step(verdict, "a folder"), of_check, operators_step(verdict, "a folder")):
            assert bool(step.command) != ("No command" in step.text)
            name, given = parsed(step.command) if step.command else (None, {})
            assert str(given.get("state", "DIR")) in ("a folder", "DIR")
            assert may_retrain or not (given.get("retrain") or name == "forget")
            assert not given.get("retrain") or (given["withdraw"], given["leave"]) == (
                bool(withdrawal),
                not withdrawal,
            )
        assert not (of_check.command or "").startswith("verifi check")


@pytest.mark.parametrize("case", CASES)
def test_the_terminal_the_report_and_the_certificate_give_the_same_step(case, capsys, tmp_path):
    verdict = played(case)[1].verdict()
    say_case(tmp_path / "DIR", verdict)
    printed = " ".join(capsys.readouterr().out.replace(f"{tmp_path}/", "").split())
    shown = printed, text_of(page_of(case)), text_of(certificate_page(receipt_of(case)))
    if step := next_step(verdict):
        assert all(step.text in text and (step.command or "") in text for text in shown)
    else:
        assert verdict.is_proven and not any(re.search("--retrain|No command", text) for text in shown)


@pytest.mark.parametrize("case", ["retained", "unweighed", "gave up", "free stage", "lost its records"])
def test_the_retraining_that_is_advised_ends_in_erased_or_in_another_step(case):
    federation, state = CASES[case]()
    assert next_step(state.verdict()).command.endswith("--leave --retrain")
    ask_to_retrain(state)
    federation.coordinator.heard_from(federation.status_of("ada"))
    verdict = federation.finish().verdict("ada")
    # A folder that has lost the list of members must be told whom to accept.
    assert verdict.is_proven or (case == "lost its records" and "--accept" in next_step(verdict).command)


def test_no_retraining_is_advised_where_the_rule_allows_no_proof():
    verdict = played("unproven")[1].verdict()
    assert (verdict.may_retrain, next_step(verdict).command) == (False, None)
