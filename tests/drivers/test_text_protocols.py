"""Bayern-Hessen, the Teledyne command line, AK and plain lines, on written-out replies."""

import asyncio
import gc

import pytest

from aqdaq_drivers import DriverError, Links, Mode, Problem, Value
from aqdaq_drivers.protocols import ak, bayern_hessen, teledyne
from aqdaq_drivers.protocols import ascii as lines
from aqdaq_drivers.transport.framing import Exchange
from tests.support.wires import TCP, attempt, in_virtual_time, numbers, scripted, settings, simulated


def test_published_bayern_hessen_requests():
    frames = [bayern_hessen.frame(text, checksum=True) for text in ("DA097", "ST843 K", "DA")]
    assert frames == [b"\x02DA097\x033A", b"\x02ST843 K\x0352", b"\x02DA\x0304"]
    assert bayern_hessen.frame("DA", checksum=False) == b"\x02DA\r"


@pytest.mark.parametrize(
    ("reply", "channels"),
    [
        (b"MD01 001 +2578+01 03 04 0000000000 ", [(1, 25.78, 0x0304)]),
        (b"MD02 011 +4567-02 00 00 123 000000 012 -1000+00 40 01 123 000000 ", [(11, 0.04567, 0), (12, -1, 0x4001)]),
        (b"MD02 +4567-02 00 00 123 000000 +2578+01 00 00 123 000000 ", [(None, 0.04567, 0), (None, 25.78, 0)]),
    ],
)
def test_bayern_hessen_values_have_the_point_after_the_first_digit(reply, channels):
    assert bayern_hessen.parse(b"\x02" + reply + b"\r", checksum=False) == channels


def test_a_bayern_hessen_reply_with_too_few_channels_or_no_checksum_is_invalid():
    reply = b"\x02MD02 001 +2578+01 03 04 0000000000 \r"
    assert bayern_hessen.parse(reply, checksum=False).problem == Problem.MALFORMED
    assert bayern_hessen.parse(reply, checksum=True).problem == Problem.BAD_CHECKSUM


@in_virtual_time
async def test_any_bayern_hessen_device_is_read_by_channel_id():
    device = {b"\x02DA\r": b"\x02MD02 011 +4567-02 00 00 123 000000 012 +2578+01 00 00 123 000000 \r\n"}
    readings = {"o3": {"id": 12, "unit": "ppb"}, "co": {"id": 211}}
    async with scripted(device, driver="bayern-hessen", checksum=False, readings=readings) as driver:
        assert (await driver.read(["o3", "co"])).values == {
            "o3": Value(25.78, "ppb"),
            "co": Value(None, None, Problem.NO_DATA, "its channel is not in the reply, which has 011, 012"),
        }


@pytest.mark.parametrize(
    ("model", "channel_id", "status", "is_fault"),
    [
        # The Serinus manuals' failure bit 3 is "Lamp failure (S40 family only)".
        ("serinus-40", 1, "40 08", True),
        ("serinus-10", 1, "40 08", False),
        ("serinus-30", 1, "40 08", False),
        ("serinus-50", 1, "40 08", False),
        # Bit 1000 is the T200H's warm-up. The T300's and the T400's manuals list it as spare.
        ("teledyne-t200", 212, "50 00", True),
        ("teledyne-t300", 310, "50 00", False),
        ("teledyne-t400", 400, "50 00", False),
    ],
)
@in_virtual_time
async def test_a_status_bit_of_another_model_in_the_family_is_only_a_warning(model, channel_id, status, is_fault):
    device = {b"\x02DA\r": f"\x02MD01 {channel_id:03} +2578+01 {status} 123 000000 \r\n".encode()}
    async with scripted(device, driver="bayern-hessen", model=model, checksum=False) as driver:
        sample = await driver.read(list(driver.readings)[:1])
    assert (bool(sample.faults), bool(sample.warnings)) == (is_fault, not is_fault)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (b"T  331:14:27  0101  RCELL TEMP=50.0 C", ("T", 101, "RCELL TEMP=50.0 C")),
        (b"W  128:00:04  0001  SAMPLE FLOW WARN", ("W", 1, "SAMPLE FLOW WARN")),
        (b"> T 1:00:04 0400 O3=1T 1:00:04 0400 O3=12.5 PPB", ("T", 400, "O3=12.5 PPB")),
        (b"T O3", None),
    ],
)
def test_teledyne_lines(line, message):
    assert teledyne.parse(line) == message


