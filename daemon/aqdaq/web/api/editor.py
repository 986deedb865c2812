"""How a route applies an edit: in the name of its user, or as a dry run, and with the same answer for every edit."""

from dataclasses import dataclass
from typing import Annotated, Any, Protocol, Self

from fastapi import Depends, Request

from aqdaq.config.station import Station
from aqdaq.processing.edits.base import Edit, MeanChange, Outcome
from aqdaq.store.db.accounts import Role
from aqdaq.web.common.authenticator import User
from aqdaq.web.common.daemon_protocol import Backend, Who
from aqdaq.web.common.errors import HttpError
from aqdaq.web.views.months import MonthMean


@dataclass(frozen=True)
class MonthChange:
    """A channel's month before and after an edit."""

    before: MonthMean
    after: MonthMean

    @classmethod
    def of(cls, change: MeanChange) -> Self:
        """Convert a month of an edit's outcome."""

        def month_mean(n: int, mean: float | None) -> MonthMean:
            n_max = max(n, change.n_max)
            capture = n / n_max if n_max else None
            return MonthMean(change.channel, change.month, change.unit, n, n_max, capture, mean)

        return cls(month_mean(change.n_before, change.mean_before), month_mean(change.n_after, change.mean_after))


@dataclass(frozen=True)
class Effect:
    """What an edit changes. `hours` has the `count`, `start` and `end` of each channel's changed hours.

    `months` has each month whose mean or number of valid hours changes. A dry run has no `revision`.
    """

    revision: int | None
    hours: dict[str, dict[str, Any]]
    notes: list[str]
    months: list[MonthChange] | None


def effect_of(outcome: Outcome, *, dry_run: bool) -> Effect:
    """Convert an edit's outcome to the route's answer."""
    revision = None if dry_run else outcome.revision
    return Effect(revision, outcome.hours, outcome.notes, [MonthChange.of(month) for month in outcome.months])


class Editor(Protocol):
    """Applies the edit of one request. A route that takes an `EditorDep` has the query parameter `dry_run`.

    A hub serves such a route for each of its stations, with an editor of its own that asks the station.
    """

    @property
    def station(self) -> Station:
        """The station file, for the UTC offset and the names of channels and instruments."""

    async def apply(self, edit: Edit) -> Effect:
        """Apply an edit, or only try it if the request is a dry run, and return the route's answer."""


@dataclass(frozen=True)
class _StationEditor:
    backend: Backend
    who: str
    dry_run: bool
    #: None on the Unix socket. Whoever can open that can also make accounts, and so has every role.
    user: User | None

    @property
    def station(self) -> Station:
        return self.backend.station

    async def apply(self, edit: Edit) -> Effect:
        if self.user:
            require_role(self.user, edit.required_role)
        outcome = await self.backend.apply(edit, self.who, keep=not self.dry_run)
        return effect_of(outcome, dry_run=self.dry_run)


def require_role(user: User, needed: Role) -> None:
    """Raise a 403 error unless the user has this role, or one above it."""
    if not user.may(needed):
        raise HttpError(
            403,
            f"this needs the role {needed}, and {user.account} has the role {user.role}. Ask someone who has it, or"
            f" have it given with `aqdaq user role {user.account} {needed}`.",
        )


async def editor_for(request: Request, who: Who, dry_run: bool = False) -> Editor:
    """Return the editor of a request: that of the running station, unless the application is a hub's."""
    if hub_editor := getattr(request.app.state, "hub_editor", None):
        editor: Editor = await hub_editor(request, dry_run=dry_run)
        return editor
    return _StationEditor(request.app.state.backend, who, dry_run, getattr(request.state, "user", None))


EditorDep = Annotated[Editor, Depends(editor_for)]
