"""The words for a change to the cylinder records: its line in the logbook, and notes on what it did to the checks."""

from collections import Counter

from aqdaq.formatting import counted, joined, minute_text
from aqdaq.processing.edits.equipment_alignment import CheckChange
from aqdaq.processing.equipment.certificates import Certificate, describe_gas, substance
from aqdaq.processing.equipment.cylinders import Cylinders, read_cylinders
from aqdaq.processing.failed_checks_text import still_undecided
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.timebase import LATEST, to_datetime


def describe_registration(old: Certificate, new: Certificate) -> str:
    """Word a new certificate. `old` has gases if the station file or checks named the cylinder before."""
    text = f"Cylinder registered: {new.describe()}"
    if new.expires:
        text += f", valid until {new.expires}"
    if old.gases and old.describe() != new.describe():
        text += f". It was known as {old.describe()}"
    return f"{text}."


def describe_amendment(old: Certificate, new: Certificate) -> str:
    """Word the correction of a certificate, with each old and new figure."""
    changes = []
    unchanged = []
    for gas, certified in new.gases.items():
        if gas not in old.gases:
            changes.append(f"{gas} added, {describe_gas(certified)}")
        elif certified != old.gases[gas]:
            changes.append(f"{gas} from {describe_gas(old.gases[gas])} to {describe_gas(certified)}")
        else:
            unchanged.append(f"{gas} stays {describe_gas(certified)}")
    if changes:
        changes += unchanged
    if new.expires != old.expires:
        changes.append(f"expiry from {old.expires} to {new.expires}" if old.expires else f"valid until {new.expires}")
    if not changes:
        return f"Certificate confirmed: {new.describe()}."
    return f"Certificate corrected: {'; '.join(changes)}."


def describe_connection(
    reader: StationReader, before: Cylinders, certificate: Certificate, channels: list[str], time: int
) -> str:
    """Word a connection at `time`, with each channel's span gas under the records `before` it, and now."""
    old_ids: dict[str, None] = {}  # an ordered set
    values = []
    for channel in channels:
        settings = reader.settings(channel, time)
        old = before.gas_in_use(channel, settings, "calibration", time)
        if old and old.id and old.id != certificate.id:
            old_ids[old.id] = None
        new = certificate.require_gas_for(channel, settings)
        value = f"{substance(channel, settings)} {new.value:g} {settings.unit}"
        values.append(f"{value}, was {old.value:g}" if old else value)
    text = f"Cylinder {certificate.id} connected to {joined(channels)} at {minute_text(time, reader.utc_offset)}"
    if old_ids:
        text += f", in place of {joined(list(old_ids))}"
    return f"{text}: {'; '.join(values)}."


def notes_on_checks(tx: Transaction, changes: list[CheckChange]) -> list[str]:
    """Say for each channel how many checks were judged again and which verdicts changed, and log that."""
    notes = []
    channels = list(dict.fromkeys(change.new.channel for change in changes))
    for channel in channels:
        own = [change for change in changes if change.new.channel == channel]
        first = minute_text(own[0].new.time, tx.utc_offset)
        last = minute_text(own[-1].new.time, tx.utc_offset)
        when = f"at {first}" if len(own) == 1 else f"from {first} to {last}"
        verdicts = Counter((old.verdict, new.verdict) for old, new in own if old.verdict != new.verdict)
        moves = [f"{count} went from {old} to {new}" for (old, new), count in verdicts.items()]
        text = f"{counted(len(own), 'check')} judged again, {when}: {joined(moves or ['no verdict changed'])}."
        tx.log("check-amended", channel, text)
        notes.append(f"{channel}: {text}")
    if not changes:
        return []
    times = [change.new.time for change in changes]
    return [*notes, *still_undecided(tx, channels, min(times), max(times) + 1)]


def notes_on_connection(reader: StationReader, certificate: Certificate, channels: list[str], time: int) -> list[str]:
    """Say what a new connection leaves as it was, and whether the certificate had run out by then."""
    notes = []
    if certificate.expires and certificate.expires < to_datetime(time, reader.utc_offset).date():
        notes.append(f"The certificate of {certificate.id} had run out by then, on {certificate.expires}.")
    connections = read_cylinders(reader).connections
    for channel in channels:
        end = LATEST
        if later := [connection for connection in connections[channel] if connection.start > time]:
            end = later[0].start
            notes.append(f"{channel}: {later[0].cylinder} takes over at {minute_text(end, reader.utc_offset)}.")
        checks = [check for check in reader.checks(channel, time, end) if check.role == "calibration"]
        if others := [check for check in checks if check.span_gas.id != certificate.id]:
            notes.append(
                f"{channel}: {counted(len(others), 'check')} since then kept the gas that an import, an operator or"
                " `amend-check` stated. `aqdaq export checks` lists the references."
            )
    return notes


def notes_on_hand_amended(reader: StationReader, cylinder: str) -> list[str]:
    """Name the checks with this cylinder that no certificate changes, because a person gave them their reference."""
    notes = []
    for channel in reader.names():
        since_first_use = reader.checks(channel, reader.first_mention(cylinder))
        checks = [check for check in since_first_use if check.span_gas.id == cylinder]
        if kept := [check for check in checks if check.span_source == "amended"]:
            notes.append(f"{channel}: {counted(len(kept), 'check')} kept the span reference that `amend-check` set.")
    return notes
