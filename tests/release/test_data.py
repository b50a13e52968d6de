"""Data that commit 9d29e312 read correctly, and federations of tables in which it took part."""

import json

import pytest

import verifi
from stored_folders import new_address, status_of
from support import until
from surveys import surveyed
from verifi.core.coordinator.claims import COLUMN_SCALES

pytestmark = pytest.mark.usefixtures("private_cache", "blank_reports")

# With the number of test samples.
DIGESTS = {
    "bytes": ("412ec283938df18e4c44d6f2aaefe4560c4bc9831cd4990c1fbe6308d56ff850", 0),
    "classes": ("da6b7738b5dfc8278eb88aec880b8ceb2c25226a0f27acc6331517f7b6a0af79", 0),
    "doubled": ("a0496f3823c5985f949c7a7904b631af72b3e2a0085e9f05f316f233bd11c435", 0),
    "lone": ("ce75922fe5499b4abbcd8d6d9d6a692e9b31976f23efb8d71cf9e8bc82ed2440", 0),
    "named as a class.csv": ("e9fadf4aac072f2940e2c95b2da54b130629c07fae8a84199737ca5e58b3ed14", 0),
    "one class": ("0334cd7e8e40ebc8c2b5c0554b3444ed7daffff113cef55c6622de39ecd45a18", 0),
    "pair": ("004fc98f07a00df67507e80229a657f094c8c87b11a9c2c8525e5f2377d1b0f1", 1),
    "semicolons.csv": ("0d293a063b02dc936c420e80b99ab29b4df53458db832a23059c7bccf3b5712d", 0),
    "sixteen": ("9848b3354d8f89d23224f9c43e4e387eec63e7542417b8b779759edded49599d", 0),
    "splits": ("5630e71ca989e61df86501c7183b1b77439bf8d4a3d018ef9a9502d8da2049d2", 4),
    "subfolders": ("182c83719b33f3a8b2c77273c2d199ef7ccc607f348ca7db34b3d8b6326d40bd", 0),
    "t.csv": ("41fe23ccd37ce0f260718924a92332e7d988eb36ad96f4599b676c466c14b6a4", 0),
    "twelve": ("af3be5c95735e40f05739d2a106bd39135c3d772946e45d1276a07ba9b485845", 0),
    "unit": ("faa20e77a5fc90e19dd57cb591edcf61a88f6b8558266623a865bd93139ac2c7", 0),
    "unlabelled test set": ("cb31dbfe46ceae0a64320a76b45205d31aac0ebf42c1b0803bd5e3e3648cf4e1", 0),
    "validation": ("df9559be98c7cb09ef97a54b46299df1315e9db542cf66d46447f229c682728d", 2),
    "vehicles": ("f4c5a2260d5f5df3ccaf1e018ac073fa04f9e2bb4685be6bb0650687345aeeba", 0),
    "years.tsv": ("c7a4cd75e0657cdb45f4d5c40436250794909828c19b3746b4907e626b153768", 0),
}
# Had both releases gone on for two more rounds.
LOSSES = {
    "server-has-table": [0.58146, 0.46536, 0.38069, 0.31194],
    "server-has-none": [0.69617, 0.6805, 0.66886, 0.65563],
}


def test_what_it_read_correctly_keeps_its_digest(archive):
    found = {path.name: surveyed(path) for path in (archive / "digests").iterdir()}
    assert {name: (each.sha256, each.test_samples) for name, each in found.items()} == DIGESTS


def test_a_table_that_it_began_to_train_on_keeps_each_members_own_scale(archive, copy_of, tmp_path):
    begun = copy_of("format-1/own-scales/before train 3")
    whole = json.loads((archive / "format-1/own-scales/uninterrupted.json").read_text())
    settings = {"data.path": str(archive / "clinics/north.csv"), "model.width": 16, "federation.rounds": 4}

    def run(folder, **more):
        return verifi.simulate("table", folder, settings=settings, device="cpu", workers=1, **more)

    def stores_scales(folder):
        run(folder, leave={"client-1": 4}, marker="none")
        claim = verifi.read_receipt(folder / "clients/client-1/receipt.json").claim
        return COLUMN_SCALES in claim.still_stored

    losses = [[each.loss for each in run(folder).history] for folder in (begun, tmp_path / "new")]
    assert losses[0] == pytest.approx([each["loss"] for each in whole["history"]], rel=1e-4) != losses[1]
    assert (stores_scales(begun), stores_scales(tmp_path / "new")) == (False, True)


@pytest.mark.parametrize("run", ["server-has-table", "server-has-none"])
def test_its_member_goes_on_with_the_scale_that_it_had(archive, copy_of, said, in_background, run):
    folder, tables = copy_of(f"mixed/{run}"), archive / "clinics"
    before = said[f"mixed/{run}/server"]
    settings = {"federation.rounds": 4} | ({"data.path": str(tables / "west.csv")} if "table" in run else {})
    state = folder / "server"
    in_background(verifi.serve, "table", state, settings=settings, listen="127.0.0.1:0")
    address = new_address(state, before["address"])
    for name, table in (("old", "south.csv"), ("new", "north.csv")):
        in_background(verifi.join, folder / name, server=address, data=tables / table)
    until(lambda: status_of(state)["accuracy_round"] == 4)
    assert [each["loss"] for each in status_of(state)["history"]] == pytest.approx(LOSSES[run], abs=1e-4)
