"""The `aqdaq` command: gathers the commands, and turns errors into messages and exit statuses."""

import importlib
import io
import os
import pkgutil
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from aqdaq import __version__
from aqdaq.cli import commands
from aqdaq.cli.command_groups import GroupedByTask
from aqdaq.cli.output import note
from aqdaq.config import falling_back
from aqdaq.errors import AqdaqError, InputError
from aqdaq.process_tuning import own_process


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"aqdaq {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """The data logger of an air-quality monitoring station.

    Start with `aqdaq demo` or `aqdaq init`. `aqdaq COMMAND --help` explains a command.
    """


def application(args: Sequence[str] = ()) -> typer.Typer:
    """Build the Typer application.

    Args:
        args: The command line. If its command has a module of the same name, only that module is loaded, which
            starts sooner. Otherwise all commands are loaded.
    """
    app = typer.Typer(cls=GroupedByTask, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback()(_root)
    module_names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    if args and args[0] in module_names:
        module_names = [args[0]]
    for name in module_names:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        app.add_typer(module.app)
    return app


def _run_command(args: list[str]) -> None:
    try:
        app = application(args)
        with falling_back(note):
            app(args, prog_name="aqdaq")
    finally:
        # A closed pipe must fail here, where `main` handles it, and not as Python exits.
        sys.stdout.flush()


def main(args: list[str] | None = None) -> None:
    """Run the command line `args`, by default that of this process.

    The exit status is 2 for bad input, and 1 for any other failure.
    """
    if args is None:
        with own_process():
            _run_and_report_errors(sys.argv[1:])
    else:
        _run_and_report_errors(args)


def _run_and_report_errors(args: list[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # CSV and JSON are UTF-8 whatever the locale, which under cron or ssh is often plain ASCII.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        _run_command(args)
    except BrokenPipeError:
        # As after `| head`. Python would try to flush once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except AqdaqError as error:
        note(f"aqdaq: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        place = ""
        if isinstance(error.filename, str | bytes | os.PathLike):
            place = f"{os.fsdecode(error.filename)}: "
        note(f"aqdaq: {place}{error.strerror or error}. Check the path, its permissions and the disk.")
        sys.exit(2)
