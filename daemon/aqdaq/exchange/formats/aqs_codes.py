"""The codes of the US EPA's Air Quality System, which its own lines and AirNow's AQCSV share."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from aqdaq.config.exports import AqsMonitor
from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import Unit
from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.grid import quoted
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import Averages
from aqdaq.metrology.units import concentration_unit
from aqdaq.processing.annotations import edges, validity_annotations
from aqdaq.processing.linked_channels import sources
from aqdaq.store.records import Annotation

_UNITS = {
    "001": Unit("ug/m3", 25.0),
    "005": Unit("mg/m3", 25.0),
    "007": Unit("ppm"),
    "008": Unit("ppb"),
    "017": Unit("°C"),
    "040": Unit("pphm"),
    "078": Unit("ppbC"),
    "105": Unit("ug/m3"),
    "109": Unit("mg/m3"),
    "121": Unit("ppt"),
}
_CHECKING = Flag.ZERO | Flag.SPAN | Flag.RECOVERY
_MALFUNCTION = (
    Flag.FAULT
    | Flag.NO_DATA
    | Flag.ERROR_REPLY
    | Flag.BAD_CHECKSUM
    | Flag.MALFORMED
    | Flag.BAD_UNIT
    | Flag.OUT_OF_RANGE
)
_FLAGS_OF_NULL_CODE = {
    **dict.fromkeys(("AY", "BF", "BD"), Flag.ZERO | Flag.SPAN),
    **dict.fromkeys(("BA", "AT", "AX", "AZ", "BC", "BL"), Flag.MAINTENANCE),
    "AN": Flag.FAULT,
}
#: The null code for data that a failed check makes invalid.
FAILED_QA = "AS"
# An imported reading keeps the two letters of its null code above its flags, to be written out as they came.
_CODE_SHIFT = 32


def unit_of_code(code: str) -> Unit:
    """Return the unit of an AQS unit code. An unknown code gives a unit that converts to no other."""
    return _UNITS.get(code.zfill(3), Unit(f"code {code}" if code else ""))


def flags_of_null_code(code: str) -> int:
    """Return the flags of a reading that is imported with a null code. They include the code itself."""
    code = code.upper()
    if not re.fullmatch("[A-Z0-9]{2}", code):
        raise InputError(f"{quoted(code)} is not a null code. Give one of two letters, such as AN.")
    flags = int(Flag.INVALID | _FLAGS_OF_NULL_CODE.get(code, 0))
    return flags | (int.from_bytes(code.encode()) << _CODE_SHIFT)


def null_code(flags: int) -> str:
    """Return the null code that says why an average with these flags has no value."""
    if flags & Flag.EDITED and flags & Flag.INVALID:
        return "AL"
    if flags & Flag.FAILED_CHECK:
        return FAILED_QA
    causes = ((Flag.MAINTENANCE, "BA"), (_CHECKING, "AY"), (_MALFUNCTION, "AN"), (Flag.INVALID, "AM"))
    return next((code for cause, code in causes if flags & int(cause)), "AI")


def null_codes(selection: ExportSelection, channel: str, rows: Averages) -> list[str]:
    """Return a null code for each of a channel's averages that has no value, and an empty text for the others."""
    annotations_by_channel = []
    for name in sorted(sources(selection.reader, channel)):
        annotations = selection.reader.annotations(name)
        if any(annotation.kind == "invalid" and annotation.qualifier for annotation in annotations):
            annotations_by_channel.append(annotations)
    codes = []
    for start, length_ms, value, _, covered_ms, flags in rows.tolist():
        if not math.isnan(value):
            codes.append("")
            continue
        end = start + length_ms
        code = _annotated_code(annotations_by_channel, start, end)
        if not code and not covered_ms and flags & Flag.IMPORTED and not flags & Flag.EDITED:
            code = _imported_code(selection, channel, start, end)
        codes.append(code or null_code(flags))
    return codes


