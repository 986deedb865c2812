"""A hub's copy of a signed month gives the station's report, and its reasons to reopen."""

import pytest

from aqdaq.reports.calculation.monthly import stamped_reports
from aqdaq.reports.review.month import review_month
from tests.support.hub import UPLINK, Uplinked
from tests.support.review import MARCH, fill_march, questions, reports, sign
from tests.support.stations import OZONE


@pytest.fixture
def station_file():
    return OZONE + UPLINK


def test_the_hub_has_the_signed_report_and_lists_what_came_late(station, hub):
    uplink = Uplinked(station, hub)
    fill_march(station, ["o3"], gap=range(100, 104))
    sign(station, "ratified")
    station.check("o3", "2025-03-09T00:00", 0, 388)
    station.measure("o3", "2025-03-05T06:00", [40.0] * 60)
    uplink.send()
    with hub.reader() as reader:
        assert stamped_reports(reader, [MARCH], station.now) == [reports(station)["o3"]]
        (review,) = review_month(reader, MARCH, station.now)
    assert [question.kind for question in review.questions] == ["late-readings", "late-change"]
    assert review.questions == questions(station)
