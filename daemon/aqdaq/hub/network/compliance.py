"""A year of many stations against a set of limit values."""

from collections.abc import Sequence
from typing import Literal

from aqdaq.compliance_types import YearlyResult
from aqdaq.errors import InputError
from aqdaq.hub.network.each_station import known_channels
from aqdaq.metrology.conformity import Requirement
from aqdaq.reports.compliance.limit_values import LimitSet
from aqdaq.reports.compliance.yearly import compliance
from aqdaq.store.db.reader import StationReader

#: The sets that come with aqdaq. A route takes no other, since any other name is a path.
IncludedLimits = Literal["eu-2008", "eu-2030", "us-naaqs", "who-2021"]


def station_compliance(
    reader: StationReader, year: int, limits: LimitSet, now: int, rule: Requirement | None, channels: Sequence[str]
) -> list[YearlyResult]:
    """Hold a station's year against the limits, as `compliance` does, for those of `channels` that it has.

    Raises:
        InputError: The station has no result. The message says why.
    """
    known = known_channels(reader, channels)
    if not any(month.year == year for month in reader.months()):
        raise InputError(f"it has sent no data of {year}.")
    results = compliance(reader, year, limits, now, rule, known)
    if not results:
        raise InputError("none of its channels has a `gas` that this set limits.")
    return results
