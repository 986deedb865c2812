"""The reference against the code: nothing that a user can name is missing from it, and it names nothing else."""

import ast
import re
import sqlite3
import tomllib
import typing
from contextlib import closing

import pytest
import typer

from aqdaq.cli.application import application
from aqdaq.compliance_types import YearlyResult
from aqdaq.config.alarms import FLAPPING_KINDS, KINDS
from aqdaq.config.exports import Format, Kind
from aqdaq.config.hub import HubFile
from aqdaq.config.station import StationFile
from aqdaq.exchange.importing import check_status, checks
from aqdaq.flags import FLAG_BY_WORD
from aqdaq.formatting import duration_text
from aqdaq.metrology.budget_kinds import KIND_NAMES
from aqdaq.report_types import StampedReport
from aqdaq.reports.compliance.limit_values import LimitSet
from aqdaq.web.api.metrics import _COUNTERS
from aqdaq_drivers import known_models
from aqdaq_drivers.catalog import BUILT_IN
from tests.compatibility.interface import keys
from tests.docs.generate import PARTS, REFERENCE, renewed
from tests.support.bench import write_station
from tests.support.stations import OZONE
from tests.support.wires import settings

SOURCE = REFERENCE.parents[1] / "daemon/aqdaq"
PAGES = {path.stem: path.read_text() for path in sorted(REFERENCE.glob("*.md"))}


def section(page, heading):
    """Return the text under the second-level heading that contains `heading`."""
    (found,) = [text for text in PAGES[page].split("\n## ")[1:] if heading in text.partition("\n")[0]]
    return found


def names_in(text):
    """Return the words that the text sets as code, and the keys and tables of its TOML examples."""
    examples = "".join(re.findall(r"```toml\n(.*?)```", text, re.DOTALL))
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    code = re.findall(r"`([^`]+)`", prose) + re.findall(r"^[\w.\[\]]+", examples, re.MULTILINE)
    return set(re.findall(r"[\w-]+", " ".join(code)))


def key_names(model):
    return {key.rpartition(".")[2] for key in keys(model)}


def defined_in(text):
    """Return the names that start the rows of the text's tables and the items of its lists."""
    return names_in(" ".join(re.findall(r"^[|-] (`[^|:\n]*)[|:]", text, re.MULTILINE)))


@pytest.mark.parametrize("page", PAGES)
def test_the_generated_parts_are_up_to_date(page):
    assert PAGES[page] == renewed(PAGES[page]), "run: python -m tests.docs.generate"


def test_every_generated_part_is_on_a_page():
    assert sorted(re.findall("<!-- generated: (.+?) -->", "".join(PAGES.values()))) == sorted(PARTS)


def test_every_argument_and_option_has_help():
    def without_help(command):
        shown = [parameter for parameter in command.params if not parameter.hidden]
        yield from (f"{command.name} {parameter.name}" for parameter in shown if not parameter.help)
        for inner in getattr(command, "commands", {}).values():
            yield from without_help(inner)

    assert list(without_help(typer.main.get_command(application()))) == []


@pytest.mark.parametrize("table", StationFile.model_fields)
def test_every_key_of_the_station_file_is_under_its_table(table):
    text = section("station-file", f"`[{table}]`")
    if table == "instruments":
        text += PAGES["instruments"]
    assert key_names(StationFile.model_fields[table].annotation) - names_in(text) == set()


def test_the_station_files_page_names_no_key_that_does_not_exist():
    text = re.sub(r"### Limits of checks.*?\n## ", "", PAGES["station-file"], flags=re.DOTALL)
    assert len(defined_in(text)) > 80
    assert defined_in(text) - key_names(StationFile) == set()


def test_every_kind_of_budget_term_is_listed():
    assert set(KIND_NAMES) - names_in(section("station-file", "`[channels]`")) == set()


def test_the_example_of_export_codes_is_valid(tmp_path, aqdaq):
    (example,) = re.findall(r"```toml\n(.*?)```", PAGES["station-file"], re.DOTALL)
    write_station(tmp_path, f'{OZONE}[channels.so2]\ngas = "SO2"\nunit = "ppb"\n{example}')
    done = aqdaq("validate")
    assert done.status == 0, done.err


def test_the_hubs_keys_are_those_of_its_file():
    # A recipient's keys are described with the station's.
    assert defined_in(section("hub-file", "hub's file")) | {"only"} == key_names(HubFile)


def test_a_file_of_limits_has_every_key_and_its_example_is_valid():
    text = section("hub-file", "limits")
    assert key_names(LimitSet) - names_in(text) == set()
    (example,) = re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    assert LimitSet.model_validate(tomllib.loads(example)).limit[0].allowed == 25


