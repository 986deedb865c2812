"""The plain sentences that open a report, and the fields that every format must show. See `fill_serviced`."""

import csv
import io

import pytest

from aqdaq.report_upgrade import upgraded
from aqdaq.reports.formats import report_csv
from aqdaq.reports.text.monthly import report_text
from aqdaq.reports.text.summary import summarize
from aqdaq.store.hub.summary_lines import Excerpt
from tests.support.documents import pdf_pages, read_html, read_xlsx, records, reports_of, write
from tests.support.serviced import as_first_release_stored

READABLE = ("text", "html", "pdf", "xlsx")


@pytest.fixture(scope="module")
def reports(serviced):
    return reports_of(serviced)


@pytest.fixture(scope="module")
def calm(reports):
    """The report of o3, with no limit and no remark."""
    return reports[0] | {"conformity": None, "attention": [], "forecast": None}


def words_of(bench, reports, form):
    """Return all that a format says, in order and with single spaces."""
    if form == "text":
        said = report_text(reports)
    elif form == "html":
        said = read_html(write(bench, reports, form)).all("body")[0].text
    elif form == "pdf":
        said = " ".join(pdf_pages(write(bench, reports, form)))
    else:
        book = read_xlsx(write(bench, reports, form))
        said = " ".join(str(cell) for sheet in book for row in sheet.values for cell in row if cell)
    return " ".join(said.split())


@pytest.mark.parametrize("form", READABLE)
def test_every_format_opens_with_the_same_sentences(serviced, reports, form):
    said = words_of(serviced, reports, form)
    in_order = [
        "O₃",
        "The mean was 48.2 ± ",
        "µg/m³ at 25 °C. It can be relied on. It is above the annual limit of 40; one month cannot breach it.",
        "The analyzer's span falls by 0.070 % a day.",
        "SO₂",
        "Use it with caution: a failed check invalidated 72 hours.",
        "It is below the limit of 50, but the data do not allow a decision. The checks show no clear drift.",
        "H₂S",
        "the analyzer's response jumped with no adjustment on record",
        "What to do",
        "SO₂: Find out why the check failed.",
    ]
    places = [said.index(words) for words in in_order]
    assert places == sorted(places)
    assert places[0] < 60
    assert places[-1] < said.index("apture")
    assert "does not conform" not in said.lower().replace("-", " ")


@pytest.mark.parametrize("form", READABLE)
def test_every_format_names_the_missing_terms_and_marks_pooled_drift_as_our_own(serviced, reports, form):
    said = words_of(serviced, reports, form)
    assert "lack of fit, sample pressure, sample temperature" in said
    assert "not that of ISO 9169" in said or "pooled, not ISO 9169" in said
    assert "At the mean, u = " in said


def test_the_csv_keeps_its_first_columns_in_place_and_adds_the_rest(reports):
    table = csv.DictReader(io.StringIO(report_csv(reports)))
    o3, so2, h2s = table
    assert table.fieldnames[:4] == ["station", "channel", "month", "unit"]
    assert table.fieldnames[34:38] == ["decision", "revision", "attention", "reference_temperature"]
    assert (o3["reference_temperature"], so2["reference_temperature"]) == ("25.0", "")
    assert (o3["decision"], o3["limit_period"], o3["limit_comparison"]) == ("undecided", "year", "above")
    assert (o3["drift_method"], float(o3["drift_span_slope"])) == ("pooled", pytest.approx(-0.14, abs=1e-4))
    assert (so2["hours_failed_check"], so2["findings"], so2["budget_missing"]) == ("72", "failed-check", "")
    assert h2s["budget_missing"].startswith("lack-of-fit sample-pressure ")


def test_the_workbook_lists_findings_and_roles(serviced, reports):
    book = read_xlsx(write(serviced, reports, "xlsx"))
    found = [(row["Channel"], row["Kind"], str(row["From"])) for row in records(book["Findings"])]
    assert found == [("so2", "failed-check", "2026-01-10 12:00:00"), ("h2s", "jump", "2026-01-15 12:00:00")]
    assert [row["Role"] for row in records(book["Checks"])].count("monitor") == 2
    assert [row["Reference temperature, °C"] for row in records(book["Summary"])] == [25, None, None]


