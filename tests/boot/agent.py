"""Runs in the guest, as root, and answers the host's requests: one line of JSON each way, over a virtio port.

It uses the standard library alone.
"""

import http.client
import json
import os
import random
import socket
import subprocess
import time
from pathlib import Path
from typing import Any, NoReturn

STATE = Path("/var/lib/aqdaq")
#: A SQLite connection locks this byte of the `-shm` file for as long as it has a write transaction.
WRITE_LOCK_BYTE = 120
LONGEST_PAUSE_S = 0.05
#: Each time that an activity is seen. With 1, every cut would fall at its very beginning.
CHANCE_OF_CUT = 0.25


def shell(script: str, stdin: str) -> dict[str, Any]:
    done = subprocess.run(["bash", "-ec", script], input=stdin, capture_output=True, text=True, check=False)
    return {"status": done.returncode, "out": done.stdout, "err": done.stderr}


def call_daemon(method: str, route: str) -> dict[str, Any]:
    """Make a request over the daemon's socket, which is much quicker than starting a command."""
    connection = http.client.HTTPConnection("localhost")
    connection.sock = socket.socket(socket.AF_UNIX)
    try:
        connection.sock.connect(str(STATE / "aqdaq.sock"))
        connection.request(method, f"/api/v1/{route}")
        response = connection.getresponse()
        return {"status": response.status, "body": json.loads(response.read() or "null")}
    except (OSError, http.client.HTTPException) as error:
        return {"status": None, "body": str(error)}
    finally:
        connection.close()


def is_committing() -> bool:
    inode = (STATE / "station.db-shm").stat().st_ino
    for line in Path("/proc/locks").read_text().splitlines():
        kind, _, file, first_byte, last_byte = line.split()[-5:]
        is_on_database = kind == "WRITE" and file.endswith(f":{inode}")
        if is_on_database and int(first_byte) <= WRITE_LOCK_BYTE <= int(last_byte):
            return True
    return False


def is_backing_up() -> bool:
    """Tell whether a backup of this boot is unfinished. A power cut may have left an older one."""
    booted = time.time() - time.monotonic()
    return any(path.stat().st_mtime > booted for path in STATE.glob("backups/.*.part"))


def halt_during(activity: str | None, seed: int, port: int) -> NoReturn:
    """Wait for a "commit" or a "backup", if asked to, and report what is under way. The host then cuts the power.

    This process outranks all others on the guest's one processor, and keeps it. So the report is still true at the cut.
    """
    chance = random.Random(seed)
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(99))
    while True:
        activities = []
        if is_committing():
            activities.append("commit")
        if is_backing_up():
            activities.append("backup")
        if activity is None:
            break
        if activity in activities and chance.random() < CHANCE_OF_CUT:
            break
        time.sleep(chance.uniform(0, LONGEST_PAUSE_S))
    send(port, {"activities": activities})
    while True:
        pass


def send(port: int, message: dict[str, Any]) -> None:
    data = json.dumps(message).encode() + b"\n"
    while data:
        written = os.write(port, data)
        data = data[written:]


def main() -> None:
    (device,) = Path("/dev").glob("vport*")
    port = os.open(device, os.O_RDWR)
    send(port, {"ready": True})
    for line in os.fdopen(port, "rb"):
        request = json.loads(line)
        match request.pop("action"):
            case "shell":
                send(port, shell(**request))
            case "call":
                send(port, call_daemon(**request))
            case "halt":
                halt_during(**request, port=port)


if __name__ == "__main__":
    main()
