"""What cannot be read without a guess is refused, with the place and the option that settles it."""

import gzip
import io
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aqdaq.errors import InputError
from aqdaq.exchange.small_table import ColumnSpec, read_columns
from aqdaq.exchange.tables.grids.grid import MAX_FILE_BYTES, MAX_LINE_LENGTH
from aqdaq.exchange.tables.options import TableOptions
from tests.support.exchange import parse, save


def hourly(*values, separator=","):
    return f"time{separator}no2\n" + "".join(
        f"2024-01-20 {n:02}:00{separator}{value}\n" for n, value in enumerate(values)
    )


def two_sheets():
    book, out = openpyxl.Workbook(), io.BytesIO()
    for page, value in ((book.active, 1), (book.create_sheet("February"), 2)):
        for row in (["time", "no2"], ["2024-01-20 00:00", value], ["2024-01-20 01:00", value]):
            page.append(row)
    book.save(out)
    return out.getvalue()


TWO_SITES = "time,site,no2\n2024-01-20 00:00,A,1\n2024-01-20 00:00,B,2\n2024-01-20 01:00,A,3\n2024-01-20 01:00,B,4\n"
TWICE = hourly(1, 2, 3) + "2024-01-20 01:00,9\n"
CODED = "time,no2,status\n2024-01-20 00:00,1,0\n2024-01-20 01:00,2,7\n2024-01-20 02:00,3,0\n"
TWO_TIMES = "time,timestamp,no2\n2024-01-20 00:00,2024-01-20 00:05,1\n2024-01-20 01:00,2024-01-20 01:05,2\n"


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        (
            "time,no2\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n",
            "line 2.*--date-order dmy or",
            {"date_order": "dmy"},
            [1, 2],
        ),
        (hourly(5, -999, 6), "line 3, column 'no2': -999 looks like.*--missing -999", {"missing": ("-999",)}, [5, 6]),
        (hourly(5, "-200.0", 6), "--missing -200", {"missing": ("-200",)}, [5, 6]),
        (hourly(5, 9999, 6), "--keep 9999", {"keep": (9999,)}, [5, 9999, 6]),
        (hourly(5, -99.9, 6), "--missing -99.9", {"missing": ("-99.9",)}, [5, 6]),
        (hourly(5, "9.97e36", 6), r"--missing 9.97e\+36", {"missing": ("9.97e+36",)}, [5, 6]),
        (hourly(5, "<0.5", 6), "line 3.*not a number.*--missing '<0.5'", {"missing": ("<0.5",)}, [5, 6]),
        (hourly("1.234", 950, separator=";"), "line 2.*--decimal", {"decimal": "comma"}, [1234, 950]),
        (hourly('"1,234"', '"2,500"'), "--decimal", {"decimal": "comma"}, [1.234, 2.5]),
        (hourly(1.5, '"1,234"'), "line 3.*--decimal", {"decimal": "point"}, [1.5, 1234]),
        (TWO_SITES, "several sites: 'A', 'B'.*--site", {"site": "b"}, [2, 4]),
        (
            TWICE,
            "line 5: no2 has two values.*9 here, and 2 on line 3.*--duplicates",
            {"duplicates": "first"},
            [1, 2, 3],
        ),
        (TWICE, "--duplicates", {"duplicates": "last"}, [1, 9, 3]),
        (TWICE, "--duplicates", {"duplicates": "skip"}, [1, 3]),
        (CODED, "line 2, column 'status'.*--valid '0'", {"valid": ("0",), "invalid": ("7",)}, [1, 3]),
        ("time,no2\n2024-01-20 23:00,1\n2024-01-20 24:00,2\n", "24:00.*--stamp end", {"stamp": "end"}, [1, 2]),
        (hourly(1), "only one time.*--interval", {"interval": 3_600_000}, [1]),
        (
            hourly(1, 2) + "2024-02-31 00:00,3\n",
            "line 4.*is not a time.*--skip-bad-rows",
            {"skip_bad_rows": True},
            [1, 2],
        ),
        (hourly(1, 2) + ",3\n", "line 4.*has no time", {"skip_bad_rows": True}, [1, 2]),
        (hourly(1, 2).replace("no2", "analyzer"), "nothing in.*--map", {"map": {"analyzer": "no2"}}, [1, 2]),
        (
            hourly(1, 2).replace("no2", "no2 (mV)"),
            "'mV' cannot be.*--unit 'no2=UNIT'",
            {"unit": {"no2": "ppb"}},
            [1, 2],
        ),
        (TWO_TIMES, "several columns of times.*--time", {"time": ("time",)}, [1, 2]),
        (two_sheets(), "several sheets.*--sheet", {"sheet": "February"}, [2, 2]),
    ],
    ids=lambda value: value if isinstance(value, str) and "--" in value else "",
)
def test_the_message_names_the_option_and_the_option_settles_it(tmp_path, content, message, options, values):
    path = save(tmp_path, content)
    with pytest.raises(InputError, match=message):
        parse(path)
    assert parse(path, **options).values() == values


