"""The peers that poll. Each returns what it cost while it was watched, and how many samples it delivered then."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

from targets.measuring import BENCHMARKS, GATEWAY, PEERS, PEERS_PYTHON, require, running
from targets.polled import Watched, require_same_mean, simulated_devices, watch
from targets.responder import CHANNELS

#: Seconds for a peer to connect and to make its files, which are not counted.
WARM_UP = 5


class AbsentError(Exception):
    """This machine cannot run the peer."""


def program(name: str, package: str) -> str:
    if found := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin"):
        return found
    raise AbsentError(f"there is no {name}. On Debian: `apt install {package}`")


def delivered(name: str, samples: list[tuple[float, float]], watched: Watched) -> tuple[Watched, int]:
    """`samples` are times in seconds, and values."""
    values = [value for at, value in samples if watched.start - 0.2 <= at < watched.end - 0.2]
    require(values, f"{name} delivered nothing")
    require_same_mean(name, statistics.fmean(values), watched)
    return watched, len(values)


def collectd(instruments: int, seconds: int, folder: Path) -> tuple[Watched, int]:
    """Its modbus plugin into its csv plugin, and no other. That asks for each value alone, and never syncs."""
    command = [program("collectd", "collectd-core libmodbus5"), "-f", "-C", "collectd.conf"]
    text = f'Hostname "benchmark"\nFQDNLookup false\nBaseDir "{folder}"\nPIDFile "{folder}/collectd.pid"\nInterval 1\n'
    text += f'LoadPlugin modbus\nLoadPlugin csv\n<Plugin csv>\nDataDir "{folder}/csv"\n</Plugin>\n<Plugin modbus>\n'
    for n in range(CHANNELS):
        text += f'<Data "c{n}">\nRegisterBase {2 * n}\nRegisterType Float\nType gauge\nInstance "c{n}"\n</Data>\n'
    collect = "".join(f'Collect "c{n}"\n' for n in range(CHANNELS))
    with simulated_devices(instruments) as devices:
        for port in devices.ports:
            text += f'<Host "i{port}">\nAddress "127.0.0.1"\nPort "{port}"\n<Slave 1>\n{collect}</Slave>\n</Host>\n'
        (folder / "collectd.conf").write_text(f"{text}</Plugin>\n")
        with running(command, folder) as process:
            time.sleep(WARM_UP)
            watched = watch(process.pid, seconds)
    lines = (line for file in (folder / "csv").glob("*/*/*") for line in file.read_text().split()[1:])
    return delivered("collectd", [tuple(map(float, line.split(","))) for line in lines], watched)


def bare_loop(instruments: int, seconds: int, folder: Path) -> tuple[Watched, int]:
    with simulated_devices(instruments) as devices, (folder / "sums").open("wb") as sums:
        command = [PEERS_PYTHON, PEERS / "pymodbus_loop.py", *map(str, devices.ports)]
        with running(command, folder, stdout=sums) as process:
            time.sleep(WARM_UP)
            watched = watch(process.pid, seconds)
            time.sleep(1)
    rounds = map(json.loads, (folder / "sums").read_text().splitlines())
    return delivered("pymodbus", [(at, total / count) for at, total, count in rounds for _ in range(count)], watched)


def gateway(instruments: int, seconds: int, folder: Path) -> tuple[Watched, int]:
    """No setting stops it from asking its maker for updates, so it runs where there is only a loopback interface."""
    program("mosquitto", "mosquitto")
    isolated = [program("unshare", "util-linux"), "--map-root-user", "--net"]
    isolated += ["sh", "-c", f'{program("ip", "iproute2")} link set lo up && exec "$@"', "sh"]
    if not GATEWAY.exists():
        raise AbsentError("it is not installed. Use `make bench`")
    if subprocess.run([*isolated, "true"], check=False).returncode:
        raise AbsentError("this account may not make a network namespace")
    command = [*isolated, sys.executable, "-m", "targets.gateway", str(instruments), str(seconds), folder]
    done = subprocess.run(command, cwd=BENCHMARKS, stdout=subprocess.PIPE, check=False)
    require(not done.returncode, "the gateway's run failed")
    watched, count = json.loads(done.stdout)
    return Watched(*watched), count