def said(*messages):
    return b"".join(b"%s  128:00:04  0400  %s\r\n" % (text[:1].encode(), text[2:].encode()) for text in messages)


T400 = {"driver": "teledyne", "model": "teledyne-t400"}
T400_OZONE_ONLY = T400 | {"ask_mode": False, "status": False}
OZONE = {b"T O3\r\n": said("T O3=31.5 PPB"), b"V MODE\r\n": said("V MODE=SAMPLE")}


@in_virtual_time
async def test_teledyne_warnings_are_told_from_faults_and_xxxx_is_no_number():
    device = OZONE | {b"T O3\r\n": said("T O3=XXXX PPB"), b"W LIST\r\n": said("W SYSTEM RESET", "W SAMPLE FLOW WARN")}
    async with scripted(device, **T400) as driver:
        sample = await driver.read(["o3"])
    assert sample.values["o3"] == Value(None, None, Problem.NO_DATA, "the instrument sent 'XXXX'")
    assert (sample.faults, sample.warnings) == (("sample flow warn",), ("system reset",))


@in_virtual_time
async def test_lines_that_a_teledyne_sends_unasked_tell_its_mode():
    notices = iter(
        [
            [],
            ["C START ZERO CALIBRATION"],
            [],
            ["C FINISH ZERO CALIBRATION", "C START CALIBRATION HOLD"],
            ["C FINISH CALIBRATION HOLD"],
        ]
    )
    async with scripted({b"T O3\r\n": lambda: said(*next(notices), "T O3=31.5 PPB")}, **T400_OZONE_ONLY) as driver:
        samples = [await driver.read(["o3"]) for _ in range(5)]
    assert [sample.mode for sample in samples] == [None, Mode.ZERO, Mode.ZERO, Mode.RECOVERY, Mode.SAMPLE]
    assert {sample.values["o3"] for sample in samples} == {Value(31.5, "ppb")}


@in_virtual_time
async def test_a_teledyne_that_ignores_v_commands_and_spells_a_name_otherwise_is_still_read_and_checked():
    device = {b"T O3\r\n": said("T O3=31.5 PPB"), b"T PHOTOSFLOW\r\n": said("T SAMP FL=812 CC/M")}
    async with scripted(device, **T400) as driver:
        for _ in range(3):
            await driver.read(["o3", "sample_flow"])
        async with asyncio.timeout(0.1):
            assert numbers(await driver.read(["o3", "sample_flow"])) == {"o3": 31.5, "sample_flow": 812}
        await driver.select("zero")


@in_virtual_time
async def test_a_teledyne_password_is_sent_but_never_traced(monkeypatch):
    monkeypatch.setenv("TELEDYNE_PASSWORD", "940331")
    traced = []

    async def device(reader, writer):
        await reader.readuntil(b"LOGON 940331\r\nW LIST\r\nT O3\r\n")
        for piece in (b"LOGON 940", b"331\r\n" + said("T O3=31.5 PPB")):
            await asyncio.sleep(0.01)
            writer.write(piece)
        await reader.read()

    async with scripted(device, **T400) as plain, Links(lambda _, data: traced.append(data)) as links:
        table = settings(**T400_OZONE_ONLY, port=plain.settings.port, password="env:TELEDYNE_PASSWORD")
        assert numbers(await links.driver(table, name="x").read(["o3"])) == {"o3": 31.5}
    assert [data.count(b"LOGON ***") for data in traced] == [1, 1]