def packed(parts):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return out.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,no2\n", "a header but no rows"),
        ("2024-01-20 00:00,1\n2024-01-20 01:00,2\n", "no header row"),
        (hourly("NA", "NA"), "no values to import"),
        (hourly("1,5", "2,5"), "line 2: it has 3 cells where the header names 2"),
        (hourly(1.5, "2,5", separator=";"), "line 3.*another decimal mark"),
        (hourly("1_000", 2), "'1_000' is not a number"),
        ("time,NO2,NO2\n2024-01-20 00:00,1,2\n", "columns 2 .* and 3 .* all fit"),
        ("time,no2,o3\n2024-01-20 00:00,1,2\ntime,o3,no2\n2024-01-20 01:00,2,1\n", "line 3: a second header"),
        ("time,no2\n2024-01-20,1\n2024-01-21,2\n", "every 1d, and hours cannot be made"),
        ("time,no2\n13/01/2024 00:00,1\n01/14/2024 00:00,2\n", "line 3.*order dmy"),
        ("time,channel,zero,span\n2024-01-20 00:00,no2,0,400\n", "aqdaq import-checks"),
        ("time,no2,o3\n2024-01-20 00:00,125,2\n2024-01-20 01:00,12", "line 3: the file stops in the middle"),
        (gzip.compress(b"time,no2"), "packed with gzip"),
        (bytes(range(256)) * 8, "is not a table"),
        (b"PK\x03\x04 cut short", "not a readable XLSX"),
        (b"PAR1 cut short", "not a readable Parquet"),
        (packed({"data.csv": "time,no2"}), "an archive, not an XLSX"),
        (packed({"xl/workbook.xml": "<"}), "not a readable XLSX"),
        ('[{"time": "2024-01-20 00:00", "no2": 1},\n{"time": "2024-01', "line 2: the JSON here is cut short"),
        (hourly(1, 2) + "9" * (MAX_LINE_LENGTH + 1), "line 4: it has over"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_file_that_no_option_mends_gets_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        parse(save(tmp_path, content))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than 8,192 MiB"):
        parse(tmp_path / "huge.csv")


def test_a_workbook_that_unpacks_past_the_limit_is_refused(tmp_path):
    content = packed({"xl/workbook.xml": "", "xl/sharedStrings.xml": bytes(2**27 + 1)})
    with pytest.raises(InputError, match="unpacks to more than 128 MiB"):
        parse(save(tmp_path, content))


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv cannot be read"):
        parse(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is not a file"):
        parse(tmp_path)


def test_a_round_value_among_its_like_is_no_code(tmp_path):
    assert parse(save(tmp_path, hourly(940, 999, 1020, -7.5))).values() == [940, 999, 1020, -7.5]


def test_the_usual_marks_for_no_value_are_counted_as_missing(tmp_path):
    parsed = parse(save(tmp_path, hourly(1, "", "NA", "n/a", "NaN", "-", "#N/A", "No data", "null", "<Samp", "INF", 0)))
    assert parsed.values() == [1, 0]
    assert parsed.summary.channels["no2"].missing == 10


def test_text_in_an_unknown_code_page_is_read_only_once_that_is_named(tmp_path):
    path, columns = (
        save(tmp_path, "value,id\n1,баллон\n".encode("cp1251")),
        [ColumnSpec("value"), ColumnSpec("id", "text")],
    )
    with pytest.raises(InputError, match=r"line 2, column 'id'.*--encoding"):
        read_columns(path, columns)
    assert read_columns(path, columns, TableOptions(encoding="cp1251")).texts("id") == ["баллон"]


def test_a_small_table_names_the_column_that_it_lacks_and_the_cell_that_is_empty(tmp_path):
    columns = [ColumnSpec("reference"), ColumnSpec("response")]
    with pytest.raises(InputError, match="no column 'response'; its columns are 'reference', 'answer'"):
        read_columns(save(tmp_path, "reference,answer\n1,2\n"), columns)
    with pytest.raises(InputError, match="line 3, column 'response': the cell is empty"):
        read_columns(save(tmp_path, "reference,response\n1,2\n2,\n"), columns)


def test_one_column_with_decimal_commas_is_not_split(tmp_path):
    assert read_columns(save(tmp_path, "value\n1,5\n2,25\n"), [ColumnSpec("value")]).numbers("value").tolist() == [
        1.5,
        2.25,
    ]


SAMPLES = [
    TWO_SITES.replace(",B", ",A").replace("00:00,A,2", "02:00,A,2").replace("01:00,A,4", "03:00,A,4"),
    "date;time;parameter;value;unit;flag\n13.01.2024;01:00;NO2;1,5;ppb;ok\n13.01.2024;02:00;NO2;2;ppb;ok\n",
    '"TOA5","a"\n"TIMESTAMP","no2"\n"TS","ppb"\n"","Avg"\n"2024-01-20 00:01:00",1\n"2024-01-20 00:02:00","NAN"\n',
    "All Data GMT hour ending\nDate,Time,Ozone,Status\n2024-01-01,23:00,1,V ugm-3\n2024-01-01,24:00,2,V ugm-3\n",
    "RD|I|06|059|0007|44201|1|1|008|047|20150515|05:00|1.5|||\nRD|I|06|059|0007|44201|1|1|008|047|20150515|06:00||BF||\n",
    '[{"start": "2024-01-20 00:00", "end": "2024-01-20 01:00", "no2": 1}]',
]
DAMAGE = st.tuples(st.integers(0, 130), st.integers(0, 12), st.text('",;|\t\n :-+.09e#²٣\0{[', max_size=3))


@settings(max_examples=400)
@given(st.sampled_from(SAMPLES), st.lists(DAMAGE, min_size=1, max_size=3), st.sampled_from([None, "Europe/Berlin"]))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path, content, damage, zone):
    for at, cut, added in damage:
        content = content[:at] + added + content[at + cut :]
    try:
        said = str(parse(save(tmp_path, content), timezone=zone).summary.facts)
    except InputError as error:
        said = str(error)
    assert "Format" in said or "data.csv" in said or "--map" in said
