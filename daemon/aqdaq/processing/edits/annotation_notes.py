"""The notes that tell a person what else their valid or invalid annotation does, and what it leaves."""

from dataclasses import dataclass

from aqdaq.flags import NOT_COUNTED
from aqdaq.formatting import joined
from aqdaq.processing.annotations import annotate_readings, validity_annotations
from aqdaq.processing.equipment.converters import efficiency_periods
from aqdaq.processing.failed_checks import doubtful_ranges
from aqdaq.processing.failed_checks_text import still_undecided
from aqdaq.processing.linked_channels import Derivation, derivations, group_members, sources
from aqdaq.processing.valid_ranges import flag_out_of_range
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import LIFTS_FAILED_CHECK, AnnotationKind, Check
from aqdaq.timebase import format_time

_ONLY_FAILED_CHECKS = (
    "The annotation decides about the failed checks, and nothing else. Readings taken during a fault or maintenance,"
    " and ranges marked invalid, stay out. To let such readings in, mark their own range valid afterwards."
)


@dataclass(frozen=True)
class AnnotatedRange:
    """The range `[start, end)` of some channels that a person marks valid or invalid."""

    reader: StationReader
    channels: list[str]
    start: int
    end: int

    def checks(self) -> list[Check]:
        """Return the checks in the range as they are stored now."""
        return [check for name in self.channels for check in self.reader.checks(name, self.start, self.end)]

    def notes(self, kind: AnnotationKind, qualifier: str | None, checks_before: list[Check]) -> list[str]:
        """Describe the consequences of the annotation, once it is stored.

        Args:
            kind: "valid" or "invalid".
            qualifier: As in `Annotation`.
            checks_before: What `checks` gave before the annotation was stored.
        """
        if qualifier == LIFTS_FAILED_CHECK:
            notes = [_ONLY_FAILED_CHECKS]
        elif kind == "valid":
            notes = self._flagged_readings_now_valid() + self._sources_not_annotated() + self._purged_readings()
        else:
            notes = self._other_nitrogen_oxides() + self._purged_readings()
        return notes + self._changed_checks(checks_before) + self._still_undecided()

    def _flagged_readings_now_valid(self) -> list[str]:
        count = 0
        for name in self.channels:
            annotations = validity_annotations(self.reader.annotations(name, since=self.start), self.start, self.end)
            for window in self.reader.reading_windows([name], self.start, self.end):
                stored = flag_out_of_range(self.reader, name, self.reader.readings([name], *window)[name])
                was_excluded = stored["flags"] & NOT_COUNTED != 0
                is_valid = annotate_readings(stored, annotations)["flags"] & NOT_COUNTED == 0
                count += int((was_excluded & is_valid).sum())
        if not count:
            return []
        return [
            f"{count} readings flagged for a fault or maintenance are now valid. If that is wrong, mark them invalid."
        ]

    def _sources_not_annotated(self) -> list[str]:
        names = {name for channel in self.channels for name in sources(self.reader, channel, self.start, self.end)}
        if others := sorted(names - set(self.channels)):
            return [f"What is invalid on {' or '.join(others)} stays out: mark those valid to let it in."]
        return []

    def _purged_readings(self) -> list[str]:
        purged_before = max(self.reader.find(name).retired_before for name in self.channels)
        if self.start >= purged_before:
            return []
        return [
            f"The raw readings before {format_time(purged_before, self.reader.utc_offset)} are purged. There, whole"
            " minutes are marked, and what was excluded before the purge cannot be brought back."
        ]

    def _other_nitrogen_oxides(self) -> list[str]:
        """Say what marking only some of NO, NOx and NO2 invalid means for the others."""
        notes = []
        for channel in self.channels:
            for derivation in derivations(self.reader, channel, self.start, self.end):
                derive = derivation.derive
                if unmarked := [name for name in (derive.no, derive.nox) if name not in self.channels]:
                    notes.append(self._describe_unmarked(derivation, unmarked))
        return list(dict.fromkeys(notes))

    def _has_converter_loss(self, derivation: Derivation) -> bool:
        periods = efficiency_periods(self.reader, derivation.derive, derivation.start, derivation.end)
        return any(period.efficiency.value != 1 for period in periods)

    def _describe_unmarked(self, derivation: Derivation, unmarked: list[str]) -> str:
        no2 = derivation.channel
        derive = derivation.derive
        if len(unmarked) == 2:
            state = "are not marked" if self._is_invalid_by_failed_check(derive.no) else "stay valid"
            note = f"Only {no2} is marked: {joined(unmarked)} {state}."
        else:
            note = f"{no2} is derived from {joined([derive.no, derive.nox])}, so it is invalid too."
            note += f" {unmarked[0]} is not marked, and its checks stay in use."
            if unmarked == [derive.nox] and self._has_converter_loss(derivation):
                note += " It is flagged uncorrected, as the converter's loss cannot be made up without NO."
        instrument = self.reader.settings(derive.nox).instrument
        fix = f"use --instrument {instrument}" if instrument else f"mark {joined(unmarked)} too"
        return f"{note} If the analyzer was at fault, {fix}."

    def _is_invalid_by_failed_check(self, channel: str) -> bool:
        return any(doubt.invalidates for doubt in doubtful_ranges(self.reader, channel, self.start, self.end))

    def _changed_checks(self, before: list[Check]) -> list[str]:
        pairs = list(zip(before, self.checks(), strict=True))
        dropped = {new.time for old, new in pairs if old.usable and not new.usable}
        restored = {new.time for old, new in pairs if new.usable and not old.usable}
        settled = {new.time for old, new in pairs if old.makes_data_suspect and not new.makes_data_suspect}
        notes = []
        if dropped:
            notes.append(
                f"Checks in this range that no longer correct the data: {len(dropped)}."
                " If they were good, bring them back with `aqdaq amend-check --accept`."
            )
        if restored:
            notes.append(f"Checks in this range that correct the data again: {len(restored)}.")
        if settled:
            notes.append(
                f"Failed checks that this annotation settles: {len(settled)}. They no longer affect the hours"
                " outside it, so make sure that it covers the whole fault."
            )
        return notes

    def _still_undecided(self) -> list[str]:
        names: set[str] = set()
        for channel in self.channels:
            names |= group_members(self.reader, channel, self.start, self.end)
        return still_undecided(self.reader, names, self.start, self.end)
