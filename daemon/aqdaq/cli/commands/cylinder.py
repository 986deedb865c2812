"""`cylinder`: the certificates of span gases, and where each cylinder is connected."""

from dataclasses import asdict
from datetime import date
from typing import Annotated, Any

import typer

from aqdaq.cli.output import print_json, print_table
from aqdaq.cli.station_access import make_change, reading
from aqdaq.cli.station_options import (
    AtOption,
    ConfigOption,
    DryRunOption,
    JsonOption,
    OptionalReasonOption,
    ReasonOption,
    YesOption,
    build,
    time_option,
)
from aqdaq.config import load_station
from aqdaq.errors import InputError
from aqdaq.formatting import to_minute

app = typer.Typer()
cylinder = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(cylinder, name="cylinder", help="Register span gas cylinders, connect them, and correct certificates.")

_IdArgument = Annotated[str, typer.Argument(metavar="ID", help="The cylinder's number, as on its certificate.")]
_VALUE = typer.Option("--value", metavar="GAS=V", help="A certified value, such as NO=412. Repeat it for each gas.")
_U = typer.Option("--u", metavar="U", help="The standard uncertainty, such as 1%: half of a certificate's k = 2 value.")
_UnitOption = Annotated[
    str | None, typer.Option(help="ppb, ppm, ug/m3 or mg/m3. Default: the unit that this gas has so far.")
]
_DofOption = Annotated[float | None, typer.Option(help="The degrees of freedom of --u, if the certificate has them.")]
_ExpiresOption = Annotated[str | None, typer.Option(metavar="DATE", help="The last valid day, such as 2027-03-31.")]


@cylinder.command()
def add(
    cylinder_id: _IdArgument,
    values: Annotated[list[str], _VALUE],
    u: Annotated[str, _U],
    unit: _UnitOption = None,
    dof: _DofOption = None,
    expires: _ExpiresOption = None,
    reason: OptionalReasonOption = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Register a cylinder's certificate.

    An NO cylinder needs both NO and NOx. Checks use it once it is connected.
    """
    from aqdaq.processing.edits import AddCylinder

    edit = build(AddCylinder, **_certificate(cylinder_id, values, u, expires), unit=unit, dof=dof, reason=reason)
    make_change(load_station(config), edit, dry_run=dry_run, yes=yes)


@cylinder.command()
def connect(
    cylinder_id: _IdArgument,
    instrument: Annotated[str | None, typer.Option(help="The analyzer whose span gas it is.")] = None,
    channel: Annotated[list[str] | None, typer.Option(help="A channel instead. May be repeated.")] = None,
    at: AtOption = None,
    reason: OptionalReasonOption = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Make a cylinder the span gas, in place of the station file's `span`.

    Checks that are already stored since --at are judged again.
    """
    from aqdaq.processing.edits import ConnectCylinder

    if (instrument is None) == (not channel):
        raise InputError("say where the cylinder is connected: give --instrument or --channel, but not both.")
    station = load_station(config)
    edit = build(
        ConnectCylinder,
        id=_checked_id(cylinder_id),
        instrument=instrument,
        channels=channel or [],
        time=time_option("--at", at, station.utc_offset),
        reason=reason,
    )
    make_change(station, edit, dry_run=dry_run, yes=yes)


@cylinder.command()
def amend(
    cylinder_id: _IdArgument,
    reason: ReasonOption,
    values: Annotated[list[str] | None, _VALUE] = None,
    u: Annotated[str | None, _U] = None,
    unit: _UnitOption = None,
    dof: _DofOption = None,
    expires: _ExpiresOption = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Correct a certificate, and every check that used the cylinder.

    What you leave out stays as it is. ID may also be an id from the station file or from imported checks.
    """
    from aqdaq.processing.edits import AmendCylinder

    fields = _certificate(cylinder_id, values or [], u, expires)
    edit = build(AmendCylinder, **fields, unit=unit, dof=dof, reason=reason)
    make_change(load_station(config), edit, dry_run=dry_run, yes=yes)


@cylinder.command("list")
def list_cylinders(as_json: JsonOption = False, config: ConfigOption = None) -> None:
    """List the cylinders, with their certificates and where each is connected."""
    from aqdaq.clock import Clock
    from aqdaq.processing.equipment.listing import list_cylinders as read_list

    station = load_station(config)
    with reading(station) as reader:
        cylinders = read_list(reader, Clock().now(), station.file.alarms.cylinders)
    if as_json:
        print_json([asdict(listed) for listed in cylinders])
        return
    if not cylinders:
        print("No cylinder is known. Register one with `aqdaq cylinder add`.")
        return
    rows = []
    for listed in cylinders:
        expires = f"{listed.expires} (expired)" if listed.expired else listed.expires
        if listed.since:
            since = to_minute(listed.since)
        elif listed.channels:
            since = "station file"
        else:
            since = "-"
        rows.append([listed.id, listed.description, expires or "-", ", ".join(listed.channels) or "-", since])
    print_table(["cylinder", "certificate", "valid until", "in use on", "since"], rows)


def _certificate(cylinder_id: str, values: list[str], u: str | None, expires: str | None) -> dict[str, Any]:
    """Return the fields of an edit that these options give."""
    return {"id": _checked_id(cylinder_id), "values": _gas_values(values), "u": u, "expires": _last_day(expires)}


def _checked_id(text: str) -> str:
    from aqdaq.processing.edits.equipment_fields import check_identifier

    try:
        return check_identifier(text)
    except InputError as error:
        raise InputError(f"the cylinder's id {error}") from None


def _gas_values(pairs: list[str]) -> dict[str, float]:
    values = {}
    for pair in pairs:
        gas, _, number = (part.strip() for part in pair.partition("="))
        try:
            value = float(number)
        except ValueError:
            raise InputError(f"--value {pair}: write a gas and a number, such as NO=412. --unit is apart.") from None
        if not gas or not 0 < value <= 1e12:
            raise InputError(f"--value {pair}: give a gas and a value above 0, up to 1e12, such as NO=412.")
        if gas in values:
            raise InputError(f"--value: {gas} is given twice. Give each gas once.")
        values[gas] = value
    return values


def _last_day(text: str | None) -> date | None:
    if text is None:
        return None
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise InputError(f"--expires: {text!r} is no date. Write it as 2027-03-31.") from None
