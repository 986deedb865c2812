"""The manual against the code: its links, the files that it names, and the names of its commands."""

import re
from pathlib import Path

import pytest
import typer

from aqdaq.cli.application import application

ROOT = Path(__file__).parents[2]
PAGES = {str(path.relative_to(ROOT)): path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))}
ARCHITECTURE = "docs/develop/architecture.md"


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
    roots = [ROOT, ROOT / "daemon/aqdaq"] if page == ARCHITECTURE else [ROOT]
    assert [name for name in named if not any((root / name).exists() for root in roots)] == []


def test_every_page_can_be_reached_from_the_readme():
    reached = set()
    waiting = [PAGES["README.md"]]
    while waiting:
        page = waiting.pop()
        if page not in reached:
            reached.add(page)
            targets = re.findall(r"\]\((?!https?:)([^)#]+\.md)", page.read_text())
            waiting += [(page.parent / target).resolve() for target in targets]
    assert [name for name, path in PAGES.items() if path not in reached] == []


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


def test_the_tests_that_hold_the_invariants_exist():
    rows = re.findall(r"^\| \d+ \|.*\| (.+) \|$", PAGES[ARCHITECTURE].read_text(), re.MULTILINE)
    files = set(re.findall(r"tests/[\w/]+\.py", " ".join(rows)))
    source = "".join((ROOT / file).read_text() for file in files)
    assert len(rows) == 10
    assert [name for name in re.findall(r"`(test_\w+)`", " ".join(rows)) if f"def {name}(" not in source] == []


def test_every_path_on_the_architecture_page_exists():
    paths = re.findall(r"`([\w/]+/(?:\w+\.(?:py|md))?|\w+\.py)`", PAGES[ARCHITECTURE].read_text())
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
