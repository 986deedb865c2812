"""The European Environment Agency's downloads: the CSV of 17 columns, both ways, and the Parquet files, coming in.

Concentrations are by mass at 20 °C, and hours are in UTC+1.
"""

import math
from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

from aqdaq.config.exports import EeaPoint
from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import NO_READING, CodeColumns, ColumnRoles, Unit, ValueColumn
from aqdaq.exchange.exporting.cells import rounded, wall_times
from aqdaq.exchange.exporting.review_levels import review_levels
from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.exchange.status_columns import EEA_VALIDITY
from aqdaq.exchange.substances import substance_named, substance_of_eea_code
from aqdaq.exchange.tables.grids.grid import quoted
from aqdaq.exchange.tables.table import InputTable
from aqdaq.exchange.tables.zones import fixed_zone
from aqdaq.flags import Flag
from aqdaq.timebase import DAY, HOUR, LATEST, format_offset

_HEADER = (
    "Countrycode,Namespace,AirQualityNetwork,AirQualityStation,AirQualityStationEoICode,SamplingPoint,"
    "SamplingProcess,Sample,AirPollutant,AirPollutantCode,AveragingTime,Concentration,UnitOfMeasurement,"
    "DatetimeBegin,DatetimeEnd,Validity,Verification"
)
_VOCABULARY = "http://dd.eionet.europa.eu/vocabulary/aq/pollutant/"
_NAMES = {
    "point": ("SamplingPoint",),
    "substance": ("AirPollutant", "Pollutant"),
    "value": ("Concentration", "Value"),
    "unit": ("UnitOfMeasurement", "Unit"),
    "start": ("DatetimeBegin", "Start"),
    "end": ("DatetimeEnd", "End"),
    "validity": ("Validity",),
}
_VALID_CODES = ((int(Flag.SUBSTITUTED), 3), (int(Flag.BELOW_DETECTION), 2), (int(Flag.CCQM_2019), 4))
_VERIFICATION = {"verified": 1, "preliminary": 2, "not-verified": 3}
_NEVER_VERIFIED = int(Flag.PROVISIONAL | Flag.SUSPECT | Flag.FAILED_CHECK)
_CHECK_OR_MAINTENANCE = int(Flag.ZERO | Flag.SPAN | Flag.RECOVERY | Flag.MAINTENANCE)


def recognise(table: InputTable) -> ColumnRoles | None:
    """Return the column roles if the table is an EEA download."""
    at = table.first_columns(_NAMES)
    if len(at) < len(_NAMES):
        return None
    return ColumnRoles(
        "EEA",
        table,
        [at["start"]],
        [ValueColumn(at["value"], unit_column=at["unit"], flags=CodeColumns([at["validity"], at["value"]], _flags))],
        stamp="start",
        zone=fixed_zone(HOUR),
        end=[at["end"]],
        substance=at["substance"],
        substance_name=_substance,
        read_unit=lambda name: Unit(name, 20.0),
        site=table.find("AirQualityStationEoICode"),
        site_aliases=[*table.find("AirQualityStation"), at["point"]],
        monitor=at["point"],
        already_corrected=True,
        missing=("-999", "-9999"),
    )


def _substance(cell: str) -> str:
    substance = substance_of_eea_code(cell.rpartition("/")[2])
    return substance.formula if substance else cell


def _flags(validity: str, value: str) -> int:
    flags = EEA_VALIDITY.get(validity.removesuffix(".0"))
    if flags is None:
        known = ", ".join(EEA_VALIDITY)
        raise InputError(f"{quoted(validity)} is not a validity code of the EEA. Give one of {known}.")
    return NO_READING if flags == Flag.INVALID and not value else flags


class _SamplingPoint(NamedTuple):
    """A channel as the EEA knows it. `factor` takes its values to `unit`."""

    first_ten_fields: str
    unit: str
    factor: float
    #: Averages that start at this time or later are ozone on the cross-section CCQM.O3.2019.
    ccqm_2019_from: int


