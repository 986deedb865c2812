"""The commands. Each module has a Typer `app`, which `cli/application.py` finds by itself.

`aqdaq --help` loads them all, so a module imports what is slow inside its commands. A new command also needs its place
in `cli/command_groups.py`.
"""
