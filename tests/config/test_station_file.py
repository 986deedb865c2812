import codecs
from pathlib import Path

import pytest

from aqdaq.config import load_station, paths
from aqdaq.errors import InputError
from tests.support.bench import write_station
from tests.support.stations import NOX, OZONE, checks

EXAMPLES = [path for path in sorted(Path(__file__).parents[2].glob("config/*.toml")) if path.name != "hub.toml"]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_every_example_is_a_valid_station(example):
    assert load_station(example).channels


def test_init_writes_a_valid_file_and_never_over_another(aqdaq, tmp_path):
    assert aqdaq("init").status == 0
    validated = aqdaq("validate")
    assert (validated.status, "thermo-42i" in validated.out) == (0, True)
    (tmp_path / "station.toml").write_text("mine")
    again = aqdaq("init")
    assert (again.status, (tmp_path / "station.toml").read_text()) == (2, "mine")
    nowhere = aqdaq("init", "no/such/folder.toml")
    assert (nowhere.status, "no/such/folder.toml: No such file" in nowhere.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["station.toml"]


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ('gas = "O3"', 'gaz = "O3"', "gaz", "channels.o3.gaz: is not a known key. Did you mean 'gas'?"),
        ('poll = "10s"', 'pol = "10s"', "pol =", "Did you mean 'poll'?"),
        ('poll = "10s"', 'check = { every = "25h" }', "check =", "Did you mean 'checks'?"),
        ("[channels.o3]", "[channel.o3]", "[channel.", "Did you mean 'channels'?"),
        ('port = "/dev/ozone"', "", "[instruments.ozone]", "instruments.ozone.port: "),
        ('poll = "10s"', "poll = 10", "poll", "instruments.ozone.poll: "),
        ('unit = "ppb"', "", "[channels.o3]", "channels.o3.unit: is missing"),
        ('"ppb"', '"ppp"', "unit", "Choose from: mg/m3, ppb, ppm, ug/m3"),
        ('"O3"', '"ozone"', "gas", "is not a known gas"),
        ('instrument = "ozone"', 'instrument = "ozon"', 'instrument = "', "Did you mean 'ozone'?"),
        ("[channels.o3]", "[channels.oxygen]", "[channels.", "ozone has no reading 'oxygen'. Set `reading`"),
        ("[channels.o3]", '[channels."o 3"]', "[channels.", "a name has 1 to 64 letters"),
        ("value = 400", 'value = "400"', "span", "channels.o3.span.value: must be a number"),
        ("value = 400", "value = nan", "span", "must be a finite number"),
        ("value = 400", "value = 0", "span", "must be above the zero gas"),
        ('u = "1%"', "u = -4", "span", "channels.o3.span.u: must be a number from 0"),
        ('gas = "O3"', 'correction = "linear"', "correction", "'interpolate', 'hold', 'zero' or 'none', not 'linear'"),
        ('gas = "O3"', 'budget = [{ name = "fit" }]', "budget", "channels.o3.budget[1].u: is missing"),
        ('"+01:00"', '"Europe/Berlin"', "utc_offset", 'Write it as "+01:00"'),
        ("sqlite:///station.db", "mysql://host/db", "url", "storage.url: names no database"),
        ("sqlite:///station.db", "sqlite:///:memory:", "url", "storage.url: names no database"),
        ('poll = "10s"', 'checks = { every = "30m" }', "checks", "no longer than a check takes"),
        ('poll = "10s"', 'checks = { every = "25h", at = "03:00" }', "checks", "whole days"),
        ('poll = "10s"', 'checks = { every = "25h", average = "20s" }', "checks", "Give at least 30s"),
        ('poll = "10s"', 'checks = { source = "calibrator" }', "checks", "checks.source: is no instrument"),
        ('poll = "10s"', 'checks = { source = "manual", at = "03:00" }', "checks", "needs an operator"),
        ('poll = "10s"', 'checks = { qc = "low" }', "checks", "cannot select the gas 'low'"),
    ],
)
def test_a_mistake_is_named_with_its_line_its_cause_and_its_mend(tmp_path, aqdaq, old, new, line, message):
    path = write_station(tmp_path, OZONE)
    path.write_text(text := path.read_text().replace(old, new))
    number = next(n for n, each in enumerate(text.split("\n"), 1) if each.startswith(line))
    done = aqdaq("validate")
    assert (done.status, done.out) == (2, "")
    assert done.err.startswith(f"aqdaq: station.toml, line {number}: ")
    assert message in done.err
    assert [each.name for each in tmp_path.iterdir()] == ["station.toml"]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (NOX.replace('no = "no"', 'no = "n0"'), "channels.no2.derive.no: is no channel"),
        (NOX.replace('no = "no"', 'no = "nox"'), 'must name a channel with gas = "NO"'),
        (NOX.replace("0.98", "98"), "converter_efficiency: must be less than or equal to 1.05"),
        (NOX + 'instrument = "nox"', "derived or read, not both"),
        (OZONE.split("span =")[0] + checks("ozone", every="25h"), "no channel of ozone has a span gas"),
        (OZONE + OZONE.replace("ozone]", "twin]").split("[channels")[0], "address"),
    ],
)
def test_tables_that_contradict_each_other_are_refused(tmp_path, body, message):
    with pytest.raises(InputError, match=message):
        load_station(write_station(tmp_path, body))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot be read: No such file"),
        (b"", "station: is missing"),
        (b'[station]\nid = "a\n', "line 2"),
        ('[station]\nid = "café"\n'.encode("cp1252"), "line 2: is not UTF-8"),
        (b"#" * (paths.MAX_TOML_BYTES + 1), "larger than 4 MB"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
        ('[station]\nid =\xa0"a"\n'.encode(), "line 2, column 5). An invisible no-break space stands there"),
    ],
    ids=["absent", "empty", "broken", "code page", "huge", "deep", "pasted"],
)
@pytest.mark.parametrize("command", ["validate", "run", "status", "report"])
def test_a_file_that_cannot_be_read_gets_one_message_from_every_command(tmp_path, aqdaq, command, content, message):
    if content is not None:
        (tmp_path / "bad.toml").write_bytes(content)
    done = aqdaq(command, "-c", "bad.toml")
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert done.err.startswith("aqdaq: bad.toml")
    assert message in done.err