@pytest.mark.parametrize("form", READABLE)
def test_a_report_of_the_first_release_is_still_rendered(worked, form):
    old = [upgraded(as_first_release_stored(report)) for report in reports_of(worked)]
    said = words_of(worked, old, form)
    assert "It is above the limit of 35 and does not conform." in said
    assert "It cannot be relied on: a check failed, and 48 hours in it may be wrong." in said
    assert "O₃: Void or accept the failed check" in said
    assert report_csv(old).count(",iso9169,") == 2
    assert Excerpt.model_validate(old[0]).line(1, "station")["limit_period"] == "month"


def test_a_month_in_order_needs_nothing_done(calm):
    assert [action.text for action in summarize([calm]).actions] == ["Nothing needs doing."]


def test_a_channel_is_named_only_where_its_gas_does_not_tell_it_apart(calm):
    others = [calm | {"channel": "roof"}, calm | {"channel": "c", "gas": "C6H6"}, calm | {"channel": "t", "gas": None}]
    assert [gas.name for gas in summarize([calm, *others]).gases] == ["O₃ (o3)", "O₃ (roof)", "C₆H₆", "t"]


def test_an_action_for_several_gases_is_given_once(calm):
    incomplete = calm | {"budget_missing": ["water"]}
    summary = summarize([incomplete, incomplete | {"channel": "no2", "gas": "NO2"}])
    assert summary.gases[0].text.startswith("It can be relied on, but the ± is incomplete.")
    assert [action.subject for action in summary.actions] == ["O₃ and NO₂"]


@pytest.mark.parametrize(
    ("valid", "reliance", "words"),
    [
        (557, "bad", "cannot be relied on: only 74 %"),
        (558, "warn", "caution: only 75 %"),
        (633, "good", "can be relied"),
    ],
)
def test_capture_decides_how_far_a_mean_can_be_relied_on(calm, valid, reliance, words):
    (gas,) = summarize([calm | {"n": valid, "capture": valid / 744}]).gases
    assert (gas.reliance, words in gas.text) == (reliance, True)


@pytest.mark.parametrize(
    ("fields", "sentence"),
    [
        ({"value": 30}, "It is below the limit of 40 and conforms."),
        ({"value": 40, "case": 2}, "It is at the limit of 40 and conforms, though the ± reaches across the limit."),
        ({"value": 39, "decision": "does-not-conform"}, "below the limit of 40, but too close to it to conform."),
        ({"value": 41}, "It is above the limit of 40, but too close to it to count as a breach."),
        ({"value": 39, "decision": "undecided"}, "below the limit of 40, but the decision rule leaves it undecided."),
        ({"value": 30, "lower": 20}, "It is within the limits of 20 to 40 and conforms."),
        ({"value": 30, "lower": 20, "upper": None}, "It is above the lower limit of 20 and conforms."),
        ({"value": 30, "period": "year", "decision": "undecided"}, "It is below the annual limit of 40. "),
    ],
)
def test_the_limit_is_told_in_words(calm, fields, sentence):
    conformity = {"lower": None, "upper": 40, "decision": "conforms", "case": 1, "reason": None} | fields
    assert sentence in summarize([calm | {"conformity": conformity}]).gases[0].text


@pytest.mark.parametrize(("cause", "is_shown"), [("span", True), ("zero", False)])
def test_a_forecast_is_shown_only_for_a_trend_that_the_table_shows(calm, cause, is_shown):
    report = calm | {"forecast": {"cause": cause, "day": "2026-03-09", "reached": False}}
    text = " ".join(report_text([report]).split())
    assert ("Forecast:" in text, "Adjust the analyzer before 9 March 2026" in text) == (is_shown, is_shown)


def test_a_range_of_months_has_one_paragraph_for_each_gas(reports):
    january = reports[0]
    february = january | {"month": "2026-02", "mean": 30.0, "n": 372, "capture": 0.5}
    february["conformity"] = january["conformity"] | {"value": 30.0}
    march = january | {"month": "2026-03", "n": 0, "capture": 0.0, "mean": None, "conformity": None}
    (gas,) = summarize([january, february, march]).gases
    # (744 × 48.17 + 372 × 30) / 1116
    assert gas.result.startswith("The mean was 42.1 µg/m³ at 25 °C, with months from 30.0 ± ")
    assert gas.text.startswith(
        "Do not rely on 2026-02. There is no valid data for 2026-03. The rest can be relied on."
        " It is above the annual limit of 40 in 1 of 2 months; one month cannot breach it."
    )
