"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

MARKER_HELP = "How a leaver marks the model: em (the default), fm, me, bn, bf or none."
NO_TRACER_HELP = "Send updates without the tracer. The verdict can then never be 'erased'."
DEVICE_HELP = "auto (the default: a GPU where there is one), cpu, cuda:N or mps."


def option(metavar: str, help: str, *names: str, min: int | None = None) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, min=min)


ConfigArgument = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A preset's name (demo, mnist, ...) or a YAML file.")
]
SetOptions = Annotated[list[str] | None, option("KEY=VALUE", "Override one setting. Repeats.", "--set")]
ServerFolder = Annotated[Path, option("DIR", "The server's state folder.", "--state")]
ClientFolder = Annotated[Path, option("DIR", "The client's state folder.", "--state")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Workers = Annotated[
    int | None, option("N", "Training processes. By default one for each core or GPU.", min=1)
]
DeviceOption = Annotated[str, typer.Option(metavar="D", help=DEVICE_HELP, show_default=False)]
MembersFile = Annotated[
    Path | None, option("FILE", "The keys that may sign a proof: a line from `verifi key` for each.")
]
TaskOption = Annotated[
    str | None, option("MODULE:FUNCTION", "Train a task of your own. FILE.py:FUNCTION works too.")
]
RequireProof = Annotated[
    bool, typer.Option("--require-proof", help="Refuse to join or train where no proof can follow.")
]
ProofFile = Annotated[
    Path | None, option("FILE", "The model's proof. By default model.proof.json beside the model.")
]
Accept = Annotated[
    list[str] | None,
    option(
        "NAME_OR_DIGEST",
        "Accept a latecomer as a signer, or a supplied first model. Also after the verdict. Repeats.",
    ),
]
