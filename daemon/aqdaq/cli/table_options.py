"""The options of every command that reads a table."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from aqdaq.exchange.tables.options import DateOrder, DecimalMark, RepeatedHour, TableOptions

__all__ = ["TableOptions", "with_table_options"]


def _option(kind: Any, text: str, metavar: str | None = None) -> Any:
    return Annotated[kind | None, typer.Option(help=text, metavar=metavar, show_default=False)]


_OPTIONS = {
    "timezone": _option(str, "The zone of times that state none, such as UTC, +01:00 or Europe/Berlin.", "ZONE"),
    "date_order": _option(DateOrder, "How to read a date such as 01/02/2024."),
    "repeated_hour": _option(RepeatedHour, "The autumn hour that comes twice, where the rows do not tell which."),
    "missing": _option(list[str], "A code or word that means no value, such as -999. May be repeated.", "VALUE"),
    "keep": _option(list[float], "A value that looks like such a code but was measured. May be repeated.", "VALUE"),
    "decimal": _option(DecimalMark, "The decimal mark, where the numbers do not show it."),
    "separator": _option(str, "The character between cells, or 'tab' or 'space'.", "CHARACTER"),
    "encoding": _option(str, "The code page of a text file that is not Unicode, such as cp1251.", "NAME"),
    "sheet": _option(str, "The sheet of a workbook.", "NAME"),
}


def with_table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Shows a command's keyword parameter `table: TableOptions` to Typer as one option for each field."""

    @wraps(command)
    def gathered(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _OPTIONS}
        missing, keep = (tuple(given.pop(name) or ()) for name in ("missing", "keep"))
        command(**arguments, table=TableOptions(**given, missing=missing, keep=keep))

    own = [each for each in inspect.signature(command, eval_str=True).parameters.values() if each.name != "table"]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _OPTIONS.items()
    ]
    gathered.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    gathered.__annotations__ = {each.name: each.annotation for each in (*own, *added)}
    return gathered
