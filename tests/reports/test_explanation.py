"""One hour, explained. Every expected value is worked out by hand in the test."""

import csv
import io
import math
from dataclasses import astuple

import pytest
from sqlalchemy import update

from aqdaq.errors import InputError
from aqdaq.flags import Flag
from aqdaq.processing.edits import AddCylinder, Annotate, ConnectCylinder, InstallAnalyzer, SetConverter
from aqdaq.reports.calculation.monthly import monthly_reports
from aqdaq.reports.explanation.hour import explain_hour
from aqdaq.reports.review.edits import SignOff
from aqdaq.reports.text.explanation import explanation_text
from aqdaq.store.db import schema
from aqdaq.timebase import DAY, HOUR, MINUTE, Month

GASES = 'span = { value = 400, u = "1%", id = "cyl-1" }, zero = { value = 0, u = 0.3 }'
STATION = f"""
[instruments.analyzer]
driver = "clink"
model = "thermo-42i"
port = "absent.tty"

[channels]
no = {{ instrument = "analyzer", gas = "NO", unit = "ppb", {GASES} }}
nox = {{ instrument = "analyzer", gas = "NOx", unit = "ppb", {GASES} }}
no2 = {{ gas = "NO2", unit = "ppb", derive = {{ no = "no", nox = "nox", converter_efficiency = 0.8, converter_u = 0.008 }} }}
o3 = {{ gas = "O3", unit = "ppb", {GASES} }}
so2 = {{ gas = "SO2", unit = "ppb", correction = "none", budget = [{{ name = "lack of fit", u = "0.5%" }}], {GASES} }}
"""  # noqa: E501
NOON = "2026-05-01T12:00"


@pytest.fixture
def station(sqlite_bench):
    return sqlite_bench.configure(STATION, station='name = "Market <Square>"\nlatitude = 51.5\nlongitude = -0.125')


def explain(station, channel, time=NOON):
    with station.reader() as reader:
        return explain_hour(reader, channel, station.at(time), station.now)


def words(hour):
    return " ".join(explanation_text(hour).split())


def drifting_ozone(station):
    """At 12:30, a quarter of the way between the checks: b0 = 2.5 and b1 = 1.025, so 43.5 is 40."""
    station.check("o3", "2026-05-01T00:30", 2, 402)
    station.check("o3", "2026-05-03T00:30", 4, 444)
    station.measure("o3", NOON, [43.5] * 25)
    station.measure("o3", "2026-05-01T12:25", [900] * 10, flags=Flag.MAINTENANCE)
    station.measure("o3", "2026-05-01T12:35", [43.5] * 25)


def test_an_hour_leads_back_to_its_readings_and_checks(station):
    drifting_ozone(station)
    hour = explain(station, "o3", "2026-05-01T12:59")

    assert (hour.value, hour.raw, hour.b0, hour.b1) == pytest.approx((40, 43.5, 2.5, 1.025), abs=1e-4)
    assert hour.coverage == pytest.approx(50 / 60)
    assert [check.share for check in hour.checks] == pytest.approx([0.75, 0.25])
    assert [(check.reference_id, check.reference_u) for check in hour.checks] == [("cyl-1", 4)] * 2
    text = words(hour)
    assert "50 of 60 readings used" in text
    assert "10 left out from 12:25:00 to 12:34:00 (maintenance)" in text
    assert "(43.500 − 2.5000) / 1.02500 = 40.000 ppb" in text
    assert "Caution" not in text


def test_one_line_gives_the_value_even_if_the_analyzer_is_adjusted_within_the_hour(station):
    station.check("o3", "2026-05-01T08:00", 0, 360)
    station.check("o3", "2026-05-01T16:00", 0, 440)
    station.edit(Annotate(channel="o3", start=station.at("2026-05-01T12:30"), kind="adjusted", reason="span set"))
    # 45 / 0.9 = 50, and 110 / 1.1 = 100.
    station.measure("o3", NOON, [45] * 30 + [110] * 30)
    hour = explain(station, "o3")

    assert (hour.raw - hour.b0) / hour.b1 == pytest.approx(75)
    assert [(edit.kind, edit.reason) for edit in hour.edits] == [("adjusted", "span set")]
    station.measure("o3", "2026-05-01T10:00", [45] * 60)
    assert [check.time[11:16] for check in explain(station, "o3", "2026-05-01T10:00").checks] == ["08:00"]


def steady_nitrogen_oxides(station):
    """NO reads 110 at a gain of 1.1, and NOx 126 at 0.9. So NO2 = (140 − 100) / 0.8 = 50."""
    for day in range(1, 7):
        station.check("no", f"2026-05-0{day}", 0, 440)
        station.check("nox", f"2026-05-0{day}", 0, 360)
    station.measure("no", NOON, [110] * 60)
    station.measure("nox", NOON, [126] * 60)


