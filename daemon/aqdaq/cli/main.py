"""The `aqdaq` command: runs a command line, and turns errors into messages and exit statuses."""

import io
import os
import sys

from aqdaq.cli.output import note
from aqdaq.errors import AqdaqError, InputError
from aqdaq.process_tuning import own_process


def _run_command(args: list[str]) -> None:
    # Imported here, so that the process is tuned first.
    from aqdaq.cli.application import application
    from aqdaq.config import falling_back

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
