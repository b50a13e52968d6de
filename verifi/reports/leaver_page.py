"""A leaver's own report: the only page that shows its marked samples."""

from collections import Counter
from typing import Any

from numpy.typing import NDArray

from ..core.evidence.receipt import Claim
from ..core.evidence.signing import fingerprint
from ..core.evidence.verdict import LIMITS_OF_A_WITHDRAWAL, Verdict
from ..core.layout import Arrays, Schema
from ..core.member.state import FIRST_ATTEMPT
from ..core.summary import Findings
from .case_charts import case_charts, own_accuracy
from .drawing import png_of
from .overview import Facts, overview_of
from .page import Gallery, Section, Table, render, settings_section

MOST_IMAGES = 20

_SUBJECTS = {"data": "all of its data", "markers": "the marks", "held-out": "its held-out samples"}


def leaver_page(findings: Findings, facts: Facts, marks: Arrays, schema: Schema | None) -> bytes:
    verdict = findings.verdict
    evidence = [*case_charts(findings), own_accuracy(findings), _metrics(verdict)]
    sections = [Section("Evidence", "" if any(evidence) else "No model was tested.", *evidence)]
    sections.append(_claim(facts.claim))
    if facts.first:
        sections.insert(0, _attempts(facts.first, facts))
    if schema and "inputs" in marks and "labels" in marks:
        text = "These come from the leaver's own data. Pass on the certificate, and not this page."
        sections.append(Section("Marked samples", text, _marks(marks["inputs"], marks["labels"], schema)))
    sections.append(settings_section(findings.settings))
    title = f"Was {verdict.name} forgotten?"
    lead = f"{verdict.name} reached this verdict by itself, from its records and the models that it was sent."
    if verdict.withdrawal:
        title = f"Were the records that {verdict.name} withdrew forgotten?"
        lead = f"{lead} {LIMITS_OF_A_WITHDRAWAL}"
    links = {"The certificate to pass on": "certificate.html"}
    links |= {"The first attempt's report": f"{FIRST_ATTEMPT}/report.html"} if facts.first else {}
    return render(title, lead, sections, links, overview=overview_of(facts), verdicts=[verdict])


def _attempts(*attempts: Facts) -> Section:
    rows = [
        (number, each.verdict.method, each.claim and each.claim.closed_at, each.verdict.headline())
        for number, each in enumerate(attempts, 1)
        if each.verdict
    ]
    text = f"The case was reopened. The first attempt's receipt and model are in {FIRST_ATTEMPT}."
    return Section("Attempts", text, Table("Both attempts", ("Attempt", "Method", "Closed", "Verdict"), rows))


def _metrics(verdict: Verdict) -> Table | None:
    rows = []
    for subject, changes in verdict.metrics.items():
        for name, each in changes.items():
            figures = (None if value is None else f"{value:.3g}" for value in (each.before, each.after))
            rows.append((name.replace("_", " "), _SUBJECTS.get(subject, subject), *figures))
    columns = ("Metric", "On", "Before", "After")
    return Table("Metrics", columns, rows, "Before and after unlearning.") if rows else None


def _claim(claim: Claim | None) -> Section:
    if claim is None:
        return Section("The server's claim", "The server signed nothing for this case.")
    received = f", at {claim.received_at}" if claim.received_at else ""
    rows = [
        ("Ending", f"{claim.ending.replace('-', ' ')}, with the method {claim.method}"),
        ("Notice", f"round {claim.notice_round}{received}"),
        ("Closed", f"after round {claim.closed_at_round}, at {claim.closed_at}"),
        ("Updates used", f"{len(claim.contributed_rounds)}, and {len(claim.marking_rounds)} for marking"),
        *(("Still stored", text) for text in claim.still_stored),
        *(("Note", text) for text in claim.notes),
        ("Server's key", fingerprint(claim.server_key)),
    ]
    text = "The signature shows that the server said this, not that it is true."
    return Section("The server's claim", text, Table("As signed in receipt.json", ("Item", "Claim"), rows))


def _marks(inputs: NDArray[Any], labels: NDArray[Any], schema: Schema) -> Gallery | Table:
    names = [schema.classes[label] for label in labels.tolist()]
    if schema.kind == "table" or len(schema.shape) not in (2, 3):
        return Table("Marks by class", ("Class taught", "Marks"), Counter(names).most_common())
    shown = [(name, png_of(each, schema)) for name, each in zip(names, inputs[:MOST_IMAGES], strict=False)]
    caption = "Under each is the class that marking taught the model."
    return Gallery(f"{len(shown)} of {len(names)} marks", caption, shown)
