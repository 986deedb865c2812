"""Plays random steps on a station, and holds the promises of its record after each."""

from dataclasses import dataclass

import numpy as np
import pytest

from aqdaq.errors import AqdaqError
from aqdaq.processing.edits import UndoRevision
from aqdaq.processing.rebuild import rebuild_minutes_and_hours
from aqdaq.processing.signed_months import signatures
from aqdaq.reports.calculation.monthly import monthly_reports
from aqdaq.reports.explanation.hour import explain_hour
from aqdaq.reports.publish import publish
from aqdaq.reports.review.edits import Reopen, Settle, SignOff
from aqdaq.reports.review.month import review_month
from aqdaq.reports.review.questions import ACTIONS
from aqdaq.timebase import DAY, HOUR, MINUTE
from tests.endurance.record.hour_sample import sample_hours
from tests.endurance.record.steps import CHANNELS, DAYS, MONTHS, STATION_FILES, Steps
from tests.support.hub import rows

MAX_QUESTIONS = 12


@dataclass
class Made:
    """A change that went through, and the hours before it."""

    revision: int
    hours_before: dict


def all_hours(reader):
    return {name: rows(reader.hours(name)) for name in CHANNELS}


def assert_same_hours(found, expected, what):
    """To 12 digits, which is the change that the product takes for none."""
    for name in CHANNELS:
        assert [row[0] for row in found[name]] == [row[0] for row in expected[name]], f"{what}: hours of {name}"
        for new, old in zip(found[name], expected[name], strict=True):
            if new == old:
                continue
            numbers = [np.array(row[2:4], float) for row in (new, old)]
            is_same = np.allclose(*numbers, rtol=1e-11, atol=0, equal_nan=True) and new[4:] == old[4:]
            assert is_same, f"{what}: {name} is {new}, not {old}"


def value_by_hand(explanation):
    """Work an hour's value out from the figures that `explain` prints, as an auditor would."""
    sources = [source for source in explanation.sources if source.raw is not None]
    corrected = {source.channel: (source.raw - source.b0) / source.b1 for source in sources}
    if explanation.converter is None:
        return corrected[explanation.channel]
    if not explanation.converter.parts:
        return _through_converter(explanation.channel, explanation.converter.efficiency, **corrected)
    return sum(
        part.share * _through_converter(explanation.channel, part.efficiency or 1, part.nox, part.no or 0)
        for part in explanation.converter.parts
    )


def _through_converter(channel, efficiency, nox, no):
    no2 = (nox - no) / efficiency
    return no2 if channel == "no2" else no + no2


