"""Keeps a small Parquet file from filling the memory: its cells are measured before they become Python's texts."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aqdaq.errors import InputError
from aqdaq.exchange.tables.grids.grid import BLOCK_CELLS, MAX_LINE_LENGTH, quoted

_MAX_BATCH_BYTES = 2**25
_MAX_MEAN_CELL_BYTES = 256
_MAX_MEAN_LIST_LENGTH = 32
_MAX_PACKING_RATIO = 1000


class ReadingPlan(NamedTuple):
    """How to read a file so that no batch takes much memory before `check_texts` has seen it."""

    #: The columns whose texts stay in dictionaries, since one long text may fill a million cells.
    dictionary_columns: list[str]
    batch_rows: int


def plan_reading(path: Path, file: Any) -> ReadingPlan:
    """Plan the reading of an open `ParquetFile`. Raise `InputError` if the sizes that it states show huge cells."""
    groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
    dictionary_columns = []
    batch_rows = BLOCK_CELLS // max(file.metadata.num_columns, 1) + 1
    for index in range(file.metadata.num_columns):
        column = file.schema.column(index)
        chunks = [group.column(index) for group in groups]
        is_wide = column.physical_type == "FIXED_LEN_BYTE_ARRAY" and column.length > _MAX_MEAN_CELL_BYTES
        if is_wide or any(_is_huge(chunk, group.num_rows) for chunk, group in zip(chunks, groups, strict=True)):
            raise _too_long(path, column.path)
        if column.physical_type != "BYTE_ARRAY":
            continue
        encodings = {encoding for chunk in chunks for encoding in chunk.encodings}
        # pyarrow reads neither of the delta encodings into a dictionary.
        if encodings.isdisjoint({"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}):
            dictionary_columns.append(column.path)
        if "DELTA_BYTE_ARRAY" in encodings:
            # Each cell may repeat the one before it, and so be as long as its whole chunk.
            largest_bytes = max(chunk.total_uncompressed_size for chunk in chunks)
            batch_rows = min(batch_rows, 8 * _MAX_BATCH_BYTES // max(largest_bytes, 1) + 1)
    return ReadingPlan(dictionary_columns, batch_rows)


def _is_huge(chunk: Any, row_count: int) -> bool:
    """Tell from its stated sizes whether one column of a row group has huge cells."""
    size = chunk.total_uncompressed_size
    has_long_cells = size > max(_MAX_BATCH_BYTES, _MAX_MEAN_CELL_BYTES * row_count)
    # Among millions of rows, one huge cell hardly moves the mean. It shows in how well the chunk packs.
    packs_too_well = size > max(4 * _MAX_BATCH_BYTES, _MAX_PACKING_RATIO * chunk.total_compressed_size)
    has_long_lists = chunk.num_values > max(BLOCK_CELLS, _MAX_MEAN_LIST_LENGTH * row_count)
    return bool(has_long_cells or has_long_lists or (packs_too_well and chunk.physical_type == "BYTE_ARRAY"))


def check_texts(path: Path, batch: Any) -> None:
    """Refuse a batch with a text longer than a line may be, or whose texts together would fill the memory."""
    total_bytes = 0
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        for lengths in _text_lengths(column):
            total_bytes += int(lengths.sum())
            if lengths.max(initial=0) > MAX_LINE_LENGTH or total_bytes > _MAX_BATCH_BYTES:
                raise _too_long(path, name)


def _text_lengths(column: Any) -> Iterator[NDArray[np.int64]]:
    """Yield the length in bytes of each text in a column, also of those within lists and records."""
    from pyarrow import compute, types

    kind = column.type
    if types.is_dictionary(kind):
        for lengths in _text_lengths(column.dictionary):
            yield lengths[column.indices.drop_null().to_numpy()]
    elif types.is_struct(kind):
        for field in column.flatten():
            yield from _text_lengths(field)
    elif types.is_nested(kind):
        yield from _text_lengths(column.values)
    elif str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary"):
        yield compute.binary_length(column.cast("large_binary")).fill_null(0).to_numpy()


def _too_long(path: Path, column: str) -> InputError:
    return InputError(
        f"{path}, column {quoted(column)}: its cells are far longer than a time, a name or a number. "
        "Save the file without this column."
    )
