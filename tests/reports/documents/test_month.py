"""What the report of one month says. The figures are worked in `fill_worked`."""

import numpy as np
import pytest

from aqdaq import __version__
from aqdaq.errors import InputError
from aqdaq.reports.publish import publish
from aqdaq.timebase import DAY, HOUR
from tests.support.documents import (
    add_checks,
    annotate,
    fill_worked,
    pdf_pages,
    read_html,
    read_xlsx,
    records,
    reports_of,
    write,
)


@pytest.fixture(scope="module")
def page(january):
    return read_html(january["html"])


def shown(bench, *arguments, **options):
    return read_html(write(bench, reports_of(bench, *arguments, **options), "html"))


def test_the_summary_gives_each_channels_mean_capture_drift_and_decision(page):
    summary = page.section("Monthly report")
    mean, standard, capture, _, _, decision, revision = summary.row("no2 µg/m³")
    assert mean.startswith("40.0 ± 1.")
    assert (standard, capture, decision, revision) == ("1.0", "96.8 %", "does not conform limit ≤ 35", "1")
    assert summary.row("o3 ppb")[2:6] == ["99.2 %", "0.10*", "-0.20*", "-"]
    assert summary.row("so2 ppb")[:3] == ["no data", "-", "0.0 %"]


def test_the_summary_names_the_revision_the_software_and_the_cylinders_and_can_be_signed(page):
    summary = page.section("Monthly report")
    assert "Station test-1, January 2026" in summary.text
    assert (summary.tiles["Revision"], summary.tiles["Software"]) == ("1", f"aqdaq {__version__}")
    assert summary.row("cylinder-7") == ["span", "no2", "400 µg/m³", "4", "10", "2026-01-01", "2026-01-31"]
    assert summary.row("photometer")[:5] == ["span", "o3", "200 ppb", "2", "∞"]
    # The tables of equipment follow the signatures, which so stay on the page of the results.
    assert "Prepared by Name Date Signature Approved by Name Date Signature Cylinders" in summary.text
    # One of the month's ozone checks failed, and nobody has decided about it.
    assert summary.tiles["Status"].startswith("Provisional")
    assert "awaits a decision on a failed check" in summary.text
    assert "awaits the next check" not in page.all("body")[0].text


def test_a_mean_beyond_its_limit_is_the_first_thing_that_needs_attention(worked):
    said = [each.text for each in shown(worked, channels=["so2", "o3", "no2"]).all("section")[0].all("p")]
    first = next(place for place, text in enumerate(said) if text.startswith(("no2:", "o3:", "so2:")))
    assert said[first].startswith("no2: The mean, 40 µg/m³, is above the limit of 35")
    assert "so2: There is no valid data in this period." in said[first:]


def test_a_channel_states_each_uncertainty_absolute_and_relative_with_its_dof(page):
    no2 = page.section("Channel no2")
    assert no2.row("u, measuring system")[:3] == ["0.488", "1.2 %", "22.2"]
    assert no2.row("u, missing data")[:3] == ["0.0670", "0.17 %", "719"]
    assert no2.row("u, combined")[:3] == ["0.493", "1.2 %", "23"]
    assert (no2.row("k")[0], no2.row("U at 95 %")[:2], no2.row("mean ± U")[0]) == (
        "2.07",
        ["1.0", "2.5 %"],
        "40.0 ± 1.0",
    )
    assert "720 hourly results, from 2026-01-01 00:00 until 2026-02-01 00:00 (UTC+01:00)" in no2.text
    assert "µg/m³ at 20 °C and 101.325 kPa" in no2.text


def test_a_channel_says_how_its_budget_was_made_and_why_checks_and_data_stand_for_the_month(page):
    text = page.section("Channel no2").text
    assert "as in Annex A" in text
    assert "30 checks" in text
    assert "the longest lasts 24 h, from 2026-01-10 00:00" in text
    assert "Does not conform. 40.0 ± 1.2 is above the limit of 35. The decision rule is simple" in text