def test_derived_no2_leads_back_through_both_channels_to_the_certificate_and_the_analyzer(station):
    steady_nitrogen_oxides(station)
    since = station.at("2026-04-01")
    station.edit(InstallAnalyzer(instrument="analyzer", serial="A-17", time=since, reason="commissioning"))
    station.edit(
        AddCylinder(
            id="D-9", values={"NO": 400, "NOx": 400}, unit="ppb", u="1%", expires="2026-05-01", reason="delivered"
        )
    )
    station.edit(ConnectCylinder(id="D-9", instrument="analyzer", time=since, reason="commissioning"))
    hour = explain(station, "no2")

    assert hour.value == pytest.approx(50)
    assert (hour.b0, hour.b1, hour.converter.efficiency) == (None, None, 0.8)
    assert {source.channel: source.corrected for source in hour.sources} == pytest.approx({"nox": 140, "no": 100})
    assert (hour.analyzer.serial, hour.analyzer.model) == ("A-17", "thermo-42i")
    assert [(cylinder.id, "400" in cylinder.certificate) for cylinder in hour.cylinders] == [("D-9", True)]
    assert "its certificate expired on 2026-05-01, before a check" in words(hour)
    assert "Reported no2 = (nox − no) / 0.8000" in words(hour)
    assert "Reported nox = no + (nox − no) / 0.8000" in words(explain(station, "nox"))


def hourly_nitrogen_oxides(station):
    """As `steady_nitrogen_oxides`, with one reading of each for the hour from 13:00."""
    steady_nitrogen_oxides(station)
    station.measure("no", "2026-05-01T13:00", [110], HOUR)
    station.measure("nox", "2026-05-01T13:00", [126], HOUR)
    return station.at("2026-05-01T13:00")


@pytest.mark.parametrize(("channel", "kind"), [("nox", "valid"), ("no", "valid"), ("nox", "invalid")])
def test_an_annotation_within_an_hourly_reading_of_one_gas_loses_neither_no2_nor_the_converter(station, channel, kind):
    start = hourly_nitrogen_oxides(station)
    station.edit(Annotate(channel=channel, start=start + 20 * MINUTE, end=start + 30 * MINUTE, kind=kind, reason="why"))

    for name, value in (("no2", 50), ("nox", 150)):
        hour = explain(station, name, start)
        assert (hour.value, hour.coverage) == pytest.approx((value, 1 if kind == "valid" else 50 / 60))
        assert "uncorrected" not in hour.flags
        assert (hour.converter.efficiency, hour.converter.parts) == (0.8, [])


@pytest.mark.parametrize("time", [NOON, "2026-05-01T13:00"], ids=["minutes", "hourly"])
def test_nox_is_explained_in_parts_if_no_is_missing_for_some_of_the_hour(station, time):
    hourly_nitrogen_oxides(station)
    start = station.at(time)
    station.edit(Annotate(channel="no", start=start, end=start + 15 * MINUTE, kind="invalid", reason="a spike"))
    hour = explain(station, "nox", time)

    assert hour.value == pytest.approx(0.25 * 140 + 0.75 * 150)
    assert explain(station, "no2", time).value == pytest.approx(50)
    text = words(hour)
    assert "For 25.0 % of the mean, reported nox = nox as measured, where nox is 140.00 ppb." in text
    assert "For 75.0 % of the mean, reported nox = no + (nox − no) / 0.8000, where nox is 140.00 ppb and no is" in text


def test_an_hour_in_which_the_converter_efficiency_changes_is_explained_in_parts(station):
    steady_nitrogen_oxides(station)
    station.edit(SetConverter(instrument="analyzer", efficiency=1, time=station.at("2026-05-01T12:45"), reason="new"))
    hour = explain(station, "no2")

    assert hour.value == pytest.approx(0.75 * 50 + 0.25 * 40)
    first, second = map(astuple, hour.converter.parts)
    assert first == pytest.approx((0.75, 0.8, 140, 100))
    assert second == pytest.approx((0.25, 1, 140, 100))


def test_no_converter_efficiency_is_claimed_where_none_was_applied(station):
    station.measure("no", NOON, [100] * 60, flags=Flag.PRECORRECTED)
    station.measure("nox", NOON, [140] * 60, flags=Flag.PRECORRECTED)
    hour = explain(station, "no2")
    assert (hour.value, hour.converter.efficiency) == (40, 1)
    assert "reported no2 = nox − no, where" in words(hour)

    # An hourly reading of NO says nothing about the minutes of NOx.
    station.measure("no", "2026-05-01T15:00", [100], HOUR)
    station.measure("nox", "2026-05-01T15:00", [140] * 60)
    hour = explain(station, "nox", "2026-05-01T15:00")
    assert (hour.value, hour.converter) == (140, None)


def test_in_no2_the_shared_cylinder_counts_once_with_its_sign(station):
    steady_nitrogen_oxides(station)
    cylinder = 0.01 * (140 - 100) / 0.8
    zero_gases = [0.3 * (1 - 140 / 400) / 0.8, 0.3 * (1 - 100 / 400) / 0.8]
    converter = 50 * 0.008 / 0.8
    assert explain(station, "no2").u == pytest.approx(math.hypot(cylinder, *zero_gases, converter))


