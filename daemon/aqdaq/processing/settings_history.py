"""Storing the station file's settings, each with the time from which it applies."""

from collections.abc import Mapping
from dataclasses import replace

from aqdaq.config.changes import channel_changes, is_upgrade_alone
from aqdaq.config.channels import ChannelSettings, stand_in_settings
from aqdaq.config.station import Station
from aqdaq.processing.compatibility import require_compatible
from aqdaq.processing.equipment.converters import converter_at
from aqdaq.processing.equipment.cylinders import read_cylinders
from aqdaq.processing.linked_channels import dependents, group_members
from aqdaq.processing.rebuild import rebuild_channel, rebuild_hours, rebuild_minutes_and_hours_by_window
from aqdaq.processing.request_policy import store_request_policy
from aqdaq.processing.site import store_site_description
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.open import Store
from aqdaq.store.records import DAEMON, SeriesKind, StoredSeries
from aqdaq.timebase import EARLIEST, HOUR, LATEST, floor_to

#: The reason of the revision that applies the station file.
FILE_CHANGED = "the station file changed"


def open_store(station: Station, now: int, who: str = DAEMON) -> Store:
    """Open the station's database for writing, and apply the station file. The caller holds the writer lock.

    Args:
        station: The station file.
        now: Milliseconds since 1970. Changed settings apply from the start of this hour.
        who: The author of any change, for the logbook.

    Raises:
        InputError: As `require_compatible`.
    """
    store = Store(station)
    try:
        with store.transaction(now, FILE_CHANGED) as tx:
            tx.who = who
            apply_station_file(tx, station)
    except BaseException:
        store.close()
        raise
    return store


def apply_station_file(tx: Transaction, station: Station) -> None:
    """Make the file's settings apply from the present hour on. Earlier hours keep the settings that they had.

    Raises:
        InputError: As `require_compatible`.
    """
    require_compatible(tx, station)
    if station.utc_offset != tx.utc_offset:
        tx.set_utc_offset(station.utc_offset)
    store_site_description(tx, station)
    store_request_policy(tx, station)
    in_file = station.settings | station.diagnostics
    added = {name for name in in_file if name not in tx.series}
    undescribed = [name for name in station.settings if name not in added and _has_only_stand_in(tx, name)]
    for position, (name, settings) in enumerate(in_file.items()):
        kind: SeriesKind = "channel" if name in station.settings else "diagnostic"
        _register(tx, name, kind, position, settings)
    _replace_stand_ins(tx, {name: in_file[name] for name in undescribed})

    since = floor_to(tx.now, HOUR, tx.utc_offset)
    changed = [name for name, settings in in_file.items() if name in added or tx.settings(name) != settings]
    removed = [name for name, series in tx.series.items() if name not in in_file and series.position is not None]
    # Find what depends on them while their old settings still apply. `rebuild_hours` adds what does under the new.
    stale: set[str] = set()
    for name in {*changed, *removed} - added:
        stale |= dependents(tx, name, since) | group_members(tx, name, since)

    with_new_range = [
        name for name in set(changed) - added if tx.settings(name).range_in_force != in_file[name].range_in_force
    ]

    for name in changed:
        if name not in added:
            _log_changes(tx, name, in_file[name])
            _log_overridden_changes(tx, name, in_file[name])
        _store_settings(tx, name, in_file[name], since)
    for name in removed:
        tx.put_series(replace(tx.series[name], position=None))
        tx.put_settings(name, _without_derive(tx.settings(name)), since, LATEST)
        tx.log("settings", name, "left the station file")

    for name in sorted(with_new_range):
        rebuild_minutes_and_hours_by_window(tx, name, list(tx.reading_windows([name], since, LATEST)))
    derived = {name for name in changed if in_file[name].derive}
    for name in sorted(stale | derived):
        rebuild_hours(tx, name, since, LATEST)
    if stale:
        tx.touch_months_from(since)