def text(selection: ExportSelection) -> Iterator[str]:
    """Yield the selected averages as the EEA's CSV. Raise `InputError` if the station file lacks a code."""
    points = {}
    for name in selection.with_data():
        if point := _point(selection, name):
            points[name] = point
    offset = HOUR if selection.kind == "hour" else selection.reader.utc_offset
    zone = format_offset(offset)
    verification_by_level = {
        "unreviewed": _VERIFICATION[selection.codes.eea.verification],
        "verified": _VERIFICATION["preliminary"],
        "ratified": _VERIFICATION["verified"],
    }
    yield _HEADER + "\n"
    for name, point in points.items():
        for parts in selection.averages([name]):
            rows = parts[name]
            rows["flags"][rows["start"] >= point.ccqm_2019_from] |= int(Flag.CCQM_2019)
            if selection.kind == "day":
                # A day has the flags of all its hours, and one low hour does not put its mean under the limit.
                rows["flags"] &= ~int(Flag.BELOW_DETECTION | Flag.SUBSTITUTED)
            starts = wall_times(rows["start"], offset)
            ends = wall_times(rows["start"] + rows["length"], offset)
            levels = review_levels(selection.reader, name, rows)
            results = rows[["value", "flags"]].tolist()
            for start, end, level, (value, flags) in zip(starts, ends, levels, results, strict=True):
                verification = verification_by_level[level]
                if level == "unreviewed" and flags & _NEVER_VERIFIED:
                    verification = _VERIFICATION["not-verified"]
                yield (
                    f"{point.first_ten_fields},{selection.kind},{rounded(value * point.factor)},{point.unit},"
                    f"{start.replace('T', ' ')} {zone},{end.replace('T', ' ')} {zone},"
                    f"{_validity(value, flags)},{verification}\n"
                )


def _validity(value: float, flags: int) -> int:
    """Return 1 to 4 for valid, −99 for lost to maintenance or calibration, and −1 for lost to any other cause."""
    if not math.isnan(value):
        return next((code for flag, code in _VALID_CODES if flags & flag), 1)
    if flags & _CHECK_OR_MAINTENANCE and not flags & Flag.FAILED_CHECK:
        return -99
    return -1


def _point(selection: ExportSelection, name: str) -> _SamplingPoint | None:
    """Describe a channel, or return None for one that was not named and has no pollutant code."""
    station = selection.codes.eea
    gas = selection.reader.find(name).gas
    if station.eoi_code is None:
        raise InputError(
            "the station has no EoI code. Set exports.eea.eoi_code in the station file, such as "
            'eoi_code = "ES1638A" under [exports.eea].'
        )
    if selection.skips_uncoded(name, "eea"):
        return None
    point = station.channels.get(name, EeaPoint())
    substance = substance_named(gas or name)
    code = point.pollutant or (substance and substance.eea)
    if not code and not selection.named and name not in station.channels:
        selection.notes.append(f"Left out {name}, which has no exports.eea.channels.{name}.pollutant.")
        return None
    if not code:
        raise _missing(name, "pollutant", "8")
    if not point.sampling_point:
        raise _missing(name, "sampling_point", '"SP_41091018_8_8"')
    label = name
    if known := substance_of_eea_code(str(code)):
        label = "NOX as NO2" if known.formula == "NOx" else known.formula
    unit = "mg/m3" if gas == "CO" else "µg/m3"
    station_fields = (station.eoi_code[:2], station.namespace, station.network, station.station, station.eoi_code)
    fields = (*station_fields, point.sampling_point, point.process, point.sample, label, f"{_VOCABULARY}{code}")
    factor = selection.factor(name, Unit(unit, 20.0))
    ccqm_2019_from = LATEST
    if point.ccqm_2019_from:
        if label != "O3":
            raise InputError(f"{name} is not ozone. Remove exports.eea.channels.{name}.ccqm_2019_from.")
        ccqm_2019_from = (point.ccqm_2019_from - date(1970, 1, 1)).days * DAY - selection.reader.utc_offset
    return _SamplingPoint(",".join(field or "" for field in fields), unit, factor, ccqm_2019_from)


def _missing(channel: str, key: str, example: str) -> InputError:
    return InputError(
        f"{channel} has no EEA {key.replace('_', ' ')}. Set exports.eea.channels.{channel}.{key} in the station file, "
        f"such as {key} = {example} under [exports.eea.channels.{channel}], or name other channels with --channel."
    )
