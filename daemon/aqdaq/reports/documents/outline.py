"""The whole of a report: a summary to sign, and then each channel."""

from collections.abc import Iterator, Sequence

from aqdaq.reports.documents import month, year
from aqdaq.reports.documents.content import Block, Document, Notice, Section, Signatures, Text
from aqdaq.reports.documents.parts import anchor, by_channel, cylinders
from aqdaq.reports.documents.standing import caveats, footer, identity, period_name, software, title
from aqdaq.reports.figures import Json
from aqdaq.store.archive import Archive
from aqdaq.timebase import Month

NO_CHANNEL = "There is no channel to report on."


def outline(archive: Archive, reports: Sequence[Json]) -> Document:
    station = f"Station {archive.station}"
    if not reports:
        empty = Section("summary", title(reports), station, [Text(NO_CHANNEL)])
        return Document(station, station, software(reports), [empty])
    channels = by_channel(reports)
    if len({report["month"] for report in reports}) == 1:
        overview = month.overview([own[0] for own in channels])
        stored = archive.reports(Month.parse(reports[0]["month"]), superseded=True)
        sections = [month.section(archive, own[0], anchor(place), stored) for place, own in enumerate(channels)]
    else:
        overview = year.overview(channels)
        sections = [year.section(archive, own, anchor(place)) for place, own in enumerate(channels)]
    subject = f"{station}, {period_name(reports)}"
    summary = Section("summary", title(reports), subject, list(_summary(archive, reports, overview)))
    return Document(f"{title(reports)}: {subject}", footer(reports), software(reports), [summary, *sections])


def _summary(archive: Archive, reports: Sequence[Json], overview: Iterator[Block]) -> Iterator[Block]:
    yield identity(reports, archive.utc_offset)
    if said := caveats(reports):
        yield Notice(said)
    yield from overview
    yield from cylinders(reports)
    yield Signatures(("Prepared by", "Approved by"), ("Name", "Date", "Signature"))
