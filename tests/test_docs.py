import re
import runpy

import pytest

from support import ROOT
from verifi import Claim, Judgement, Summary, Verdict, Withdrawal
from verifi.client.status import ClientStatus
from verifi.core.description import ModelDescription
from verifi.core.evidence.verdict import MarkerResult, ProofResult, TracerResult
from verifi.data.survey import Survey
from verifi.server.status import ServerStatus

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def test_generated_pages_are_current():
    for path, text in runpy.run_path(ROOT / "docs" / "generate.py")["pages"]().items():
        assert path.read_text() == text, "run docs/generate.py"


def test_a_commands_help_explains_each_argument_once():
    assert (ROOT / "docs" / "commands.md").read_text().count("The member to remove.") == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_link_within_the_project_is_broken(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_every_json_field_is_documented():
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "formats.md").read_text()))
    for record in (
        Verdict,
        MarkerResult,
        TracerResult,
        ProofResult,
        Summary,
        ServerStatus,
        ClientStatus,
        Claim,
        Judgement,
        Withdrawal,
        Survey,
        ModelDescription,
    ):
        assert set(record.model_fields) <= documented
