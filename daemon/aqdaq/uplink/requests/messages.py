"""The messages about requests. The station polls: it sends its answer to one request, and gets the next."""

import re
from dataclasses import asdict
from itertools import islice
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field

from aqdaq.errors import InputError
from aqdaq.processing.edits.base import Outcome
from aqdaq.store.db.transaction import storable_text
from aqdaq.store.replication.messages import CheckpointId, Count, Cursor, Message, RevisionNumber, Text, Time, Word
from aqdaq.uplink.protocol import VERSION

REQUESTS_PATH = f"/uplink/v{VERSION}/requests"

#: An answer lists at most this many channels, months and notes.
MAX_ANSWER_ITEMS = 200
MAX_ANSWER_TEXT = 1000

Uid = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
_Sentence = Annotated[Text, Field(max_length=MAX_ANSWER_TEXT)]
_BASIS = re.compile(r"([0-9]{1,12})\.([0-9a-f]{16})\.(-?[0-9]{1,15})\.([0-9]{1,12})(\.unseen)?")


class Basis(Message):
    """How far the hub's copy had come when a person previewed an edit, or else asked for it."""

    #: The last checkpoint up to which the copy was whole, as the station numbers its revisions.
    revision: RevisionNumber
    mark: CheckpointId
    #: What the station's own clock said at its last upload.
    station_time: Time
    #: What the hub added to the station's revision numbers. It changes whenever the station loses history.
    shift: RevisionNumber
    #: The person saw no preview. Their own earlier requests then do not count as changes.
    is_unseen: bool = False

    def __str__(self) -> str:
        text = f"{self.revision}.{self.mark}.{self.station_time}.{self.shift}"
        return f"{text}.unseen" if self.is_unseen else text

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read what `str` gives.

        Raises:
            InputError: It is something else.
        """
        error = InputError("basis: is not one that this hub gave. Send the `basis` of the dry run, or leave it out.")
        match = _BASIS.fullmatch(text)
        if match is None:
            raise error
        try:
            return cls(
                revision=int(match[1]),
                mark=match[2],
                station_time=int(match[3]),
                shift=int(match[4]),
                is_unseen=bool(match[5]),
            )
        except ValueError:
            raise error from None


class ChangedHours(Message):
    """How many of a channel's hours changed, and the range in which they lie, in station time."""

    count: Count
    start: Word
    end: Word


class ChangedMean(Message):
    """The fields of a `MeanChange`."""

    channel: Word
    month: Annotated[str, Field(pattern=r"^[0-9]{4}-(0[1-9]|1[0-2])$")]
    unit: Word
    mean_before: float | None
    mean_after: float | None
    n_before: Count
    n_after: Count
    n_max: Count


class Answer(Message):
    """What became of a request. One that is done has its effect, and any other has a `reason`."""

    uid: Uid
    state: Literal["done", "refused", "expired"]
    reason: _Sentence | None = None
    revision: RevisionNumber | None = None
    hours: Annotated[dict[Word, ChangedHours], Field(max_length=MAX_ANSWER_ITEMS)] = {}
    months: Annotated[list[ChangedMean], Field(max_length=MAX_ANSWER_ITEMS)] = []
    notes: Annotated[list[_Sentence], Field(max_length=MAX_ANSWER_ITEMS)] = []

    @classmethod
    def of_edit(cls, uid: str, outcome: Outcome) -> Self:
        """Answer that an edit is done. A long outcome is cut to the limits."""
        return cls(
            uid=uid,
            state="done",
            revision=outcome.revision,
            hours={name: ChangedHours(**hours) for name, hours in islice(outcome.hours.items(), MAX_ANSWER_ITEMS)},
            months=[ChangedMean(**asdict(month)) for month in outcome.months[:MAX_ANSWER_ITEMS]],
            notes=[_shortened(note) for note in outcome.notes[:MAX_ANSWER_ITEMS]],
        )

    @classmethod
    def done(cls, uid: str, note: str) -> Self:
        """Answer that something other than an edit is done."""
        return cls(uid=uid, state="done", notes=[_shortened(note)])

    @classmethod
    def not_done(cls, uid: str, state: Literal["refused", "expired"], reason: str) -> Self:
        """Answer that a request is not carried out, and why."""
        return cls(uid=uid, state=state, reason=_shortened(reason))


def _shortened(text: str) -> str:
    return storable_text(text)[:MAX_ANSWER_TEXT]


class Poll(Message):
    """What a station sends: the answer to the request that it was last given, if it has one."""

    station: Word
    #: The cursor that the station believes the hub to have. A copy of the station has another, and gets no request.
    follows: Cursor | None = None
    answer: Answer | None = None


class Delivery(BaseModel, strict=True, frozen=True, defer_build=True):
    """A request as the station gets it."""

    uid: Uid
    who: Word
    role: Word
    #: JSON. It is validated by itself, so that an action that is not valid can be refused, and holds up no other.
    action: str
    basis: Basis
    #: It has expired or is cancelled. The hub only wants to know whether it had been carried out before.
    is_withdrawn: bool
    #: The station has lost history since the request was made, and perhaps its memory of the request too.
    has_lost_history: bool


class PollReply(BaseModel, strict=True, defer_build=True):
    """The oldest request that the station has not answered, if there is one."""

    request: Delivery | None

    def to_json(self) -> str:
        """Encode the reply for the wire."""
        return self.model_dump_json()
