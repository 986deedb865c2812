"""The logs of Thermo analyzers, saved by iPort or by a terminal. Station time is UTC+1, and records are end-stamped."""

import pytest

from aqdaq.errors import InputError
from aqdaq.flags import Flag
from tests.support.exchange import parse, save
from tests.support.layouts import IN_PPB, IPORT, SAVED_FORMS, saved_as

NEW_YEAR = {"2023-12-31T21:00": 1.5, "2023-12-31T22:00": 2.5, "2023-12-31T23:00": 3.5}


def read(tmp_path, text, **options):
    return parse(save(tmp_path, text), IN_PPB, **options)


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_the_year_comes_from_the_day_of_the_dump_however_the_file_was_saved(tmp_path, form):
    parsed = parse(saved_as(tmp_path, form, IPORT), IN_PPB)
    assert parsed.valid("no") == NEW_YEAR
    assert list(parsed.summary.skipped) == ["Hi NO", "NOx", "PMT Volt", "Int Temp"]


def test_diagnostics_whose_names_cannot_be_told_apart_are_numbered(tmp_path):
    text = IPORT.replace("Hi NO      NOx PMT Volt Int Temp", "NO2 NOx O3 Flow Odd Name Here")
    parsed = read(tmp_path, text)
    assert (parsed.valid("no"), parsed.values("no2")) == (NEW_YEAR, [9.5] * 3)
    assert list(parsed.summary.skipped) == ["NOx", "column 7", "column 8"]


def test_a_log_with_no_year_is_refused_and_the_advice_works(tmp_path):
    text = IPORT[IPORT.index("Time") :]
    with pytest.raises(InputError, match=r"line 2: the log gives no year.* such as: ;; 2026-01-31"):
        read(tmp_path, text)
    assert read(tmp_path, ";; 2024-01-01\n" + text).valid("no") == NEW_YEAR


def test_a_log_that_goes_on_after_its_date_is_not_put_a_year_back(tmp_path):
    with pytest.raises(InputError, match="line 6: the log goes on past 2023-12-29"):
        read(tmp_path, IPORT.replace("Tue Jan 02 09:10:11 2024", "Fri Dec 29 09:10:11 2023"))


def test_joined_dumps_each_have_their_own_year(tmp_path):
    assert len(read(tmp_path, IPORT + IPORT.replace("11 2024", "11 2023")).valid("no")) == 6


def test_the_iseries_gives_its_year_after_the_month_and_the_day(tmp_path):
    text = IPORT.replace("12-31", "02-03-21").replace("01-01", "02-04-21")
    assert next(iter(read(tmp_path, text).valid("no"))) == "2021-02-03T21:00"


def test_an_ordinary_table_with_the_time_before_the_date_is_no_log(tmp_path):
    text = "Exported Mon Jan 15 10:00:00 2024\ntime,date,no2\n10:00,15-01-24,3\n11:00,15-01-24,4\n"
    assert read(tmp_path, text, date_order="dmy").valid() == {"2024-01-15T09:00": 3, "2024-01-15T10:00": 4}


def test_labelled_records_give_their_unit_and_a_49s_flags_are_read_as_its_driver_reads_them(tmp_path):
    words = ("1c000000", "1c000500", "2c000000", "1c000040")
    records = [f"10:0{n} 08-26 o3 5281E-5 ppm flags {word} inta 98811*" for n, word in enumerate(words)]
    readings = read(tmp_path, "\n".join([";; 2021-08-26", "lrec 4 4", *records, "sum 03f8", ""])).readings["o3"]
    assert readings["value"] == pytest.approx([52.81] * 4)
    flags = [0, Flag.INVALID | Flag.FAULT, Flag.MAINTENANCE, Flag.WARNING]
    assert readings["flags"].tolist() == [flag | Flag.IMPORTED for flag in flags]


def test_the_flags_of_another_model_are_asked_about(tmp_path):
    text = IPORT.replace("01-01 --------", "01-01 80028000")
    with pytest.raises(InputError, match=r"line 6.*--valid='80028000' or --invalid='80028000'"):
        read(tmp_path, text)
    assert read(tmp_path, text, invalid=("80028000",)).values("no") == [1.5]
    assert read(tmp_path, text, valid=("80028000",)).valid("no") == NEW_YEAR


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (IPORT + IPORT.replace("NO    Hi NO", "NO2   Hi NO"), "line 11: a header with other columns starts here"),
        (IPORT.replace("2.5      9.5", "2.5"), "line 6: it is not a time, a date and 6 fields.*--skip-bad-rows"),
        (IPORT.replace("23:00", "2?:00"), "line 5: it is not a time, a date and 6 fields"),
        (IPORT.replace("12-31", "02-30"), "line 5: '02-30' is no day of its year"),
        (IPORT.replace("Time   Date", "Fields"), "line 5: nothing names the fields of this record"),
    ],
    ids=["joined", "short", "damaged first record", "no such day", "no header"],
)
def test_a_refusal_names_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_records_with_a_terminals_prompt_before_them_are_refused_at_their_line(tmp_path):
    with pytest.raises(InputError, match=r"no rows of data.* line 3"):
        read(tmp_path, ";; 2024-02-01\ntime date o3 flags\n" + "".join(f"> {hour}:00 01-31 5.0\n" for hour in (8, 9)))
