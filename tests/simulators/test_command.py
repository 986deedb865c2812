import asyncio
import re
import signal
import tomllib
from pathlib import Path

import pytest

from aqdaq_simulators import MODELS, SWITCHES
from aqdaq_simulators.physics.conditions import CONDITIONS
from tests.support.command import AQDAQ
from tests.support.raw_client import PATIENCE, wire

STATION = """
[station]
id = "trial"

[instruments.ozone]
driver = "clink"
model = "thermo-49i"
port = "ozone.tty"

[channels.o3]
instrument = "ozone"
gas = "O3"
unit = "ppb"
span = { value = 200 }
"""


async def test_a_station_is_served_switched_from_standard_input_and_cleared_away(tmp_path):
    (tmp_path / "station.toml").write_text(STATION)
    options = ["-c", tmp_path / "station.toml", "--offset", "2", "--gain", "1.05", "--noise", "0", "--lag", "0"]
    process = await asyncio.create_subprocess_exec(AQDAQ, "simulate", *options, stdin=-1, stdout=-1, stderr=-1)
    try:
        await asyncio.wait_for(process.stderr.readline(), PATIENCE)
        process.stdin.write(b"ozone nonsense\r\nozone valve span")
        process.stdin.close()
        notes = await asyncio.wait_for(process.stderr.readuntil(b"ozone: span, o3 212 ppb\n"), PATIENCE)
        assert b"there is no switch 'nonsense'" in notes
        async with wire(str(tmp_path / "ozone.tty")) as line:
            assert (await line.ask(b"\xb1o3\r")).startswith(b"o3 2.120E+02 ppb")
    finally:
        process.send_signal(signal.SIGTERM)
        out, err = await process.communicate()
    assert (process.returncode, err) == (0, b"")
    assert out.decode().split()[-5:] == ["ozone", "clink", "thermo-49i", "o3", str(tmp_path / "ozone.tty")]
    assert [path.name for path in tmp_path.iterdir()] == ["station.toml"]


@pytest.mark.parametrize(("driver", "model"), [(driver, model) for driver in MODELS for model in MODELS[driver]])
def test_one_model_prints_tables_for_a_station_file(aqdaq, driver, model):
    done = aqdaq("simulate", "--model", model, "--driver", driver, "--duration", "0")
    tables = tomllib.loads(done.out)
    assert (done.status, tables["instruments"]["analyzer"]["model"]) == (0, model)
    assert tuple(tables.get("channels", ())) == MODELS[driver][model]
    assert tables["instruments"]["analyzer"]["port"] in done.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--model thermo-42j", "Did you mean 'thermo-42"),
        ("--model 2b-205 --driver clink", "Choose from: ascii"),
        ("--model 2b-205 -c station.toml", "Give one of them"),
        ("--model 2b-205 --port station.toml", "--port: .* exists, and a simulator replaces nothing"),
        ("--port pty", "Add --model"),
        ("--duration soon", "--duration: 'soon' is not a duration"),
        ("--zero-drift nan", "--zero-drift cannot be nan"),
        ("--fault ozone", "--fault: a switch needs"),
        ("-c absent.toml", "absent.toml: cannot be read"),
        ("-c empty.toml", "empty.toml: has no instruments"),
        ("-c wrong.toml", "wrong.toml: instruments.ozone.driver: .* Did you mean 'clink'"),
    ],
)
def test_bad_input_gets_one_clear_line_and_leaves_nothing(aqdaq, tmp_path, arguments, message):
    files = {"station.toml": STATION, "empty.toml": "", "wrong.toml": STATION.replace("clink", "clnk")}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    done = aqdaq("simulate", *arguments.split())
    assert (done.status, done.out) == (2, "")
    assert re.fullmatch(f"aqdaq: .*{message}.*\n", done.err)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_every_switch_and_condition_is_explained(aqdaq):
    text = aqdaq("simulate", "--switches").out
    assert sorted(re.findall(r"^  ([a-z-]+) ", text, re.MULTILINE)) == sorted(SWITCHES)
    assert [name for name in CONDITIONS if name not in text] == []


def test_the_manual_lists_every_model_and_its_examples_run(capsys):
    reference = Path(__file__).parents[2] / "docs/reference"
    listed = (reference / "models.md").read_text()
    assert [model for models in MODELS.values() for model in models if f"`{model}`" not in listed] == []
    page = (reference / "simulators.md").read_text()
    serving, service_history = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(serving, {})
    assert capsys.readouterr().out == "{'o3': 422.0}\n"
    exec(service_history, {})
    assert capsys.readouterr().out == "0 420\n1 400\n24 400\n48 300\n"