def _has_only_stand_in(reader: StationReader, channel: str) -> bool:
    series = reader.find(channel)
    if series.position is not None:
        return False
    return all(settings == stand_in_settings(series.unit) for _, _, settings in reader.periods(channel))


def _replace_stand_ins(tx: Transaction, settings_by_channel: Mapping[str, ChannelSettings]) -> None:
    """Give channels their first real settings for all time, or their earlier hours would pass for corrected ones."""
    for name, settings in settings_by_channel.items():
        tx.put_settings(name, _without_derive(settings), EARLIEST, LATEST)
        tx.log("settings", name, "its settings now also apply to the readings that were stored without any")
    for name in settings_by_channel:
        rebuild_channel(tx, name, EARLIEST, LATEST, has_new_settings=True)


def _log_changes(tx: Transaction, name: str, new: ChannelSettings) -> None:
    old = tx.settings(name)
    if not is_upgrade_alone(old, new):
        tx.log("settings", name, f"settings changed: {channel_changes(old, new)}")
    elif tx.find(name).kind == "channel":
        tx.log("settings", name, "aqdaq was upgraded. Earlier hours keep the rules of release 0.1.0 until a recompute.")


def _log_overridden_changes(tx: Transaction, channel: str, new: ChannelSettings) -> None:
    """Say so if the file has a new span gas or converter efficiency, and a record goes before it."""
    old = tx.settings(channel)
    if new.span and new.span != old.span:
        gas = read_cylinders(tx).gas_in_use(channel, new, "calibration", LATEST)
        if gas and (gas.id, gas.value) != (new.span.id, new.span.value):
            text = f"the new `span` is not used: {gas.id} is on record with {gas.value:g} {new.unit}."
            tx.log("settings", channel, f"{text} Use `aqdaq cylinder connect` or `aqdaq cylinder amend`.")
    if old.derive and new.derive and new.derive.converter_efficiency != old.derive.converter_efficiency:
        efficiency = converter_at(tx, channel)
        if efficiency and efficiency.since is not None:
            text = f"the new `converter_efficiency` is not used: {efficiency.describe()} is on record."
            tx.log("settings", channel, f"{text} Use `aqdaq converter`.")


def new_series(reader: StationReader, name: str, kind: SeriesKind, unit: str) -> StoredSeries:
    """Make the record of a channel or diagnostic that the database does not know yet."""
    return StoredSeries(
        id=len(reader.series) + 1,
        name=name,
        kind=kind,
        gas=None,
        unit=unit,
        position=None,
        coarse_until=EARLIEST,
        retired_before=EARLIEST,
    )


def _register(tx: Transaction, name: str, kind: SeriesKind, position: int, settings: ChannelSettings) -> None:
    stored = tx.series.get(name) or new_series(tx, name, kind, settings.unit)
    series = replace(stored, kind=kind, gas=settings.gas, unit=settings.unit, position=position)
    if series != stored:
        tx.put_series(series)


def _store_settings(tx: Transaction, name: str, settings: ChannelSettings, since: int) -> None:
    """Store settings from `since` on. A channel with no earlier data takes them for all time, for later imports."""
    if tx.extent(name, EARLIEST, since):
        tx.put_settings(name, settings, since, LATEST)
    elif settings.derive and tx.extent(settings.derive.nox, EARLIEST, since):
        # Deriving it for the past too would change the stored hours of NOx.
        tx.put_settings(name, _without_derive(settings), EARLIEST, since)
        tx.put_settings(name, settings, since, LATEST)
    else:
        tx.put_settings(name, settings, EARLIEST, LATEST)


def _without_derive(settings: ChannelSettings) -> ChannelSettings:
    return settings.model_copy(update={"derive": None})


def apply_to_past(tx: Transaction, channel: str, start: int, end: int) -> bool:
    """Apply today's settings to the whole hours `[start, end)`, and tell whether they had others. Rebuild nothing."""
    today = tx.settings(channel)
    differs = any(settings != today for _, _, settings in tx.periods(channel, start, end))
    if differs:
        tx.put_settings(channel, today, start, end)
    return differs
