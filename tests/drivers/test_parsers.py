"""Every parser on cut, joined and damaged frames: no crash, and no wrong value where there is a checksum."""

import contextlib
import math
import struct
from datetime import datetime
from functools import reduce
from operator import xor

import hypothesis
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aqdaq_drivers import DriverError, Sample, Value
from aqdaq_drivers.protocols import ak, bayern_hessen, teledyne
from aqdaq_drivers.protocols import ascii as lines
from aqdaq_drivers.protocols.clink import codec as clink
from aqdaq_drivers.protocols.modbus import codec as modbus
from aqdaq_drivers.protocols.modbus import plan
from aqdaq_drivers.protocols.mqtt import payload
from aqdaq_drivers.transport.framing import split_lines
from tests.support.wires import in_virtual_time, scripted, settings

O3_COEF = b"o3 coef 1.004*\nsum 039c\r"
REGISTERS = bytes.fromhex("11 03 06 AE41 5652 4340 49AD")
HESSEN = b"\x02MD01 001 +2578+01 03 04 0000000000 \x03"
HESSEN += b"%02X" % reduce(xor, HESSEN)

RTU = modbus.rtu_exchange(0x11, modbus.read_request(3, 0x6B, 3))
TCP = modbus.tcp_exchange(1, modbus.read_request(3, 0, 2))(7)
COEFFICIENT = settings(driver="clink", model="thermo-49i").readings["o3_coefficient"]
OZONE = settings(driver="teledyne", model="teledyne-t400").readings["o3"]
TOPIC = settings(driver="mqtt", port="mqtt://b", readings={"x": {"topic": "t", "field": "a.0", "time_field": "t"}})
FLOAT = settings(driver="modbus", readings={"x": {"register": 0}})
MONITORS = {model: settings(driver="ascii", model=model) for model in ("2b-205", "2b-405")}


def read_clink(frame):
    return [clink.measurement(clink.parse("o3 coef", frame), COEFFICIENT)]


def read_records(frame):
    reply = clink.parse("lrec", frame)
    with contextlib.suppress(ValueError):
        records = clink.records(reply.text, ["flags", "o3"], datetime.fromisoformat("2021-07-28"))
        return [COEFFICIENT.parse(record.fields["o3"][0]) for record in records if "o3" in record.fields]
    return []


def read_rtu(frame):
    return [Value(int.from_bytes(frame[3:5]))] if RTU.matches(frame) and len(frame) > 5 else []


def read_tcp(frame):
    (block,) = plan.blocks(plan.points(FLOAT, ["x"]), 0)
    return list(block.values(frame[7:]).values()) if TCP.matches(frame) and frame[7] == 3 else []


def read_hessen(frame):
    channels = bayern_hessen.parse(frame, checksum=True)
    return [channels] if isinstance(channels, Value) else [Value(c.number) for c in channels if c.number is not None]


def read_teledyne(frame):
    message = teledyne.parse(frame)
    return [teledyne.measurement(message.value, OZONE), teledyne.generated(message.value, OZONE)] if message else []


def read_ak(frame):
    reply = ak.parse(frame)
    return [reply] if isinstance(reply, Value) else [COEFFICIENT.parse(word) for word in reply.words]


def read_monitor(model):
    return lambda frame: list(lines.parse(frame, MONITORS[model], ["sample_flow"]).values.values())


def read_json(frame):
    return list(payload.parse(frame, TOPIC.readings, None).values.values())


#: An intact frame, how to find it, how to read it, and the number in it.
PARSERS = {
    "clink": (O3_COEF, clink.split, read_clink, 1.004),
    "clink-log": (b"lrec\n15:00 07-28-21  flags D800500 o3 -0.009*\nsum 0a6c\r", clink.split, read_records, -0.009),
    "modbus-rtu": (REGISTERS, modbus.split_rtu, read_rtu, 0xAE41),
    "modbus-tcp": (bytes.fromhex("0007 0000 0007 01 03 04 4148 0000"), modbus.split_tcp, read_tcp, 12.5),
    "bayern-hessen": (HESSEN, bayern_hessen.split, read_hessen, 25.78),
    "teledyne": (b"T  331:14:27  0400  O3=31.5 PPB\r\n", split_lines, read_teledyne, 31.5),
    "ak": (b"\x02 AKON 0 41.5\x03", ak.split, read_ak, 41.5),
    "2b-205": (b"67.4,35.3,980.6,1227,25/06/08,18:31:27\r\n", split_lines, read_monitor("2b-205"), 1227),
    "2b-405": (b"1,3,4,30,985,1510,71,1,1,110,0,25/06/08,18:31:27,80\n", split_lines, read_monitor("2b-405"), 1510),
    "mqtt": (b'{"a": [0.5], "t": "2026-01-15T08:00:00Z"}\n', split_lines, read_json, 0.5),
}


