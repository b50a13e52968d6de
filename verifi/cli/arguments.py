"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

MARKER_HELP = "How a leaver marks the model: em (the default), fm, me, bn, bf or none."
NO_TRACER_HELP = "Send updates without the tracer. The verdict can then never be 'erased'."
DEVICE_HELP = "auto (the default: a GPU where there is one), cpu, cuda:N or mps."

ConfigArgument = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A preset's name (demo, mnist, ...) or a YAML file.")
]
SetOptions = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override one setting. Repeats.")
]
ServerFolder = Annotated[Path, typer.Option("--state", metavar="DIR", help="The server's state folder.")]
ClientFolder = Annotated[Path, typer.Option("--state", metavar="DIR", help="The client's state folder.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Workers = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Training processes. By default one for each core or GPU."),
]
DeviceOption = Annotated[str, typer.Option(metavar="D", help=DEVICE_HELP, show_default=False)]
MembersFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The keys that may sign a proof: a line from `verifi key` for each."),
]
TaskOption = Annotated[
    str | None,
    typer.Option(metavar="MODULE:FUNCTION", help="Train a task of your own. FILE.py:FUNCTION works too."),
]
RequireProof = Annotated[bool, typer.Option("--require-proof", help="No effect: 'erased' always needs one.")]
Accept = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME_OR_DIGEST",
        help="Accept a latecomer as a signer, or a supplied first model. Also after the verdict. Repeats.",
    ),
]
