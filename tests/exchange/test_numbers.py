"""Clean columns take a quicker parser than others. Python's `float` is the judge of both."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aqdaq.errors import InputError
from aqdaq.exchange.tables.numbers import NumberReader
from aqdaq.exchange.tables.options import TableOptions

GRID = SimpleNamespace(path=Path("a.csv"), separator=";", error=lambda line, cause, name: InputError(cause))
NUMBERS = st.from_regex(r"[-+]?[0-9]{1,25}(\.[0-9]{1,25})?([eE][-+]?[0-9]{1,2})?", fullmatch=True)


def read(cells, decimal="point"):
    return NumberReader(GRID, TableOptions(decimal=decimal)).read(cells, range(len(cells)), "no2")


@given(st.lists(NUMBERS | st.floats(-1e9, 1e9).map(repr), min_size=1, max_size=4))
def test_a_column_is_read_to_the_last_bit_with_either_decimal_mark(cells):
    expected = list(map(float, cells))
    assert read(cells).tolist() == expected
    assert read([cell.replace(".", ",") for cell in cells], "comma").tolist() == expected


@pytest.mark.parametrize("gap", ["", "-", "null", "1e999", "9" * 400])
def test_a_gap_keeps_its_row(gap):
    assert np.isnan(read([gap])).tolist() == [True]
    assert np.isnan(read(["1", gap, "2"])).tolist() == [False, True, False]


@pytest.mark.parametrize("cell", ["1\n2", "1,2", "true", "[1]", "1-2", "1e"])
def test_what_is_no_number_is_refused(cell):
    with pytest.raises(InputError):
        read(["1", cell])
