"""The manual against the code: its keys, flags, links and the names of its commands."""

import re
import typing
from pathlib import Path

import pytest
import typer
from pydantic import BaseModel

from aqdaq.cli.main import application
from aqdaq.config.hub import HubFile
from aqdaq.config.station import StationFile
from aqdaq.flags import FLAG_BY_WORD

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
ELSEWHERE = {
    "alarms": "alarms.md",
    "backup": "backups.md",
    "exports": "exports.md",
    "web": "console.md",
    "uplink": "hub.md",
}


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            # The drivers' keys have a page and a test of their own.
            if name != "connection":
                yield field.alias or name
                yield from keys_of(field.annotation)
    for argument in typing.get_args(annotation):
        yield from keys_of(argument)


def is_described(key, text):
    return re.search(rf"`\[?{key}\]?[`.]|\b{key} = |\.{key}[.\]`]", text, re.MULTILINE)


@pytest.mark.parametrize("table", StationFile.model_fields)
def test_every_key_of_the_station_file_is_in_the_manual(table):
    text = PAGES[ELSEWHERE.get(table, "station-file.md")].read_text()
    assert f"`[{table}]`" in PAGES["station-file.md"].read_text()
    assert [key for key in keys_of(StationFile.model_fields[table].annotation) if not is_described(key, text)] == []


def test_every_key_of_the_hubs_file_is_in_the_manual():
    text = "".join(PAGES[name].read_text() for name in ("hub.md", "console.md", "alarms.md"))
    assert [key for key in keys_of(HubFile) if not is_described(key, text)] == []


def test_the_station_files_page_names_no_key_that_does_not_exist():
    first_cells = re.findall(r"^\| (`\w+`[^|]*)\|", PAGES["station-file.md"].read_text(), re.MULTILINE)
    named = {key for cell in first_cells for key in re.findall(r"`(\w+)`", cell)}
    assert len(named) > 40
    assert named <= set(keys_of(StationFile))


def test_every_flag_is_listed_with_its_value():
    rows = re.findall(r"^\| (`[a-z0-9`, -]+`) \| ([\d, ]+) \|", PAGES["processing.md"].read_text(), re.MULTILINE)
    listed = {
        word: int(value)
        for words, values in rows
        for word, value in zip(re.findall("`(.+?)`", words), values.split(","), strict=True)
    }
    assert listed == FLAG_BY_WORD


def anchors(path):
    headings = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_every_link_and_named_file_exists(page):
    text = PAGES[page].read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    named = re.findall(r"\b((?:tests|benchmarks|systemd|config|daemon)/[\w/.-]+\.(?:py|toml|service|conf))", text)
    # The architecture page gives paths from the daemon's package, which has a `config` folder of its own.
    roots = [ROOT, ROOT / "daemon/aqdaq"] if page == "architecture.md" else [ROOT]
    assert [name for name in named if not any((root / name).exists() for root in roots)] == []


def test_the_readme_lists_every_page():
    assert [
        name for name in PAGES if name != "README.md" and f"(docs/{name})" not in PAGES["README.md"].read_text()
    ] == []


@pytest.mark.parametrize("page", PAGES)
def test_every_command_and_option_that_is_mentioned_exists(page):
    root = typer.main.get_command(application())
    text = PAGES[page].read_text()
    for mention in re.findall(r"`aqdaq ([^`]+)`", text) + re.findall(
        r"^(?: {4}|\$ )?aqdaq ([a-z-]+ .*-.*?)(?:#.*)?$", _code(text), re.MULTILINE
    ):
        command, words = root, mention.split()
        while words and hasattr(command, "commands") and re.fullmatch("[a-z][a-z-]*", words[0]):
            assert words[0] in command.commands, mention
            command = command.commands[words.pop(0)]
        known = {
            "--help",
            *(name for parameter in command.params for name in (*parameter.opts, *parameter.secondary_opts)),
        }
        assert {word for word in words if re.fullmatch(r"--?[a-z][a-z-]*", word)} <= known, mention


def _code(text):
    return "\n".join(re.findall(r"```\w*\n(.*?)```", text, re.DOTALL) + re.findall(r"^ {4}.*", text, re.MULTILINE))


def test_every_path_on_the_architecture_page_exists():
    paths = re.findall(r"`([\w/]+/(?:\w+\.(?:py|md))?|\w+\.py)`", PAGES["architecture.md"].read_text())
    packages = [path for path in (ROOT / "daemon/aqdaq").iterdir() if path.is_dir()]
    places = [ROOT, ROOT / "daemon/aqdaq"]
    assert len(paths) > 60
    # A bare folder name is one of a package's own.
    missing = [
        path
        for path in paths
        if not any((place / path).exists() for place in (places + packages if path.count("/") == 1 else places))
    ]
    assert missing == []
