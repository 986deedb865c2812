"""Getting a station's history back from its hub."""

from collections.abc import Callable
from contextlib import closing

from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError, InputError
from aqdaq.processing.writing.hub_copy import RestoredFromHub, lacks_history, restore_hub_copy
from aqdaq.processing.writing.restore import exclusive_access
from aqdaq.store.locks import prepare_state_dir
from aqdaq.store.replication.history import CopyState
from aqdaq.uplink.history import HistoryDownload
from aqdaq.uplink.http_client import HubClient


async def restore_from_hub(
    station: Station, now: Callable[[], int], who: str, report: Callable[[str, int], None]
) -> tuple[CopyState | None, RestoredFromHub | None]:
    """Fetch the hub's copy over the station's uplink, and join it with what the station has.

    Args:
        station: The station file.
        now: Returns the present time, in milliseconds since 1970 UTC.
        who: The person who restores, for the logbook.
        report: Is told a table's name and its rows fetched so far.

    Returns:
        What the hub holds, or None if it has no data. Then the result, or None if the station lacked nothing.

    Raises:
        InputError: The station has no uplink, or its file does not fit the copy.
        BusyError: The daemon or another command is writing to the station.
        AqdaqError: The download failed. The station's data are as they were.
    """
    if station.file.uplink is None:
        raise InputError(f"{station.path}: has no [uplink]. Add it, with the hub's url and this station's token.")
    prepare_state_dir(station)
    path = station.state.path / f"{station.id}.from-hub.part"
    with exclusive_access(station), closing(HubClient(station.file.uplink, station.folder)) as client:
        download = HistoryDownload(client, station.id, path)
        state = await download.state()
        result = None
        if state and lacks_history(station, state):
            try:
                await download.fetch(state, report)
            except AqdaqError as error:
                raise AqdaqError(f"{error} Nothing is changed. Run the command again to continue.") from None
            result = restore_hub_copy(station, path, now(), who)
        download.discard()
    return state, result