def values_in(parser, *chunks):
    _, split, read, _ = PARSERS[parser]
    values = []
    rest = b""
    for chunk in chunks:
        frames, rest = split(rest + chunk)
        values += [value for frame in frames for value in read(frame)]
    return values


@st.composite
def mangled(draw, frame):
    data = frame * draw(st.integers(1, 3))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(data)))
        filler = st.binary(max_size=6) | st.lists(st.sampled_from(frame), max_size=6).map(bytes)
        data = data[:start] + draw(filler) + data[start + draw(st.integers(0, 12)) :]
    return data


@pytest.mark.parametrize("parser", PARSERS)
def test_joined_frames_are_read_wherever_the_stream_is_cut(parser):
    frame, *_, number = PARSERS[parser]
    once = [value.number for value in values_in(parser, frame)]
    assert set(once) == {number}
    for cut in range(2 * len(frame)):
        assert [value.number for value in values_in(parser, (frame * 2)[:cut], (frame * 2)[cut:])] == once * 2


@pytest.mark.parametrize("parser", PARSERS)
@given(data=st.data())
def test_a_mangled_stream_gives_finite_numbers_or_reasons(parser, data):
    for value in values_in(parser, data.draw(mangled(PARSERS[parser][0]))):
        assert (value.problem and value.detail and value.number is None) or math.isfinite(value.number)


@given(data=mangled(REGISTERS))
def test_no_mangled_rtu_frame_gives_a_wrong_value(data):
    assert {value.number for value in values_in("modbus-rtu", data)} <= {0xAE41}


@given(noise=st.binary(max_size=400))
def test_an_rtu_frame_is_found_after_any_noise_and_little_is_kept(noise):
    frames, rest = modbus.split_rtu(noise + REGISTERS + noise)
    assert REGISTERS in frames
    assert len(rest) <= 260


def one_byte_wrong(frame):
    for n in range(len(frame)):
        yield frame[:n] + frame[n + 1 :]
        for byte in range(256):
            yield frame[:n] + bytes([byte]) + frame[n + 1 :]


@pytest.mark.parametrize("parser", ["modbus-rtu", "bayern-hessen"])
def test_no_single_wrong_or_lost_byte_gives_a_wrong_value(parser):
    """The XOR of Bayern-Hessen can miss two wrong bytes, and so can the sum of C-Link."""
    frame, *_, number = PARSERS[parser]
    assert {value.number for data in one_byte_wrong(frame) for value in values_in(parser, data)} <= {number, None}


@in_virtual_time
async def test_no_single_wrong_or_lost_byte_gives_a_wrong_value_on_c_link():
    """Through the driver, which knows that this instrument sends sums: a stray CR makes a reply that has none."""
    suspects = [
        data for data in one_byte_wrong(O3_COEF) if {v.number for v in values_in("clink", data)} - {1.004, None}
    ]
    replies = iter([reply for suspect in suspects for reply in (O3_COEF, suspect)])
    table = {"driver": "clink", "model": "thermo-49i", "ask": [], "status": False}
    async with scripted({b"o3 coef\r": lambda: next(replies)}, **table) as driver:
        read = [(await driver.read(["o3_coefficient"])).values["o3_coefficient"].number for _ in suspects * 2]
    assert suspects
    assert read == [1.004, None] * len(suspects)


@given(number=st.floats(width=32, allow_nan=False), order=st.sampled_from(["ABCD", "CDAB", "BADC", "DCBA"]))
def test_each_byte_order_is_as_its_letters_say(number, order):
    data = struct.pack(">f", number)
    assert modbus.reorder(bytes(data["ABCD".index(letter)] for letter in order), order) == data


@pytest.mark.parametrize(
    ("parser", "table"),
    [
        ("clink-log", {"driver": "clink", "model": "thermo-49i"}),
        ("bayern-hessen", {"driver": "bayern-hessen", "model": "serinus-40"}),
        ("teledyne", {"driver": "teledyne", "model": "teledyne-t400"}),
        ("ak", {"driver": "ak", "model": "ak-cld"}),
    ],
)
@given(data=st.data())
@hypothesis.settings(max_examples=40)
def test_a_driver_that_hears_nothing_but_rubbish_ends_with_a_sample_or_a_driver_error(parser, table, data):
    rubbish = data.draw(mangled(PARSERS[parser][0]))

    async def parrot(reader, writer):
        while request := await reader.read(1000):
            writer.write(request[1:-1] + b" " + rubbish)

    @in_virtual_time
    async def poll():
        async with scripted(parrot, **table) as driver:
            with contextlib.suppress(DriverError):
                assert isinstance(await driver.read(list(driver.readings)[:2]), Sample)

    poll()
