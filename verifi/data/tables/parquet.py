"""Reads a Parquet file as rows of text."""

import itertools
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from ...core.errors import DataError
from ..file_types import MAX_BYTES
from ..schemas import name_key
from ..source import flag_for
from .sheet import MAX_CELLS, MAX_COLUMNS, Grid, Row, too_large_unpacked, too_many_cells, too_wide

_CELLS_PER_BATCH = 200_000


def read_parquet(path: Path, ignored: Collection[str]) -> Grid:
    return Grid(str(path), _rows(path, {name_key(name) for name in ignored}), 0, starts_with_header=True)


def _rows(path: Path, ignored: set[str]) -> Iterator[Row]:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    try:
        with path.open("rb") as file:
            table = ParquetFile(file)
            fields = [field for field in table.schema_arrow if name_key(field.name) not in ignored]
            _check(path, table.metadata, fields)
            index = (table.schema_arrow.pandas_metadata or {}).get("index_columns", ())
            # pandas saves its index last here, and first in other formats.
            names = sorted((field.name for field in fields), key=lambda name: name not in index)
            # As dictionaries, texts that repeat can be measured before they are copied.
            has_dictionaries = _has_dictionaries(table.metadata)
            table = ParquetFile(file, read_dictionary=names if has_dictionaries else None)
            blanks = [name for name in table.schema_arrow.names if name not in names]
            yield 0, blanks + names
            size = _CELLS_PER_BATCH // len(names) + 1 if has_dictionaries else _safe_batch(table)
            batches = _as_text(path, table.iter_batches(size, columns=names, use_threads=False))
            for line, row in enumerate(itertools.chain.from_iterable(batches), 1):
                if "".join(row).strip():
                    yield line, [""] * len(blanks) + list(row)
    except (pyarrow.ArrowException, OSError, ValueError, MemoryError) as error:
        raise DataError(f"{str(path)!r} is damaged Parquet: {str(error)[:100]}.", "Save it again.") from error


def _chunks(metadata: Any) -> Iterator[Any]:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return (group.column(at) for group in groups for at in range(metadata.num_columns))


def _has_dictionaries(metadata: Any) -> bool:
    """pyarrow makes none of texts that are stored as differences."""
    return not any("BYTE_ARRAY" in name for chunk in _chunks(metadata) for name in chunk.encodings)


def _safe_batch(table: Any) -> int:
    """No text is longer than its column's part of the file, however often it repeats."""
    largest = max(chunk.total_uncompressed_size for chunk in _chunks(table.metadata))
    return max(1, int(MAX_BYTES // 4 // (largest * table.metadata.num_columns + 1)))


def _check(path: Path, metadata: Any, fields: list[Any]) -> None:
    from pyarrow import types

    if metadata.num_columns > MAX_COLUMNS:
        raise too_wide(str(path), metadata.num_columns)
    if metadata.num_rows * metadata.num_columns > MAX_CELLS:
        raise too_many_cells(str(path))
    if sum(chunk.total_uncompressed_size for chunk in _chunks(metadata)) > MAX_BYTES:
        raise too_large_unpacked(str(path), MAX_BYTES)
    if not fields:
        raise DataError(f"{str(path)!r} has no column that is not ignored.", "Check data.ignore.")
    for field in fields:
        if types.is_nested(field.type) or types.is_fixed_size_binary(field.type):
            raise DataError(
                f"The column {field.name[:60]!r} of {str(path)!r} holds lists, records or files.",
                f"Save images and audio as files, or leave the column out: {flag_for('ignore', field.name)}",
            )


def _as_text(path: Path, batches: Iterator[Any]) -> Iterator[Iterator[tuple[str, ...]]]:
    size = 0
    for batch in batches:
        if (size := size + sum(map(_text_bytes, batch.columns))) > MAX_BYTES:
            raise too_large_unpacked(str(path), MAX_BYTES)
        yield zip(*map(_cells, batch.columns), strict=True)


def _text_bytes(column: Any) -> int:
    from pyarrow import compute, types

    if types.is_dictionary(column.type):
        lengths = compute.binary_length(column.dictionary.cast("large_string")).take(column.indices)
        return int(compute.sum(lengths).as_py() or 0)
    return 0 if types.is_primitive(column.type) else int(column.nbytes)


def _cells(column: Any) -> list[str]:
    from pyarrow import compute, types

    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    text = compute.replace_substring(column.cast("large_string").fill_null(""), "\0", " ")
    # As other formats spell them.
    cells: list[str] = (compute.utf8_capitalize(text) if types.is_boolean(column.type) else text).to_pylist()
    return cells
