"""Members with files of their own, over gRPC, and a server that has none."""

import json

import numpy as np
import pytest
from own_images import PATIENT, files_holding, write_dicom
from own_tables import write_skewed_clinics

import verifi
from support import address_of, peek, until, warnings_in
from verifi.client.state import ClientState
from verifi.core.coordinator.claims import COLUMN_SCALES

pytestmark = pytest.mark.usefixtures("private_cache", "seeded_secrets")


@pytest.fixture
def federate(tmp_path, in_background, caplog):
    """Starts a server and its members, and waits until training has ended."""
    caplog.set_level("INFO", "verifi")
    state = tmp_path / "server"

    def summary():
        return json.loads((state / "summary.json").read_text()) if (state / "summary.json").exists() else {}

    def start(preset, members, **settings):
        in_background(verifi.serve, preset, state, settings=settings, listen="127.0.0.1:0")
        for name, own in members.items():
            in_background(verifi.join, tmp_path / name, name=name, server=address_of(state), **own)
        until(lambda: summary().get("finished"))
        return summary()

    return start


def test_skewed_clinics_learn_on_one_scale_and_an_honest_server_is_erased(
    tmp_path, federate, caplog, blank_reports
):
    tables = write_skewed_clinics(tmp_path)
    names = tables["west"].read_text().partition("\n")[0]
    tables["west"].write_text(tables["west"].read_text().partition("\n")[2])
    members = {name: {"data": path} for name, path in tables.items()}
    members["west"]["settings"] = [f"data.header={names}"]

    assert federate("table", members, **{"federation.rounds": 20})["accuracy"] >= 0.93
    assert caplog.text.count("The label column is 'diagnosis'. Other columns: 30 of numbers") == 4
    assert caplog.text.count("Training set: 180 samples ('benign' 18, 'malignant' 162).") == 1
    assert not warnings_in(caplog)
    scales = peek(tmp_path / "server", lambda state: state.schema().scales)
    assert all(np.log2(spread) % 1 == 0 == centre % spread for centre, spread in scales.values())
    for name in members:
        with ClientState(tmp_path / name) as member:
            assert member.federation().data_schema.scales == scales

    verdict = verifi.leave(tmp_path / "north")
    assert verdict.is_proven, verdict
    assert COLUMN_SCALES in verifi.read_receipt(tmp_path / "north" / "receipt.json").claim.still_stored


def test_both_sides_warn_of_a_member_without_a_common_class_and_no_patient_is_named(
    tmp_path, federate, caplog, private_cache
):
    noise = np.random.default_rng(0)
    for name, classes in {"ada": ("ill", "well"), "bo": ("ill", "well"), "cy": ("march", "april")}.items():
        for label in classes:
            for number in range(5):
                scan = write_dicom(
                    tmp_path / f"{name}-data" / label / str(number),
                    noise.integers(0, 4096, (8, 8), np.uint16),
                )
    scan.with_name("cut.dcm").write_bytes(scan.read_bytes()[:-50])
    assert files_holding([PATIENT.encode()], scan.parent)
    settings = {"federation.rounds": 2, "data.image_size": 8, "model.width": 8, "marking.steps": 1}
    settings |= {
        f"unlearning.{key}": 1 for key in ("enabled_at", "marking_rounds", "checking_rounds", "slices")
    }
    federate(
        "images", {name: {"data": tmp_path / f"{name}-data"} for name in ("ada", "bo", "cy")}, **settings
    )
    verifi.leave(tmp_path / "bo")

    said = [
        each.name.split(".")[1]
        for each in caplog.records
        if "No other member has any class of cy" in each.message
    ]
    assert sorted(said) == ["client", "server"]
    assert "cut.dcm" in caplog.text and PATIENT not in caplog.text
    assert (tmp_path / "bo" / "report.html").exists()
    assert not files_holding(
        [PATIENT.encode()], private_cache, *(tmp_path / each for each in ("server", "bo", "cy"))
    )


def test_a_member_cannot_change_what_the_model_sees(tmp_path):
    with pytest.raises(verifi.ConfigError, match=r"only the server can set data\.image_size"):
        verifi.join(tmp_path, server="127.0.0.1:1", insecure=True, name="a", settings={"data.image_size": 8})