@pytest.mark.parametrize("save", [lambda text: codecs.BOM_UTF8 + text.encode(), lambda text: text.encode("utf-16")])
def test_a_file_saved_on_windows_means_the_same(tmp_path, save):
    path = write_station(tmp_path, OZONE.replace('"ppb"', '"µg/m³"'))
    plain = load_station(path)
    path.write_bytes(save(path.read_text().replace("\n", "\r\n")))
    assert load_station(path).file == plain.file
    assert plain.channels["o3"].unit == "ug/m3"


def test_a_share_and_an_amount_are_one_cylinder(tmp_path):
    gases = [
        load_station(write_station(tmp_path, OZONE.replace('"1%"', u))).settings["o3"].span.gas() for u in ('"1%"', "4")
    ]
    assert gases[0] == gases[1]
    assert gases[0].u == 4


@pytest.mark.parametrize(
    ("gas", "unit", "zero"),
    [("NO2", "ppb", 4), ("NO2", "ug/m3", 4 * 1.9125), ("CO", "ppm", 0.5), ("CO", "mg/m3", 0.5 * 1.1644)],
)
def test_the_default_pass_limit_is_in_the_channels_unit(tmp_path, gas, unit, zero):
    settings = load_station(write_station(tmp_path, f'[channels.c]\ngas = "{gas}"\nunit = "{unit}"')).settings["c"]
    assert settings.tolerance_at(400).zero == pytest.approx(zero, rel=1e-4)
    assert settings.tolerance_at(400).slope == pytest.approx(0.05)


def test_the_file_is_found_by_option_environment_folder_and_system_in_that_order(tmp_path, monkeypatch):
    for name in ("named", "here", "etc"):
        (tmp_path / name).mkdir()
        write_station(tmp_path / name, "", name=name)
    monkeypatch.setattr(paths, "SYSTEM_FOLDER", tmp_path / "etc")
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("AQDAQ_CONFIG", str(tmp_path / "named" / "station.toml"))
    assert (load_station("station.toml").id, load_station().id) == ("here", "named")
    monkeypatch.delenv("AQDAQ_CONFIG")
    assert load_station().database() == tmp_path / "here" / "station.db"
    monkeypatch.chdir(tmp_path)
    assert load_station().database() == Path("/var/lib/aqdaq/station.db")


def test_the_database_may_be_a_secret(tmp_path, monkeypatch):
    (tmp_path / "url").write_text("postgresql://ada:hunter2@db/air\n")
    assert load_station(write_station(tmp_path, "", "file:url")).database() == "postgresql://ada:hunter2@db/air"
    station = load_station(write_station(tmp_path, "", "env:AIR"))
    monkeypatch.delenv("AIR", raising=False)
    with pytest.raises(InputError, match=r"storage\.url: the environment variable AIR is not set"):
        station.database()


def test_channels_share_their_settings_only_if_they_are_written_alike(tmp_path):
    spans = {"first": 400, "other": 80, "second": 400}
    body = "".join(f'[channels.{name}]\nunit = "ppb"\nspan.value = {span}\n' for name, span in spans.items())
    station = load_station(write_station(tmp_path, body))
    assert [(name, settings.span.value) for name, settings in station.settings.items()] == list(spans.items())
    assert station.settings["first"] is station.settings["second"]


def test_instruments_share_a_reading_only_if_it_is_written_alike(tmp_path):
    keys = ["register = 0", "register = 2", "register = 0, scale = 10", "register = 0, scale = 1", "register = 0"]
    body = ""
    for number, written in enumerate(keys):
        body += f'[instruments.i{number}]\ndriver = "modbus"\nport = "tcp://127.0.0.1:{5020 + number}"\n'
        body += f"readings.o3 = {{ {written} }}\n"
    station = load_station(write_station(tmp_path, body))
    readings = [instrument.connection.readings["o3"] for instrument in station.instruments.values()]
    assert [(reading.number, reading.scale) for reading in readings] == [(0, 1), (2, 1), (0, 10), (0, 1), (0, 1)]
    assert [reading is readings[0] for reading in readings] == [True, False, False, False, True]
