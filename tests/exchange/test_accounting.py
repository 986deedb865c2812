"""Every row of a file is used or counted as left out, and every column is named."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from hypothesis import given, settings
from hypothesis import strategies as st

from aqdaq.errors import InputError
from aqdaq.flags import NOT_COUNTED
from tests.support.exchange import parse, save
from tests.support.layouts import IPORT, OZONE, ames

START = datetime.fromisoformat("2024-01-20")
EXTRA_COLUMNS = {"operator": "Ann", "Latitude": "51.5", "PM10": "20", "Door status": "0", "Comment": ""}
OTHER_ROWS = ("", "# restarted", "Total", "End of page", "header")


@dataclass(frozen=True)
class Measurement:
    hour: int
    cell: str
    status: str
    site: str
    substance: str


measurements = st.builds(
    Measurement,
    hour=st.integers(0, 30),
    cell=st.sampled_from(["", "NA", "Calib"]) | st.integers(1, 99).map(str),
    status=st.sampled_from(["Valid", "Valid", "Invalid"]),
    site=st.sampled_from(["Roof", "Roof", "Kerb"]),
    substance=st.sampled_from(["NO2", "NO2", "Toluene"]),
)


@st.composite
def files(draw):
    """Draw a wide or long table. Return its header, its lines, and its measurements of NO2 on the roof."""
    is_long = draw(st.booleans())
    extras = draw(st.lists(st.sampled_from(sorted(EXTRA_COLUMNS)), unique=True))
    own = ["parameter", "value"] if is_long else ["NO2"]
    header = draw(st.permutations(["time", "site", "QC Name", *own, *extras]))
    separator = draw(st.sampled_from(",;\t"))
    titles = draw(st.lists(st.sampled_from(["Hourly means", "# logger 7", ""]), max_size=3))
    lines = [*titles, separator.join(header)]
    wanted = []
    first = Measurement(31, "50", "Valid", "Roof", "NO2")
    for row in [first, *draw(st.lists(measurements | st.sampled_from(OTHER_ROWS), max_size=25))]:
        if isinstance(row, str):
            lines.append(separator.join(header) if row == "header" else row)
            continue
        cells = {"time": str(START + timedelta(hours=row.hour)), "site": row.site, "QC Name": row.status}
        cells |= {"parameter": row.substance, "value": row.cell, "NO2": row.cell, **EXTRA_COLUMNS}
        lines.append(separator.join(cells[name] for name in header))
        if row.site == "Roof" and (row.substance == "NO2" or not is_long):
            wanted.append(row)
    return header, lines, wanted


def rows_in(summary):
    return summary.header_rows + summary.used_rows + summary.left_out.counts.total()


@settings(max_examples=200, report_multiple_bugs=False)
@given(files())
def test_rows_stored_and_rows_left_out_are_the_rows_of_the_file(tmp_path, file):
    header, lines, wanted = file
    parsed = parse(save(tmp_path, "\n".join(lines) + "\n"), site="Roof", duplicates="first", interval=3_600_000)
    summary = parsed.summary
    stored = parsed.readings["no2"]

    first_by_hour = {}
    for row in wanted:
        if row.cell not in ("", "NA") or row.status == "Invalid":
            first_by_hour.setdefault(row.hour, row)
    expected = [row for _, row in sorted(first_by_hour.items())]
    valid = [float(row.cell) for row in expected if row.status == "Valid" and row.cell.isdecimal()]
    assert stored["value"][stored["flags"] & NOT_COUNTED == 0].tolist() == valid
    assert summary.used_rows == len(stored) == len(expected)
    assert rows_in(summary) == sum(1 for line in lines if line)

    not_used = [name for name in (*summary.skipped, *summary.unused_columns) if name != "Toluene"]
    assert sorted([*summary.used_columns, *not_used]) == sorted(header)
    assert set(not_used) == set(header) & set(EXTRA_COLUMNS)


FORMATS = [
    '"TOA5","a"\n"TIMESTAMP","RECORD","no2"\n"TS","RN","ppb"\n"","","Avg"\n'
    + "".join(f'"2024-01-20 00:0{n}:00",{n},{n}\n' for n in range(4)),
    "All Data GMT hour ending\nDate,Time,Ozone,Status,Toluene,Status\n"
    + "".join(f"2024-01-01,0{n}:00,{n},V ugm-3,1,V ugm-3\n" for n in range(4)),
    "".join(f"RD|I|06|059|0007|4{code}|1|{hours}|008|047|20150515|0{n}:00|1.5|||\n" for n, code, hours in (
        (0, 4201, 1), (1, 4201, 5), (2, 2401, 1), (3, 4201, 1),
    )),
    "".join(f"840060970004,0,0,20240120T0{qc}00-0800,42602,60,0,{qc},008,{qc},1,,,,,,,,,\n" for qc in (0, 1, 8, 9)),
    ames(OZONE, ["30.0 0.000", "31.0 0.456", "999.9 0.999", "33.0 0.000"]),
    IPORT.replace(";;\n", "") + "02:00  01-01 --------      4.5      9.5      4.5     -900     30.1\n",
    "Date,time,Ozone,status,unit\n" + "".join(f"15-01-2024,0{n}:00,{n},V,ugm-3\n" for n in range(1, 5)),
    "Samplingpoint,Pollutant,Start,End,Value,Unit,Validity\n"
    + "".join(f"XX/SP_1,8,2024-01-20 0{n}:00,2024-01-20 0{n + 1}:00,{n},ug.m-3,1\n" for n in range(4)),
    "date,no2,site,code\n" + "".join(f"2024-01-20 0{n}:00,{n},Roof,RF1\n" for n in range(4)),
]  # fmt: skip


@settings(max_examples=150)
@given(st.sampled_from(FORMATS), st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), max_size=4))
def test_a_known_format_with_lines_repeated_is_accounted_for_or_refused(tmp_path, content, copies):
    lines = content.splitlines()
    for source, place in copies:
        lines.insert(len(lines) - place % 4, lines[source % len(lines)])
    try:
        summary = parse(save(tmp_path, "\n".join(lines) + "\n")).summary
    except InputError as error:
        refusal = str(error)
    else:
        refusal = None
        assert rows_in(summary) == len(lines)
    assert refusal is None or (copies and "data.csv" in refusal)
