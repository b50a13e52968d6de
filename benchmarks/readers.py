"""Times the readers on usual input and on ten times as much, and on files that unpack past their limits.

Each reading is a process of its own, which is killed if its memory passes 2 GiB.
"""

import io
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from common import arguments, print_table, remembered
from PIL import Image
from pyarrow import parquet
from pydicom import Dataset, uid

CAP = 2**31
ROWS, FILES = 10_000, 1000
READ = """
import sys, time, openpyxl, pyarrow.compute, pyarrow.parquet, pydicom, verifi
from verifi.data.survey import guess_preset, survey
start, path = time.perf_counter(), sys.argv[1]
try:
    outcome = f"{survey(verifi.load_config(guess_preset(path), {'data.path': path}).data).samples:,} samples"
except verifi.DataError as error:
    outcome = "refused, naming the limit" if "limit" in error.cause else error.cause
print(f"{time.perf_counter() - start:.2f}", outcome)
"""


def table(suffix: str, folder: Path, times: int) -> None:
    noise = np.random.default_rng(0)
    rows = pd.DataFrame(noise.normal(size=(ROWS * times, 17)).round(3)).add_prefix("x")
    rows["seen"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(noise.integers(0, 999, len(rows)), "D")
    rows["ward"], rows["outcome"] = noise.choice(["north", "south"], (2, len(rows)))
    save = {"csv": rows.to_csv, "xlsx": rows.to_excel, "parquet": rows.to_parquet}[suffix]
    save(folder / f"table.{suffix}", index=False)


def save_dicom(path: Path, pixels: Any, syntax: uid.UID = uid.ExplicitVRLittleEndian) -> None:
    scan = Dataset()
    scan.SOPClassUID, scan.WindowCenter, scan.WindowWidth = uid.CTImageStorage, 2000, 1000
    scan.set_pixel_data(pixels, "MONOCHROME2", 12)
    scan.file_meta.TransferSyntaxUID = syntax
    path.parent.mkdir(exist_ok=True)
    scan.save_as(path, enforce_file_format=True)


def scans(folder: Path, times: int) -> None:
    pixels = np.random.default_rng(0).integers(0, 4096, (256, 256), np.uint16)
    for number in range(FILES * times):
        save_dicom(folder / "ab"[number % 2] / f"{number}.dcm", pixels)


def labelled_images(folder: Path, times: int) -> None:
    numbers = range(FILES * times)
    for number in numbers:
        Image.new("L", (28, 28), number % 256).save(folder / f"{number}.png")
    (folder / "labels.csv").write_text("id,label\n" + "".join(f"{each},{each % 3}\n" for each in numbers))


def workbook(rows: Callable[[], bytes], folder: Path, _: int) -> None:
    pd.DataFrame({"x": [1, 2], "y": ["a", "b"]}).to_excel(real := io.BytesIO(), index=False)
    with (
        zipfile.ZipFile(real) as source,
        zipfile.ZipFile(folder / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            start, end, rest = source.read(name).partition(b"</sheetData>")
            target.writestr(name, start + rows() + end + rest if end else start)


def far_cells() -> bytes:
    return b"".join(b'<row r="%d"><c r="XFD%d"/></row>' % (at, at) for at in range(4, 10**6))


def many_rows(folder: Path, _: int) -> None:
    zeros = np.zeros(10**8, np.int8)
    parquet.write_table(pa.table({"x": zeros, "y": zeros}), folder / "t.parquet")


def repeated_text(folder: Path, _: int) -> None:
    text = pa.DictionaryArray.from_arrays(np.zeros(10**6, np.int32), ["x" * 500_000])
    parquet.write_table(pa.table({"x": text, "y": np.zeros(10**6)}), folder / "t.parquet", store_schema=False)


def deflated_scan(folder: Path, _: int) -> None:
    pixels = np.zeros((100, 4000, 4000), np.uint16)
    save_dicom(folder / "a" / "0.dcm", pixels, uid.DeflatedExplicitVRLittleEndian)


USUAL: dict[str, Callable[[Path, int], None]] = {
    "CSV": partial(table, "csv"),
    "Excel": partial(table, "xlsx"),
    "Parquet": partial(table, "parquet"),
    "DICOM": scans,
    "PNG, labelled by a table": labelled_images,
}
VAST: dict[str, Callable[[Path, int], None]] = {
    "Workbook with 1 GB of rows": partial(workbook, lambda: b"<row><c><v>1</v></c></row>" * 40_000_000),
    "Workbook with one row of 200 MB": partial(workbook, lambda: b"<row>%s</row>" % (b"<c/>" * 50_000_000)),
    "Workbook with a million rows of 16,384 cells": partial(workbook, far_cells),
    "Parquet with 200 million cells": many_rows,
    "Parquet that repeats one text to 500 GB": repeated_text,
    "DICOM that inflates to 3.2 GB": deflated_scan,
}


def measure(write: Callable[[Path, int], None], folder: Path, times: int) -> list[str]:
    """Seconds, the outcome, and the peak of memory in MiB."""
    folder.mkdir(parents=True, exist_ok=True)
    write(folder, times)
    cache = {"VERIFI_CACHE": str(folder.with_name("cache"))}
    reader = psutil.Popen(
        [sys.executable, "-P", "-c", READ, folder], stdout=subprocess.PIPE, text=True, env=cache
    )
    peak = 0
    while reader.poll() is None:
        if (peak := max(peak, reader.memory_info().rss)) > CAP:
            reader.kill()
        time.sleep(0.005)
    return [*(reader.stdout.read().strip() or "- killed").split(" ", 1), f"{peak >> 20:,}"]


def main() -> None:
    out = arguments(__doc__).parse_args().out.resolve()

    def result(name: str, write: Callable[[Path, int], None], times: int) -> Any:
        return remembered(
            out / f"{name}-{times}.json", partial(measure, write, out / f"{name}-{times}", times)
        )

    print_table(
        ["input", "seconds", "seconds for ten times as much", "outcome"],
        ([name, result(name, each, 1)[0], *result(name, each, 10)[:2]] for name, each in USUAL.items()),
    )
    print_table(
        ["input", "seconds", "outcome", "MiB"],
        ([name, *result(name, each, 1)] for name, each in VAST.items()),
    )


if __name__ == "__main__":
    main()
