"""thingsboard-gateway from Modbus to a local Mosquitto. `loggers.gateway` runs this in a network namespace.

Only the gateway's own process is counted, and not the broker or the server that would store what it sends.
"""

import json
import os
import socket
import sys
import time
from pathlib import Path
from typing import Any

from paho.mqtt.client import CallbackAPIVersion, Client, MQTTMessage

from targets.loggers import WARM_UP, delivered, program
from targets.measuring import GATEWAY, require, running, wait_until
from targets.polled import simulated_devices, watch
from targets.responder import CHANNELS

_NO_LIMITS = {"rateLimits": {}, "gatewayRateLimits": {}, "maxPayloadSize": 65536, "maxInflightMessages": 100}


def configure(folder: Path, ports: list[int]) -> None:
    """At its best: one request for each instrument, a queue in memory, large messages and no rate limit."""
    registers = {"address": f"0-{2 * CHANNELS - 1}", "objectsCount": 2, "maxRegistersPerRequest": 2 * CHANNELS}
    series = [{"tag": "c${address}", "type": "32float", "functionCode": 3, **registers}]
    slave = {"host": "127.0.0.1", "type": "tcp", "method": "socket", "unitId": 1, "pollPeriod": 1000}
    slave |= {"byteOrder": "BIG", "wordOrder": "BIG", "timeseries": series, "attributes": []}
    slaves = [slave | {"port": port, "deviceName": f"i{port}"} for port in ports]
    limits = ("rateLimits", "dpRateLimits", "messagesRateLimits")
    files = {
        "modbus.json": {"name": "modbus", "logLevel": "WARNING", "master": {"slaves": slaves}},
        "tb_gateway.json": {
            "thingsboard": {
                "host": "127.0.0.1",
                "port": 1883,
                "security": {"type": "accessToken", "accessToken": "benchmark"},
                "remoteShell": False,
                "remoteConfiguration": False,
                "statistics": {"enable": False, "enableCustom": False},
                "maxPayloadSizeBytes": 65536,
                "qos": 1,
                "reportStrategy": {"type": "DISABLED"},
                **{key: "0:0," for limit in limits for key in (limit, f"device{limit[0].upper()}{limit[1:]}")},
            },
            "storage": {"type": "memory", "read_records_count": 1000, "max_records_count": 100_000},
            "grpc": {"enabled": False},
            "connectors": [{"name": "modbus", "type": "modbus", "configuration": "modbus.json"}],
        },
        # Otherwise pymodbus logs a deprecation for every value.
        "logs.json": {"version": 1, "disable_existing_loggers": False, "loggers": {"pymodbus": {"level": "ERROR"}}},
    }
    for name, content in files.items():
        (folder / name).write_text(json.dumps(content))
    (folder / "mosquitto.conf").write_text("listener 1883 127.0.0.1\nallow_anonymous true\nuser root\n")


def stand_in_for_server(telemetry: list[bytes]) -> Client:
    """Collects the telemetry, and answers the gateway's question about its limits."""

    def take(client: Client, _: Any, message: MQTTMessage) -> None:
        if message.topic == "v1/gateway/telemetry":
            telemetry.append(message.payload)
        else:
            client.publish(message.topic.replace("request", "response"), json.dumps(_NO_LIMITS))

    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = take
    client.connect("127.0.0.1")
    client.subscribe([("v1/gateway/telemetry", 0), ("v1/devices/me/rpc/request/+", 0)])
    client.loop_start()
    return client


def _broker_is_up() -> bool:
    with socket.socket() as link:
        return not link.connect_ex(("127.0.0.1", 1883))


def main(instruments: int, seconds: int, folder: Path) -> None:
    require([name for _, name in socket.if_nameindex()] == ["lo"], "the gateway could reach a network from here")
    telemetry: list[bytes] = []
    with simulated_devices(instruments) as devices:
        configure(folder, devices.ports)
        with running([program("mosquitto", "mosquitto"), "-c", "mosquitto.conf"], folder):
            wait_until(_broker_is_up, "the broker's start")
            server = stand_in_for_server(telemetry)
            with running([GATEWAY], folder, env=os.environ | {"TB_GW_CONFIG_DIR": str(folder)}) as process:
                wait_until(lambda: telemetry, "the gateway's start")
                time.sleep(2 * WARM_UP)
                watched = watch(process.pid, seconds)
                time.sleep(3)
            server.loop_stop()
    entries = (entry for message in telemetry for device in json.loads(message).values() for entry in device)
    samples = [(entry["ts"] / 1000, float(value)) for entry in entries for value in entry["values"].values()]
    print(json.dumps(delivered("the gateway", samples, watched)))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
