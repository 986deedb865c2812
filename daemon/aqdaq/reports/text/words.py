"""How a report's unit and sentences are printed."""

import re
from collections.abc import Sequence

from aqdaq.compliance_types import YearlyResult
from aqdaq.formatting import MASS_UNITS, joined, unit_at
from aqdaq.report_types import MonthlyReport


def reference_temperature(report: MonthlyReport | YearlyResult) -> float | None:
    """Return the temperature in °C that a gas's mass concentration refers to, or None for any other quantity."""
    if report["gas"] and report["unit"] in MASS_UNITS:
        return report["reference_temperature"]
    return None


def full_unit(report: MonthlyReport) -> str:
    """Return a report's unit with its reference temperature, if it has one."""
    return unit_at(report["unit"], reference_temperature(report))


def conditions(reports: Sequence[MonthlyReport | YearlyResult]) -> list[str]:
    """State the reference temperature of the reports that are in a mass unit."""
    channels_by_celsius: dict[float, list[str]] = {}
    for report in reports:
        celsius = reference_temperature(report)
        if celsius is not None:
            channels_by_celsius.setdefault(celsius, []).append(report["channel"])
    if len(channels_by_celsius) == 1:
        return [f"Mass units are at {next(iter(channels_by_celsius)):g} °C and 101.325 kPa."]
    return [
        f"Mass units of {joined_once(channels)} are at {celsius:g} °C and 101.325 kPa."
        for celsius, channels in channels_by_celsius.items()
    ]


def joined_once(channels: Sequence[str]) -> str:
    """Name each of the channels once, as a list in a sentence."""
    return joined(list(dict.fromkeys(channels)))


def typeset(sentence: str) -> str:
    """Give a sentence that was worded for a terminal the quotation marks and unit signs of print."""
    quoted = re.sub(r"`([a-z_ ]+)`", r"“\1”", sentence)
    return re.sub(r"(?<=\d )[um]g/m3\b", lambda unit: MASS_UNITS[unit[0]], quoted)
