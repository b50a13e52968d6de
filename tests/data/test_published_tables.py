"""Tables as people publish them: other formats, other spellings, and folders of several."""

import io
import zipfile
from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from surveys import offered, reasons, surveyed
from verifi.configuration.loading import load_config
from verifi.core.errors import DataError
from verifi.data.tables import parquet as parquet_reader
from verifi.data.tables import workbook

ROWS = np.arange(40)
TABLE = pd.DataFrame(
    {
        "age": 30 + ROWS * 7 % 23,
        "dose": np.where(ROWS % 9 == 4, np.nan, (1000 + ROWS * 37) / 1000),
        "seen": [date(2024, 1, 3) + timedelta(days=int(row % 10) * 17) for row in ROWS],
        "smokes": ROWS % 3 == 0,
        "ward": np.array(["north", "None", "süd"])[ROWS % 3],
        "outcome": np.where(ROWS % 4, "well", "ill"),
    }
)
COUNTS = {"ill": 10, "well": 30}
CSV = TABLE.to_csv(index=False)
PLAIN = TABLE[["age", "ward", "outcome"]]


def save(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content if isinstance(content, str) else content.to_csv(index=False))
    return folder / name if len(files) == 1 else folder


@pytest.fixture(scope="module")
def digest(tmp_path_factory):
    return surveyed(save(tmp_path_factory.mktemp("clean"), {"t.csv": CSV})).sha256


def untidy_workbook(path):
    book = openpyxl.Workbook()
    book.active["A1"] = "Read me first"
    page = book.create_sheet("Patients")
    page["C1"] = "Trial 7"
    page.merge_cells("C1:H1")
    for row in [[], list(TABLE), *TABLE.astype(object).where(TABLE.notna(), None).to_numpy().tolist()]:
        page.append([None] * 2 + row)
        page.append([])
    page["C200"] = "Source: our own records"
    page["Z300"].number_format = "0.00"
    book.create_sheet("Old").sheet_state = "hidden"
    book.save(path)


def dated(spelling):
    return TABLE.assign(seen=[day.strftime(spelling) for day in TABLE.seen])


