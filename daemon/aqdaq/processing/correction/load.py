"""Step 1 of correction: read all that a range needs from the database."""

from collections.abc import Iterable, Mapping

from aqdaq.metrology.averaging import Averages
from aqdaq.processing.correction.inputs import ChannelInputs, CorrectionInputs, No2Inputs, NoxInputs, SourceInputs
from aqdaq.processing.equipment.converters import efficiency_periods
from aqdaq.processing.failed_checks import ranges_to_flag
from aqdaq.processing.linked_channels import Derivation, derivations, sources
from aqdaq.processing.minutes import MinuteRange, starting_in
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Check
from aqdaq.timebase import EARLIEST, LATEST


def load_inputs(
    reader: StationReader, channel: str, start: int, end: int, known_minutes: Mapping[str, MinuteRange] | None = None
) -> CorrectionInputs:
    """Read what the correction of a channel depends on.

    Args:
        reader: The station's data.
        channel: A measured or derived channel, or a diagnostic.
        start: The start of an hour, in milliseconds since 1970.
        end: The end of an hour, exclusive.
        known_minutes: Stored minutes that the caller holds already, by channel. They are not read again.
    """
    known_minutes = known_minutes or {}
    own = _load_channel(reader, channel, start, end, known_minutes)
    has_minutes = len(own.minutes) > 0

    converter_periods: list[No2Inputs | NoxInputs] = []
    for derivation in derivations(reader, channel, start, end):
        derive = derivation.derive
        efficiencies = efficiency_periods(reader, derive, derivation.start, derivation.end)
        if channel == derivation.channel:
            no = _load_source(reader, derive.no, channel, derivation, known_minutes)
            nox = _load_source(reader, derive.nox, channel, derivation, known_minutes)
            converter_periods.append(No2Inputs(derivation.start, derivation.end, efficiencies, no, nox))
            has_minutes = has_minutes or len(nox.data.minutes) > 0
        elif channel == derive.nox and any(period.efficiency.value != 1 for period in efficiencies):
            no = _load_source(reader, derive.no, channel, derivation, known_minutes)
            converter_periods.append(NoxInputs(derivation.start, derivation.end, efficiencies, no))

    doubtful_ranges = ranges_to_flag(reader, channel, start, end) if has_minutes else []
    return CorrectionInputs(reader.utc_offset, own, converter_periods, doubtful_ranges)


def load_shared_minutes(
    reader: StationReader, channels: Iterable[str], start: int, end: int, known_minutes: Mapping[str, MinuteRange]
) -> dict[str, MinuteRange]:
    """Read the minutes of some channels and their sources once, to pass to `load_inputs` for each of the channels.

    Reading minutes is most of the cost of correction, and NO, NOx and NO2 need the same ones.
    """
    names = {source for channel in channels for source in sources(reader, channel, start, end)}
    return {
        name: MinuteRange(start, end, _load_minutes(reader, name, start, end, known_minutes.get(name)))
        for name in names
    }


def _load_channel(
    reader: StationReader, channel: str, start: int, end: int, known_minutes: Mapping[str, MinuteRange]
) -> ChannelInputs:
    series = reader.find(channel)
    is_diagnostic = series.kind != "channel"
    minutes = _load_minutes(reader, channel, start, end, known_minutes.get(channel))
    needs_checks = len(minutes) > 0 and not is_diagnostic
    return ChannelInputs(
        start=start,
        end=end,
        minutes=minutes,
        periods=reader.periods(channel, start, end),
        checks=_load_checks(reader, channel, start, end) if needs_checks else [],
        annotations=reader.annotations(channel, since=start),
        purged_before=series.retired_before,
        is_diagnostic=is_diagnostic,
    )


def _load_minutes(reader: StationReader, channel: str, start: int, end: int, known: MinuteRange | None) -> Averages:
    if known and known.start <= start and end <= known.end:
        return starting_in(known.minutes, start, end)
    return reader.minutes(channel, start, end)


def _load_checks(reader: StationReader, channel: str, start: int, end: int) -> list[Check]:
    before, after = reader.usable_around(channel, start, end)
    first = EARLIEST if before is None else before
    last = LATEST if after is None else after + 1
    return reader.checks(channel, first, last)


def _load_source(
    reader: StationReader, source: str, target: str, derivation: Derivation, known_minutes: Mapping[str, MinuteRange]
) -> SourceInputs:
    source_to_ppb = reader.settings(source, derivation.start).factor_to("ppb")
    target_to_ppb = reader.settings(target, derivation.start).factor_to("ppb")
    data = _load_channel(reader, source, derivation.start, derivation.end, known_minutes)
    return SourceInputs(source, data, source_to_ppb / target_to_ppb)
