"""The conditions of the gas cylinders' certificates."""

from collections.abc import Iterator, Mapping
from datetime import date

from aqdaq.alarms.state import Condition
from aqdaq.processing.equipment.current import CurrentEquipment
from aqdaq.timebase import DAY, to_datetime

#: Nothing says when a spare or portable cylinder leaves the station, so its expiry is an alarm only for this long.
UNCONNECTED_EXPIRED_MS = 30 * DAY


def watched_cylinders(
    configured: Mapping[str, date], equipment: CurrentEquipment, now: int, utc_offset: int
) -> dict[str, date]:
    """Return the last valid day of each cylinder that still matters, by its id.

    Args:
        configured: The days in `alarms.cylinders` of the station file. A certificate's own goes before them.
        equipment: The records in force. A cylinder that another has replaced no longer matters.
        now: Milliseconds since 1970.
        utc_offset: The station's, in milliseconds.
    """
    last_days = dict(configured)
    long_ago = now - UNCONNECTED_EXPIRED_MS
    for name, certificate in equipment.cylinders.certificates.items():
        if certificate.expires is None:
            continue
        is_old_spare = name in equipment.unconnected and equipment.unconnected[name] < long_ago
        is_long_expired = certificate.expires < to_datetime(long_ago, utc_offset).date()
        if name in configured or not (is_old_spare and is_long_expired):
            last_days[name] = certificate.expires
    return {name: last_day for name, last_day in last_days.items() if name not in equipment.replaced}


def cylinder_conditions(
    last_days: Mapping[str, date], notice_ms: int, now: int, utc_offset: int
) -> Iterator[Condition]:
    """Yield `cylinder-expired` after a certificate's last day, and `cylinder-expiring` from `notice_ms` before it."""
    today = to_datetime(now, utc_offset).date()
    end_of_notice = to_datetime(now + notice_ms, utc_offset).date()
    for name, last_day in last_days.items():
        if last_day < today:
            yield Condition.active("cylinder-expired", name, f"Its certificate ran out on {last_day}.")
        elif last_day <= end_of_notice:
            yield Condition.active("cylinder-expiring", name, f"Its certificate runs out on {last_day}.")
