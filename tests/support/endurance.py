"""A station whose every reading can be counted against what its simulators sent."""

import os
from collections import Counter

from aqdaq.config import load_station
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import EARLIEST, LATEST
from aqdaq_simulators import Behaviour
from tests.support.running import RunningStation
from tests.support.stations import storage

SOAK = bool(os.environ.get("AQDAQ_SOAK"))
POLL = 200
_CHECKS = 'checks = { settle = "400ms", average = "800ms", recover = "400ms" }'
_WIRED = f"""
[instruments.serial]
driver = "clink"
model = "thermo-43i"
port = "pty"
poll = "{POLL}ms"
timeout = "10s"
backfill = false
{_CHECKS}

[instruments.modbus]
driver = "modbus"
port = "tcp://127.0.0.1:0"
poll = "{POLL}ms"
timeout = "10s"
readings.o3 = {{ register = 18, table = "input", type = "float32" }}
control = {{ zero = {{ coil = 20 }}, span = {{ coil = 22 }} }}
{_CHECKS}

[channels.so2]
instrument = "serial"
gas = "SO2"
unit = "ppb"
span = {{ value = 400 }}

[channels.o3]
instrument = "modbus"
gas = "O3"
unit = "ppb"
span = {{ value = 400 }}
"""
_PUBLISHING = """
[instruments.mqtt]
driver = "mqtt"
port = "{url}"
poll = "200ms"
readings.co = {{ topic = "cabin/co", field = "value", time_field = "time" }}

[channels.co]
instrument = "mqtt"
gas = "CO"
unit = "ppm"
"""
CHANNELS = {"serial": "so2", "modbus": "o3", "mqtt": "co"}


def counted_station(folder, url="sqlite:///station.db", broker=None):
    """It commits every second, so that a fault is as likely to meet a commit as a poll."""
    body = storage(commit_every="1s") + _WIRED + (_PUBLISHING.format(url=broker.url) if broker else "")
    # So much noise that a value all but names its reading.
    return RunningStation(folder, body, url, behaviour=Behaviour(noise=1.0, lag=0), keep_sent=None, use_broker=True)


def sent_by(station, instrument):
    return station.simulate(
        lambda simulation: [each for each in simulation[instrument].sent if each.reading == CHANNELS[instrument]]
    )


def stored_of(station, instrument):
    with read_station_data(load_station(station.path)) as reader:
        return reader.readings([CHANNELS[instrument]], EARLIEST, LATEST)[CHANNELS[instrument]]


def unstored(station, instrument):
    """What was sent and is not stored. Asserts that all that is stored was sent, in that order, and is there once."""
    sent, missing, place = sent_by(station, instrument), [], 0
    for time, value, _, _ in stored_of(station, instrument).tolist():
        # The wire rounds to four digits, and a reading is stamped just before it is sent.
        while place < len(sent) and not (
            sent[place].time >= time - 5 and abs(sent[place].value - value) <= 6e-4 * abs(value) + 1e-4
        ):
            missing.append(sent[place])
            place += 1
        assert place < len(sent), f"{value} at {time} from {instrument} is stored, but was not sent, or not twice"
        place += 1
    return missing + sent[place:]


def verdicts(station):
    with read_station_data(load_station(station.path)) as reader:
        return Counter(check.verdict for name in ("so2", "o3") for check in reader.checks(name))
