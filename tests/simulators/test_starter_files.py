"""What a newcomer needs to try a station with no hardware: files that are simulated as they are, and an inbox."""

import asyncio
import shutil
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from aqdaq.alarms.notify.apprise_sender import Notification, send
from aqdaq_simulators import SimulatorError
from aqdaq_simulators.transport.inbox import serve_inbox

ANY_PORT = "json://127.0.0.1:0"


@pytest.mark.parametrize("options", [[], ["--example"], ["--trial"]])
def test_what_init_writes_is_simulated_unchanged(aqdaq, tmp_path, options):
    assert aqdaq("init", *options).status == 0
    done = aqdaq("simulate", "--duration", "0")
    assert (done.status, done.out.split()[-1]) == (0, str(tmp_path / "nox.tty"))


def test_the_roadside_example_is_simulated_unchanged(aqdaq, tmp_path):
    shutil.copy(Path(__file__).parents[2] / "config/roadside.toml", tmp_path / "station.toml")
    done = aqdaq("simulate", "--duration", "0")
    assert (done.status, done.out.count(str(tmp_path / "rs485.tty"))) == (0, 2)


def test_the_comments_of_a_trial_lead_back_to_the_real_settings(aqdaq, tmp_path):
    aqdaq("init", "real.toml")
    aqdaq("init", "--trial", "trial.toml")
    lines = []
    for line in (tmp_path / "trial.toml").read_text().splitlines():
        setting, is_marked, real_value = line.partition("# TRIAL: for a real station, ")
        lines.append(f"{setting.split()[0]} = {real_value}" if is_marked else line)
    added = {"web": {"listen": "127.0.0.1:8080"}, "alarms": {"notify": ["env:AQDAQ_MAIL_URL"]}}
    assert tomllib.loads("\n".join(lines)) == tomllib.loads((tmp_path / "real.toml").read_text()) | added


def test_init_writes_one_kind_of_file(aqdaq, tmp_path):
    done = aqdaq("init", "--trial", "--example")
    assert (done.status, "Give one of them" in done.err, list(tmp_path.iterdir())) == (2, True, [])


async def test_the_inbox_refuses_what_is_no_notification_and_takes_the_next_one(tmp_path):
    received = []
    async with serve_inbox(ANY_PORT, lambda title, text: received.append((title, text))) as url:
        for length, body in [(2, "[]"), (2, "{,"), (10**9, ""), (26, '{"title": 1, "message": 2}')]:
            reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
            writer.write(f"POST / HTTP/1.1\r\nContent-Length: {length}\r\n\r\n{body}".encode())
            assert (await reader.read()).startswith(b"HTTP/1.1 400 ")
            writer.close()
        await asyncio.to_thread(send, url, tmp_path, Notification("Cabin 1", "NO2 is 410 µg/m³"))
    assert received == [("Cabin 1", "NO2 is 410 µg/m³")]


async def test_an_inbox_on_a_port_that_is_taken_says_so():
    async with serve_inbox(ANY_PORT, print) as url:
        with pytest.raises(SimulatorError, match="Choose a free port"):
            async with serve_inbox(url, print):
                pass


@pytest.mark.parametrize(("url", "advice"), [("8025", "Write it as json://"), ("json://127.0.0.1", "has no number")])
def test_a_bad_inbox_is_refused(aqdaq, url, advice):
    done = aqdaq("simulate", "--model", "thermo-42i", "--inbox", url, "--duration", "0")
    assert (done.status, "--inbox: " in done.err, advice in done.err) == (2, True, True)
