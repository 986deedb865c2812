"""Sets of limit values, as TOML files: those that come with aqdaq, and a user's own."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from aqdaq.compliance_types import DesignValueName
from aqdaq.config.base import Amount, Label, Section, SettingError, read_settings
from aqdaq.config.budget import KnownUnit
from aqdaq.config.channels import KnownGas
from aqdaq.errors import InputError, suggest
from aqdaq.metrology.decision_rules import Rule

_FOLDER = Path(__file__).with_name("limits")

Share = Annotated[float, Field(ge=0, le=1)]
Decimals = Annotated[int, Field(ge=-3, le=9)]
Season = Annotated[list[Annotated[int, Field(ge=1, le=12)]], Field(min_length=2, max_length=2)]

#: The periods that each design value applies to, and the unit in which its truncation is defined.
_PERIODS_AND_UNIT: dict[DesignValueName, tuple[tuple[str, ...], str]] = {
    "fourth-highest": (("8h",), "ppm"),
    "98th-percentile": (("hour",), "ppb"),
    "99th-percentile": (("hour",), "ppb"),
    "mean-of-hours": (("year",), "ppb"),
    "mean-of-days": (("year",), "ppb"),
    "second-highest": (("hour", "8h"), "ppm"),
}


class LimitValue(Section):
    """One limit value of a set.

    `allowed` counts hours, or days for `8h` and `day`, as a mean over `years`.

    `objective` is the largest expanded uncertainty at the limit. With `winter_capture`, October to March must reach
    that, and April to September the set's `capture`. With `valid_year = "summer-months"`, Annex VII of 2008/50/EC
    decides whether a year has enough data, and low capture is only a warning.

    A `design_value` is a statistic of 40 CFR 50, with its own rules for completeness in place of those.
    """

    gas: KnownGas
    period: Literal["hour", "8h", "day", "year"]
    value: Annotated[float, Field(gt=0, le=1e12)]
    unit: KnownUnit
    allowed: Annotated[int, Field(ge=0, le=8784)] = 0
    years: Annotated[int, Field(ge=1, le=10)] = 1
    statistic: Literal["mean", "peak-season"] = "mean"
    decimals: Decimals | None = None
    winter_capture: Share | None = None
    valid_year: Literal["capture", "summer-months"] = "capture"
    objective: Amount | None = None
    design_value: DesignValueName | None = None
    season: Season = [1, 12]

    @model_validator(mode="after")
    def _fits_its_period(self) -> Self:
        if self.design_value != "fourth-highest":
            self._refuse(["season"], 'a limit without design_value = "fourth-highest"')
        if self.design_value:
            self._check_design_value(self.design_value)
            return self
        other_periods_keys = ["allowed", "years"] if self.period == "year" else ["statistic"]
        if self.period != "8h":
            other_periods_keys.append("valid_year")
        self._refuse(other_periods_keys, f'the period "{self.period}"')
        return self

    def _check_design_value(self, name: DesignValueName) -> None:
        self._refuse(["allowed", "statistic", "winter_capture", "valid_year"], "a design value")
        periods, unit = _PERIODS_AND_UNIT[name]
        if self.period not in periods:
            wanted = " or ".join(f'"{period}"' for period in periods)
            raise SettingError(["period"], f'is "{self.period}", and the design value "{name}" needs {wanted}.')
        if self.unit != unit:
            raise SettingError(["unit"], f'is "{self.unit}", and the design value "{name}" needs "{unit}".')
        if self.season[0] > self.season[1]:
            raise SettingError(["season"], f"{self.season} ends before it starts. Give months such as [3, 10].")

    def _refuse(self, keys: list[str], what: str) -> None:
        for key in keys:
            if key in self.model_fields_set:
                raise SettingError([key], f"does not apply to {what}. Leave it out.")


class LimitSet(Section):
    """A file of limit values, with the rules that they share."""

    name: Label | None = None
    reference_temperature: Annotated[float, Field(ge=0, le=40)] = 20
    decimals: Decimals | None = None
    capture: Share | None = None
    excuse_calibration: bool = False
    rule: Rule = "simple"
    limit: Annotated[list[LimitValue], Field(min_length=1, max_length=200)]

    def with_ozone_season(self, months: str) -> Self:
        """Return the set with another monitoring season for ozone's design value, given as in `3..10`.

        Raises:
            InputError: The text is not such a range, or the set has no design value for ozone.
        """
        match = re.fullmatch(r"(\d\d?)\.\.(\d\d?)", months, re.ASCII)
        season = [int(month) for month in match.groups()] if match else [0, 0]
        if not 1 <= season[0] <= season[1] <= 12:
            raise InputError(
                f"--ozone-season {months[:60]!r} is not a run of months. For March to October, give 3..10."
            )
        if not any(limit.design_value == "fourth-highest" for limit in self.limit):
            raise InputError("--ozone-season applies only to the US design value for ozone. Leave it out.")
        limits = [limit.model_copy(update={"season": season}) for limit in self.limit]
        return self.model_copy(update={"limit": limits})


def limit_file(name: str) -> Path:
    """Return the file of a set that comes with aqdaq, or else the file of that name.

    Raises:
        InputError: There is neither.
    """
    included = {path.stem: path for path in _FOLDER.glob("*.toml")}
    if name not in included and not Path(name).exists():
        raise InputError(f"{name[:200]!r} is neither a set of limits nor a file. {suggest(name[:200], included)}")
    return included.get(name, Path(name))


def load_limits(name: str) -> LimitSet:
    """Read and check the set of limits that `limit_file` finds."""
    return read_settings(LimitSet, limit_file(name))