@in_virtual_time
async def test_a_teledyne_with_a_password_takes_no_more_memory_the_longer_it_is_off():
    async def exchanges_after(polls):
        for _ in range(polls):
            assert await attempt(driver, ["o3"]) is None
        gc.collect()
        return sum(type(item) is Exchange for item in gc.get_objects())

    async with scripted({}, **T400_OZONE_ONLY, password="940331") as driver:
        # The line itself keeps the last 256 unanswered requests.
        at_first = await exchanges_after(300)
        assert await exchanges_after(100) <= at_first


@pytest.mark.parametrize(
    ("driver", "control"),
    [
        ("teledyne", {"zero": {"sequence": "ZERO AIR"}, "span": {"sequence": "SPAN 400"}}),
        ("modbus", {"zero": {"sequence": 0}, "span": {"sequence": 3}}),
    ],
)
@in_virtual_time
async def test_a_t700_runs_its_sequences_and_returns_to_standby(driver, control):
    async with simulated(gas={"driver": driver, "model": "teledyne-t700", "port": TCP, "control": control}) as rig:
        for gas in ("zero", "span", "sample", "span"):
            await rig.driver.select(gas)
            assert rig.analyzer.valve == gas
        rig.analyzer.faults.lose_sample = 1
        with pytest.raises(DriverError):
            await rig.driver.select("sample")
        await rig.driver.select("sample")
        assert rig.analyzer.valve == "sample"


@pytest.mark.parametrize(
    "table",
    [
        {"driver": "clink", "address": 46},
        {"driver": "ascii"},
    ],
)
@in_virtual_time
async def test_another_calibrator_takes_the_commands_that_the_station_file_gives(table):
    control = {gas: {"command": f"set level {n}"} for n, gas in enumerate(("sample", "zero", "span"))}
    async with simulated(gas=table | {"port": TCP, "control": control}) as rig:
        assert (await rig.driver.read([])).values == {}
        for gas in ("zero", "span", "sample"):
            await rig.driver.select(gas)
            await asyncio.sleep(0.1)
            assert rig.analyzer.valve == gas


def test_ak_frames():
    assert ak.request("AKON") == b"\x02 AKON K0\x03"
    assert ak.split(b"\x02 AK\x02 ASTZ 0 SREM STBY\x03\x02 A") == ([b" ASTZ 0 SREM STBY"], b"\x02 A")
    assert ak.parse(b" ASTZ 0 SREM STBY") == (False, ["SREM", "STBY"])
    assert [ak.parse(frame).detail for frame in (b" SNGA 0 K0 BS", b" ???? 0")] == ["busy", "unknown command"]


@in_virtual_time
async def test_an_ak_analyzer_tells_its_faults_and_standby():
    device = {
        b"\x02 AKON K0\x03": b"\x02 AKON 1 41.5 #12.0 29.5\x03",
        b"\x02 ASTZ K0\x03": b"\x02 ASTZ 1 SREM STBY\x03",
        b"\x02 ASTF K0\x03": b"\x02 ASTF 1 3 12\x03",
    }
    readings = {"no": {"position": 2}, "no2": {"position": 3}, "other": {"position": 4}}
    async with scripted(device, driver="ak", model="ak-cld", readings=readings) as driver:
        sample = await driver.read(list(driver.readings))
    assert numbers(sample) == {"nox": 41.5, "no": None, "no2": 29.5, "other": None}
    assert (sample.mode, sample.faults) == (Mode.MAINTENANCE, ("fault 3", "fault 12"))


def read_line(line, /, **table):
    described = settings(driver="ascii", **table)
    return lines.parse(line, described, list(described.readings))


@pytest.mark.parametrize(
    "line",
    [
        b"67.4,35.3,980.6,1227,25/06/08,18:31:27",
        b"2893,67.4,35.3,980.6,1227,25/06/08,18:31:27",
        b"67.4,35.3,980.6,1227,1.389,2.3876,0.2143,25/06/08,18:31:27",
        b"2893,67.4,35.3,980.6,1227,1.389,2.3876,0.2143,25/06/08,18:31:27",
    ],
)
def test_a_2b_205_line_with_or_without_record_number_and_analog_inputs(line):
    expected = {"o3": 67.4, "cell_temperature": 35.3, "cell_pressure": 980.6, "sample_flow": 1227}
    assert numbers(read_line(line, model="2b-205")) == expected


