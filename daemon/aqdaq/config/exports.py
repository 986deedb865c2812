"""Scheduled exports, and the codes that regulators know a station by."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from aqdaq.config.base import Date, Latitude, Longitude, Name, Section, SettingError
from aqdaq.errors import InputError, suggest
from aqdaq.metrology.units import UNITS, concentration_unit

Kind = Literal["raw", "minute", "5min", "hour", "8h", "day", "checks", "precision", "events"]
Format = Literal["csv", "json", "xlsx", "parquet", "openair", "aqs", "aqcsv", "eea"]

#: The formats that cannot hold every kind of data, with the kinds that they can.
FORMAT_KINDS = {
    "openair": ("minute", "5min", "hour", "day"),
    "aqs": ("5min", "hour", "checks"),
    "aqcsv": ("minute", "5min", "hour"),
    "eea": ("hour", "day"),
}


def require_format_holds(kind: str, form: str) -> None:
    """Raise `InputError` if the format `form` cannot hold this kind of data."""
    if form in FORMAT_KINDS and kind not in FORMAT_KINDS[form]:
        raise InputError(f"the {form} format holds only {' or '.join(FORMAT_KINDS[form])}. Write {kind} as csv.")


def _code(pattern: str, wanted: str) -> AfterValidator:
    """Return a validator for a code that must match `pattern`. `wanted` describes it in the error message."""

    def check(code: str) -> str:
        if not re.fullmatch(pattern, code, re.ASCII):
            raise InputError(f"{code[:60]!r} is not {wanted}.")
        return code

    return AfterValidator(check)


def _unit(text: str) -> str:
    if unit := concentration_unit(text):
        return unit
    raise InputError(f"{text[:60]!r} is not a concentration unit. {suggest(text, UNITS)}")


Unit = Annotated[str, AfterValidator(_unit)]
Identifier = Annotated[str, _code(r"\w[\w./:-]{0,199}", "an identifier of letters, digits and . _ / : -")]


class AqsMonitor(Section):
    """One channel in AQS. `parameter` and `unit` have defaults for the gases that AQS knows."""

    method: Annotated[str, _code(r"\d{3}", 'a method code of 3 digits, such as "074"')] | None = None
    poc: Annotated[int, Field(ge=1, le=99)] = 1
    parameter: Annotated[str, _code(r"\d{5}", 'a parameter code of 5 digits, such as "42602"')] | None = None
    unit: Annotated[str, _code(r"\d{3}", 'a unit code of 3 digits, such as "008"')] | None = None
    #: The POC of the 5-minute means, which AQS keeps apart from the hours. By default, the one after `poc`.
    five_minute_poc: Annotated[int, Field(ge=1, le=99)] | None = None
    #: Whether hourly SO2 is followed by each hour's highest 5-minute mean, as parameter 42406.
    five_minute_maximum: bool = False

    @model_validator(mode="after")
    def _check_five_minute_poc(self) -> Self:
        if self.five_minute_poc == self.poc:
            raise SettingError(["five_minute_poc"], f"is {self.poc}, as `poc` is. Give the means a POC of their own.")
        return self


class Aqs(Section):
    """The codes of the US EPA's Air Quality System, which AirNow's AQCSV uses too."""

    site: Annotated[str, _code(r"(\d\d|TT)-\w{3}-\d{4}", 'state, county and site, such as "06-059-0007"')] | None = None
    agency: Annotated[str, _code(r"\d{3,4}", 'an agency code, such as "0660"')] | None = None
    country: Annotated[str, _code(r"\d{3}", 'a country code of 3 digits, such as "840"')] = "840"
    latitude: Latitude | None = None
    longitude: Longitude | None = None
    elevation: Annotated[float, Field(ge=-500, le=9000)] | None = None
    channels: Annotated[dict[Name, AqsMonitor], Field(max_length=1000)] = {}


class EeaPoint(Section):
    """One channel in the European Environment Agency's reporting. `pollutant` has a default for the usual gases."""

    sampling_point: Identifier | None = None
    process: Identifier | None = None
    sample: Identifier | None = None
    pollutant: Annotated[int, Field(ge=1, le=99999)] | None = None
    #: The day from which ozone is measured on the cross-section CCQM.O3.2019, and so has validity 4.
    ccqm_2019_from: Date | None = None


class Eea(Section):
    """The codes of the European Environment Agency's reporting."""

    eoi_code: Annotated[str, _code(r"[A-Z]{2}\w{1,18}", 'an EoI station code, such as "ES1638A"')] | None = None
    station: Identifier | None = None
    network: Identifier | None = None
    namespace: Identifier | None = None
    verification: Literal["verified", "preliminary", "not-verified"] = "not-verified"
    channels: Annotated[dict[Name, EeaPoint], Field(max_length=1000)] = {}


class Scheduled(Section):
    """An `[exports.scheduled.NAME]` table: a file is written for every hour, day or month."""

    data: Kind = "hour"
    format: Format = "csv"
    every: Literal["hour", "day", "month"] = "day"
    folder: Annotated[str, Field(min_length=1, pattern=r"^[^\x00]+$")] = "exports"
    channels: Annotated[list[Name], Field(max_length=1000)] = []
    unit: Unit | None = None

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        try:
            require_format_holds(self.data, self.format)
        except InputError as error:
            raise SettingError(["format"], str(error)) from None
        if self.every == "hour" and self.data == "day":
            raise SettingError(["every"], 'is shorter than the data. Use "day" or "month".')
        if self.unit and self.format in ("aqs", "aqcsv", "eea"):
            raise SettingError(["unit"], f"the {self.format} format has its own units. Remove this key.")
        return self


class Exports(Section):
    """The `[exports]` table."""

    aqs: Aqs = Aqs()
    eea: Eea = Eea()
    scheduled: Annotated[dict[Name, Scheduled], Field(max_length=100)] = {}

    def check_channels(self, known: list[str]) -> None:
        """Raise `SettingError` for a channel that is not among the station's `known` ones."""
        names_by_key: dict[tuple[str, ...], list[str]] = {
            ("aqs", "channels"): list(self.aqs.channels),
            ("eea", "channels"): list(self.eea.channels),
        }
        for export_name, export in self.scheduled.items():
            names_by_key["scheduled", export_name, "channels"] = export.channels
        for key, names in names_by_key.items():
            for name in names:
                if name not in known:
                    raise SettingError(["exports", *key], f"{name!r} is no channel. {suggest(name, known)}")
