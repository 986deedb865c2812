"""The options of every command that reads a table, and of those that read a file of readings."""

import inspect
from collections.abc import Callable, Mapping
from enum import StrEnum
from functools import wraps
from typing import Annotated, Any

import typer

from aqdaq.errors import InputError
from aqdaq.exchange.import_options import Duplicates, ImportOptions
from aqdaq.exchange.tables.options import DateOrder, DecimalMark, RepeatedHour, TableOptions

__all__ = ["ImportOptions", "TableOptions", "with_check_options", "with_reading_options", "with_table_options"]

Command = Callable[..., None]


class _Doubt(StrEnum):
    TIMES = "times"
    MEAN = "mean"


def _option(kind: Any, text: str, metavar: str | None = None, *names: str) -> Any:
    return Annotated[kind | None, typer.Option(*names, help=text, metavar=metavar, show_default=False)]


_OPTIONS = {
    "timezone": _option(
        str, "The time zone of times that have no offset, such as UTC, +01:00 or Europe/Berlin.", "ZONE"
    ),
    "date_order": _option(DateOrder, "How to read a date such as 01/02/2024."),
    "repeated_hour": _option(RepeatedHour, "Which of the two autumn clock-change hours is meant, if unclear."),
    "missing": _option(list[str], "A code or word that means no value, such as -999. May be repeated.", "VALUE"),
    "keep": _option(list[float], "A real value that looks like a no-value code. May be repeated.", "VALUE"),
    "decimal": _option(DecimalMark, "The decimal mark, where the numbers do not show it."),
    "separator": _option(str, "The character between cells, or 'tab' or 'space'.", "CHARACTER"),
    "encoding": _option(str, "The code page of a text file that is not Unicode, such as cp1251.", "NAME"),
    "sheet": _option(str, "Which sheet of a workbook to read.", "NAME"),
}
_FOR_CHECKS_TOO = {
    "site": _option(str, "Which site or monitor, if the file has several.", "NAME"),
    "site_column": _option(str, "The column that names each row's site, if its name is unusual.", "COLUMN"),
    "status_columns": _option(
        list[str], "A column that says which rows are valid. May be repeated.", "COLUMN", "--status-column"
    ),
    "valid": _option(list[str], "A further status code that means valid. May be repeated.", "CODE"),
    "invalid": _option(list[str], "A further status code that means invalid. May be repeated.", "CODE"),
    "ignore_columns": _option(
        list[str], "A column that changes no value, by name or number. May be repeated.", "COLUMN", "--ignore-column"
    ),
    "accept": _option(
        list[_Doubt], "Take times or a mean that seem wrong, and are right. May be repeated.", "times|mean"
    ),
}
_FOR_READINGS = {
    "time": _option(list[str], "The time column. Give it twice for date and time.", "COLUMN"),
    **_FOR_CHECKS_TOO,
    "duplicates": _option(Duplicates, "Which value to take if a time occurs twice."),
    "skip_bad_rows": _option(bool, "Leave out rows whose time is unreadable or wrong.", None, "--skip-bad-rows"),
}


def with_table_options(command: Command) -> Command:
    """Give a command the options of `_OPTIONS`, and pass their values to it as one keyword `table: TableOptions`."""
    return _with_options(command, _OPTIONS, "table", lambda given: TableOptions(**given))


def with_reading_options(command: Command) -> Command:
    """Give a command the options of a file of readings, and pass them as one keyword `options: ImportOptions`."""
    return _with_options(command, _FOR_READINGS | _OPTIONS, "options", _import_options)


def with_check_options(command: Command) -> Command:
    """Give a command the options of a file of checks, and pass them as one keyword `options: ImportOptions`."""
    return _with_options(command, _FOR_CHECKS_TOO | _OPTIONS, "options", _import_options)


def _import_options(given: dict[str, Any]) -> ImportOptions:
    if len(given.get("time", ())) > 2:
        raise InputError("--time is given more than twice. Name one column, or a date and a time of day.")
    table = TableOptions(**{name: given.pop(name) for name in _OPTIONS if name in given})
    return ImportOptions(table, **given)


def _with_options(
    command: Command, options: Mapping[str, Any], keyword: str, build: Callable[[dict[str, Any]], object]
) -> Command:
    """Replace a command's `keyword` by `options`. `build` makes its value from those that the user gave."""

    @wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {}
        for name in options:
            value = arguments.pop(name)
            if value is not None:
                given[name] = tuple(value) if isinstance(value, list) else value
        command(**arguments, **{keyword: build(given)})

    # Typer finds a command's options in its signature and annotations.
    signature = inspect.signature(command, eval_str=True)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != keyword]
    for name, annotation in options.items():
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
