import os
import subprocess
import sys

import pytest
import torch

from verifi.core.config import DataConfig
from verifi.core.errors import DataError
from verifi.data import load_splits, read_splits
from verifi.data.merging import merge_schemas
from verifi.data.splits import split
from verifi.data.survey import survey

CLEAN = """\
age,dose,région,outcome
34,1.5,Côte,well
51,1200.25,None,ill
47,,N/A,well
29,-0.75,Nord,ill
"""
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture
def table(tmp_path):
    def write(content, **settings):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return DataConfig(source="table", path=str(path), **settings)

    return write


def reordered(text, order):
    return "".join(",".join(line.split(",")[at] for at in order) + "\n" for line in text.splitlines())


def inputs(samples):
    return samples.inputs(torch.arange(len(samples)))


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed": CLEAN.replace("é", "e\u0301").replace("ô", "o\u0302"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "separator line": "sep=;\n" + SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands": SEMICOLONS.replace(".", ",").replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "title": "Trial 7, spring\n\n" + CLEAN,
    "padded title": "Trial 7,,,\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "padded": CLEAN.replace(",", " , "),
    "capitals": CLEAN.upper(),
    "missing marked": CLEAN.replace("47,,", "47,NA,"),
    "columns reordered": reordered(CLEAN, (2, 1, 0, 3)),
    "rows reordered": "".join(CLEAN.splitlines(True)[at] for at in (0, 4, 2, 3, 1)),
    "row numbers": "".join(f"{at or ''},{line}" for at, line in enumerate(CLEAN.splitlines(True))),
}


@pytest.mark.parametrize("form", SAME)
def test_a_table_saved_another_way_reads_the_same(table, form):
    assert survey(table(SAME[form])).sha256 == survey(table(CLEAN)).sha256


@pytest.mark.parametrize("change", [("1.5", "1.6"), ("None", "N/A"), ("N/A", ""), ("Nord,ill", "Nord,well")])
def test_any_change_of_content_changes_the_digest(table, change):
    assert survey(table(CLEAN.replace(*change))).sha256 != survey(table(CLEAN)).sha256


