"""What the demo's staff have entered: its analyzers, its cylinders, and the sign-off of its first two months."""

from collections.abc import Iterator, Mapping
from datetime import date

from aqdaq.cli.demo.history import TECHNICIAN, Story
from aqdaq.cli.demo.visits import OldCylinder
from aqdaq.config.station import Station
from aqdaq.formatting import date_text
from aqdaq.processing.edits import ChangeCylinder, InstallAnalyzer
from aqdaq.processing.edits.base import Edit, apply_edit
from aqdaq.report_types import SignedLevel
from aqdaq.reports.review.sign_off import SignOff
from aqdaq.store.open import Store
from aqdaq.timebase import DAY, Month

_MANAGER = "data manager"
_SERIALS = {"nox": "SIM-1021", "ozone": "SIM-2377", "carbon": "SIM-3058"}
_SPARE_OZONE_SERIAL = "SIM-2410"
#: How long the equipment had been in place when the history begins.
_IN_PLACE_MS = 200 * DAY


def enter_equipment(store: Store, station: Station, story: Story, epoch: int, now: int) -> None:
    """Enter the analyzers and cylinders of a new demo station, whose history will run from `epoch` to `now`."""
    assert story.old_cylinder is not None
    for edit in (*_analyzers(station, story, epoch), *_cylinders(station, story.old_cylinder, epoch, now)):
        apply_edit(edit, store, station, now, TECHNICIAN)


def sign_off_first_months(store: Store, station: Station, epoch: int, now: int) -> None:
    """Ratify the month that begins at `epoch`, and verify the next."""
    first_month = Month.of(epoch, station.utc_offset)
    levels: Mapping[Month, SignedLevel] = {first_month: "ratified", first_month.plus(1): "verified"}
    for month, level in levels.items():
        sign_off = SignOff(month=str(month), level=level, reason="checks and charts reviewed")
        apply_edit(sign_off, store, station, now, _MANAGER)


def _analyzers(station: Station, story: Story, epoch: int) -> Iterator[Edit]:
    """The ozone analyzer is swapped for a spare at a visit in the second month."""
    for instrument, serial in _SERIALS.items():
        yield InstallAnalyzer(instrument=instrument, serial=serial, time=epoch - _IN_PLACE_MS, reason="commissioning")
    swap = story.routines["ozone"].adjustments(epoch, epoch + 60 * DAY, station.utc_offset)[4]
    yield InstallAnalyzer(instrument="ozone", serial=_SPARE_OZONE_SERIAL, time=swap, reason="sent for its service")


def _cylinders(station: Station, old: OldCylinder, epoch: int, now: int) -> Iterator[Edit]:
    def cylinder(instrument: str, name: str, value: float, since: int, days_left: int, reason: str) -> Edit:
        channels = [station.settings[channel] for channel in station.channels_of(instrument)]
        return ChangeCylinder(
            id=name,
            values={settings.gas: value for settings in channels if settings.gas},
            unit=channels[0].unit,
            u="1%",
            dof=10,
            expires=date.fromisoformat(date_text(now + days_left * DAY, station.utc_offset)),
            instrument=instrument,
            time=since,
            reason=reason,
        )

    commissioned = epoch - _IN_PLACE_MS
    yield cylinder("carbon", "CO-0932", 20, commissioned, days_left=120, reason="commissioning")
    yield cylinder(old.instrument, old.id, old.ppb, commissioned, days_left=60, reason="commissioning")
    yield cylinder(old.instrument, "NO-4417", 400, old.until, days_left=700, reason="the old one was down to 20 bar")
