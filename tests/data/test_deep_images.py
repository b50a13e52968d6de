"""Images of more than 8 bits a channel, DICOM among them."""

import logging
import shutil
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np
import pydicom
import pytest
import torch
from own_images import PATIENT, write_dicom
from PIL import Image
from pydicom.pixels import apply_color_lut, apply_modality_lut, apply_voi_lut

from surveys import reasons, surveyed
from verifi.core.config import DataConfig
from verifi.data import dicom, read_splits
from verifi.data.images import PHOTOGRAPHS

RAMP = np.tile(np.linspace(0, 1, 16), (16, 1))
SHIPPED = Path(pydicom.__file__).parent / "data" / "test_files"


def shown(folder, size=16, **settings):
    """Each image of a set, as bytes."""
    train = read_splits(DataConfig(source="images", path=str(folder), image_size=size, **settings), 0).train
    inputs = train.inputs(torch.arange(len(train)))
    return ((inputs * PHOTOGRAPHS.deviation + PHOTOGRAPHS.mean) * 255).round().int().numpy()


def ends(folder, **settings):
    return [(image[0, 0, 0], image[0, 0, -1]) for image in shown(folder, **settings)]


def ramps(folder, dtype, *peaks, low=0, **options):
    (folder / "a").mkdir(parents=True)
    for number, peak in enumerate(peaks):
        Image.fromarray((low + RAMP * (peak - low)).astype(dtype)).save(
            folder / "a" / f"{number:02}.tif", **options
        )
    return folder


@pytest.mark.parametrize(
    ("dtype", "peaks", "brightest"),
    [
        (np.uint16, (4095, 4096), (255, 255)),
        (np.uint16, (4000, 60_000), (16, 233)),
        (np.uint16, (255, 100), (255, 100)),
        (np.uint16, (1023,), (255,)),
        (np.uint16, (4095,) * 39 + (65_535,), (255,) * 40),
        (np.float32, (1, 1.02), (214, 219)),
        (np.float32, (0.001,), (220,)),
    ],
)
def test_a_set_is_visible_on_one_scale(tmp_path, dtype, peaks, brightest):
    assert ends(ramps(tmp_path, dtype, *peaks)) == [(0, each) for each in brightest]


def test_the_scale_covers_negative_values_follows_the_set_and_can_be_given(tmp_path):
    assert ends(ramps(tmp_path / "standardised", np.float32, 2, low=-2)) == [(0, 255)]
    folder = ramps(tmp_path / "set", np.uint16, 2000, 60_000)
    assert "1 of 2 images of more than 8 bits are nearly blank" in " ".join(surveyed(folder).warnings)
    assert ends(folder, pixel_range="0,8000") == [(0, 64), (0, 255)]
    (folder / "a" / "01.tif").unlink()
    assert ends(folder) == [(0, 125)]


def test_white_is_zero(tmp_path):
    path = ramps(tmp_path, np.uint16, 4095) / "a" / "00.tif"
    black_is_zero = struct.pack("<HHIH", 262, 3, 1, 1)
    path.write_bytes(path.read_bytes().replace(black_is_zero, black_is_zero[:-2] + b"\0\0"))
    assert ends(tmp_path) == [(255, 0)]


