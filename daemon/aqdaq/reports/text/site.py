"""How reports name the site and its analyzers."""

from collections.abc import Sequence
from dataclasses import dataclass

from aqdaq.formatting import to_minute
from aqdaq.report_types import AnalyzerEntry, MonthlyReport

NOT_RECORDED = "not recorded"


@dataclass
class AnalyzerUse:
    """One analyzer, with the channels that it measured from `start` to `end` in some reports."""

    instrument: str
    model: str | None
    serial: str | None
    channels: list[str]
    start: str
    end: str


def station_name(reports: Sequence[MonthlyReport]) -> str:
    """Return the station's id and its site's name, as the latest of its reports gives them: `rd-1 (Market Square)`."""
    latest = max(reports, key=lambda report: report["month"])
    name = latest["site"]["name"]
    return f"{latest['station']} ({name})" if name else latest["station"]


def position(reports: Sequence[MonthlyReport]) -> str | None:
    """Return the site's position as `51.5° N, 0.125° W`, or None if the station file gives none."""
    site = max(reports, key=lambda report: report["month"])["site"]
    latitude = site["latitude"]
    longitude = site["longitude"]
    if latitude is None or longitude is None:
        return None
    north_or_south = "S" if latitude < 0 else "N"
    east_or_west = "W" if longitude < 0 else "E"
    return f"{abs(latitude):.8g}° {north_or_south}, {abs(longitude):.8g}° {east_or_west}"


def analyzer_text(analyzer: AnalyzerEntry, report: MonthlyReport) -> str:
    """Name an analyzer by model and serial number, with its times if it was not in place for all of the report."""
    text = f"{analyzer['model'] or analyzer['instrument']}, serial number {analyzer['serial'] or NOT_RECORDED}"
    if analyzer["start"] != report["start"]:
        text += f" from {to_minute(analyzer['start'])}"
    if analyzer["end"] != report["end"]:
        text += f" until {to_minute(analyzer['end'])}"
    return text


def analyzer_uses(reports: Sequence[MonthlyReport]) -> list[AnalyzerUse]:
    """List each unbroken use of an analyzer once, by instrument and then in time order."""
    entries = [(analyzer, report["channel"]) for report in reports for analyzer in report["analyzers"]]
    entries.sort(key=lambda entry: (entry[0]["instrument"], entry[0]["start"]))
    uses: list[AnalyzerUse] = []
    for analyzer, channel in entries:
        unit = (analyzer["instrument"], analyzer["model"], analyzer["serial"])
        if not uses or (uses[-1].instrument, uses[-1].model, uses[-1].serial) != unit:
            uses.append(AnalyzerUse(*unit, channels=[], start=analyzer["start"], end=analyzer["end"]))
        use = uses[-1]
        use.end = max(use.end, analyzer["end"])
        if channel not in use.channels:
            use.channels.append(channel)
    return uses
