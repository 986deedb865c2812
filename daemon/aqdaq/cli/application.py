"""The Typer application, which gathers the commands."""

import importlib
import pkgutil
from collections.abc import Sequence
from typing import Annotated

import typer

from aqdaq import __version__
from aqdaq.cli import commands
from aqdaq.cli.command_groups import GroupedByTask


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
