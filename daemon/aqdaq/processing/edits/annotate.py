"""Annotating a range of a channel, of an analyzer or of the whole station."""

from typing import Literal

from aqdaq.config.station import Station
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.formatting import joined
from aqdaq.processing.edits.adjustments import analyzer_channels, annotated_times, require_not_in_future
from aqdaq.processing.edits.annotation_notes import AnnotatedRange
from aqdaq.processing.edits.base import Edit, Outcome, Reason, Time, backwards_range, describe_range, outcome
from aqdaq.processing.edits.last_good_check import keep_last_good_check
from aqdaq.processing.failed_checks import doubtful_ranges
from aqdaq.processing.null_codes import NullCode
from aqdaq.processing.rebuild import (
    rebuild_hours,
    rebuild_hours_around_checks,
    rebuild_minutes_and_hours_by_window,
    time_ranges,
)
from aqdaq.processing.signed_months import require_open
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import LIFTS_FAILED_CHECK, AnnotationKind, is_marked_invalid
from aqdaq.timebase import EARLIEST, HOUR, format_time


def annotate(
    tx: Transaction, channel: str, start: int, end: int, kind: AnnotationKind, reason: str, qualifier: str | None = None
) -> None:
    """Store an annotation on `[start, end)` of one channel, and rebuild the minutes and hours that it affects.

    `qualifier` is as in `Annotation`. An adjustment is at `start`.
    """
    tx.add_annotation(channel, start, end, kind, reason, qualifier)
    when = describe_range(start, end, tx.utc_offset)
    if start == end:
        when = f"at {format_time(start, tx.utc_offset)}"
    what = f"{kind} ({qualifier})" if qualifier else kind
    tx.log("annotation", channel, f"{what} {when}: {reason}")
    rebuild_for_annotation(tx, channel, start, end, kind, qualifier)


def rebuild_for_annotation(
    tx: Transaction, channel: str, start: int, end: int, kind: AnnotationKind, qualifier: str | None
) -> None:
    """Rebuild the minutes and hours that a newly stored annotation affects. The arguments are those of `annotate`."""
    if kind == "adjusted":
        rebuild_hours_around_checks(tx, {channel: (start, start)})
    elif qualifier == LIFTS_FAILED_CHECK:
        rebuild_hours(tx, channel, start, end)
    elif kind in ("valid", "invalid"):
        _apply_validity(tx, channel, start, end)
    tx.touch_months_from(start, end + 1)


def _apply_validity(tx: Transaction, channel: str, start: int, end: int) -> None:
    """Bring the checks, minutes and hours of a range in line with its valid and invalid annotations."""
    annotations = tx.annotations(channel, since=start)
    changed_checks = [
        check
        for check in tx.checks(channel, start, end)
        if check.in_invalid_range != is_marked_invalid(annotations, check.time)
    ]
    # Storing a check sets its `in_invalid_range`.
    tx.put_checks(changed_checks)
    # An hourly reading from before the range can reach into it.
    windows = list(tx.reading_windows([channel], start - 2 * HOUR, end))
    rebuild_minutes_and_hours_by_window(tx, channel, windows)
    # This covers the minutes that have no readings: those of a derived channel, and those whose readings are purged.
    rebuild_hours(tx, channel, start, end)
    rebuild_hours_around_checks(tx, time_ranges(changed_checks))


class Annotate(Edit):
    """Annotates one `channel`, the channels of an `instrument`, or `all_channels`.

    A range with no start begins at the beginning, and one with no end ends now. An adjustment is at its start, and
    covers the whole analyzer whichever of its channels is named. `code` is the AQS null code of an invalid range.
    """

    edit: Literal["annotate"] = "annotate"
    channel: str | None = None
    instrument: str | None = None
    all_channels: bool = False
    start: Time | None = None
    end: Time | None = None
    kind: AnnotationKind
    code: NullCode | None = None
    reason: Reason

    @property
    def why(self) -> str:
        subject = f"instrument {self.instrument}" if self.instrument else self.channel
        return f"{subject or 'all channels'} annotated as {self.kind}: {self.reason}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        start, end = self._range(tx.now, tx.utc_offset)
        channels = self._channels(tx, station)
        if self.code and self.kind != "invalid":
            raise InputError(f"the null code {self.code} says why data are invalid. Give it only on an invalid mark.")
        if self.kind == "adjusted":
            return self._record_adjustment(tx, station, channels, start, end)

        if self.kind != "note":
            require_open(tx, channels, start, end)
        qualifier = self.code
        if self.kind == "valid" and any(doubtful_ranges(tx, name, start, end) for name in channels):
            qualifier = LIFTS_FAILED_CHECK
        kept = []
        if self.kind == "invalid":
            kept = keep_last_good_check(tx, channels, start, end)
        annotated = AnnotatedRange(tx, channels, start, end)
        checks_before = annotated.checks()
        for name in channels:
            annotate(tx, name, start, end, self.kind, self.reason, qualifier)
        if self.kind == "note":
            return outcome(tx)
        return outcome(tx, *kept, *annotated.notes(self.kind, qualifier, checks_before))

    def _record_adjustment(
        self, tx: Transaction, station: Station, channels: list[str], start: int, end: int
    ) -> Outcome:
        require_not_in_future(tx, start, "the adjustment")
        names = [name for channel in channels for name in analyzer_channels(tx, station, channel, start)]
        covered = list(dict.fromkeys(names))
        new = [name for name in covered if start not in annotated_times(tx, name)]
        require_open(tx, new, start, start)
        for name in new:
            annotate(tx, name, start, end, "adjusted", self.reason)
        when = format_time(start, tx.utc_offset)
        state = "covers" if new else "was already on record for"
        return outcome(tx, f"The adjustment at {when} {state} {joined(covered)}.")

    def _channels(self, tx: Transaction, station: Station) -> list[str]:
        named = [self.channel is not None, self.instrument is not None, self.all_channels]
        if named.count(True) != 1:
            raise InputError("say what to mark: give a channel, or --instrument NAME, or --all, and only one of them.")
        if self.channel is not None:
            if self.channel not in tx.series and self.channel in station.instruments:
                raise InputError(f"{self.channel} is an instrument, not a channel. Give --instrument {self.channel}.")
            return [tx.find(self.channel).name]

        names = tx.names() if self.instrument is None else _channels_of_instrument(station, self.instrument)
        if not names:
            raise InputError(f"{self.instrument or station.id} has no channels to mark. Add them to {station.path}.")
        return names

    def _range(self, now: int, offset: int) -> tuple[int, int]:
        """Return the annotated `[start, end)`, with defaults for the ends that were left out."""
        if self.kind in ("note", "adjusted"):
            # These may mark a single instant.
            start = next(time for time in (self.start, self.end, now) if time is not None)
            end = start if self.end is None else self.end
            is_in_order = start <= end
        else:
            if self.start is None and self.end is None:
                raise InputError(f"say which time is {self.kind}: give its start, its end or both.")
            start = EARLIEST if self.start is None else self.start
            end = now if self.end is None else self.end
            is_in_order = start < end
        if not is_in_order:
            raise backwards_range(start, end, offset)
        return start, end


def _channels_of_instrument(station: Station, instrument: str) -> list[str]:
    """Return the channels that an instrument measures, and those that are derived from them alone."""
    if instrument not in station.instruments:
        raise UnknownNameError("instrument", instrument, station.instruments)
    measured = station.channels_of(instrument)
    names = []
    for name, channel in station.channels.items():
        derive = channel.derive
        is_derived_from_it = derive is not None and derive.no in measured and derive.nox in measured
        if name in measured or is_derived_from_it:
            names.append(name)
    return names
