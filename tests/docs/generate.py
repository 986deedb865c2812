"""Writes the parts of the reference that follow from the code: `python -m tests.docs.generate`.

A part stands between `<!-- generated: NAME -->` and `<!-- end -->`. To change its words, change the help text, the
docstring or the table that they come from.
"""

import ast
import inspect
import re
import textwrap
from functools import cache
from pathlib import Path
from unittest.mock import MagicMock

import typer

from aqdaq.acquisition import status
from aqdaq.alarms.advice import ADVICE
from aqdaq.alarms.state import describe_alarm
from aqdaq.cli.application import application
from aqdaq.cli.command_groups import COMMANDS_BY_TASK
from aqdaq.config.hub import Hub, HubFile
from aqdaq.config.web import Web
from aqdaq.hub.monthly_table import COLUMNS as HUB_COLUMNS
from aqdaq.hub.server import hub_app
from aqdaq.reports.formats import CSV_COLUMNS
from aqdaq.reports.review.questions import question_json
from aqdaq.service.daemon import Daemon
from aqdaq.web.pages.station import console_app
from aqdaq_drivers import STATES, known_models
from aqdaq_drivers.states import describe_effect

REFERENCE = Path(__file__).parents[2] / "docs/reference"
#: Options that many commands share are listed once.
_OPTION_GROUPS = {
    "EDIT": "--reason --dry-run --yes",
    "ROWS": "--site --site-column --status-column --valid --invalid --ignore-column --accept",
    "TABLE": "--timezone --date-order --repeated-hour --missing --keep --decimal --separator --encoding --sheet",
}
_API = "/api/v1/"
_STATION_AT_HUB = "stations/{station}/"


def first_sentence(text):
    return re.split(r"(?<=\.)\s", " ".join(text.split()), maxsplit=1)[0]


def commands():
    root = typer.main.get_command(application())
    sections = ["\n".join(f"- `{group}` stands for `{members}`." for group, members in _OPTION_GROUPS.items())]
    for task, names in COMMANDS_BY_TASK.items():
        lines = [line for name in names for line in _command_lines(root.commands[name], name)]
        sections.append("\n".join([f"## {task}", "", *lines]))
    return "\n\n".join(sections)


def _command_lines(command, words):
    inner_commands = getattr(command, "commands", {})
    if not inner_commands or command.invoke_without_command:
        options = [parameter for parameter in command.params if parameter.param_type_name == "option"]
        names = [max(option.opts, key=len) for option in options if "--config" not in option.opts]
        for group, members in _OPTION_GROUPS.items():
            if set(members.split()) <= set(names):
                names = [*(name for name in names if name not in members.split()), group]
        listed = f" `{' '.join(names)}`" if names else ""
        yield f"- **{words}**: {first_sentence(command.help)}{listed}"
    for name, inner in inner_commands.items():
        yield from _command_lines(inner, f"{words} {name}")


@cache
def routes(server):
    """Return the description of each route under /api/v1/ of a "station" or a "hub", by its method and path."""
    if server == "hub":
        app = hub_app(Hub(Path("hub.toml"), HubFile()), MagicMock(), MagicMock(), lambda: 0)
    else:
        state = MagicMock()
        state.backend.station.id = "cabin"
        app = console_app(state, Web())
    return {
        (method.upper(), path.removeprefix(_API)): operation["description"]
        for path, operations in sorted(app.openapi()["paths"].items())
        for method, operation in operations.items()
        if path.startswith(_API)
    }


def station_routes():
    lines = []
    for (method, path), description in routes("station").items():
        mark = "†" if (method, _STATION_AT_HUB + path) in routes("hub") else ""
        lines.append(f"- `{method} {path}`{mark}: {first_sentence(description)}")
    return "\n".join(lines)


def hub_routes():
    return "\n".join(
        f"- `{method} {path}`: {first_sentence(description)}"
        for (method, path), description in routes("hub").items()
        if (method, path.removeprefix(_STATION_AT_HUB)) not in routes("station")
    )


def states():
    lines = [f"- `{name}` ({describe_effect(name)}): {state.meaning}." for name, state in STATES.items()]
    return "\n".join(lines)


def models():
    names_by_driver = {}
    for model in known_models():
        names_by_driver.setdefault(model.driver, []).append(f"`{model.name}`")
    rows = [f"| `{driver}` | {', '.join(names)} |" for driver, names in sorted(names_by_driver.items())]
    return "\n".join(["| Driver | Models |", "|---|---|", *rows])


def _columns(names):
    return textwrap.fill(", ".join(f"`{name}`" for name in names) + ".", 120)


def status_fields():
    functions_by_subject = {
        "The station": [status._describe_station, Daemon.status],
        "Each of its `channels` and `diagnostics`": [status._describe_reading],
        "Each of its `instruments`": [status._describe_instrument, status._describe_polling],
        "An alarm": [describe_alarm],
        "A running `check`": [status.describe_run],
        "A check's result": [status.describe_check],
        "A question of `aqdaq review`": [question_json],
    }
    lines = []
    for subject, functions in functions_by_subject.items():
        fields = dict.fromkeys(field for function in functions for field in _returned_keys(function))
        lines.append(f"- {subject}: {', '.join(f'`{field}`' for field in fields)}.")
    return "\n".join(lines)


def _returned_keys(function):
    """Return the keys of the dictionary that a function's last statement writes out."""
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    outermost = next(node for node in ast.walk(definition.body[-1]) if isinstance(node, ast.Dict))
    return [key.value for key in outermost.keys]


PARTS = {
    "commands": commands,
    "station routes": station_routes,
    "hub routes": hub_routes,
    "states": states,
    "models": models,
    "report columns": lambda: _columns(CSV_COLUMNS),
    "status fields": status_fields,
    "hub columns": lambda: _columns(HUB_COLUMNS),
}


def renewed(page):
    """Return a page's text with its generated parts, and each alarm's advice, as the code gives them now."""
    page = re.sub(
        r"<!-- generated: (.+?) -->\n.*?<!-- end -->",
        lambda match: f"<!-- generated: {match[1]} -->\n{PARTS[match[1]]()}\n<!-- end -->",
        page,
        flags=re.DOTALL,
    )
    return re.sub(r"(### `(.+)`\n.+\n\*\*Do:\*\* ).*", lambda match: match[1] + ADVICE[match[2]], page)


if __name__ == "__main__":
    for path in REFERENCE.glob("*.md"):
        path.write_text(renewed(path.read_text()))
