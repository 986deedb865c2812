"""The daemon's copy of the equipment records, so that checks, live values and alarms never wait for the database."""

import logging

from pydantic import TypeAdapter, ValidationError

from aqdaq.config.station import Station
from aqdaq.processing.equipment.current import CurrentEquipment
from aqdaq.processing.equipment.cylinders import Cylinders
from aqdaq.store.state_file import StateFile

log = logging.getLogger(__name__)

_SECTION = "equipment"
_KEY = "current"


class LiveEquipment:
    """The records as they were last read. The state file keeps them for a start at which the database is unavailable.

    A check that is run by an outdated copy is judged again when it is stored.
    """

    def __init__(self, state_file: StateFile) -> None:
        self.current = CurrentEquipment()
        self._state_file = state_file
        #: The last station file that `applied_to` was given, and its result.
        self._applied: tuple[Station, Station] | None = None
        if saved := state_file.get(_SECTION, _KEY):
            try:
                self.current = TypeAdapter(CurrentEquipment).validate_python(saved)
            except ValidationError:
                log.warning("the state file's equipment is of another release, and is read from the database again")

    @property
    def cylinders(self) -> Cylinders:
        """The certificates and connections."""
        return self.current.cylinders

    def update(self, current: CurrentEquipment) -> None:
        """Take what has just been read from the database."""
        if current != self.current:
            self.current = current
            self._applied = None
            self._state_file.put(_SECTION, _KEY, TypeAdapter(CurrentEquipment).dump_python(current, mode="json"))

    def applied_to(self, station: Station) -> Station:
        """Do `CurrentEquipment.applied_to`. The result is the same object until the file or the records change."""
        if self._applied is None or self._applied[0] is not station:
            self._applied = station, self.current.applied_to(station)
        return self._applied[1]
