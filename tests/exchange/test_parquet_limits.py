"""A small Parquet file can hold cells that fill the memory. It is refused before they are unpacked."""

import tracemalloc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from aqdaq.errors import InputError
from tests.support.exchange import parse


def repeated(text, count):
    return pa.DictionaryArray.from_arrays(pa.array([0] * count, pa.int32()), [text])


@pytest.mark.parametrize(
    "make_column",
    [
        pytest.param(lambda: repeated("1" * 40_000_000, 30), id="huge by the file's own sizes"),
        pytest.param(lambda: repeated("1" * 300_000, 30), id="one cell longer than a line"),
        pytest.param(lambda: repeated("1" * 100_000, 20_000), id="one long text in many cells"),
        pytest.param(lambda: pa.ListArray.from_arrays(range(20_001), repeated("1" * 100_000, 20_000)), id="in lists"),
        pytest.param(lambda: pa.StructArray.from_arrays([repeated("1" * 100_000, 20_000)], ["a"]), id="in records"),
        pytest.param(lambda: pa.ListArray.from_arrays([0, 10**6], pa.nulls(10**6, pa.int8())), id="a long list"),
    ],
)
def test_huge_cells_are_refused_without_being_unpacked(tmp_path, make_column):
    column = make_column()
    path = tmp_path / "data.parquet"
    table = pa.table({"time": ["2024-01-15 00:00"] * len(column), "no2": column})
    pq.write_table(table, path, compression="zstd", store_schema=False)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"column 'no2.*far longer than a time, a name or a number"):
            parse(path)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 20_000_000


def test_a_long_text_that_each_cell_shares_with_the_last_is_refused(tmp_path):
    path = tmp_path / "data.parquet"
    table = pa.table({"no2": ["1" * 300_000] * 30})
    pq.write_table(table, path, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY")
    with pytest.raises(InputError, match="column 'no2': its cells are far longer"):
        parse(path)


@pytest.mark.parametrize("text_type", [pa.string(), pa.large_string(), pa.string_view()], ids=str)
@pytest.mark.parametrize("encoding", [None, "PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_ordinary_texts_and_lists_beside_the_values_are_read(tmp_path, encoding, text_type):
    path = tmp_path / "data.parquet"
    times = ["2024-01-15 00:00", "2024-01-15 01:00", "2024-01-15 02:00"]
    table = pa.table({"time": times, "no2": pa.array(["19", None, "21"], text_type), "tags": [["a"], [], None]})
    pq.write_table(table, path, use_dictionary=encoding is None, column_encoding=encoding)
    assert parse(path).values() == [19, 21]