def _imported_code(selection: ExportSelection, channel: str, start: int, end: int) -> str | None:
    """Return the null code that the first reading in `[start, end)` was imported with, if any."""
    codes = selection.reader.readings([channel], start, end)[channel]["flags"] >> _CODE_SHIFT
    if len(codes) and codes[0]:
        return int(codes[0]).to_bytes(2).decode()
    return None


def _annotated_code(annotations_by_channel: list[list[Annotation]], start: int, end: int) -> str | None:
    """Return the null code that a person gave to the largest part of `[start, end)`, on a channel or its sources."""
    duration_ms: Counter[str] = Counter()
    for annotations in annotations_by_channel:
        overlapping = validity_annotations(annotations, start, end)
        cuts = [start, *(time for time in edges(overlapping) if start < time < end), end]
        for first, last in pairwise(cuts):
            covering = validity_annotations(overlapping, first, last)
            if covering and covering[-1].qualifier:
                duration_ms[covering[-1].qualifier] += last - first
    return max(duration_ms, key=duration_ms.__getitem__, default=None)


@dataclass(frozen=True)
class MonitorCodes:
    """A channel as AQS knows it. `factor` takes its values to the unit."""

    parameter: str
    poc: int
    method: str
    unit: str
    factor: float


def site_of(selection: ExportSelection) -> list[str]:
    """Return the station's state, county and site codes. Raise `InputError` if it has none."""
    if selection.codes.aqs.site is None:
        raise InputError(
            "the station has no AQS site code. Set exports.aqs.site in the station file to its state, county and "
            'site, such as site = "06-059-0007" under [exports.aqs].'
        )
    return selection.codes.aqs.site.split("-")


def monitors(selection: ExportSelection) -> dict[str, MonitorCodes]:
    """Return the AQS codes of each selected channel. One that was not named and has no parameter code is left out.

    Raises:
        InputError: A code is missing, or two channels would be one monitor.
    """
    found = {}
    for name in selection.with_data():
        if selection.skips_uncoded(name, "aqs"):
            continue
        codes = selection.codes.aqs.channels.get(name, AqsMonitor())
        substance = substance_named(selection.reader.find(name).gas or "")
        if parameter := codes.parameter or (substance and substance.aqs):
            found[name] = _monitor(selection, name, codes, parameter)
        elif selection.named or name in selection.codes.aqs.channels:
            raise _missing(name, "parameter", "42602")
        else:
            selection.notes.append(f"Left out {name}, which has no exports.aqs.channels.{name}.parameter.")
    seen: dict[tuple[str, int], str] = {}
    for name, monitor in found.items():
        other = seen.setdefault((monitor.parameter, monitor.poc), name)
        if other != name:
            raise InputError(f"{other} and {name} would be one monitor in AQS. Set exports.aqs.channels.{name}.poc.")
    return found


def _monitor(selection: ExportSelection, name: str, codes: AqsMonitor, parameter: str) -> MonitorCodes:
    series = selection.reader.find(name)
    if codes.method is None:
        raise _missing(name, "method", "074")
    unit = codes.unit
    if not unit and series.gas:
        in_ppm = series.unit == "ppm" or (series.unit != "ppb" and series.gas in ("CO", "CO2", "CH4"))
        unit = "007" if in_ppm else "008"
    if unit is None:
        raise _missing(name, "unit", "105")
    if not concentration_unit(series.unit):
        return MonitorCodes(parameter, codes.poc, codes.method, unit, 1.0)
    if unit not in _UNITS:
        raise InputError(f"{name} cannot be converted to AQS unit {unit}. Set exports.aqs.channels.{name}.unit to 008.")
    return MonitorCodes(parameter, codes.poc, codes.method, unit, selection.factor(name, _UNITS[unit]))


def _missing(channel: str, key: str, example: str) -> InputError:
    return InputError(
        f"{channel} has no AQS {key} code. Set exports.aqs.channels.{channel}.{key} in the station file, such as "
        f'{key} = "{example}" under [exports.aqs.channels.{channel}], or name other channels with --channel.'
    )


def parameter_name(code: str) -> str:
    """Return a parameter code without the `.0` that a spreadsheet may have added."""
    return code.removesuffix(".0")
