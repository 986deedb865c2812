"""Applying today's settings to the past."""

from dataclasses import replace
from functools import cache
from typing import Any, Literal

from aqdaq.config.channels import Reference
from aqdaq.config.station import Station
from aqdaq.metrology.correction import Gas
from aqdaq.processing.edits.adjustments import missing_adjustments, reason_of_copy
from aqdaq.processing.edits.annotate import annotate
from aqdaq.processing.edits.base import Edit, Outcome, Reason, Time, backwards_range, describe_range, outcome
from aqdaq.processing.equipment.cylinders import read_cylinders
from aqdaq.processing.equipment.references import with_stored_records, without_records
from aqdaq.processing.failed_checks_text import still_undecided
from aqdaq.processing.rebuild import rebuild_channel, rebuild_hours_around_checks, time_ranges
from aqdaq.processing.settings_history import apply_to_past
from aqdaq.processing.signed_months import require_open, signed_months
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Check, is_marked_invalid, with_verdict
from aqdaq.timebase import EARLIEST, HOUR, LATEST, Month, ceil_to, floor_to, format_time

#: The `Change.action` of a recompute.
RECOMPUTED = "recomputed"


class Recompute(Edit):
    """Applies today's settings to the hours of `[start, end)`, and computes them again from the raw readings."""

    edit: Literal["recompute"] = "recompute"
    start: Time = EARLIEST
    end: Time = LATEST
    reason: Reason = "today's settings applied"

    @property
    def why(self) -> str:
        return f"{RECOMPUTED}: {self.reason}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        if self.start >= self.end:
            raise backwards_range(self.start, self.end, tx.utc_offset)
        start = floor_to(self.start, HOUR, tx.utc_offset)
        end = ceil_to(self.end, HOUR, tx.utc_offset)
        in_station_file = [name for name, series in tx.series.items() if series.position is not None]
        _require_something_open(tx, start, end)

        with_new_settings = []
        for name in in_station_file:
            if apply_to_past(tx, name, start, end):
                with_new_settings.append(name)
        notes = [f"{name}: today's settings now apply." for name in with_new_settings]

        updated_checks: list[Check] = []
        for name in in_station_file:
            if checks := _update_checks(tx, name, start, end):
                updated_checks += checks
                notes.append(f"{name}: {len(checks)} checks took today's limits, uncertainties or invalid marks.")

        for name in list(tx.series):
            rebuild_channel(tx, name, start, end, has_new_settings=name in with_new_settings)
        rebuild_hours_around_checks(tx, time_ranges(updated_checks))
        notes += _extend_adjustments(tx, station, start, end)

        if with_new_settings:
            tx.touch_months_from(max(start, EARLIEST), end)
        text = f"{describe_range(start, end, tx.utc_offset)}: {self.reason}"
        tx.log("recompute", ", ".join(with_new_settings), text)
        return outcome(tx, *notes, *still_undecided(tx, tx.names(), start, end))


def _require_something_open(tx: Transaction, start: int, end: int) -> None:
    """Refuse a range that lies wholly in signed months. One that only includes some leaves them as they are."""
    if start <= EARLIEST or end >= LATEST:
        return
    months = Month.of(start, tx.utc_offset).through(Month.of(end - 1, tx.utc_offset))
    with_data = [name for name in tx.names() if tx.extent(name, start, end)]
    if all(signed_months(tx, name, start, end) == months for name in with_data):
        require_open(tx, with_data, start, end)


def _extend_adjustments(tx: Transaction, station: Station, start: int, end: int) -> list[str]:
    """Give each channel the adjustments that are stored for another channel of its analyzer. Return a note for each."""
    notes = []
    for name, original in missing_adjustments(tx, station, start, end):
        annotate(tx, name, original.start, original.end, "adjusted", reason_of_copy(original))
        when = format_time(original.start, tx.utc_offset)
        notes.append(f"{name}: the adjustment of {original.channel} at {when} now covers it too (same analyzer).")
    return notes


def _update_checks(tx: Transaction, channel: str, start: int, end: int) -> list[Check]:
    """Judge the checks by today's limits, with today's uncertainties of their gases. Return those that changed."""
    settings = tx.settings(channel)
    annotations = tx.annotations(channel)
    cylinders = read_cylinders(tx)
    tolerance_at = cache(settings.tolerance_at)
    changed = []
    for old in tx.checks(channel, start, end):
        # The station file describes the gas that a check came in with. A cylinder's record goes before it.
        original = without_records(old)
        current: dict[str, Any] = {
            "tolerance": tolerance_at(original.span_gas.value),
            "zero_gas": _with_current_uncertainty(original.zero_gas, settings.zero),
            "span_gas": _with_current_uncertainty(original.span_gas, settings.span_for(old.role)),
            "in_invalid_range": is_marked_invalid(annotations, old.time),
        }
        is_current = all(getattr(original, name) == value for name, value in current.items())
        updated = original if is_current else replace(original, **current)
        new = with_stored_records(tx, cylinders, updated)
        if new is not old and new != old:
            changed.append(with_verdict(new))
    tx.put_checks(changed)
    return changed


def _with_current_uncertainty(gas: Gas, reference: Reference | None) -> Gas:
    """Give a check's gas the uncertainty in the station file, if the file still describes the same gas."""
    if reference is None or reference.u is None:
        return gas
    if gas.id and gas.id == reference.id and reference.is_near(gas.value):
        return reference.delivered_as(gas.value)
    if reference.value != gas.value:
        return gas
    # A stored uncertainty with no id may well be another cylinder's, and is kept.
    is_undescribed = gas.id is None and gas.u is None
    if gas.id == reference.id or is_undescribed:
        return replace(reference.gas(), id=gas.id)
    return gas