@pytest.mark.parametrize(("head", "tail"), [(b"", b""), (b"1106,28,", b",45")])
def test_a_2b_405_line_from_either_firmware(head, tail):
    line = head + b"12.5,3.1,15.6,30.2,985.1,1510,71.2,1.21,0.98,110.4,04,25/06/08,18:31:27,80" + tail
    sample = read_line(line, model="2b-405")
    assert [numbers(sample)[gas] for gas in ("no2", "no", "nox")] == [12.5, 3.1, 15.6]
    assert sample.warnings == ("error byte",)


@pytest.mark.parametrize(
    ("line", "table"),
    [
        (b"402.5;0.11", {"separator": ";", "readings": {"co2": {"column": 1}}}),
        (b" 12:00   402.5  ok", {"separator": " ", "readings": {"co2": {"column": -2}}}),
        (b"<data><co2>4.025e2</co2></data>", {"readings": {"co2": {"pattern": "<co2>(.*?)</co2>"}}}),
        (b"CO2=402.5 ppm", {"line": r"CO2=(?P<co2>\S+) ppm", "readings": {"co2": {}}}),
    ],
)
def test_a_line_is_described_by_columns_or_patterns(line, table):
    assert numbers(read_line(line, **table)) == {"co2": 402.5}


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        (b"ERR:1002", Problem.ERROR_REPLY),
        (b"402.5", Problem.MALFORMED),
        (b"402.5,402.5,1", Problem.MALFORMED),
        (b"\xfe02.5,1", Problem.MALFORMED),
        (b"40\x1e2.5,1", Problem.MALFORMED),
        (b"NAN,1", Problem.NO_DATA),
        (b"-999,1", Problem.NO_DATA),
    ],
)
def test_a_line_that_is_not_whole_and_intact_gives_no_number(line, problem):
    table = {"columns": 2, "error": "^ERR", "readings": {"co2": {"column": 1, "no_data": -999}}}
    assert read_line(line, **table).values["co2"][::2] == (None, problem)


STREAM = {"driver": "ascii", "columns": 2, "readings": {"co2": {"column": 1}}}


@in_virtual_time
async def test_a_stream_skips_the_line_that_it_joined_half_way_and_ends_with_the_link():
    async def talker(reader, writer):
        for pause, data in ((0, b"2.5"), (0.1, b",1\r\n"), (5, b"403.5,1\r\n404.5,"), (5, b"405.5,1\r\n")):
            await asyncio.sleep(pause)
            writer.write(data)

    async with scripted(talker, **STREAM) as driver:
        samples = driver.stream(["co2"])
        assert [numbers(await anext(samples))["co2"] for _ in range(2)] == [403.5, 405.5]
        with pytest.raises(DriverError, match="was closed"):
            await anext(samples)


@in_virtual_time
async def test_a_command_to_a_streaming_instrument_is_confirmed_and_costs_no_line():
    async def talker(reader, writer):
        await reader.readuntil(b"Z\r\n")
        writer.write(b"403.5,1\r\nOK\r\n404.5,1\r\n")
        await reader.read()

    control = {"zero": {"command": "Z", "reply": "OK"}, "sample": {"command": "M", "reply": "OK"}}
    async with scripted(talker, **STREAM, control=control) as driver:
        samples = driver.stream(["co2"])
        first = asyncio.ensure_future(anext(samples))
        await asyncio.sleep(1)
        await driver.select("zero")
        assert [numbers(await first)["co2"], numbers(await anext(samples))["co2"]] == [403.5, 404.5]
        with pytest.raises(DriverError, match="no answer"):
            await driver.select("sample")
