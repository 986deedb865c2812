"""The list of commands in `aqdaq --help`, grouped by task."""

from typing import Any

from typer.core import TyperGroup

#: Each heading with its commands, in the order shown. Add a new command here.
COMMANDS_BY_TASK = {
    "Try it out": ("demo", "simulate"),
    "Set up a station": ("init", "models", "validate", "probe", "run", "reload"),
    "Daily operation": ("status", "alarms", "check", "maintenance", "logbook"),
    "A site visit": ("recalibrate", "swap", "note"),
    "Equipment": ("cylinder", "analyzer", "converter"),
    "Correct the record": ("annotate", "amend-check", "recompute", "revisions", "undo", "clock"),
    "Review and sign off": ("review", "settle", "sign-off", "reopen"),
    "Reports and exports": ("report", "explain", "compliance", "export"),
    "Import data": ("import", "import-checks", "imports", "withdraw-import"),
    "Calculations from the standards": ("calibration", "calc"),
    "A network of stations": ("hub",),
    "Upkeep": ("backup", "restore", "salvage", "user"),
}
_LONGEST_SUMMARY = 200


class GroupedByTask(TyperGroup):
    """The root command. Its help lists the commands under the headings of `COMMANDS_BY_TASK`."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Write each command with the first sentence of its help."""
        width = max(len(name) for name in self.commands)
        for task, names in COMMANDS_BY_TASK.items():
            rows = [(name.ljust(width), self.commands[name].get_short_help_str(_LONGEST_SUMMARY)) for name in names]
            with formatter.section(task):
                formatter.write_dl(rows)
