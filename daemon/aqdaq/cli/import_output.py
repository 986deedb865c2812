"""What `import` and `import-checks` print: progress, what a file held, and what was stored."""

import sys
import time
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

from aqdaq.cli.output import DRY_RUN, note, print_effect, print_table, printable
from aqdaq.timebase import format_duration, format_time

if TYPE_CHECKING:
    from aqdaq.exchange.importing.summary import ImportSummary
    from aqdaq.processing.edits.base import Outcome
    from aqdaq.store.records import Check


_QUIET_START_S = 2


class ImportProgress:
    """Prints a line for each tenth of a file that is read. A quick import prints none."""

    def __init__(self) -> None:
        self._started_s = time.monotonic()
        self.tenths_shown = 0

    def __call__(self, fraction: float) -> None:
        """Report that this fraction of the file, from 0 to 1, has been read."""
        tenths = int(fraction * 10)
        if tenths > self.tenths_shown and time.monotonic() - self._started_s > _QUIET_START_S:
            self.tenths_shown = tenths
            note(f"Reading: {tenths * 10} %")


def print_summary(summary: "ImportSummary", utc_offset_ms: int) -> None:
    """Print how a file of readings was understood, and what it holds for each channel."""
    for label, fact in _facts(summary):
        print(printable(f"{label + ':':<10}{fact}"))
    rows = []
    for name, channel in summary.channels.items():
        interval = format_duration(channel.interval) if channel.interval else None
        start = None if channel.start is None else format_time(channel.start, utc_offset_ms)
        end = None if channel.end is None else format_time(channel.end, utc_offset_ms)
        counts = [channel.count, channel.invalid, channel.missing]
        rows.append([name, ", ".join(channel.names), interval, *counts, channel.mean, start, end])
    print()
    print_table(["channel", "name", "interval", "valid", "invalid", "missing", "mean", "from", "to"], rows)
    print()
    sys.stdout.flush()


def _facts(summary: "ImportSummary") -> list[tuple[str, str]]:
    facts = [*summary.facts.items(), ("Rows", _rows(summary))]
    for name, channel in summary.channels.items():
        if channel.units:
            facts.append(("Unit", f"{name}: {'; '.join(channel.units)}"))
    facts.append(("Columns", ", ".join(summary.used_columns)))
    if summary.skipped:
        facts.append(("Skipped", f"{', '.join(summary.skipped)} (no channel; see --map)"))
    columns_by_reason: dict[str, list[str]] = {}
    for column, reason in summary.unused_columns.items():
        columns_by_reason.setdefault(reason, []).append(column)
    facts += [("Not used", f"{', '.join(columns)} ({reason})") for reason, columns in columns_by_reason.items()]
    facts += [("Left out", sentence) for sentence in summary.left_out_sentences()]
    return facts


def _rows(summary: "ImportSummary") -> str:
    text = f"{summary.used_rows:,} used, {summary.left_out.counts.total():,} left out"
    if summary.header_rows:
        text += f", {summary.header_rows:,} of titles and header"
    if summary.rows_per_file_row > 1:
        text += f" (each row of data counts as {summary.rows_per_file_row})"
    return text


def print_not_new(counts_by_channel: Mapping[str, Mapping[str, int]]) -> None:
    """Print how many readings of each channel were left out because the station has data for their times."""
    for channel, counts in counts_by_channel.items():
        if counts["already"]:
            print(f"{channel}: {counts['already']:,} readings were there already.")
        if counts["measured"]:
            print(f"{channel}: {counts['measured']:,} readings were left out, as the station measured at those times.")


def print_checks(checks: list["Check"], utc_offset_ms: int) -> None:
    """Print how many checks a file holds for each channel, and their verdicts."""
    by_channel: dict[str, list[Check]] = {}
    for check in checks:
        by_channel.setdefault(check.channel, []).append(check)
    rows = []
    for channel, own in by_channel.items():
        verdicts = Counter(check.verdict for check in own)
        times = [check.time for check in own]
        first = format_time(min(times), utc_offset_ms)
        last = format_time(max(times), utc_offset_ms)
        rows.append([channel, len(own), verdicts["pass"], verdicts["warn"], verdicts["fail"], first, last])
    print_table(["channel", "checks", "pass", "warn", "fail", "first", "last"], rows)
    for channel, own in by_channel.items():
        if zero_only := sum(1 for check in own if check.zero_only):
            print(f"{channel}: {zero_only:,} of {len(own):,} checks have no span, and are taken as zero-only checks.")
        if monitors := sum(1 for check in own if check.role == "monitor"):
            print(f"{channel}: {monitors:,} of {len(own):,} checks are monitor checks, and do not correct the data.")


def print_stored(outcome: "Outcome", count: int, what: str, *, dry_run: bool) -> None:
    """Print that an import stored `count` of `what`, which is "readings" or "checks", and the effect of that."""
    for text in outcome.notes:
        note(text)
    if dry_run:
        print(f"{count:,} {what} are new. {DRY_RUN}")
    elif outcome.detail["number"] is None:
        print("Nothing was new, so nothing was stored.")
    else:
        print(f"Stored {count:,} {what} as import {outcome.detail['number']}, in revision {outcome.revision}.")
    print_effect(outcome)