class History:
    def __init__(self, bench, random):
        self.bench = bench.configure(STATION_FILES[0])
        self.random = random
        self.steps = Steps(bench, random)
        self.steps.fill()
        #: The changes since the last thing that cannot be undone. Undoing the top one must restore its hours.
        self.stack = []
        #: What each signed month of a channel held when it was signed.
        self.signed = {}
        #: The name of each step that went through.
        self.done = []

    def play(self, name):
        """Take one step, and hold every promise."""
        self.take(name)
        self.hold_signed_months()
        self.hold_hours_follow_from_their_inputs()

    def take(self, name):
        """Take one step, named after a method of this class or of `Steps`."""
        self.steps.count += 1
        self.bench.now += MINUTE
        if hasattr(self, name):
            getattr(self, name)()
        elif edit := getattr(self.steps, name)():
            self.apply(edit, name)
        else:
            print(name)
            self.done.append(name)
            self.stack.clear()

    def apply(self, edit, name):
        """Return the edit's revision, or None if it was refused."""
        self.bench.now += 1
        before = self.hours()
        try:
            revision = self.bench.edit(edit).revision
        except AqdaqError as error:
            print(f"refused: {edit!r}: {error}")
            assert self.hours() == before
            return None
        print(f"revision {revision}: {edit!r}")
        self.done.append(name)
        self.stack.append(Made(revision, before))
        return revision

    def hours(self):
        with self.bench.reader() as reader:
            return all_hours(reader)

    # Steps that need to know what went before

    def undo_last(self):
        if not self.stack:
            return
        last = self.stack[-1]
        with self.bench.reader() as reader:
            change = next((change for change in reader.changes() if change.number == last.revision), None)
            has_signed = any(signatures(reader, month) for month in MONTHS)
        if self.apply(UndoRevision(revision=last.revision, reason="a slip"), "undo_last"):
            assert_same_hours(self.hours(), last.hours_before, f"after the undo of revision {last.revision}")
            del self.stack[-2:]
        else:
            # Nothing can depend on the last change. An import of what was there already has nothing to take back.
            is_redo = change.undoes is not None
            assert has_signed or is_redo or self.hours() == last.hours_before
            self.stack.clear()

    def undo_any(self):
        """Undo any change, and at times undo that again."""
        with self.bench.reader() as reader:
            changes = [change for change in reader.changes() if change.who == "ada" and not change.undone_by]
        if changes:
            undo = UndoRevision(revision=self.random.choice(changes).number, reason="a slip")
            if self.apply(undo, "undo_any") and self.random.random() < 0.3:
                self.undo_last()

    def sign_off(self):
        month = self.random.choice(MONTHS)
        channels = self.random.choice([[], [], ["o3"], ["no2"], ["no"]])
        self._settle_questions(month, channels)
        level = self.random.choice(["verified", "ratified"])
        if self.apply(SignOff(month=str(month), level=level, channels=channels, reason="all is well"), "sign_off"):
            self.stack.clear()
            with self.bench.reader() as reader:
                for name, signature in signatures(reader, month).items():
                    state = self._signed_state(reader, name, month)
                    earlier = self.signed.setdefault((name, month), state)
                    if signature.level == "ratified" and earlier["report"]["review"]["level"] == "verified":
                        # Ratifying adds a signature to the report, and nothing else.
                        earlier["report"]["review"] = state["report"]["review"]
                        earlier["stored"] = state["stored"]

    def reopen(self):
        month = self.random.choice(MONTHS)
        channels = self.random.choice([[], [], ["o3"], ["no2"]])
        if self.apply(Reopen(month=str(month), channels=channels, reason="late data"), "reopen"):
            self.stack.clear()
            for name in channels or CHANNELS:
                self.signed.pop((name, month), None)

    def late_data_for_signed_month(self):
        """A check and a reading that would change the hours of a signed channel."""
        if self.signed:
            name, month = self.random.choice(list(self.signed))
            self.steps.late_data("nox" if name == "no2" else name, month)
            print(f"late data for {month} of {name}")
            self.stack.clear()

    def write_reports(self):
        publish(self.bench.store, self.bench.station, self.bench.now, first_time=True)

    def _settle_questions(self, month, channels):
        for _ in range(MAX_QUESTIONS):
            with self.bench.reader() as reader:
                reviews = review_month(reader, month, self.bench.now, channels)
            questions = [question for review in reviews for question in review.questions]
            if not questions:
                return
            question = questions[0]
            actions = [action for action in ACTIONS[question.kind] if action not in ("reopen", "adjusted")]
            settle = Settle(
                month=str(month),
                channel=question.channel,
                kind=question.kind,
                start=question.start,
                action=self.random.choice(actions),
                reason="I looked",
            )
            self.apply(settle, "settle")

    # The promises

    def hold_signed_months(self):
        with self.bench.reader() as reader:
            assert {(name, month) for month in MONTHS for name in signatures(reader, month)} == set(self.signed)
            for (name, month), signed in self.signed.items():
                assert self._signed_state(reader, name, month) == signed, f"{month} of {name} is signed, and changed"

    def _signed_state(self, reader, name, month):
        period = (month.start(reader.utc_offset), month.end(reader.utc_offset))
        (stored,) = [stored for stored in reader.reports(month) if stored.channel == name]
        (report,) = monthly_reports(reader, month, self.bench.now, [name])
        return {"hours": rows(reader.hours(name, *period)), "report": report, "stored": stored}

    def hold_hours_follow_from_their_inputs(self):
        """Calculating everything afresh changes no hour. So no edit or undo has rebuilt too little."""
        start = self.steps.start - DAY
        end = self.steps.start + (DAYS + 1) * DAY
        with self.bench.store.transaction(self.bench.now, "a trial", keep=False) as tx:
            before = all_hours(tx)
            assert all(start <= row[0] < end for stored in before.values() for row in stored)
            rebuild_minutes_and_hours(tx, dict.fromkeys(CHANNELS, (start, end)))
            assert_same_hours(before, all_hours(tx), "against a fresh calculation")

    def hold_hours_are_explained(self, random, count):
        """Explain `count` hours of each kind. `random` is not the history's, which must not depend on `count`."""
        with self.bench.reader() as reader:
            for name, start in sample_hours(reader, random, count):
                ((_, _, value, *_),) = rows(reader.hours(name, start, start + HOUR))
                explanation = explain_hour(reader, name, start, self.bench.now)
                assert explanation.value == value
                if value is None:
                    assert explanation.recalculated is None, explanation
                else:
                    assert explanation.recalculated == pytest.approx(value, rel=1e-9), explanation
                    assert value_by_hand(explanation) == pytest.approx(value, rel=1e-9), explanation
