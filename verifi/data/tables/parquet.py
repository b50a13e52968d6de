"""Reads a Parquet file as rows of text, so that its values are those of the same table in any format."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow
from pyarrow import compute, types
from pyarrow.parquet import ParquetFile

from ...core.errors import DataError
from ..schemas import name_key
from ..source import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, check_limit, flag_for, refused_as
from .sheet import Row

_CELLS_PER_BATCH = 200_000


def rows_of(path: str, ignored: Collection[str]) -> Iterator[Row]:
    errors = pyarrow.ArrowException, OSError, ValueError, MemoryError
    with refused_as(f"{path!r} is damaged Parquet", "Save it again.", *errors), Path(path).open("rb") as file:
        rows = enumerate(_rows(file, path, set(map(name_key, ignored))))
        yield from ((line, row) for line, row in rows if not line or "".join(row).strip())


def _rows(file: IO[bytes], path: str, ignored: set[str]) -> Iterator[list[str]]:
    table = ParquetFile(file)
    schema, width = table.schema_arrow, table.metadata.num_columns
    check_limit(path, width, MAX_COLUMNS, "columns")
    check_limit(path, width * table.metadata.num_rows, MAX_CELLS, "cells")
    groups = map(table.metadata.row_group, range(table.num_row_groups))
    chunks = [group.column(at) for group in groups for at in range(width)]
    sizes = [chunk.total_uncompressed_size for chunk in chunks]
    check_limit(path, sum(sizes), MAX_BYTES, "unpacked bytes")
    if not (fields := [field for field in schema if name_key(field.name) not in ignored]):
        raise DataError(f"{path!r} has no column that is not ignored.", "Check data.ignore.")
    for field in fields:
        if types.is_nested(field.type) or types.is_fixed_size_binary(field.type):
            fix = f"Save images and audio as files, or leave the column out: {flag_for('ignore', field.name)}"
            raise DataError(f"The column {field.name[:60]!r} of {path!r} holds lists, records or files.", fix)
    # pandas saves its index last here, and first in other formats.
    index = (schema.pandas_metadata or {}).get("index_columns", ())
    names = sorted((field.name for field in fields), key=lambda name: name not in index)
    blanks = [name for name in schema.names if name not in names]
    yield blanks + names
    # As dictionaries, texts that repeat can be measured before they are copied.
    if not any("BYTE_ARRAY" in name for chunk in chunks for name in chunk.encodings):
        table, rows = ParquetFile(file, read_dictionary=names), _CELLS_PER_BATCH // len(names) + 1
    else:
        # pyarrow makes none of texts stored as differences, but no text is longer than its part of the file.
        rows = max(1, MAX_BYTES // 4 // (max(sizes) * width + 1))
    size = 0
    for batch in table.iter_batches(rows, columns=names, use_threads=False):
        check_limit(path, size := size + sum(map(_text_bytes, batch.columns)), MAX_BYTES, "unpacked bytes")
        yield from ([""] * len(blanks) + list(row) for row in zip(*map(_cells, batch.columns), strict=True))


def _text_bytes(column: Any) -> int:
    if types.is_dictionary(column.type):
        lengths = compute.binary_length(column.dictionary.cast("large_string")).take(column.indices)
        return int(compute.sum(lengths).as_py() or 0)
    return 0 if types.is_primitive(column.type) else int(column.nbytes)


def _cells(column: Any) -> list[str]:
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    text = compute.replace_substring(column.cast("large_string").fill_null(""), "\0", " ")
    # As other formats spell them.
    return list((compute.utf8_capitalize(text) if types.is_boolean(column.type) else text).to_pylist())
