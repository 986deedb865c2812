"""AQS quality assurance lines through `import-checks`. Station time is UTC−8."""

import pytest

from aqdaq.errors import InputError
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.importing.checks import read_checks
from aqdaq.timebase import HOUR, format_time
from tests.support.bench import write_station
from tests.support.exchange import save
from tests.support.layouts import IN_PPB, SAVED_FORMS, saved_as

ZERO_SPAN = "QA|I|Zero Span|0972|06|059|0007|44201|1|20230704|1|087|007|0.0005|0.25|0.245||\n"
ONE_POINT = "QA|I|1-Point QC|0972|06|059|0007|44201|1|20230704|1|087|007|0.069|0.07||\n"


def read(path, **options):
    return read_checks(path, IN_PPB, -8 * HOUR, ImportOptions(**options))


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_zero_span_line_and_its_qc_point_are_one_check_however_the_file_was_saved(tmp_path, form):
    (check,), notes = read(saved_as(tmp_path, form, ONE_POINT + ZERO_SPAN, "|"))
    assert (check.channel, format_time(check.time)[:16]) == ("o3", "2023-07-04T20:00")
    numbers = (check.zero, check.span_reference, check.span, check.qc, check.qc_reference)
    assert numbers == pytest.approx((0.5, 250, 245, 69, 70))
    assert any("only the day" in note for note in notes)


def test_exported_lines_come_back_as_the_same_lines(aqdaq, tmp_path):
    codes = '[exports.aqs]\nsite = "06-059-0007"\nagency = "0972"\n[exports.aqs.channels.so2]\nmethod = "060"\n'
    write_station(tmp_path, f'[channels.so2]\ngas = "SO2"\nunit = "ppb"\n{codes}')
    head = "0972|06|059|0007|42401|1|20230704"
    lines = (
        f"QA|I|Zero Span|{head}|1|060|008|0.4|400|396||\n"
        f"QA|I|1-Point QC|{head}|1|060|008|49|50||\n"
        f"QA|I|Zero Span|{head}|2|060|008|0.1|400|401||\n"
    )
    save(tmp_path, lines, "qa.txt")
    assert aqdaq("import-checks", "qa.txt").err == ""
    assert aqdaq("export", "checks", "--format", "aqs").out == lines


def test_every_line_that_gives_no_check_is_counted(tmp_path):
    text = (
        "# July\n"
        + ZERO_SPAN
        + ZERO_SPAN.replace("QA|I", "QA|U").replace("0.245", "0.251")
        + ZERO_SPAN.replace("0704", "0705").replace("0.0005|0.25|0.245|", "|||AN")
        + ZERO_SPAN.replace("0704", "0706").replace("QA|I", "QA|D")
        + ONE_POINT.replace("0704", "0707")
        + ONE_POINT.replace("1-Point QC", "Annual PE")
        + "RD|I|06|059|0007|44201|1|1|008|047|20150515|05:00|1.5|||\n"
    )
    (check,), notes = read(save(tmp_path, text))
    assert check.span == pytest.approx(251)
    assert [note.partition("left out ")[2] for note in notes if "left out" in note] == [
        "rows of notes: 1 (line 1)",
        "lines that a later one repeats, replaces or deletes: 1 (line 2)",
        "lines with a null code: 1 (line 4)",
        "lines that delete a check: 1 (line 5)",
        "QA lines of other assessments: 1 (line 7)",
        "lines that are no QA lines: 1 (line 8)",
        "1-Point QC lines with no Zero Span line of their day and number: 1 (line 6)",
    ]


@pytest.mark.parametrize("other", [("0007", "0008"), ("44201|1", "44201|2")], ids=["site", "POC"])
def test_of_two_monitors_one_must_be_chosen(tmp_path, other):
    path = save(tmp_path, ZERO_SPAN + ZERO_SPAN.replace(*other))
    with pytest.raises(InputError, match=r"no channel '06-059-0007-44201-1'.*--map"):
        read(path)
    checks, _ = read(path, map={"06-059-0007-44201-1": "o3"})
    assert [check.line for check in checks] == [1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ONE_POINT, "has no Zero Span line to import, and a check needs a zero"),
        (ZERO_SPAN + ZERO_SPAN.replace("0.245", "0.3"), "line 2: line 1 has other values"),
        (ZERO_SPAN.replace("0.245", ""), "line 1: a concentration is missing"),
        (ZERO_SPAN + ZERO_SPAN.replace("QA|I", "QA|X"), r"line 2: it starts with 'QA\|X'"),
        (ZERO_SPAN + ONE_POINT.replace("|007|", "|008|"), "line 2: its unit is not that of line 1"),
        (ZERO_SPAN.replace("|007|", "|999|"), "'code 999' cannot be converted"),
        (ZERO_SPAN.replace("20230704|1", "20230704|A"), "'A' is not an assessment number"),
    ],
    ids=["QC alone", "contradiction", "no span", "action", "two units", "unknown unit", "number"],
)
def test_a_refusal_names_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, text))