def test_the_budget_lists_the_terms_with_their_share_of_the_variance_and_a_bar_for_each(page):
    no2 = page.section("Channel no2")
    assert no2.row("span gas cylinder-7")[:4] == ["non-random", "10", "66 %", "0.400"]
    assert no2.row("zero gas")[:4] == ["non-random", "∞", "30 %", "0.270"]
    assert no2.row("missing data")[:4] == ["random", "719", "2 %", "0.0670"]
    bars = [float(bar.attributes["style"].removeprefix("width:").removesuffix("%")) for bar in no2.all("i")]
    assert np.array(bars[:4]) / bars[0] == pytest.approx(np.array([0.4, 0.27, 0.0745, 0.067]) / 0.4, abs=1e-3)


def test_a_failed_check_is_listed_with_its_reason(page):
    assert page.section("Channel o3").row("2026-01-21 12:00") == [
        "fail",
        "no",
        "the span response is not above the zero response",
    ]


@pytest.mark.parametrize(
    ("mean", "expanded", "text", "number_format"),
    [
        (38.04, 10.31, "38 ± 10", "0"),
        (0.31349, 0.0996, "0.31 ± 0.10", "0.00"),
        (1234.5, 148, "1230 ± 150", "0"),
        (-0.004, 0.52, "0.00 ± 0.52", "0.00"),
    ],
)
def test_u_has_two_digits_and_the_mean_is_rounded_to_match(worked, mean, expanded, text, number_format):
    (report,) = reports_of(worked, channels=["o3"])
    report |= {"mean": mean, "correlated": report["correlated"] | {"expanded": expanded}}
    assert read_html(write(worked, [report], "html")).row("o3 ppb")[0] == text
    summary = read_xlsx(write(worked, [report], "xlsx"))["Summary"]
    *_, in_words, in_full = summary[summary.auto_filter.ref][1][:5]
    assert (in_words.value, in_full.value, in_full.number_format) == (text, mean, number_format)


def test_another_unit_reaches_the_hours_too_and_has_no_revision(worked):
    reports = reports_of(worked, channels=["no2"], unit="ppb")
    page = read_html(write(worked, reports, "html"))
    # 1 ppb of NO2 is 1.9125 µg/m³ at 20 °C.
    assert page.row("no2 ppb")[0].startswith("20.9")
    assert page.section("Monthly report").tiles["Revision"] == "not stored"
    assert "Out of date" not in page.text
    hours = records(read_xlsx(write(worked, reports, "xlsx"))["Hours"])
    assert [hour["no2, ppb"] for hour in hours[:2]] == pytest.approx([30 / 1.9125, 50 / 1.9125], rel=1e-4)


def test_a_revision_says_what_it_replaces_and_what_was_marked(sqlite_bench):
    bench = fill_worked(sqlite_bench)
    former = reports_of(bench)
    annotate(bench, "no2", "2026-01-01T01:00", "2026-01-01T02:00", "invalid", "a spider in the inlet")
    publish(bench.store, bench.station, bench.now)
    page = shown(bench)
    no2 = page.section("Channel no2")
    assert page.section("Monthly report").tiles["Revision"] == "1 to 2 see each channel"
    assert no2.all("header")[0].text.endswith("revision 2 · unreviewed")
    assert no2.row("2026-01-01 01:00") == ["2026-01-01 02:00", "invalid", "a spider in the inlet ada, 2026-06-15 13:00"]
    made, result, why = no2.row("1")
    assert (made, result[:9], why) == ("2026-06-15 13:00", "40.0 ± 1.", "the month ended")
    assert "Earlier revisions" not in page.section("Channel o3").text

    stale = read_html(write(bench, former, "html"))
    assert "The hours have changed since" in stale.section("Channel no2").text
    assert "The hours have changed since" not in stale.section("Channel o3").text
    notes = read_xlsx(write(bench, former, "xlsx"))["Summary"]["B"]
    assert any("The hours have changed since" in str(cell.value) for cell in notes)


@pytest.mark.parametrize(
    ("now", "why"),
    [("2026-01-20T10:30", "cover only the hours so far"), ("2026-02-01T03:00", "next check will revise")],
)
def test_a_provisional_report_says_so_on_every_page(sqlite_bench, now, why):
    bench = sqlite_bench.configure('[channels.o3]\ngas = "O3"\nunit = "ppb"\nspan = { value = 200, u = 2 }')
    bench.now, start = bench.at(now), bench.at("2026-01-01")
    bench.measure("o3", start, np.full(19 * 24, 20), HOUR)
    add_checks(bench, "o3", [(start + n * DAY, n % 2, 200) for n in range(10)])
    reports = reports_of(bench)
    pages = pdf_pages(write(bench, reports, "pdf"))
    assert why in pages[0]
    assert all("· provisional ·" in page for page in pages)
    assert records(read_xlsx(write(bench, reports, "xlsx"))["Summary"])[0]["Provisional"] == "yes"


