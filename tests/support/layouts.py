"""Small files in the layouts that networks publish, and the ways in which people save them again."""

import csv
import io

import openpyxl

from aqdaq.config.channels import ChannelSettings
from tests.support.exchange import save

#: µg/m³ in a ppb at 20 °C, from the molar masses.
NO2_UG_PER_PPB = 1.91250
O3_UG_PER_PPB = 1.99534
IN_PPB = {gas.lower(): ChannelSettings(gas=gas, unit="ppb") for gas in ("NO", "NO2", "O3", "SO2", "CO")}
IPORT = """\
;;
;; 42C 010224 0910.dat Tue Jan 02 09:10:11 2024
;;
Time   Date    Flags       NO    Hi NO      NOx PMT Volt Int Temp
23:00  12-31 --------      1.5      9.5      4.5     -900     30.1
00:00  01-01 --------      2.5      9.5      4.5     -900     30.1
01:00  01-01 --------      3.5      9.5      4.5     -900     30.1
"""
OZONE = ("ozone, nmol/mol", "numflag ozone, no unit")


def ames(variables, records, comments=("Timezone:   UTC",), scales=None):
    """A file of hours from 1 March 2023. Each of `records` is what follows a line's start and end."""
    codes = ["9.999999" if name.startswith("numflag") else "999.9" for name in variables]
    lines = [
        "Doe, Jane",
        "XX01L, An Institute, , 1 Main Street",
        "Doe, Jane",
        "EMEP",
        "1 1",
        "2023 01 01 2024 05 06",
        "0.041667",
        "days from file reference point",
        str(len(variables) + 1),
        scales or " ".join("1" * (len(variables) + 1)),
        " ".join(["999.999999", *codes]),
        "end_time of measurement, days from the file reference point",
        *variables,
        "0",
        str(len(comments) + 1),
        *comments,
        "starttime endtime values",
    ]
    data = [f"{59 + hour / 24:.6f} {59 + (hour + 1) / 24:.6f} {record}" for hour, record in enumerate(records)]
    return "\n".join([f"{len(lines) + 1} 1001", *lines, *data, ""])


def _as_csv(rows, separator, decimal_mark="."):
    width = max(map(len, rows))
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=separator)
    for cells in rows:
        marked = [str(cell).replace(".", decimal_mark) if isinstance(cell, float) else cell for cell in cells]
        writer.writerow(marked + [""] * (width - len(cells)))
    return stream.getvalue()


def _as_workbook(rows):
    book = openpyxl.Workbook()
    for cells in rows:
        book.active.append(cells)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _typed(cell):
    """A cell as a spreadsheet takes it in: a number loses its zeros at both ends."""
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            continue
    return cell


#: Each takes a file's text and its rows of typed cells.
SAVED_FORMS = {
    "as published": lambda text, _: text,
    "Windows line ends and a byte order mark": lambda text, _: "\ufeff" + text.replace("\n", "\r\n"),
    "old Mac line ends": lambda text, _: text.replace("\n", "\r"),
    "UTF-16": lambda text, _: text.encode("utf-16"),
    "empty lines": lambda text, _: "\n" + text.replace("\n", "\n\n"),
    "commas": lambda _, rows: _as_csv(rows, ","),
    "tabs": lambda _, rows: _as_csv(rows, "\t"),
    "semicolons and decimal commas": lambda _, rows: _as_csv(rows, ";", ","),
    "a workbook": lambda _, rows: _as_workbook(rows),
}


def saved_as(folder, form, text, separator=None):
    """Save `text`, whose cells are split at `separator` or at spaces, in one of `SAVED_FORMS`."""
    rows = [[_typed(cell) for cell in line.split(separator)] for line in text.splitlines()]
    return save(folder, SAVED_FORMS[form](text, rows))
