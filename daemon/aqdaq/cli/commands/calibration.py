"""`calibration`: a stored multipoint check, evaluated by ISO 9169."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer

from aqdaq.cli.calc.answer import show
from aqdaq.cli.output import note
from aqdaq.cli.report_options import deliver, refuse_own_files
from aqdaq.cli.station_access import reading
from aqdaq.cli.station_options import ConfigOption, JsonOption, time_option
from aqdaq.config import load_station
from aqdaq.errors import InputError
from aqdaq.timebase import LATEST, MINUTE, format_time

app = typer.Typer()


@app.command()
def calibration(
    channel: Annotated[str, typer.Argument(help="The channel, by its name in the station file.")],
    time: Annotated[str | None, typer.Option(help="Take the last multipoint check up to this time.")] = None,
    output: Annotated[Path | None, typer.Option("-o", metavar="FILE", help="Also save its responses as CSV.")] = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
) -> None:
    """Evaluate the last multipoint check: linearity and detection limit (ISO 9169).

    To leave out an outlier, save the responses with -o and use `aqdaq calc calibration`.
    """
    from aqdaq.cli.calc.bench_tests import run_calibration
    from aqdaq.exchange.tables.options import TableOptions

    station = load_station(config)
    refuse_own_files(output, "station", station.path, station.database())
    with reading(station) as reader:
        until = time_option("--time", time, reader.utc_offset)
        checks = reader.checks(channel, end=LATEST if until is None else until + MINUTE)
    multipoint_checks = [
        check
        for check in checks
        if any(level.purpose == "multipoint" for level in check.levels)
        and not check.interruption
        and check.decision != "void"
    ]
    if not multipoint_checks:
        raise InputError(f"{channel} has no multipoint check. Run one with `aqdaq check INSTRUMENT --kind multipoint`.")
    latest = multipoint_checks[-1]
    note(f"The multipoint check of {format_time(latest.time, reader.utc_offset)}.")
    rows = [f"{level.reference!r},{response!r}\n" for level in latest.levels for response in level.responses]
    table = "".join(["reference,response\n", *rows]).encode()
    if output:
        deliver(table, output)
    with TemporaryDirectory() as folder:
        path = Path(folder, f"{channel}.csv")
        path.write_bytes(table)
        show(run_calibration(path, TableOptions(), through_origin=False, exclude=[], span=None), as_json)
