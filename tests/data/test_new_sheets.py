"""Which column is which, in a table to predict on whose training table had no header."""

from functools import partial

import pytest

from verifi.core.config import DataConfig
from verifi.core.errors import DataError
from verifi.core.layout import Column, Schema
from verifi.data.new_samples import new_sheet
from verifi.data.tables.files import read_sheets

LABEL_FIRST = ("sick", "dose", "age")
ID_FIRST = ("id", "dose", "age", "sick")
NUMBERED = {"inputs": ("column2", "column3"), "label": "column1", "ignore": ("column4",)}


def read(tmp_path, text, header, inputs=("dose", "age"), label="sick", ignore=("id",)):
    (path := tmp_path / "new.csv").write_text(text)
    columns = tuple(Column(name=name, kind="number") for name in inputs)
    schema = Schema(kind="table", shape=(len(inputs),), classes=("no", "sick"), label=label, columns=columns)
    data = DataConfig(header=header, ignore=ignore)
    [sheet] = read_sheets(path, data, read=partial(new_sheet, schema, data)).values()
    return [sheet.cells(name) for name in inputs]


@pytest.mark.parametrize(
    ("text", "header", "changes"),
    [
        ("sick,1.5,40\n", LABEL_FIRST, {}),
        ("1.5,40\n", LABEL_FIRST, {}),
        ("sick,old,id,1.5,40\n", ("sick", "old", "id", "dose", "age"), {}),
        ("age,sick,dose\n40,no,1.5\n", LABEL_FIRST, {}),
        ("a,b,c,age,dose\n7,8,9,40,1.5\n", LABEL_FIRST, {}),
        (",1.5,40\n", LABEL_FIRST, {}),
        ("17,1.5,40,no\n", ID_FIRST, {}),
        ("1.5,40\n", ID_FIRST, {}),
        ("17,1.5,40\n", ("id", "dose", "age"), {}),
        ("1.5,40,17\n", ("dose", "age", "id", "sick"), {}),
        ("no,1.5,40,17\n", False, NUMBERED),
        ("1.5,40\n", False, NUMBERED),
    ],
)
def test_columns_are_found_by_the_files_own_header_or_by_their_places(tmp_path, text, header, changes):
    assert read(tmp_path, text, header, **changes) == [["1.5"], ["40"]]


@pytest.mark.parametrize(
    ("text", "header", "changes"),
    [
        ("1.5,40,17\n", False, NUMBERED),
        ("17,1.5,40,1,2\n", False, NUMBERED),
        ("1.5,40,1\n", ID_FIRST, {}),
        ("1,1.5,\n", LABEL_FIRST, {}),
    ],
)
def test_a_width_that_leaves_a_doubt_is_refused(tmp_path, text, header, changes):
    with pytest.raises(DataError, match="not clear which is which") as refusal:
        read(tmp_path, text, header, **changes)
    assert "--set data.header=" in refusal.value.fix


@pytest.mark.parametrize("text", ["1.5\n2\n", "dose\n1.5\n2\n", "sick,1.5\nno,2\n"])
def test_a_lone_input_needs_no_header(tmp_path, text):
    assert read(tmp_path, text, ("sick", "dose"), inputs=("dose",)) == [["1.5", "2"]]


@pytest.mark.parametrize(
    ("text", "cells"),
    [
        ("1,5;40,5\n", [["1,5"], ["40,5"]]),
        ("1,5\t40,5\n", [["1,5"], ["40,5"]]),
        ("a;b,1,40\n", [["1"], ["40"]]),
    ],
)
def test_decimal_commas_are_not_taken_for_the_separator(tmp_path, text, cells):
    assert read(tmp_path, text, LABEL_FIRST) == cells
