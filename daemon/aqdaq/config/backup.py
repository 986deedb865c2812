"""Scheduled backups."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from aqdaq.config.base import PathText, Section, SettingError, TimeOfDay, duration_between
from aqdaq.timebase import DAY


class Backup(Section):
    """The `[backup]` table. Durations are milliseconds, and `at` counts from midnight."""

    every: Annotated[int, duration_between("1m", "366d")] = DAY
    at: TimeOfDay | None = None
    folder: PathText = "backups"
    keep: Annotated[int, Field(ge=1, le=10_000)] = 7

    @model_validator(mode="after")
    def _check_schedule(self) -> Self:
        if self.at is not None and self.every % DAY:
            raise SettingError(["at"], 'needs `every` in whole days, such as "7d". Or leave one of the two out.')
        return self
