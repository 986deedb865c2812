"""The help that the command line prints."""

import typer

from aqdaq.cli.application import application
from aqdaq.cli.command_groups import COMMANDS_BY_TASK


def all_commands(command):
    yield command
    for subcommand in getattr(command, "commands", {}).values():
        yield from all_commands(subcommand)


def test_every_command_is_listed_under_one_task():
    listed = [name for names in COMMANDS_BY_TASK.values() for name in names]
    assert sorted(listed) == sorted(typer.main.get_command(application()).commands)


def test_the_help_groups_the_commands_and_cuts_no_summary_short(aqdaq):
    done = aqdaq("--help")
    _, _, commands = done.out.partition("Try it out:")
    daily = commands.partition("Daily operation:\n")[2].partition("\n\n")[0]
    names = [line.split()[0] for line in daily.splitlines() if not line.startswith("   ")]
    assert names == ["status", "alarms", "check", "maintenance", "logbook"]
    assert "..." not in commands


def test_every_command_argument_and_option_is_explained():
    for command in all_commands(typer.main.get_command(application())):
        assert command.help, command.name
        unexplained = [parameter.name for parameter in command.params if not (parameter.help or parameter.hidden)]
        assert not unexplained, command.name
