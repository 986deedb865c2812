"""March 2025 at a station whose air is known: NO 30, NOx 50 and O3 40 ppb, with a check at each noon."""

from aqdaq.reports.calculation.monthly import stamped_reports
from aqdaq.reports.review.edits import Reopen, SignOff
from aqdaq.reports.review.month import review_month
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import DAY, HOUR, Month
from tests.support.checks import make_check
from tests.support.stations import NOX, OZONE

MARCH = Month(2025, 3)
STATION = NOX.replace("efficiency = 0.98", "efficiency = 1.0") + OZONE
AIR = {"no": 30.0, "nox": 50.0, "o3": 40.0}


def fill_march(bench, names=tuple(AIR), span=lambda day: 400, last_day=32, gap=range(0)):
    """`span` gives each day's response, from day 0, which is 28 February. The hours in `gap` have no readings."""
    start = bench.at("2025-03-01")
    checks = []
    for name in names:
        for hours in (range(gap.start), range(gap.stop, 744)):
            if hours:
                bench.measure(name, start + hours.start * HOUR, [AIR[name]] * len(hours), HOUR)
        settings = bench.station.settings[name]
        gases = settings.zero.gas(), settings.span.gas()
        for day in range(last_day + 1):
            time = start + (day - 1) * DAY + 12 * HOUR
            checks.append(make_check(time, name, 0, span(day), *gases, settings.tolerance_at(400)))
    bench.ingest(SpoolBatch(checks=checks))


def sign(bench, level="verified", channels=(), who="ada"):
    return bench.edit(SignOff(month="2025-03", level=level, channels=list(channels), reason="monthly review"), who)


def reopen(bench, channels=()):
    return bench.edit(Reopen(month="2025-03", channels=list(channels), reason="audit finding"))


def reports(bench, unit=None):
    with bench.reader() as reader:
        found = stamped_reports(reader, [MARCH], bench.now, unit=unit)
    return {report["channel"]: report for report in found}


def questions(bench):
    with bench.reader() as reader:
        return [question for review in review_month(reader, MARCH, bench.now) for question in review.questions]


def asked(bench):
    return [(question.channel, question.kind) for question in questions(bench)]
