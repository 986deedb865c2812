"""A station whose figures can be worked by hand, and readers of documents that share no code with their writers."""

import io
import re
from dataclasses import dataclass, field
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pypdf

from aqdaq.flags import Flag
from aqdaq.processing.edits import Annotate
from aqdaq.reports.calculation.monthly import stamped_reports
from aqdaq.reports.documents import document
from aqdaq.reports.publish import publish
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import DAY, HOUR, months_of
from tests.support.checks import make_check

WORKED = """
[reports]
formats = ["json"]

[channels.no2]
gas = "NO2"
unit = "ug/m3"
correction = "none"
span = { value = 400, u = "1%", dof = 10, id = "cylinder-7" }
zero = { value = 0, u = 0.3 }
limit = { upper = 35 }

[channels.o3]
gas = "O3"
unit = "ppb"
correction = "none"
span = { value = 200, u = 2, id = "photometer" }
on_failed_check = "flag"

[channels.so2]
gas = "SO2"
unit = "ppb"
"""


def fill_worked(bench):
    """January 2026, stored as revision 1.

    no2 alternates between 30 and 50 and lacks the 10th, so N = 720 of 744, the mean is 40 and s² = 100·720/719. Its 30
    checks are off by ±2 at zero and span alike. Then, by ISO 11222:

        span gas 1 % of 40 = 0.4 (10 dof)      zero gas 0.3·360/400 = 0.27      scatter 2/√720 = 0.0745 (30 dof)
        u_M = 0.488 (22.2 dof)      u_S = √((24/744)·s²/720) = 0.0670
        u = 0.493 (23.0 dof)      k = 2.07      U = 1.02

    o3 stands at 20, with maintenance on the 3rd from 06:00 to 12:00. From noon of the 1st its zero rises by 0.1 a day
    and its span falls by 0.2, except that on the 21st the cylinder gave nothing. so2 has no data.
    """
    start = bench.configure(WORKED).at("2026-01-01")
    for first, days in ((0, 9), (10, 21)):
        bench.measure("no2", start + first * DAY, np.tile([30, 50], 12 * days), HOUR)
    flags = np.zeros(744, int)
    flags[54:60] = Flag.MAINTENANCE
    bench.measure("o3", start, np.full(744, 20), HOUR, flags)
    add_checks(bench, "no2", [(start + n * 25 * HOUR, 2 * (-1) ** n, 400 + 2 * (-1) ** n) for n in range(30)])
    add_checks(bench, "o3", [(start + n * DAY + 12 * HOUR, n / 10, 2 if n == 20 else 200 - n / 5) for n in range(31)])
    publish(bench.store, bench.station, bench.now)
    return bench


def add_checks(bench, channel, rows):
    """Each row is a time, a zero and a span."""
    settings = bench.station.settings[channel]
    rest = settings.zero.gas(), settings.span.gas(), settings.tolerance_at(settings.span.value)
    bench.ingest(SpoolBatch(checks=[make_check(time, channel, zero, span, *rest) for time, zero, span in rows]))


def annotate(bench, channel, start, end, kind, reason, who="ada"):
    bench.edit(Annotate(channel=channel, start=bench.at(start), end=bench.at(end), kind=kind, reason=reason), who)


def reports_of(bench, months="2026-01", channels=None, unit=None):
    with bench.reader() as reader:
        return stamped_reports(reader, months_of(months), bench.now, channels, unit)


def write(bench, reports, form):
    with bench.reader() as reader:
        return document(reader, reports, form)


def squeezed(text):
    """Without the spaces and line breaks, which a page puts where it likes."""
    return re.sub(r"\s", "", text)


@dataclass
class Element:
    tag: str
    attributes: dict = field(default_factory=dict)
    children: list = field(default_factory=list)

    def all(self, *tags):
        """The descendants with these tags, or with any."""
        inner = [child for child in self.children if isinstance(child, Element)]
        found = [each for child in inner for each in (child, *child.all())]
        return [each for each in found if each.tag in tags or not tags]

    @property
    def text(self):
        return " ".join(" ".join(each if isinstance(each, str) else each.text for each in self.children).split())

    def section(self, title):
        return next(each for each in self.all("section") if each.all("h1", "h2")[0].text == title)

    @property
    def rows(self):
        return [[cell.text for cell in row.all("th", "td")] for row in self.all("tr")]

    def row(self, name):
        return next(row[1:] for row in self.rows if row[0] == name)

    @property
    def tiles(self):
        return {label.text: figure.text for label, figure in zip(self.all("dt"), self.all("dd"), strict=True)}


class _Tree(HTMLParser):
    def __init__(self):
        super().__init__()
        self.open = [Element("document")]

    def handle_starttag(self, tag, attributes):
        self.open[-1].children.append(element := Element(tag, dict(attributes)))
        if tag not in ("meta", "link"):
            self.open.append(element)

    def handle_endtag(self, tag):
        assert self.open.pop().tag == tag

    def handle_data(self, data):
        self.open[-1].children.append(data)


def read_html(data):
    tree = _Tree()
    tree.feed(data.decode())
    (root,) = tree.open
    return root


def read_pdf(data):
    return pypdf.PdfReader(io.BytesIO(data), strict=True)


def pdf_pages(data):
    return [" ".join(page.extract_text().split()) for page in read_pdf(data).pages]


def read_xlsx(data):
    return openpyxl.load_workbook(io.BytesIO(data))


def records(sheet):
    """The rows of a sheet's table, by the names of its columns."""
    header, *rows = ([cell.value for cell in row] for row in sheet[sheet.auto_filter.ref])
    return [dict(zip(header, row, strict=True)) for row in rows]