def test_a_derived_channel_points_to_its_sources_and_counts_their_cylinder_once(sqlite_bench):
    source = 'unit = "ppb"\ncorrection = "none"\nspan = { value = 400, u = 4, id = "NO-1" }\n'
    bench = sqlite_bench.configure(
        f'[channels.no]\ngas = "NO"\n{source}[channels.nox]\ngas = "NOx"\n{source}'
        '[channels.no2]\ngas = "NO2"\nunit = "ug/m3"\nderive = { no = "no", nox = "nox" }'
    )
    start = bench.at("2026-01-01")
    for name, level in (("no", 10), ("nox", 30)):
        bench.measure(name, start, np.full(744, level), HOUR)
        add_checks(bench, name, [(start + n * 3 * DAY, n % 2 - 0.5, 400) for n in range(10)])
    annotate(bench, "nox", "2026-01-04", "2026-01-05", "note", "new converter")
    page = shown(bench)
    no2 = page.section("Channel no2")
    assert no2.tiles["Mean ± U, µg/m³"].startswith("38.2")
    assert "These responses are worked out from the checks of nox and no" in no2.text
    assert no2.row("2026-01-04 00:00")[1] == "note, on nox"
    assert [row[1:4] for row in page.rows if row[0] == "NO-1"] == [["span", "no, nox", "400 ppb"]]
    assert shown(bench, channels=["no2"]).row("NO-1")[2] == "765.002 µg/m³ as NO2"


@pytest.mark.parametrize("values", [[5], [0] * 744, [-3, -4] * 372, [1e-9, 2e-9] * 372, [101325] * 744])
def test_a_channel_with_no_checks_gets_no_uncertainty_whatever_its_values(sqlite_bench, values):
    bench = sqlite_bench.configure('[channels.x]\nunit = ""')
    bench.measure("x", "2026-01-01", values, HOUR)
    reports = reports_of(bench)
    page = read_html(html := write(bench, reports, "html"))
    assert page.row("x")[0].endswith("U unknown")
    assert page.section("Channel x").tiles["Drift per day"] == "unknown"
    assert b"nan" not in html.replace(b"maintenance", b"")
    assert "There is no zero/span check to show" in pdf_pages(write(bench, reports, "pdf"))[1]
    assert records(read_xlsx(write(bench, reports, "xlsx"))["Summary"])[0]["U, correlated"] is None


@pytest.mark.parametrize(
    ("months", "said"),
    [("2025-06", "no valid data"), ("2028-01", "no whole hour"), ("2025-01..2025-02", "no valid data")],
)
def test_a_period_with_no_data_says_so_briefly(worked, months, said):
    reports = reports_of(worked, months)
    pages = pdf_pages(write(worked, reports, "pdf"))
    assert len(pages) == 2
    assert pages[1].count(said) == 3
    assert not read_html(write(worked, reports, "html")).all("svg")
    book = read_xlsx(write(worked, reports, "xlsx"))
    assert {row["Mean ± U"] for row in records(book["Summary"])} == {"no data"}
    assert not records(book["Hours"])


def test_a_station_with_no_channel_says_so(worked):
    said = "There is no channel to report on."
    assert said in read_html(write(worked, [], "html")).text
    assert said in pdf_pages(write(worked, [], "pdf"))[0]
    assert said in [cell.value for cell in read_xlsx(write(worked, [], "xlsx"))["Summary"]["B"]]


def test_an_unknown_form_and_another_stations_report_are_refused(worked):
    (report,) = reports_of(worked, channels=["so2"])
    with pytest.raises(InputError, match="Did you mean 'xlsx'"):
        write(worked, [report], "xls")
    with pytest.raises(InputError, match="covers one station"):
        write(worked, [report, report | {"station": "other"}], "pdf")
