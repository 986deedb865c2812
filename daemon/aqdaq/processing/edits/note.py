"""A person's note in the logbook."""

from typing import Annotated, Literal

from pydantic import AfterValidator

from aqdaq.config.station import Station
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.formatting import minute_text
from aqdaq.processing.edits.adjustments import CLOCK_ALLOWANCE_MS
from aqdaq.processing.edits.base import MAX_REASON, Edit, Outcome, Time, check_length, outcome
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Event


def check_note(text: str) -> str:
    """Apply `check_length` to a note."""
    return check_length(text, f"a note must have 1 to {MAX_REASON} characters, and this one has {len(text.strip())}.")


NoteText = Annotated[str, AfterValidator(check_note)]


def note_subject(station: Station, instrument: str | None) -> str:
    """Return what the logbook files a note under: its instrument, or else the station.

    Raises:
        UnknownNameError: The station has no such instrument.
    """
    if instrument is not None and instrument not in station.instruments:
        raise UnknownNameError("instrument", instrument, station.instruments)
    return instrument or station.id


class AddNote(Edit):
    """Writes `text` in the logbook. With a `time` it is entered late, and then says when it was written."""

    edit: Literal["note"] = "note"
    text: NoteText
    instrument: str | None = None
    time: Time | None = None

    @property
    def why(self) -> str:
        return f"note in the logbook: {self.text}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        subject = note_subject(station, self.instrument)
        now_text = minute_text(tx.now, tx.utc_offset)
        if self.time is None:
            tx.log("note", subject, self.text)
        elif self.time > tx.now + CLOCK_ALLOWANCE_MS:
            raise InputError(
                f"{minute_text(self.time, tx.utc_offset)} lies in the future: it is now {now_text}."
                " Give the time at which it happened."
            )
        else:
            tx.add_events([Event(self.time, "note", subject, f"{self.text} (entered on {now_text})", tx.who)])
        return outcome(tx, f"The note is in the logbook, under {subject}.")
