"""Storing and looking up the description of the site."""

from typing import TYPE_CHECKING

from aqdaq.config.exports import Exports
from aqdaq.config.station import Station
from aqdaq.store.db.reader import StationReader
from aqdaq.store.site_record import SiteDescription
from aqdaq.timebase import EARLIEST, LATEST

if TYPE_CHECKING:
    from aqdaq.store.db.transaction import Transaction


def site_description(reader: StationReader, time: int = LATEST) -> SiteDescription:
    """Return the description that was in force at a time, by default the present one.

    The first also applies to any earlier time. It is empty if none is stored, as in a database of release 0.1.0.
    """
    records = reader.records(SiteDescription)
    if not records:
        return SiteDescription()
    in_force = [record for record in records if record.time <= time] or records[:1]
    return in_force[-1].body


def stored_export_codes(reader: StationReader) -> Exports:
    """Return the station's present codes for regulators' formats, for where its station file is not at hand."""
    site = site_description(reader)
    return Exports(aqs=site.aqs, eea=site.eea)


def store_site_description(tx: "Transaction", station: Station) -> None:
    """Store the station file's description if it has changed. A new name or position goes into all open reports."""
    site = station.file.station
    new = SiteDescription(
        name=site.name,
        latitude=site.latitude,
        longitude=site.longitude,
        models={name: instrument.connection.model for name, instrument in station.instruments.items()},
        aqs=station.file.exports.aqs,
        eea=station.file.exports.eea,
        cylinder_last_days=station.file.alarms.cylinders,
    )
    old = site_description(tx)
    if new == old:
        return
    tx.add_record(new, subject=station.id, time=tx.now, reason="the station file changed")
    if (new.name, new.latitude, new.longitude) != (old.name, old.latitude, old.longitude):
        tx.touch_months_from(EARLIEST)