REFUSED = {
    "code page": (
        CLEAN.replace("é", "e").replace("Côte", "Москва").encode("cp1251"),
        "line 2 .*data.encoding",
    ),
    "decimals or thousands": ("a;b\n1,234;x\n5,678;y\n", "line 2 .*'1,234'.*data.decimal"),
    "word among numbers": (CLEAN.replace("51", "fifty"), "line 3 .*'fifty' under 'age'"),
    "percentages": ("a,b\n5%,x\n7%,y\n", "'5%'"),
    "infinity": (CLEAN.replace("51", "1e999"), "'1e999'"),
    "label moved": (reordered(CLEAN, (3, 0, 2, 1)), "'dose', does not look like classes.*data.label"),
    "no header": (CLEAN.partition("\n")[2], "no header"),
    "truncated": (CLEAN[:-10], "Line 5 .* 2 cells"),
    "open quote": (CLEAN.replace("None,ill", 'None,"ill'), "Line 3 .*quotation"),
    "repeated name": (CLEAN.replace("dose", "Age"), "two columns named"),
    "no rows": ("a,b\n", "no rows"),
    "empty": ("", "no header"),
    "workbook": (b"PK\x03\x04\0\0", "workbook"),
    "too wide": (",".join(f"c{at}" for at in range(10_001)) + "\n", "10,000 columns: it has at least 10,001"),
    "endless line": ("a," * 2**20, "limit"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_an_ambiguous_or_broken_table_is_refused_with_the_cause(table, fault):
    content, message = REFUSED[fault]
    with pytest.raises(DataError, match=message):
        load_splits(table(content), 0)


@pytest.mark.parametrize("word", ["Málaga", "Tromsø", "5 €", "µg", "süd"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-32"])
def test_one_accent_in_a_short_table_is_not_taken_for_another_script(table, word, encoding):
    text = f"x,word,y\n1,{word},a\n2,plain,b\n3,plain,a\n"
    assert survey(table(text.encode(encoding))) == survey(table(text))


def test_unmarked_utf16_with_hardly_any_ascii_is_read_with_the_setting_that_its_refusal_gives(table):
    text = "本文,値\n" + f"{'日本語の文章' * 40},甲\n{'別の文章' * 40},乙\n"
    with pytest.raises(DataError, match=r"data\.encoding=utf-16-le"):
        survey(table(text.encode("utf-16-le")))
    assert survey(table(text.encode("utf-16-le"), encoding="utf-16-le")) == survey(table(text))


def test_a_server_merges_schemas_without_the_readers_libraries():
    imports = "import sys, verifi.data.account, verifi.data.folders, verifi.data.merging"
    check = "assert {'torch', 'pyarrow', 'PIL'}.isdisjoint(sys.modules)"
    subprocess.run([sys.executable, "-c", f"{imports}; {check}"], check=True)


def test_settings_resolve_what_is_ambiguous(table):
    russian = "a,b,c\n1,Москва,x\n2,Тверь,y\n"
    assert survey(table(russian.encode("cp1251"), encoding="cp1251")) == survey(table(russian))
    assert survey(table("a;b\n1,234;x\n5;y\n", decimal=",")) == survey(table("a,b\n1.234,x\n5,y\n"))
    assert survey(table(reordered(CLEAN, (3, 0, 2, 1)), label="Outcome")) == survey(table(CLEAN))
    columns = read_splits(table(CLEAN, categories=("age",), ignore=("dose",)), 0).schema.columns
    assert [(each.name, each.kind) for each in columns] == [("age", "category"), ("région", "category")]


def test_a_file_past_the_size_limit_is_refused_unread(table):
    data = table(CLEAN)
    os.truncate(data.path, 2**33)
    with pytest.raises(DataError, match="limit"):
        load_splits(data, 0)


def test_none_is_a_category_and_an_empty_number_is_the_centre(table):
    rows = inputs(load_splits(table("x,kind,y\n1,None,a\n,N/A,b\n3,,a\n2,none,b\n"), 0).train)
    assert rows[:, 0].tolist() == [-1, 0, 1, 0]
    assert len(rows[:, 1:].unique(dim=0)) == 3
    assert rows[0, 1:].equal(rows[3, 1:])


def test_a_row_without_a_label_is_skipped_by_its_line(table):
    found = survey(table(CLEAN + "60,2,Nord,\n"))
    assert found.classes == {"ill": 2, "well": 2}
    assert [(each.path[-6:], each.why) for each in found.skipped] == [(".csv:6", "it has no label")]


def test_without_shared_scales_no_clients_rows_reach_anothers_inputs(table):
    def shares(changed):
        rows = "".join(f"{9999 if at in changed else at},{at % 2}\n" for at in range(40))
        data = table("x,y\n" + rows)
        corpus = load_splits(data, 0, read_splits(data, 0).schema.model_copy(update={"scales": None}))
        return corpus.schema, split(corpus, data, 0, 2)

    schema, (stayer, leaver) = shares(changed=())
    schema_after, (stayer_after, _) = shares(changed=leaver.train.rows.tolist())
    assert schema_after == schema
    assert inputs(stayer_after.train).equal(inputs(stayer.train))
    assert inputs(stayer_after.test).equal(inputs(stayer.test))
    assert inputs(stayer.train).std(correction=0) == pytest.approx(1)


def test_members_share_one_coarse_scale_by_which_a_single_row_is_read_too(table):
    old, young = table("age,one,zero,y\n79,7,0,a\n86,7,0,b\n"), table("age,one,zero,y\n3,7,0,a\n12,7,0,b\n")
    offers = [read_splits(each, 0).schema for each in (old, young)]
    assert [each.scales for each in offers] == [
        {"age": (84, 4), "one": (8, 8)},
        {"age": (8, 4), "one": (8, 8)},
    ]
    schema = merge_schemas(offers, old)
    assert schema.scales == {"age": (32, 32), "one": (8, 8)}
    alone = load_splits(table("zero,one,age,y\n0,7,86,b\n"), 0, schema).train
    assert (
        inputs(alone).tolist()
        == inputs(load_splits(old, 0, schema).train)[1:].tolist()
        == [[54 / 32, -1 / 8, 0]]
    )
    [warning] = read_splits(table("age,one,zero,y\n900,7,0,b\n"), 0, schema).warnings
    assert "does not suit the values of 'age'" in warning
    assert read_splits(table(CLEAN, scales={"AGE": (40, 10)}), 0).schema.scales.keys() == {"dose"}


def test_no_column_is_flattened_unnoticed(table):
    def ages(*values):
        return table("age,y\n" + "".join(f"{value},{at % 2}\n" for at, value in enumerate(values)))

    years, days = ages(*range(20, 60), 999_999), ages(*range(7000, 21_000, 350))
    offers = [read_splits(each, 0).schema for each in (years, days)]
    assert offers[0].scales == {"age": (48, 16)}
    [warning] = read_splits(ages(*range(20, 60)), 0, merge_schemas(offers, years)).warnings[-1:]
    assert "same units" in warning


def test_scales_can_be_fixed_in_the_configuration(table):
    rows = inputs(load_splits(table(CLEAN, scales={"Age": (40, 10)}), 0).train)
    assert rows[:, 0].tolist() == pytest.approx([-0.6, 1.1, 0.7, -1.1])


def test_members_tables_merge_by_column_name(table):
    settings = DataConfig(source="table")
    first, second = table("x,note,y\n1,,0\n2,,1\n"), table("Note,X,Y\nlate,5,1.0\nsoon,7,2.0\n")
    schemas = [read_splits(first, 0).schema, read_splits(second, 0).schema]
    schema = merge_schemas(schemas, settings)
    assert schema == merge_schemas(schemas[::-1], settings)
    assert (schema.shape, schema.classes) == ((17,), ("0", "1", "2"))
    assert inputs(load_splits(first, 0, schema).train).shape == (2, 17)
    assert load_splits(table("y,x,note\n2,0.5,a\n"), 0, schema).train.labels.tolist() == [2]
    conflicts = {
        "x,y\n1,0\n": "column 'note'",
        "x,note,y\nq,,0\n": "numbers in some",
        "x,y,note\n1,0,a\n": "end in",
    }
    for content, message in conflicts.items():
        with pytest.raises(DataError, match=message):
            merge_schemas([schemas[0], read_splits(table(content), 0).schema], settings)
    with pytest.raises(DataError, match=r"(?i)no column 'note'"):
        load_splits(table("x,y\n1,0\n"), 0, schema)


def test_a_folder_may_hold_a_test_table(tmp_path):
    (tmp_path / "train.csv").write_text("x,y\n1,a\n3,b\n")
    (tmp_path / "test.tsv").write_text("y\tx\nb\t4\n")
    test = load_splits(DataConfig(source="table", path=str(tmp_path)), 0).test
    assert (inputs(test).tolist(), test.labels.tolist()) == ([[2]], [1])


def test_a_lone_column_without_a_header_is_refused(table):
    with pytest.raises(DataError, match="no column to learn from"):
        survey(table(",a\n,a\n,b\n", header=False))
