"""Raw readings as a compressed block, with no loss.

A block is a header (format, coding of the values, decimals, count) and one zlib stream. That holds the time steps,
the flags, the intervals and the values, each as 8-byte little-endian integers with their bytes regrouped by
significance, so that the high bytes, which hardly vary, cost nearly nothing.
"""

import struct
import zlib

import numpy as np
from numpy.typing import NDArray

from aqdaq.errors import AqdaqError
from aqdaq.metrology.averaging import READING, Readings

_HEADER = struct.Struct("<BBBI")
_FORMAT = 1
# The two codings of values: the bits of each float, or the differences of the values times 10**decimals.
_BITS = 0
_DECIMAL = 1
_MAX_DECIMALS = 9
_SCALES = 10.0 ** np.arange(_MAX_DECIMALS + 1)[:, np.newaxis]
# Far from any scaled value, which is below 2**53.
_NO_VALUE = -(1 << 60)


def pack(readings: Readings) -> bytes:
    """Compress one series' readings into a block."""
    coding, decimals, values = _encode_values(np.ascontiguousarray(readings["value"]))
    times = _delta_encode(readings["time"])
    columns = np.array([times, readings["flags"], readings["interval"], values], "<i8")
    # From (column, reading, byte) to (column, byte, reading).
    planes = columns.view("u1").reshape(4, -1, 8).transpose(0, 2, 1)
    return _HEADER.pack(_FORMAT, coding, decimals, len(readings)) + zlib.compress(planes.tobytes(), 1)


def unpack(block: bytes) -> Readings:
    """Decompress a block that `pack` made.

    Raises:
        AqdaqError: The block is damaged, or of an unknown format.
    """
    try:
        version, coding, decimals, count = _HEADER.unpack_from(block)
        if version != _FORMAT:
            raise ValueError(f"its format {version} is unknown")
        planes = np.frombuffer(zlib.decompress(block[_HEADER.size :]), "u1").reshape(4, 8, count)
    except (struct.error, zlib.error, ValueError) as error:
        raise AqdaqError(f"a block of raw readings is damaged ({error}). Restore the database from a backup.") from None
    columns = np.ascontiguousarray(planes.transpose(0, 2, 1)).view("<i8").reshape(4, count)
    times, flags, intervals, values = columns
    readings = np.empty(count, READING)
    readings["time"] = _delta_decode(times)
    readings["flags"] = flags
    readings["interval"] = intervals
    if coding == _BITS:
        readings["value"] = values.view("<f8")
    else:
        scaled = _delta_decode(values)
        readings["value"] = np.where(scaled == _NO_VALUE, np.nan, scaled / 10.0**decimals)
    return readings


def _encode_values(values: NDArray[np.float64]) -> tuple[int, int, NDArray[np.int64]]:
    """Return the coding, the number of decimals, and the values as integers.

    Values that were sent as decimal text become small whole numbers. Any others keep their bits.
    """
    present = ~np.isnan(values)
    numbers = values[present]
    if np.abs(numbers).max(initial=0) < 1e6:
        # A few values rule out most numbers of decimals.
        sample = numbers[:16]
        fits_sample = (np.rint(sample * _SCALES) / _SCALES == sample).all(axis=1)
        for decimals in np.flatnonzero(fits_sample).tolist():
            scaled = np.rint(numbers * 10.0**decimals)
            if np.array_equal(scaled / 10.0**decimals, numbers):
                whole = np.full(len(values), _NO_VALUE, np.int64)
                whole[present] = scaled
                return _DECIMAL, decimals, _delta_encode(whole)
    return _BITS, 0, values.view(np.int64)


def _delta_encode(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    """Take differences, with the sign in the lowest bit (zigzag) so that a small negative one has no high bytes."""
    # `np.diff` with `prepend` takes twice as long on a short array.
    steps = numbers.copy()
    steps[1:] -= numbers[:-1]
    return (steps << 1) ^ (steps >> 63)


def _delta_decode(steps: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.cumsum((steps >> 1) ^ -(steps & 1))
