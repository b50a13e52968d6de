import json

import typer
from typer.testing import CliRunner

from verifi.cli.inspection import data

app = typer.Typer()
app.command()(data)


def test_json_holds_the_kind_counts_and_skips(tmp_path):
    (tmp_path / "t.csv").write_text("y,x\ncat,1\ndog,2\ncat,3\n,4\n")
    found = json.loads(CliRunner().invoke(app, [str(tmp_path), "--json", "--set", "data.label=y"]).stdout)
    assert (found["kind"], found["samples"], found["classes"]) == ("table", 3, {"cat": 2, "dog": 1})
    assert found["skipped"] == [{"path": f"{tmp_path}/t.csv:5", "why": "it has no label"}]


def test_names_are_shown_as_text(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,[red]a\n2,\x1b[2Jb\n")
    shown = CliRunner().invoke(app, [str(tmp_path / "t.csv")], color=True).stdout
    assert "[red]a" in shown and "\\x1b[2Jb" in shown and "\x1b" not in shown