def scattered_sulphur_dioxide(station):
    """With no correction, every check has e0 = ±1 and dB = ±0.02."""
    for day in range(8):
        sign = (-1) ** day
        station.check("so2", station.at("2026-05-01") + day * DAY, sign, sign + 400 / (1 + 0.02 * sign))
    station.measure("so2", NOON, [200] * 60 + [0] * 60 + [5] * 10)


def test_each_hour_has_the_uncertainty_of_its_own_value(station, aqdaq):
    scattered_sulphur_dioxide(station)
    at_200 = math.hypot(1, 0.02 * 200, 0.01 * 200, 0.3 * (1 - 200 / 400), 0.005 * 200)
    at_zero = math.hypot(1, 0.3)
    assert explain(station, "so2").u == pytest.approx(at_200)
    assert "200.0 ± 9.4 ppb" in words(explain(station, "so2"))

    result = aqdaq("export", "hour", "--channel", "so2", "--uncertainty", "--unit", "ppm")
    first, second, incomplete = csv.DictReader(io.StringIO(result.out))
    assert [float(first["u"]), float(second["u"])] == pytest.approx([at_200 / 1000, at_zero / 1000])
    assert incomplete["u"] == ""
    assert "The u of so2 leaves out" in result.err
    assert "only hourly means" in aqdaq("export", "day", "--uncertainty").err


def test_an_hour_that_the_checks_say_nothing_about_has_no_uncertainty(station):
    for day in range(2, 8):
        station.check("o3", f"2026-05-0{day}", 0, 400)
    station.measure("o3", NOON, [40] * 60)
    station.measure("o3", "2026-05-03T12:00", [40] * 60)

    before_first_check = explain(station, "o3")
    assert (before_first_check.u, before_first_check.checks) == (None, [])
    assert "No usable zero/span check applies" in before_first_check.u_reason
    assert explain(station, "o3", "2026-05-03T12:00").u == pytest.approx(math.hypot(0.4, 0.3 * 0.9))


def test_an_invalid_hour_says_why(station):
    drifting_ozone(station)
    station.check("o3", "2026-05-02T00:30", 0, 15)
    hour = explain(station, "o3")
    assert (hour.value, hour.u, [check.span for check in hour.failed_checks]) == (None, None, [15])
    assert "invalid because a check failed" in words(hour)

    start = station.at(NOON)
    station.edit(Annotate(channel="o3", start=start, end=start + HOUR, kind="invalid", code="AN", reason="a leak"))
    assert "Marked invalid from 2026-05-01 12:00 to 2026-05-01 13:00 with the null code AN" in words(
        explain(station, "o3")
    )
    assert "No reading is stored" in words(explain(station, "o3", "2026-04-01"))
    with pytest.raises(InputError, match="has not begun"):
        explain(station, "o3", "2027-01-01")


def test_a_stored_hour_that_does_not_follow_from_its_inputs_is_pointed_out(station):
    drifting_ozone(station)
    with station.store.transaction(station.now, "by hand") as tx:
        tx.connection.execute(update(schema.hour).values(value=41))
    assert "Caution: the stored minutes and checks give 40.000" in words(explain(station, "o3"))


def test_a_signed_hour_is_explained_as_it_was_signed(station):
    drifting_ozone(station)
    station.check("o3", "2026-06-01", 4, 444)
    station.edit(SignOff(month="2026-05", level="verified", channels=["o3"], reason="looked at"))
    station.check("o3", "2026-05-01T06:00", 0, 400)
    hour = explain(station, "o3")
    assert (hour.review.level, hour.value, hour.b1) == ("verified", pytest.approx(40), pytest.approx(1.025))


def test_a_report_names_the_site_and_each_analyzer(station, aqdaq):
    steady_nitrogen_oxides(station)
    station.edit(InstallAnalyzer(instrument="analyzer", serial="B-2", time=station.at("2026-05-10"), reason="spare"))
    with station.reader() as reader:
        (report,) = monthly_reports(reader, Month(2026, 5), station.now, ["no2"])
    assert report["site"] == {"name": "Market <Square>", "latitude": 51.5, "longitude": -0.125}
    assert [(entry["model"], entry["serial"], entry["start"][:10]) for entry in report["analyzers"]] == [
        ("thermo-42i", None, "2026-05-01"),
        ("thermo-42i", "B-2", "2026-05-10"),
    ]
    html = aqdaq("report", "--month", "2026-05", "--format", "html").out
    assert "Market &lt;Square&gt;" in html
    assert "51.5° N, 0.125° W" in html
    assert "B-2" in html
    assert "serial number B-2 from 2026-05-10" in " ".join(aqdaq("report", "--month", "2026-05").out.split())