SAVED = {
    "t.tsv": lambda path: TABLE.to_csv(path, sep="\t"),
    "commas.csv": lambda path: dated("%d.%m.%Y").to_csv(path, sep=";", decimal=",", index=False),
    "r.csv": lambda path: TABLE.to_csv(path, index_label=False),
    "shuffled r.csv": lambda path: TABLE.sample(frac=1, random_state=0).to_csv(path, index_label=False),
    "indexed.parquet": lambda path: TABLE.set_index("ward").to_parquet(path),
    "spaces.txt": lambda path: TABLE.to_string(path, index=False, na_rep="?"),
    "t.xlsx": lambda path: TABLE.to_excel(path),
    "untidy.xlsx": untidy_workbook,
    "as text.xlsx": lambda path: (
        dated("%d %b %Y")
        .assign(dose=[str(each).replace(".", ",") for each in TABLE.dose])
        .to_excel(path, index=False, startrow=2)
    ),
    "misnamed.csv": lambda path: TABLE.to_excel(path.open("wb"), index=False),
    "t.parquet": lambda path: TABLE.to_parquet(path),
    "typed.parquet": lambda path: (
        TABLE.astype({"dose": "float32", "seen": "datetime64[ns]", "ward": "category"})
        .sample(frac=1, random_state=0)
        .to_parquet(path, row_group_size=7)
    ),
    "deltas.parquet": lambda path: TABLE.to_parquet(
        path, use_dictionary=False, column_encoding={"ward": "DELTA_BYTE_ARRAY"}
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_one_table_has_one_digest_in_every_format(tmp_path, digest, name):
    SAVED[name](tmp_path / name)
    found = surveyed(tmp_path / name)
    assert (found.classes, found.sha256, found.warnings) == (COUNTS, digest, ())


def test_a_members_decimal_mark_does_not_touch_stored_numbers(tmp_path, digest):
    TABLE.to_excel(tmp_path / "t.xlsx")
    assert surveyed(tmp_path / "t.xlsx", "data.decimal=,").sha256 == digest


SPELLINGS = ["%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%y", "%d-%m-%Y", "%Y/%m/%d", "%d-%b-%y", "%B %d, %Y"]
SPELLINGS += ["%A, %d %B %Y", "%Y-%m-%dT00:00:00", "%m/%d/%Y 12:00 AM"]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_one_date_is_one_input(tmp_path, digest, spelling):
    assert surveyed(save(tmp_path, {"t.csv": dated(spelling)})).sha256 == digest


def test_dates_that_could_be_either_way_round_are_refused_with_both_settings(tmp_path):
    def table(name, *days):
        return save(
            tmp_path, {name: "seen,y\n" + "".join(f"{day},{'ab'[at % 2]}\n" for at, day in enumerate(days))}
        )

    with pytest.raises(DataError, match=r"line 2 .*'04/03/2024'") as refusal:
        surveyed(table("t.csv", "04/03/2024", "1/2/2024"))
    meant = table("d.csv", "2024-03-04", "2024-02-01"), table("m.csv", "2024-04-03", "2024-01-02")
    for setting, clean in zip(offered(refusal.value), meant, strict=True):
        assert surveyed(tmp_path / "t.csv", setting).sha256 == surveyed(clean).sha256
    assert surveyed(table("dots.csv", "04.03.2024", "1.2.2024")).sha256 == surveyed(meant[0]).sha256
    with pytest.raises(DataError, match="another order"):
        surveyed(table("mixed.csv", "24/03/2024", "03/24/2024"))
    assert (
        surveyed(table("t1.csv", "2024-03-04 10:30", "x")).sha256
        != surveyed(table("t2.csv", "2024-03-04", "x")).sha256
    )


WORDS = pd.DataFrame({"user": [f"u{row}" for row in ROWS], "town": [f"t{row}" for row in ROWS]}).join(
    PLAIN[["age", "outcome"]]
)


@pytest.mark.parametrize(
    "table", [TABLE, WORDS, PLAIN[["ward", "outcome"]]], ids=["numbers", "words", "no numbers"]
)
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_table_without_a_header_is_read_with_the_setting_that_its_refusal_gives(tmp_path, table, suffix):
    path = tmp_path / f"t{suffix}"
    (table.to_csv if suffix == ".csv" else table.to_excel)(path, header=False, index=False)
    with pytest.raises(DataError, match="no header") as refusal:
        surveyed(path)
    [setting] = offered(refusal.value)
    assert surveyed(path, setting).classes == COUNTS
    named = surveyed(path, f"data.header={','.join(table)}")
    assert named.sha256 == surveyed(save(tmp_path, {"named.csv": table})).sha256


def test_a_header_of_numbers_can_be_insisted_on(tmp_path):
    path = save(tmp_path, {"t.csv": "400,450,kind\n1,2,a\n3,4,b\n"})
    assert surveyed(path, "data.header=true").classes == {"a": 1, "b": 1}


UNLABELLED, OTHER = PLAIN.drop(columns="outcome"), PLAIN[:8]

# The files, the size of the test set, and what is skipped.
FOLDERS = {
    "validation": ({"train.csv": PLAIN, "val.csv": OTHER}, 8, ""),
    "three": ({"Training.csv": PLAIN, "dev.csv": PLAIN, "test.csv": OTHER}, 8, "dev.csv"),
    "prefixed": ({"x/mnist_train.csv": PLAIN, "x/mnist_test.csv": OTHER}, 8, ""),
    "by suffix": ({"adult.data": PLAIN, "adult.test": OTHER, "adult.names": "About"}, 8, "adult.names"),
    "in folders": ({"train/a.csv": PLAIN, "test/a.csv": OTHER}, 8, ""),
    "with prose": (
        {"data.csv": PLAIN, "README.txt": "About", "notes.txt": "More"},
        0,
        "README.txt notes.txt",
    ),
    "competition": (
        {"train.csv": PLAIN[["outcome", "age", "ward"]], "test.csv": UNLABELLED, "submission.csv": OTHER},
        *(0, "submission.csv test.csv"),
    ),
    "a word for a split in its name": (
        {"blood_test.csv": PLAIN, "data_dictionary.csv": OTHER},
        0,
        "data_dictionary.csv",
    ),
    "a word for a template in its name": ({"heart_prediction.csv": PLAIN, "notes.md": "x"}, 0, "notes.md"),
    "splits with a word for a template": (
        {"loan_prediction_train.csv": PLAIN, "loan_prediction_test.csv": OTHER, "regions.csv": OTHER},
        *(8, "regions.csv"),
    ),
    "templates": (
        {"data.csv": PLAIN, "sample_prediction.csv": OTHER, "samplesubmission.csv": OTHER},
        *(0, "sample_prediction.csv samplesubmission.csv"),
    ),
    "labels in another order": (
        {"X.csv": UNLABELLED.to_csv(), "y.csv": PLAIN.outcome[::-1].to_csv()},
        0,
        "X.csv",
    ),
    "empty labels": (
        {"train.csv": PLAIN, "test.csv": OTHER.assign(outcome=""), "val.csv": OTHER},
        8,
        "test.csv",
    ),
    "labels apart": (
        {
            "X_train.csv": UNLABELLED,
            "y_train.csv": PLAIN[["outcome"]],
            "X_test.csv": UNLABELLED[:8],
            "y_test.csv": OTHER[["outcome"]],
        },
        *(8, ""),
    ),
}


@pytest.mark.parametrize("layout", FOLDERS)
def test_a_folder_of_tables_is_read_and_the_rest_is_listed(tmp_path, layout):
    files, tests, skipped = FOLDERS[layout]
    found = surveyed(save(tmp_path / "data", files))
    assert (found.label, found.test_samples, sorted(reasons(found))) == ("outcome", tests, skipped.split())
    assert found.sha256 == surveyed(save(tmp_path, {"all.csv": pd.concat([PLAIN, OTHER[:tests]])})).sha256


@pytest.mark.parametrize("name", ["Heart_Disease_Prediction.csv", "forum_submissions.csv"])
def test_a_table_is_not_passed_over_for_its_topic(tmp_path, name):
    with pytest.raises(DataError, match="any could be meant"):
        surveyed(save(tmp_path, {name: PLAIN, "other.csv": OTHER}))


def test_labels_apart_are_joined_by_a_column_that_both_have(tmp_path):
    both = PLAIN.assign(id=[f"p{row}" for row in ROWS])
    files = {
        "train_values.csv": both[["id", "age", "ward"]],
        "train_labels.csv": both[["id", "outcome"]][::-1],
    }
    found = surveyed(save(tmp_path / "data", files), "data.ignore=id")
    assert found.sha256 == surveyed(save(tmp_path, {"t.csv": PLAIN})).sha256


def test_sheets_are_splits_by_their_names_or_one_is_chosen(tmp_path):
    for names in (("Train", "Test"), ("First year", "Lab test codes")):
        with pd.ExcelWriter(tmp_path / f"{names[0]}.xlsx") as book:
            for name, table in zip(names, (PLAIN, OTHER), strict=True):
                table.to_excel(book, sheet_name=name, index=False)
    assert surveyed(tmp_path / "Train.xlsx").test_samples == 8
    with pytest.raises(DataError, match="several sheets") as refusal:
        surveyed(tmp_path / "First year.xlsx")
    found = surveyed(tmp_path / "First year.xlsx", *offered(refusal.value))
    assert (found.classes, list(reasons(found))) == (COUNTS, ["First year.xlsx[Lab test codes]"])


PRICES = PLAIN.assign(outcome=100 + ROWS * 13 % 29)
REFUSED = {
    "decimals": ({"t.csv": TABLE[["age", "dose"]]}, (), "data.regression=true"),
    "decimals by name": ({"t.csv": TABLE}, ["data.label=dose"], "data.regression=true"),
    "prices": ({"t.csv": PRICES}, ["data.label=outcome"], "data.regression=true"),
    "label elsewhere": ({"t.csv": "label,p1,p2\n3,0,0\n5,9,0\n"}, (), "data.label=label"),
    "other test classes": (
        {"train.csv": PLAIN, "test.csv": OTHER.replace("(ll)$", r"\1.", regex=True)},
        (),
        "'ill.', 'well.'",
    ),
    "two tables": ({"a.csv": PLAIN, "b.csv": PLAIN}, (), "any could be meant: 'a.csv', 'b.csv'"),
    "too few labels": ({"X.csv": UNLABELLED, "y.csv": OTHER[["outcome"]]}, (), "one label for each"),
    "one label too few": ({"X.csv": UNLABELLED, "y.csv": PLAIN[["outcome"]][1:]}, (), "one label for each"),
    "one label too many": ({"X.csv": UNLABELLED, "y.csv": "1\n" * 41}, (), "one label for each"),
    "splits come last": (
        {"t.csv": PLAIN.assign(use=["train", "test"] * 20)},
        (),
        "names splits.*data.label=outcome",
    ),
    "errors among numbers": (
        {"t.csv": pd.DataFrame({"x": [*range(98), "ERR1", "ERR2"], "y": 0})},
        (),
        "'ERR1'",
    ),
    "a list of files": ({"t.csv": "file,label\n0.png,a\n1.png,b\n"}, (), "folder that holds both"),
    "JSON": ({"t.json": PLAIN.to_json()}, (), "JSON.*CSV, TSV, Excel"),
    "JSON misnamed": ({"t.txt": PLAIN.to_json(orient="records", indent=2)}, (), "JSON"),
    "zip": ({"t.zip": "PK"}, (), "zip archive.*Unpack"),
    "damaged Parquet": ({"t.parquet": "PAR1 and nothing"}, (), "damaged Parquet"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_table_that_would_be_misread_is_refused_with_the_cause(tmp_path, fault):
    files, settings, cause = REFUSED[fault]
    with pytest.raises(DataError, match=cause):
        surveyed(save(tmp_path, files), *settings)


def test_many_numbers_are_classes_if_they_count_up_or_are_listed_as_categories(tmp_path):
    np.savetxt(tmp_path / "t.csv", np.c_[ROWS / 7, ROWS % 12], delimiter=",", header="x,y")
    assert list(surveyed(tmp_path / "t.csv").classes) == [str(number) for number in range(12)]
    found = surveyed(save(tmp_path, {"p.csv": PRICES}), "data.label=outcome", "data.categories=outcome")
    assert len(found.classes) == 29


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        ("0 1 NA - nan", "0 1"),
        ("mild None ? N/A", "mild None"),
        ("EU NA AS ?", "AS EU NA"),
        ("+ - null", "+ -"),
    ],
)
def test_a_missing_label_is_no_class_and_its_row_is_named(tmp_path, labels, classes):
    found = surveyed(save(tmp_path, {"t.csv": pd.DataFrame({"x": 1.5, "y": labels.split()})}), "data.label=y")
    assert list(found.classes) == classes.split()
    assert len(found.skipped) == len(labels.split()) - len(classes.split())
    assert found.skipped[-1].why == f"it has no label, only {labels.split()[-1]!r}"


def test_classes_that_look_like_mistakes_are_warned_of(tmp_path):
    assert (
        "'Total' has a single sample"
        in surveyed(save(tmp_path, {"t.csv": CSV + "1,2,,,,Total\n"})).warnings[0]
    )
    assert "data.classes" in surveyed(save(tmp_path, {"t.csv": PLAIN.replace("ill", "null")})).warnings[-2]


def test_codes_among_numbers_make_a_column_of_categories(tmp_path):
    tickets = PLAIN.assign(age=[f"PC {row % 8}" if row % 4 == 0 else row % 5 for row in ROWS])
    assert surveyed(save(tmp_path, {"t.csv": tickets})).columns[0].kind == "category"


@pytest.mark.parametrize(("name", "values"), [("patient_id", 1000 + ROWS * 17 % 41), ("row", ROWS[::-1])])
def test_the_warning_of_a_record_number_gives_a_setting_that_works(tmp_path, name, values):
    path = save(tmp_path, {"t.csv": pd.DataFrame({name: values}).join(PLAIN)})
    [warning] = surveyed(path).warnings
    found = surveyed(path, *offered(warning))
    assert (found.warnings, found.sha256) == ((), surveyed(save(tmp_path, {"plain.csv": PLAIN})).sha256)


@pytest.mark.parametrize("value", ["a, b c", "[a, b c]"])
def test_a_list_is_given_with_commas(value):
    assert load_config("table", [f"data.ignore={value}"]).data.ignore == ("a", "b c")


def workbook_with(path, rows):
    """A real workbook, with other XML for the rows of its sheet."""
    PLAIN.to_excel(real := io.BytesIO(), index=False)
    with zipfile.ZipFile(real) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    return path


@pytest.mark.parametrize(
    ("limit", "rows", "cause"),
    [
        ("MAX_UNPACKED_BYTES", b"<row><c><v>1</v></c></row>" * 4000, "limit of 100,000 unpacked bytes"),
        ("MAX_ROW_BYTES", b"<row>" + b"<c/>" * 60_000 + b"</row>", "One row or part"),
        ("MAX_ROW_BYTES", b"<row>" + b"<c/><!--</row>-->" * 15_000 + b"</row>", "One row or part"),
        ("MAX_ROW_BYTES", (b"<x/>" * 10_000 + b"<row></row>") * 6, "One row or part"),
        (
            "MAX_CELLS",
            b"".join(b'<row r="%d"><c r="XFD%d"/></row>' % (at, at) for at in range(50, 60)),
            "cells",
        ),
        (
            "MAX_BYTES",
            b'<row><c t="str"><v>%s</v></c></row>' % (b"x" * 200_000),
            "limit of 100,000 unpacked bytes",
        ),
    ],
    ids=["archive", "row", "row with false ends", "between rows", "cells", "text"],
)
def test_a_workbook_past_a_limit_is_refused(tmp_path, monkeypatch, limit, rows, cause):
    monkeypatch.setattr(workbook, limit, 100_000)
    assert surveyed(workbook_with(tmp_path / "small.xlsx", b"")).classes == COUNTS
    with pytest.raises(DataError, match=cause):
        surveyed(workbook_with(tmp_path / "t.xlsx", rows))


def test_many_rows_and_an_attachment_are_not_a_vast_row(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MAX_ROW_BYTES", 100_000)
    path = workbook_with(tmp_path / "t.xlsx", b"\n  <row><c/></row>" * 40_000)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/embeddings/oleObject1.bin", bytes(300_000))
    assert surveyed(path).classes == COUNTS


def test_a_workbook_that_declares_entities_is_refused(tmp_path):
    with zipfile.ZipFile(path := workbook_with(tmp_path / "t.xlsx", b""), "a") as archive:
        archive.writestr("xl/sharedStrings.xml", '<!DOCTYPE sst [<!ENTITY a "a">]><sst>&a;</sst>')
    with pytest.raises(DataError, match="declares XML entities"):
        surveyed(path)


def test_parquet_past_a_limit_is_refused(tmp_path, monkeypatch):
    repeated = pa.DictionaryArray.from_arrays(np.zeros(10_000, np.int32), ["x" * 2**20])
    parquet.write_table(
        pa.table({"a": repeated, "y": np.zeros(10_000)}),
        tmp_path / "t.parquet",
        store_schema=False,
        dictionary_pagesize_limit=2**22,
    )
    with pytest.raises(DataError, match="limit of 536,870,912 unpacked bytes"):
        surveyed(tmp_path / "t.parquet")
    monkeypatch.setattr(parquet_reader, "MAX_CELLS", 19_999)
    with pytest.raises(DataError, match="cells"):
        surveyed(tmp_path / "t.parquet")


def test_a_parquet_column_of_lists_is_refused_until_it_is_ignored(tmp_path):
    PLAIN.assign(tokens=[[1, 2]] * len(ROWS)).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(DataError, match=r"'tokens' .* holds lists") as refusal:
        surveyed(tmp_path / "t.parquet")
    assert surveyed(tmp_path / "t.parquet", *offered(refusal.value)).classes == COUNTS