@pytest.mark.parametrize("driver", BUILT_IN)
def test_every_key_of_a_driver_is_under_that_driver_or_among_those_of_every_instrument(driver):
    if driver == "mqtt":
        example = settings(driver=driver, port="mqtt://127.0.0.1", readings={"o3": {"topic": "o3"}})
    else:
        example = settings(driver=driver, model=next(m.name for m in known_models() if m.driver == driver))
    tables = _tables_in(type(example).__pydantic_core_schema__)
    driver_keys = {field.alias or name for table in tables for name, field in table.model_fields.items()}
    assert driver_keys - names_in(section("drivers", f"`{driver}`") + PAGES["instruments"]) == set()


def _tables_in(schema):
    if isinstance(schema, dict) and schema.get("type") == "model":
        yield schema["cls"]
    if isinstance(schema, dict):
        schema = list(schema.values())
    if isinstance(schema, list):
        for inner in schema:
            yield from _tables_in(inner)


def test_the_drivers_example_loads():
    (example,) = re.findall(r"```toml\n(.*?)```", PAGES["drivers"], re.DOTALL)
    assert list(settings(**tomllib.loads(example)["instruments"]["carbon"]).known_readings) == ["co2"]


def test_every_flag_is_listed_with_its_value():
    rows = re.findall(r"^- (`[a-z0-9`, -]+`) \(([\d, ]+)\): ", PAGES["flags"], re.MULTILINE)
    listed = {
        word: int(value)
        for words, values in rows
        for word, value in zip(re.findall("`(.+?)`", words), values.split(","), strict=True)
    }
    assert listed == FLAG_BY_WORD


def test_every_alarm_has_its_delay_its_meaning_and_what_to_do():
    entries = re.findall(r"^### `(.+)`\n(.+?)( ⏳)?\. \S.+\n\*\*Do:\*\* \S", PAGES["alarms"], re.MULTILINE)
    assert [(kind, delay, bool(waits)) for kind, delay, waits in entries] == [
        (kind, duration_text(delay_ms) if delay_ms else "At once", kind in FLAPPING_KINDS)
        for kind, delay_ms in KINDS.items()
    ]


def test_every_format_that_the_import_can_name_is_listed():
    named = set()
    for path in (SOURCE / "exchange/formats").glob("*.py"):
        pattern = r'(?:ColumnRoles\(\s*|\bformat=|format_name = |_FORMAT = )"(.+?)"'
        named |= set(re.findall(pattern, path.read_text()))
    formats_table = PAGES["imports"].partition("\n## ")[0]
    listed = re.findall(r"^\| (.+?) \|", formats_table, re.MULTILINE)[1:]
    assert {name.lower() for name in listed} == {name.lower() for name in named}


def test_every_column_of_a_file_of_checks_is_listed():
    # Only aqdaq's own export has the columns that are left out here.
    columns = {column.name for column in checks._COLUMNS} - set(check_status.STATUS_COLUMNS)
    assert columns | {"status"} == defined_in(section("imports", "Checks"))


def test_every_export_is_listed_with_the_columns_that_it_has(sqlite_bench, aqdaq):
    sqlite_bench.configure(OZONE)
    sqlite_bench.measure("o3", "2026-01-12", [30] * 60)
    sqlite_bench.close()
    rows = re.findall(r"^\| (`.+`) \| `(.+)` \|$", section("exports", "Tables"), re.MULTILINE)
    listed = {kind: columns for kinds, columns in rows for kind in names_in(kinds)}
    assert listed == {kind: aqdaq("export", kind).out.splitlines()[0] for kind in typing.get_args(Kind)}
    assert set(typing.get_args(Format)) <= names_in(PAGES["exports"])


def test_every_field_of_the_reports_is_listed():
    monthly = defined_in(section("outputs", "monthly report"))
    yearly = defined_in(section("outputs", "Compliance"))
    assert monthly == set(StampedReport.__annotations__)
    assert set(YearlyResult.__annotations__) - monthly <= yearly <= set(YearlyResult.__annotations__)


def test_every_metric_is_listed():
    prefixes = {"gauge": "", "station_gauge": "hub_station_"}
    metrics = {f"{name}_total" for name in _COUNTERS}
    for path in ("web/api/metrics.py", "hub/metrics.py"):
        for node in ast.walk(ast.parse((SOURCE / path).read_text())):
            function = getattr(node.func, "id", None) if isinstance(node, ast.Call) else None
            if function in prefixes and isinstance(node.args[0], ast.Constant):
                metrics.add(prefixes[function] + node.args[0].value)
    assert names_in(section("api", "Monitoring").partition("\n- ")[2]) == metrics


def test_every_sql_view_is_listed_with_its_columns(sqlite_bench, tmp_path):
    sqlite_bench.configure(OZONE).close()
    with closing(sqlite3.connect(tmp_path / "station.db")) as database:
        views = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'view'")]
        columns = {view: [row[1] for row in database.execute(f"PRAGMA table_info({view})")] for view in views}
    rows = re.findall(r"^\| `(\w+)` \| (.+?) \|", PAGES["database"], re.MULTILINE)
    assert {view: ["station", "channel", "unit", *re.findall(r"\w+", rest)] for view, rest in rows} == columns
