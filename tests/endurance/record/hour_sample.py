"""Chooses the hours to explain: some of each kind that is awkward to explain, and some of any kind."""

from aqdaq.flags import Flag
from aqdaq.processing.linked_channels import dependents, sources
from aqdaq.store.equipment_records import ConverterMeasured
from aqdaq.timebase import HOUR, floor_to
from tests.endurance.record.steps import CHANNELS, MONTHS


def sample_hours(reader, random, count):
    """Return `count` stored hours of each kind, or as many as there are, each as a channel and a start."""
    by_kind = {}
    for name in CHANNELS:
        stored = set(reader.hours(name)["start"].tolist())
        for kind, times in _times_by_kind(reader, name).items():
            starts = stored.intersection(floor_to(time, HOUR, reader.utc_offset) for time in times)
            by_kind.setdefault(kind, []).extend((name, start) for start in sorted(starts))
    return sorted({hour for hours in by_kind.values() for hour in random.sample(hours, min(count, len(hours)))})


def _times_by_kind(reader, channel):
    hours = reader.hours(channel)
    linked = sources(reader, channel) | dependents(reader, channel)
    linked = {source for name in linked for source in sources(reader, name)}
    annotations = [annotation for name in linked for annotation in reader.annotations(name)]
    marks = [annotation for annotation in annotations if annotation.sets_validity]
    converters = [record for record in reader.records(ConverterMeasured) if record.body.channel in linked]
    # The month's last six hours are empty, unless something has filled them.
    before_month_end = hours["start"] < MONTHS[1].start(reader.utc_offset)
    return {
        "check": [check.time + shift for name in linked for check in reader.checks(name) for shift in (-HOUR, 0)],
        "adjustment": [annotation.start for annotation in annotations if annotation.kind == "adjusted"],
        "edge of a mark": [time for mark in marks for time in (mark.start, mark.end - 1)],
        "converter": [record.time for record in converters],
        "month's end": [*hours["start"][before_month_end][-1:], *hours["start"][~before_month_end][:1]],
        "import": _flagged(hours, Flag.IMPORTED),
        "in doubt": _flagged(hours, Flag.FAILED_CHECK | Flag.SUSPECT),
        "left out by the logger": _flagged(hours, Flag.MAINTENANCE | Flag.OUT_OF_RANGE),
        "any": hours["start"].tolist(),
    }


def _flagged(hours, flags):
    return hours["start"][hours["flags"] & int(flags) != 0].tolist()
