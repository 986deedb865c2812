import gc
import sys
import tomllib

import tomli_w

from aqdaq_simulators import serve_station
from tests.support.endurance import SOAK
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

ERRORS = 100_000 if SOAK else 4000
STATION = """
[instruments]
refusing = { driver = "modbus", model = "teledyne-t400", port = "tcp://127.0.0.1:0", poll = "1s" }
garbled = { driver = "clink", model = "thermo-43i", port = "tcp://127.0.0.1:0", poll = "1s", timeout = "500ms" }
mute = { driver = "bayern-hessen", model = "thermo-48i", port = "tcp://127.0.0.1:0", poll = "1s", timeout = "500ms" }
absent = { driver = "modbus", model = "teledyne-t300", port = "rtu+tcp://127.0.0.1:0", poll = "1s" }

[channels]
o3 = { instrument = "refusing", gas = "O3", unit = "ppb" }
so2 = { instrument = "garbled", gas = "SO2", unit = "ppb" }
co = { instrument = "mute", gas = "CO", unit = "ppm" }
co2 = { instrument = "absent", reading = "co", gas = "CO", unit = "ppm" }
"""


@in_virtual_time
async def test_the_real_drivers_and_the_daemon_keep_nothing_of_their_errors(tmp_path, caplog):
    async def allocations_after(seconds):
        await sleep(f"{seconds}s")
        await daemon.writer.commit()
        gc.collect()
        return sys.getallocatedblocks()

    caplog.set_level("CRITICAL")
    async with serve_station(tomllib.loads(STATION), keep_sent=0) as simulation:
        simulation["refusing"].faults.error_reply = simulation["garbled"].faults.half_line = 1
        simulation["mute"].faults.silent = True
        await simulation.line("absent").unplug()
        station = VirtualStation(tmp_path, tomli_w.dumps(simulation.station), wake="1m")
        station.make_driver = None
        async with station.running() as daemon:
            # The recent diagnostics, of which a fixed number is kept, take six hours to fill up.
            before = await allocations_after(7 * 3600 if SOAK else 1300)
            grown = await allocations_after(ERRORS // 4) - before
            assert {each["value"] for each in daemon.status()["channels"].values()} == {None}
    print(f"{grown} more allocations after {ERRORS} polls that failed")
    # One allocation kept for each error of one instrument would be a quarter.
    assert grown < min(ERRORS / 8, 2000)
