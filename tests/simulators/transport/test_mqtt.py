import asyncio
import json
from contextlib import asynccontextmanager

import aiomqtt
import pytest

from aqdaq_simulators import IDEAL, Broker, SimulatorError, serve_station
from tests.support.mosquitto import Mosquitto
from tests.support.raw_client import NOON, PATIENCE, breathe, eventually, serve_one, wire


def publisher(**table):
    table = {"poll": "20ms", "readings": {"co": {"topic": "cabin/co"}}, **table}
    return serve_one("mqtt", port="mqtt://127.0.0.1:0", **table)


@asynccontextmanager
async def subscriber(port):
    async with aiomqtt.Client("127.0.0.1", int(port.rpartition(":")[2]), timeout=PATIENCE) as client:
        await client.subscribe("cabin/#", qos=1)
        yield client


async def first(client, wanted=lambda _: True):
    async with asyncio.timeout(PATIENCE):
        while True:
            message = await anext(client.messages)
            if wanted(message):
                return message


async def test_readings_on_one_topic_share_a_json_object_with_its_time():
    readings = {
        "co": {"topic": "cabin/air", "field": "gas.co", "time_field": "time"},
        "o3": {"topic": "cabin/air", "field": "gas.o3.1", "unit_field": "unit"},
    }
    async with publisher(readings=readings) as simulation, subscriber(simulation.ports["a"]) as client:
        breathe(simulation["a"], co=0.5, o3=41.5)
        message = await first(client, lambda message: b"41.5" in message.payload)
        assert json.loads(message.payload) == {
            "gas": {"co": 0.5, "o3": [None, 41.5]},
            "unit": "ppb",
            "time": "2026-01-15T12:00:00.000+00:00",
        }
        assert (NOON, "o3", 41.5) in simulation["a"].sent


async def test_a_command_topic_moves_the_valve_of_a_bare_number():
    control = {level: {"topic": "valves", "payload": level.upper()} for level in ("sample", "zero", "span")}
    async with publisher(control=control) as simulation, subscriber(simulation.ports["a"]) as client:
        await client.publish("valves", "nonsense")
        await client.publish("valves", "SPAN")
        assert (await first(client, lambda message: float(message.payload) > 5)).payload == b"10.0"
        assert simulation["a"].valve == "span"


async def test_a_retained_message_outlives_a_publisher_that_falls_silent():
    async with publisher() as simulation:
        faults = simulation["a"].faults
        sent = simulation["a"].sent
        faults.retain = True
        before = len(sent)
        await eventually(lambda: len(sent) > before + 1)
        faults.silent = True
        async with subscriber(simulation.ports["a"]) as client:
            message = await first(client, lambda message: message.retain)
        assert float(message.payload) == pytest.approx(sent[-1].value, rel=1e-6)


async def test_malformed_and_oversize_payloads_are_not_counted_as_sent():
    async with publisher() as simulation, subscriber(simulation.ports["a"]) as client:
        faults = simulation["a"].faults
        before = len(simulation["a"].sent)
        faults.malformed = 1
        await first(client, lambda message: message.payload == b"offline")
        faults.endless = True
        assert len((await first(client, lambda message: len(message.payload) > 10_000)).payload) == 2 << 20
        assert len(simulation["a"].sent) == before


async def test_publishing_resumes_after_the_broker_restarts_and_all_ends_quietly(capfd, caplog):
    tasks = asyncio.all_tasks()
    async with publisher() as simulation:
        await simulation.broker("a").restart()
        async with subscriber(simulation.ports["a"]) as client:
            assert float((await first(client)).payload) > 0
    assert (asyncio.all_tasks(), capfd.readouterr(), caplog.messages) == (tasks, ("", ""), [])


async def test_a_reading_that_the_broker_never_acknowledged_is_sent_again(tmp_path):
    with Mosquitto(tmp_path) as broker:
        table = {"driver": "mqtt", "port": broker.url, "poll": "20ms", "readings": {"co": {"topic": "cabin/co"}}}
        async with serve_station({"instruments": {"a": table}}, behaviour=IDEAL, use_broker=True) as simulation:
            analyzer = simulation["a"]
            analyzer.faults.retain = True
            analyzer.faults.silent = True
            # Once this has subscribed, the broker has also dealt with the readings before it.
            async with subscriber(broker.url):
                count = len(analyzer.sent)
            broker.freeze()
            try:
                analyzer.faults.silent = False
                await eventually(lambda: len(analyzer.sent) > count)
                analyzer.faults.silent = True
            finally:
                broker.kill()
            broker.start()
            async with subscriber(broker.url) as client:
                assert float((await first(client)).payload) == pytest.approx(analyzer.sent[count].value, rel=1e-6)


async def test_a_running_broker_is_used_only_when_asked():
    async with Broker() as broker:
        table = {"driver": "mqtt", "port": broker.port, "poll": "20ms", "readings": {"co": {"topic": "cabin/co"}}}
        station = {"instruments": {"a": table}}
        with pytest.raises(SimulatorError, match=r"Address already in use.*--use-broker"):
            async with serve_station(station):
                pass
        async with serve_station(station, behaviour=IDEAL, use_broker=True), subscriber(broker.port) as client:
            assert float((await first(client)).payload) > 0


async def test_a_mosquitto_is_reached_over_tls_with_the_credentials_of_the_file(tmp_path):
    with Mosquitto(tmp_path, users={"cabin": "s3cret"}, tls=True, client_certificates=True) as broker:
        (tmp_path / "password").write_text("s3cret\n")
        table = {"driver": "mqtt", "port": broker.url, "poll": "20ms", "readings": {"co": {"topic": "cabin/co"}}}
        table |= {key: str(getattr(broker, key)) for key in ("ca_file", "cert_file", "key_file")}
        station = {"instruments": {"a": table | {"username": "cabin", "password": "file:password"}}}
        async with serve_station(station, base=tmp_path, use_broker=True) as simulation:
            await eventually(lambda: len(simulation["a"].sent) > 2)
        (tmp_path / "password").write_text("wrong")
        with pytest.raises(SimulatorError, match=r"instruments\.a\.port: cannot publish .* credentials"):
            async with serve_station(station, base=tmp_path, use_broker=True):
                pass


async def test_the_broker_stops_cleanly_under_clients_that_never_finished_connecting():
    tasks = asyncio.all_tasks()
    async with Broker() as broker, wire(broker.port) as silent, wire(broker.port) as babbling:
        babbling.write(b"GET / HTTP/1.1\r\n\r\n")
        async with subscriber(broker.port):
            pass
        await broker.stop()
        assert await silent.is_closed()
    assert asyncio.all_tasks() == tasks
