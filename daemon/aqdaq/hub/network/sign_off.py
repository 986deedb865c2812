"""Asking every station whose month is clean to sign it off. Each station still decides for itself."""

from dataclasses import dataclass, field
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import Connection

from aqdaq.errors import AqdaqError
from aqdaq.formatting import capture_text, counted, joined, month_name
from aqdaq.hub.network.each_station import LeftOut, chosen_stations
from aqdaq.hub.requests.queue import MAX_QUEUED, StationQueue
from aqdaq.processing.edits.base import Reason
from aqdaq.report_types import REVIEW_LEVELS, SignedLevel
from aqdaq.reports.review.sign_off import SignOff
from aqdaq.store.hub import monthly_summaries
from aqdaq.store.hub.database import HubDatabase
from aqdaq.store.hub.requests import list_requests
from aqdaq.timebase import Month
from aqdaq.uplink.requests.actions import parse_action
from aqdaq.web.api.editor import require_role
from aqdaq.web.common.authenticator import User
from aqdaq.web.common.errors import HttpError


class NetworkSignOff(BaseModel):
    """Signs off all channels of each of `stations` whose month is clean. Without `stations`, all are looked at."""

    model_config = ConfigDict(extra="forbid")

    level: SignedLevel
    reason: Reason
    stations: Annotated[list[Annotated[str, Field(max_length=200)]], Field(min_length=1, max_length=10_000)] | None = (
        None
    )


@dataclass(frozen=True)
class Asked:
    """A station that is asked to sign. `request` is the number of its request, or None in a dry run."""

    station: str
    request: int | None


@dataclass(frozen=True)
class SignOffResult:
    """The stations that are asked to sign, and those that are skipped."""

    asked: list[Asked] = field(default_factory=list)
    skipped: list[LeftOut] = field(default_factory=list)


def sign_off_clean_months(
    database: HubDatabase,
    month: Month,
    wanted: NetworkSignOff,
    user: User,
    now: int,
    min_capture: float,
    *,
    dry_run: bool,
) -> SignOffResult:
    """Queue a sign-off for each station whose month is clean, and say why the others are skipped.

    Args:
        database: The hub's database.
        month: The month to sign.
        wanted: The level, the remark and the stations.
        user: Who signs.
        now: Milliseconds since 1970.
        min_capture: The fraction below which a capture needs a person's look.
        dry_run: Only say what would be asked.

    Raises:
        HttpError: 403, if the user's role is too low for the level.
        UnknownNameError: The hub has no such station. Nothing is queued.
    """
    edit = SignOff(month=str(month), level=wanted.level, reason=wanted.reason)
    require_role(user, edit.required_role)
    with database.reading() as connection:
        names = chosen_stations(connection, wanted.stations or (), month)

    result = SignOffResult()
    for name in names:
        try:
            # The queue locks the station, so no batch comes between the look at its month and the request.
            with database.writing() as connection:
                queue = StationQueue(connection, name, now)
                _require_clean(connection, queue.station.key, month, wanted.level, min_capture)
                _require_not_asked(connection, queue.station.key, edit, now)
                queue.allowed_action(edit, user)
                number = None if dry_run else queue.add(edit, user)
        except HttpError as error:
            result.skipped.append(LeftOut(name, error.detail))
        except AqdaqError as error:
            result.skipped.append(LeftOut(name, str(error)))
        else:
            result.asked.append(Asked(name, number))
    return result


def _require_clean(connection: Connection, key: int, month: Month, level: SignedLevel, min_capture: float) -> None:
    lines = {found.channel: found.line for found in monthly_summaries.station_lines(connection, key, month)}
    if not lines:
        raise AqdaqError(f"it has sent no report of {month_name(month)}.")
    counts = {name: line.get("open_questions", 0) for name, line in lines.items()}
    questions = [f"{name} has {counted(count, 'open question')}" for name, count in counts.items() if count]
    if questions:
        raise AqdaqError(f"{joined(questions)}. Review its month.")

    lower_levels = REVIEW_LEVELS[: REVIEW_LEVELS.index(level)]
    to_sign = {name: line for name, line in lines.items() if (line.get("review_level") or "unreviewed") in lower_levels}
    if not to_sign:
        raise AqdaqError("it is signed off already.")
    if provisional := [name for name, line in to_sign.items() if line["provisional"]]:
        raise AqdaqError(f"the last hours of {joined(provisional)} are not final. Run a check.")
    # Somebody has looked at the capture of a verified channel.
    low_captures = [
        f"{name} has a data capture of {capture_text(line['capture'])}"
        for name, line in to_sign.items()
        if line.get("review_level") != "verified" and (line["capture"] or 0) < min_capture
    ]
    if low_captures:
        raise AqdaqError(f"{joined(low_captures)}. Look at it, and sign it off on the station's own page.")
    if monthly_summaries.is_due(connection, key, month):
        raise AqdaqError("its month has changed, and the table does not show that yet. Try again later.")


def _require_not_asked(connection: Connection, key: int, edit: SignOff, now: int) -> None:
    for listed in list_requests(connection, now, key=key, state="queued", limit=MAX_QUEUED):
        action = parse_action(listed.stored.action)
        if isinstance(action, SignOff) and action.month == edit.month:
            raise AqdaqError(f"request {listed.stored.number} already asks it to sign this month off.")
