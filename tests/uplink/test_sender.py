import asyncio
from unittest.mock import AsyncMock

import pytest

from aqdaq.errors import AqdaqError
from aqdaq.uplink.http_client import HubBusyError
from aqdaq.uplink.protocol import HubReply
from tests.support.hub import Uplinked
from tests.support.wires import in_virtual_time


def test_a_station_waits_as_long_as_a_busy_hub_asks_and_keeps_to_its_own_moment(station, sqlite_hub):
    uplink = Uplinked(station, sqlite_hub)
    times = []

    def fault():
        times.append(asyncio.get_running_loop().time())
        if len(times) == 1:
            raise HubBusyError("busy", 42)

    async def two_uploads():
        await uplink.sender.run()
        began = asyncio.get_running_loop().time()
        await uplink.sender.run()
        return began

    uplink.line.fault = fault
    began = in_virtual_time(two_uploads)()
    assert times[1] - times[0] == pytest.approx(42, abs=1)
    assert 15 <= times[-1] - began <= 270


def test_an_upload_stops_when_the_hubs_cursor_never_matches(station, sqlite_hub, monkeypatch):
    uplink = Uplinked(station, sqlite_hub)
    # The hub lists its checkpoints only for a batch that did not follow its cursor.
    monkeypatch.setattr(sqlite_hub, "take", lambda token, packed: HubReply(cursor=None, marks=[]))
    with pytest.raises(AqdaqError, match="no second station"):
        uplink.send()


@pytest.mark.parametrize("has_postponed", [False, True])
def test_an_upload_first_stores_the_readings_that_a_scheduled_commit_left(station, sqlite_hub, has_postponed):
    async def two_uploads():
        await uplink.sender.run()
        uplink.commit = AsyncMock()
        await uplink.sender.run()

    uplink = Uplinked(station, sqlite_hub)
    uplink.has_postponed = has_postponed
    in_virtual_time(two_uploads)()
    assert uplink.commit.called == has_postponed
