"""Recording which analyzer is in place, and the efficiency of its converter."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator

from aqdaq.config.base import absolute, is_percentage
from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.formatting import joined, minute_text
from aqdaq.processing.edits.annotate import rebuild_for_annotation
from aqdaq.processing.edits.base import Outcome, Time, outcome
from aqdaq.processing.edits.equipment_alignment import align_converters, require_one_analyzer_in_each_place
from aqdaq.processing.edits.equipment_fields import EquipmentEdit, Identifier, Place, find_place, time_of_record
from aqdaq.processing.equipment.analyzers import Installation, analyzer_at
from aqdaq.processing.equipment.converters import converter_at
from aqdaq.processing.equipment.efficiency import Efficiency
from aqdaq.processing.equipment.titrations import can_be_accepted
from aqdaq.processing.linked_channels import derivations
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.equipment_records import (
    HIGHEST_EFFICIENCY,
    LOWEST_EFFICIENCY,
    AnalyzerInstalled,
    ConverterMeasured,
    ConverterUncertainty,
)
from aqdaq.timebase import LATEST


def _check_efficiency(efficiency: float) -> float:
    if not can_be_accepted(efficiency):
        raise InputError(
            f"{efficiency:g} is out of range. Give a fraction from {LOWEST_EFFICIENCY} to {HIGHEST_EFFICIENCY}, such as"
            " 0.98 for 98 %."
        )
    return efficiency


def _percent_as_fraction(u: object) -> object:
    if isinstance(u, str) and is_percentage(u):
        return absolute(u, 1)
    return u


EfficiencyFraction = Annotated[float, AfterValidator(_check_efficiency)]
#: A fraction, or percentage points, as in "0.5%".
EfficiencyUncertainty = Annotated[ConverterUncertainty, BeforeValidator(_percent_as_fraction)]


class InstallAnalyzer(EquipmentEdit):
    """Records that the unit `serial` is in place as `instrument` from `time` on, which is now unless given.

    That is an adjustment of all the instrument's channels. Where data are imported, `instrument` is a channel.
    """

    edit: Literal["install-analyzer"] = "install-analyzer"
    instrument: str
    serial: Identifier
    time: Time | None = None
    converter_efficiency: EfficiencyFraction | None = None

    @property
    def action(self) -> str:
        return f"analyzer {self.serial} installed as {self.instrument}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        time = time_of_record(tx, self.time, "the installation")
        place = find_place(tx, station, self.instrument, time)
        previous = analyzer_at(tx, place.channels[0], time)
        self._require_another_unit(previous, tx.utc_offset)
        nox = _converter_channel(tx, place, time)
        old_efficiency = converter_at(tx, nox, time) if nox else None

        instrument = station.instruments.get(place.name)
        model = instrument.connection.model if instrument else None
        body = AnalyzerInstalled(serial=self.serial, model=model, channels=tuple(place.channels))
        self.add_record(tx, body, place.name, time)
        require_one_analyzer_in_each_place(tx)
        if self.converter_efficiency is not None:
            nox = _require_converter_channel(tx, place, time)
            measured = ConverterMeasured(channel=nox, efficiency=self.converter_efficiency)
            self.add_record(tx, measured, place.name, time)

        change = f"Analyzer {self.serial} installed"
        if previous:
            change = f"Analyzer {previous.serial} replaced by {self.serial}"
        for channel in place.channels:
            tx.add_annotation(channel, time, time, "adjusted", f"{change}: {self.reason}" if self.reason else change)
        for channel in place.channels:
            rebuild_for_annotation(tx, channel, time, time, "adjusted", None)
        if nox and tx.records(ConverterMeasured):
            align_converters(tx, time)

        sentences = [f"{change} at {minute_text(time, tx.utc_offset)}."]
        new_efficiency = converter_at(tx, nox, time) if nox else None
        if new_efficiency and new_efficiency != old_efficiency:
            sentences.append(f"{_describe_efficiency_change(old_efficiency, new_efficiency)}.")
        self.log(tx, "analyzer", place.name, " ".join(sentences))
        return outcome(tx, *sentences, _adjustment_note(tx, place, time))

    def _require_another_unit(self, previous: Installation | None, offset: int) -> None:
        if previous and previous.serial == self.serial:
            raise InputError(
                f"{self.serial} is already in place as {previous.instrument}, since"
                f" {minute_text(previous.start, offset)}. To record a repair or a recalibration, mark it as `adjusted`."
            )


class SetConverter(EquipmentEdit):
    """Records the efficiency of an instrument's converter from `time` on, which is now unless given.

    `efficiency` and its standard uncertainty `u` are fractions. Without `u`, the station file's `converter_u` applies.
    """

    edit: Literal["set-converter"] = "set-converter"
    instrument: str
    efficiency: EfficiencyFraction
    u: EfficiencyUncertainty | None = None
    time: Time | None = None

    @property
    def action(self) -> str:
        return f"converter efficiency of {self.instrument} set to {self.efficiency:g}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        time = time_of_record(tx, self.time, "the measurement")
        place = find_place(tx, station, self.instrument, time)
        nox = _require_converter_channel(tx, place, time)
        old = converter_at(tx, nox, time)
        body = ConverterMeasured(channel=nox, efficiency=self.efficiency, u=self.u)
        self.add_record(tx, body, place.name, time)
        align_converters(tx, time)

        new = converter_at(tx, nox, time) or Efficiency(self.efficiency, self.u, time)
        text = f"{_describe_efficiency_change(old, new)}, from {minute_text(time, tx.utc_offset)}."
        self.log(tx, "converter", place.name, text)
        return outcome(tx, text)


def _converter_channel(tx: Transaction, place: Place, time: int) -> str | None:
    """Return the instrument's NOx channel, if an NO2 is derived from it at some time from `time` on."""
    for channel in place.channels:
        if any(derivation.derive.nox == channel for derivation in derivations(tx, channel, time, LATEST)):
            return channel
    return None


def _require_converter_channel(tx: Transaction, place: Place, time: int) -> str:
    nox = _converter_channel(tx, place, time)
    if nox is None:
        raise InputError(
            f"no NO2 is derived from a NOx channel of {place.name}, so a converter efficiency would change nothing."
            " Name the NOx analyzer, or give the NO2 channel a `derive` in the station file."
        )
    return nox


def _describe_efficiency_change(old: Efficiency | None, new: Efficiency) -> str:
    if old is None:
        return f"Converter efficiency set to {new.describe()}"
    text = f"Converter efficiency changed from {old.describe()} to {new.describe()}"
    return f"{text}, as in the station file" if new.since is None else text


def _adjustment_note(tx: Transaction, place: Place, time: int) -> str:
    note = f"It counts as an adjustment of {joined(place.channels)}: no correction reaches across it."
    checked = [channel for channel in place.channels if tx.last_checks(channel, LATEST, 1)]
    if any(tx.usable_around(channel, time, time)[1] is None for channel in checked):
        return f"{note} Run a check, or the hours after it stay uncorrected."
    return note