def test_twelve_bits_of_colour_keep_their_detail(tmp_path):
    def chunk(kind, content):
        return (
            struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
        )

    colours = np.dstack([RAMP, RAMP.T, RAMP**3])
    rows = b"".join(b"\0" + row.tobytes() for row in np.rint(colours * 4095).astype(">u2"))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 16, 16, 16, 2, 0, 0, 0))
    (tmp_path / "a").mkdir()
    (tmp_path / "a/0.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    )
    assert np.abs(shown(tmp_path)[0].transpose(1, 2, 0) - colours * 255).max() < 0.6


def test_pnm_is_a_suffix(tmp_path):
    (tmp_path / "a").mkdir()
    Image.fromarray(np.uint8(RAMP * 255)).save(tmp_path / "a/0.pnm")
    assert ends(tmp_path) == [(0, 255)]


def as_pydicom_shows(path):
    fields = pydicom.dcmread(path, force=True)
    pixels = fields.pixel_array[0] if int(fields.get("NumberOfFrames") or 1) > 1 else fields.pixel_array
    if fields.PhotometricInterpretation == "PALETTE COLOR":
        pixels = apply_color_lut(pixels, fields)
    elif pixels.ndim == 2:
        pixels = np.dstack([apply_voi_lut(apply_modality_lut(pixels, fields), fields)] * 3)
    channels = (Image.fromarray(each.astype(np.float32)) for each in pixels.transpose(2, 0, 1))
    return np.stack([each.resize((32, 32), Image.Resampling.BILINEAR) for each in channels])


def test_each_file_that_pydicom_ships_is_read_as_it_shows_it_or_skipped_by_name(tmp_path):
    (tmp_path / "a").mkdir()
    files = sorted(SHIPPED.glob("*.dcm"), key=lambda path: path.name.lower())
    for path in files:
        shutil.copy(path, tmp_path / "a")
    skipped, images = reasons(surveyed(tmp_path)), iter(shown(tmp_path, 32))
    assert len(files) - len(skipped) >= 45
    for path in files:
        with warnings.catch_warnings(action="ignore"):
            if path.name in skipped:
                with pytest.raises(Exception):  # noqa: B017
                    as_pydicom_shows(path)
                continue
            ours, theirs = next(images).ravel(), as_pydicom_shows(path).ravel()
        # pydicom leaves black and white to whoever draws the result.
        slope, offset = np.polyfit(theirs.astype(float), ours, 1)
        assert slope > 0 and np.abs(slope * theirs + offset - ours).max() < 2, path.name
    assert "holds no image" in skipped["rtplan.dcm"]


@pytest.mark.parametrize("name", ["0.dcm", "IM0001", "1.2.840.77"])
def test_rescale_window_and_inversion_are_applied(tmp_path, name):
    stored = np.uint16(RAMP * 1500)
    window = {
        "RescaleSlope": 2,
        "RescaleIntercept": -1000,
        "WindowCenter": [500, 9],
        "WindowWidth": [1001, 9],
    }
    write_dicom(tmp_path / "a" / name, stored, **window)
    write_dicom(tmp_path / "b" / name, stored, **window, PhotometricInterpretation="MONOCHROME1")
    plain, inverted = shown(tmp_path)[:, 0]
    assert np.abs(plain - np.clip((2.0 * stored - 1000) / 1000, 0, 1) * 255).max() < 1
    assert (inverted == 255 - plain).all()


def test_a_window_is_found_in_a_group_and_padding_is_not_shown(tmp_path):
    def item(**fields):
        made = pydicom.Dataset()
        made.update(fields)
        return [made]

    stored, window = np.uint16(1000 + RAMP * 100), {"WindowCenter": 1050, "WindowWidth": 50}
    write_dicom(tmp_path / "a/0.dcm", stored, **window, RescaleSlope="", RescaleIntercept="")
    write_dicom(
        tmp_path / "a/1.dcm", stored, SharedFunctionalGroupsSequence=item(FrameVOILUTSequence=item(**window))
    )
    stored[0, 0] = 0
    write_dicom(tmp_path / "a/2.dcm", stored, PixelPaddingValue=0)
    plain, grouped, padded = shown(tmp_path)[:, 0, 1]
    assert (plain == grouped).all() and (plain[3], plain[12]) == (0, 255)
    assert (padded[0], padded[-1]) == (0, 255)


def test_dicom_past_a_limit_is_skipped_undecoded(tmp_path, monkeypatch):
    monkeypatch.setattr(dicom, "MAX_INFLATED_BYTES", 2_000_000)
    write_dicom(tmp_path / "a/small.dcm", np.uint16(RAMP), syntax=pydicom.uid.DeflatedExplicitVRLittleEndian)
    write_dicom(
        tmp_path / "a/deflated.dcm",
        np.zeros((1200, 1200), np.uint16),
        syntax=pydicom.uid.DeflatedExplicitVRLittleEndian,
    )
    write_dicom(tmp_path / "a/vast.dcm", np.uint16(RAMP), Rows=60_000, Columns=60_000)
    runs = pydicom.dcmread(write_dicom(tmp_path / "a/runs.dcm", np.zeros((1200, 1200), np.uint16)))
    runs.compress(pydicom.uid.RLELossless)
    runs.Rows = runs.Columns = 16
    runs.save_as(tmp_path / "a/runs.dcm")
    found = surveyed(tmp_path)
    assert (found.samples, sorted(reasons(found))) == (1, ["deflated.dcm", "runs.dcm", "vast.dcm"])
    assert all("limit" in why for why in reasons(found).values())


def test_no_reason_for_a_skip_quotes_a_field(tmp_path, caplog, recwarn):
    whole = write_dicom(
        tmp_path / "a/0.dcm",
        np.uint16(RAMP),
        SpecificCharacterSet="ISO_IR 100",
        WindowCenter="123456789012",
        WindowWidth=9,
    )
    for name, field in {
        "charset": b"ISO_IR 100",
        "window": b"123456789012",
        "colours": b"MONOCHROME2",
    }.items():
        (tmp_path / f"a/{name}.dcm").write_bytes(
            whole.read_bytes().replace(field, PATIENT.encode().ljust(len(field)))
        )
    with caplog.at_level(logging.DEBUG):
        found = surveyed(tmp_path)
    assert found.skipped
    assert PATIENT not in found.model_dump_json() + caplog.text + str([str(each.message) for each in recwarn])
