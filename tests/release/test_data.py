"""Data that the released commit read correctly, and federations of tables in which it takes part."""

import json

import numpy as np
import pytest
from own_tables import write_skewed_clinics
from PIL import Image

import verifi
from support import PATIENCE, address_of, peek, until
from surveys import surveyed
from verifi.client.state import ClientState
from verifi.core.coordinator.claims import COLUMN_SCALES

pytestmark = pytest.mark.usefixtures("private_cache", "without_reports")

FOLDERS = {
    "classes": "cat dog",
    "subfolders": "cat/a cat/b dog/c dog/d/e",
    "one class": "cat",
    "vehicles": "bus train",
    "splits": "train/cat train/dog val/cat test/cat test/dog extra/cat",
    "validation": "x/Training/cat x/Training/dog x/valid/cat",
    "doubled": "doubled/cat doubled/dog",
    "unlabelled test set": "train/cat train/dog test",
}
DEPTHS = {
    "twelve": (np.uint16, 4095),
    "sixteen": (np.uint16, 65535),
    "unit": (np.float32, 1),
    "bytes": (np.float32, 255),
}
TABLES = {
    "t.csv": "age,seen,when,kind,y\n3,2024-03-04,2024-03-04 10:30:00,None,1.0\n"
    ",2023-12-31,2023-12-31 01:02:03,NA,2.0\n",
    "semicolons.csv": "Title\n\nx;# of rooms;y\n1.200,5;2;EU\n3,25;4;NA\n",
    "years.tsv": "name\t2019\t2020\tkind\na\t1\t2\tNone\nb\t3\t4\tmild\n",
    "named as a class.csv": "text,spam\nhello,ham\nbuy,spam\n",
    "lone/car_evaluation.csv": "x,y\n1,a\n2,b\n",
    "pair/train.csv": "x,y\n1,a\n2,b\n",
    "pair/test.csv": "y,x\na,3\n",
    "pair/val.csv": "x,y\n4,a\n",
}
DIGESTS = """
import json, pathlib
from verifi.protocol.config import DataConfig
from verifi.learning.survey import guess_preset, survey
paths = map(str, pathlib.Path(sys.argv[1]).iterdir())
found = {path: survey(DataConfig(source=guess_preset(path), path=path)) for path in paths}
digests = {path: [each.sha256, each.test_samples] for path, each in found.items()}
pathlib.Path(sys.argv[2]).write_text(json.dumps(digests))
"""


def test_what_it_read_correctly_keeps_its_digest(released_python, tmp_path):
    root, noise = tmp_path / "data", np.random.default_rng(0)
    images = {
        f"{name}/{folder}": (np.uint8, 255) for name, folders in FOLDERS.items() for folder in folders.split()
    }
    images |= {f"{name}/{label}": depth for name, depth in DEPTHS.items() for label in ("cat", "dog")}
    for folder, (dtype, white) in images.items():
        (root / folder).mkdir(parents=True)
        for number, brightness in enumerate((0.5, 0.9)):
            pixels = (noise.random((9, 7)) * brightness * white).astype(dtype)
            Image.fromarray(pixels).save(root / folder / f"{number}.tif")
    for name, content in TABLES.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(content)
    assert released_python(f"exec({DIGESTS!r})", root, tmp_path / "digests.json").wait(PATIENCE) == 0
    released = json.loads((tmp_path / "digests.json").read_text())
    assert len(released) == 18
    assert {path: [(each := surveyed(path)).sha256, each.test_samples] for path in released} == released


def test_a_table_that_it_began_to_train_on_keeps_each_members_own_scale(released_python, tmp_path):
    settings = {"data.path": str(write_skewed_clinics(tmp_path)["north"]), "model.width": 32}
    both = "; ".join(
        f"verifi.simulate('table', sys.argv[{at}], settings={settings | {'federation.rounds': 2 * at}})"
        for at in (1, 2)
    )
    assert released_python(both, tmp_path / "begun", tmp_path / "whole", reports=False).wait(PATIENCE) == 0
    whole = json.loads((tmp_path / "whole/summary.json").read_text())

    def run(folder, **more):
        return verifi.simulate(
            "table", tmp_path / folder, settings=settings | {"federation.rounds": 4}, workers=1, **more
        )

    losses = [[each.loss for each in run(folder).history] for folder in ("begun", "new")]
    assert losses[0] == pytest.approx([each["loss"] for each in whole["history"]], rel=1e-4) != losses[1]
    assert peek(tmp_path / "begun", lambda state: state.schema().scales) is None
    run("begun", leave={"client-1": 4})
    assert (
        COLUMN_SCALES
        not in verifi.read_receipt(tmp_path / "begun/clients/client-1/receipt.json").claim.still_stored
    )


@pytest.mark.parametrize("server_has_data", [True, False])
def test_its_client_scales_a_table_as_the_others_do(released, in_background, tmp_path, server_has_data):
    tables, state = write_skewed_clinics(tmp_path), tmp_path / "server"
    settings = {"federation.clients": 2, "federation.per_round": 2, "federation.rounds": 2}
    settings |= {"data.path": str(tables["west"])} if server_has_data else {}
    in_background(verifi.serve, "table", state, settings=settings, listen="127.0.0.1:0")
    in_background(verifi.join, tmp_path / "new", name="new", server=address_of(state), data=tables["north"])
    joining = ("--name=old", "--server", address_of(state), "--insecure", "--data", tables["south"])
    old = released("client", "--state", tmp_path / "old", *joining)
    until(lambda: old.poll() or peek(state, lambda server: server.position().latest) == 2)
    old.kill()
    assert old.wait() < 0
    scales = peek(state, lambda server: server.schema().scales)
    assert (scales is not None) == server_has_data
    # It stays a member when it is upgraded, and on the same scale.
    in_background(verifi.join, tmp_path / "old")
    until(lambda: peek(state, lambda server: server.store.record("connected", list[str])) == ["new", "old"])
    with ClientState(tmp_path / "old") as member:
        until(lambda: member.federation().takes_withdrawals)
        assert member.federation().config.data.scales == (scales or {})
