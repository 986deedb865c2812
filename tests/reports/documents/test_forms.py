"""The PDF, the HTML file and the workbook as files: what independent readers find in them."""

import io
import re
import shutil
import subprocess
import zipfile
from datetime import datetime

import pytest

from aqdaq import __version__
from tests.support.documents import (
    annotate,
    pdf_pages,
    read_html,
    read_pdf,
    read_xlsx,
    records,
    reports_of,
    squeezed,
    write,
)

A4 = (595.28, 841.89)


def test_the_pdf_says_all_that_the_html_says(january):
    said = squeezed("".join(pdf_pages(january["pdf"])))
    pieces = read_html(january["html"]).all("main")[0].all("h1", "h2", "h3", "p", "tr", "dt", "dd", "text", "span", "b")
    assert len(pieces) > 200
    assert [piece.text for piece in pieces if squeezed(piece.text) not in said] == []


def test_each_page_is_a4_numbered_and_traceable_and_each_channel_starts_one(january):
    reader, pages = read_pdf(january["pdf"]), pdf_pages(january["pdf"])
    for number, (page, text) in enumerate(zip(reader.pages, pages, strict=True), 1):
        assert (page.mediabox.width, page.mediabox.height) == pytest.approx(A4, abs=0.01)
        assert f"Page {number} of {len(pages)}" in text
        assert f"test-1 · January 2026 · revision 1 · provisional · aqdaq {__version__}" in text
    assert [each.title for each in reader.outline] == ["Monthly report", "Channel no2", "Channel o3", "Channel so2"]
    assert all(pages[reader.get_destination_page_number(each)].startswith(each.title) for each in reader.outline)
    assert "Approved by" in pages[reader.get_destination_page_number(reader.outline[1]) - 1]


def test_the_pdf_carries_its_fonts_and_draws_no_bitmap(january):
    for page in read_pdf(january["pdf"]).pages:
        fonts = [font.get_object() for font in page["/Resources"]["/Font"].values()]
        assert all("/FontFile2" in font["/FontDescriptor"] for font in fonts)
        assert not page.images


def test_peoples_text_stays_text_in_html(awkward):
    page = read_html(awkward["html"])
    assert all(text in page.text for text in awkward["texts"].values())
    assert "干\\u202e\\x07 end渉" in page.text
    for each in (*page.all(), *read_html(awkward["range.html"]).all()):
        assert each.tag not in ("script", "img", "font", "u", "r")
        assert "src" not in each.attributes
        assert each.attributes.get("href", "#").startswith(("#", "data:,"))


def test_peoples_text_stays_text_in_the_pdf_and_what_the_font_lacks_is_spelt_out(awkward):
    said = squeezed("".join(pdf_pages(awkward["pdf"])))
    assert all(squeezed(text) in said for text in awkward["texts"].values())
    assert r"\u5e72\u202e\x07end\u6e09" in said
    links = [link.get_object() for page in read_pdf(awkward["pdf"]).pages for link in page.get("/Annots", [])]
    assert links
    assert all("/Dest" in link and "/A" not in link for link in links)


@pytest.mark.parametrize("name", ["xlsx", "range.xlsx"])
def test_peoples_text_is_never_a_formula_or_a_link_in_the_workbook(awkward, name):
    cells = [cell for sheet in read_xlsx(awkward[name]) for row in sheet for cell in row]
    assert {text.strip() for cell in cells if isinstance(text := cell.value, str)} >= set(awkward["texts"].values())
    assert not [cell for cell in cells if cell.data_type == "f" or cell.hyperlink]
    with zipfile.ZipFile(io.BytesIO(awkward[name])) as parts:
        charts = b"".join(parts.read(part) for part in parts.namelist() if "charts/" in part)
    assert b"$A$1<" not in charts


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs poppler's pdftotext")
@pytest.mark.parametrize("name", ["pdf", "range.pdf"])
def test_long_names_neither_leave_the_page_nor_run_into_each_other(awkward, name):
    found = subprocess.run(["pdftotext", "-bbox", "-", "-"], input=awkward[name], capture_output=True, check=True)
    for page in found.stdout.decode().split("<page")[1:]:
        words = [
            tuple(map(float, box)) for box in re.findall(r'xMin="(.+?)" yMin="(.+?)" xMax="(.+?)" yMax="(.+?)"', page)
        ]
        assert words
        for place, (left, top, right, bottom) in enumerate(words):
            assert 45 < left < right < A4[0] - 45
            assert 30 < top < bottom < A4[1] - 10
            assert not [
                other
                for other in words[:place]
                if min(right, other[2]) - max(left, other[0]) > 1 and min(bottom, other[3]) - max(top, other[1]) > 3
            ]


def test_a_row_that_is_taller_than_a_page_runs_on(sqlite_bench):
    bench = sqlite_bench.configure('[channels.x]\nunit = ""')
    annotate(bench, "x", "2026-01-03", "2026-01-04", "note", "𠀀" * 997 + " ok")
    pages = pdf_pages(write(bench, reports_of(bench), "pdf"))
    assert len(pages) > 2
    assert "ok ada" in pages[-1]


def test_sixty_channels_all_have_their_row_under_a_repeated_header(sqlite_bench):
    bench = sqlite_bench.configure("".join(f'[channels.c{n}]\nunit = "ppb"\n' for n in range(60)))
    pages = [page for page in pdf_pages(write(bench, reports_of(bench), "pdf")) if "no data" in page]
    assert len(pages) > 1
    assert all("Channel Mean ± U" in page for page in pages)
    assert re.findall(r"c(\d+) ppb no data", " ".join(pages)) == [str(n) for n in range(60)]


def test_a_browser_fetches_nothing_and_fits_a_phone(january, awkward, tmp_path):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    too_wide = "[...document.querySelectorAll('html, .scroll')].filter(e => e.scrollWidth > e.clientWidth).length"
    lettering = "Math.min(...[...document.querySelectorAll('svg text')].map(e => e.getBoundingClientRect().height))"
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(viewport={"width": 360, "height": 700})
        heard = []
        page.on("request", lambda request: heard.append(request.url))
        page.on("console", lambda message: heard.append(message.text))
        for number, html in enumerate((january["html"], awkward["html"], awkward["range.html"])):
            (path := tmp_path / f"{number}.html").write_bytes(html)
            page.goto(path.as_uri())
            assert (page.evaluate(too_wide), heard) == (0, [path.as_uri()])
            assert page.evaluate(lettering) >= 9
            heard.clear()


@pytest.fixture(scope="module")
def book(january):
    return read_xlsx(january["xlsx"])


def test_the_workbook_has_real_numbers_and_dates(book):
    no2, o3, so2 = records(book["Summary"])
    assert (no2["Month"], no2["Unit"], no2["Mean"], no2["Valid hours"]) == (
        datetime.fromisoformat("2026-01-01"),
        "µg/m³",
        40,
        720,
    )
    assert (no2["U, ISO 11222"], no2["Capture"]) == pytest.approx((1.0196, 720 / 744), abs=1e-3)
    assert (no2["Decision"], no2["Revision"], no2["Provisional"]) == ("does-not-conform", 1, "no")
    assert (o3["Zero drift per day"], o3["Span drift per day"]) == pytest.approx((0.1, -0.2))
    assert (so2["Mean"], so2["Capture"]) == (None, 0)


def test_the_workbooks_budget_adds_up_to_its_uncertainty(book):
    terms = {row["Term"]: row["u of the mean"] for row in records(book["Budget"])[:4]}
    assert list(terms.values()) == pytest.approx([0.4, 0.27, 0.0745, 0.0670], abs=1e-4)
    figures = [figure for figure in records(book["Uncertainty"]) if figure["u"] is not None]
    assert len(figures) >= 3
    for figure in figures:
        own = [row for row in records(book["Budget"]) if all(row[key] == figure[key] for key in ("Channel", "Figure"))]
        assert sum(row["u of the mean"] ** 2 for row in own) == pytest.approx(figure["u"] ** 2)


def test_the_workbook_has_every_hour_in_station_time_with_gaps_left_empty(book):
    hours = {row.pop("Start of hour").isoformat(): row for row in records(book["Hours"])}
    assert len(hours) == 744
    assert list(hours["2026-01-01T01:00:00"].values()) == [50, 20, None, None, None, "no readings"]
    assert [hours["2026-01-10T00:00:00"][name] for name in ("no2, µg/m³", "no2, remark")] == [None, "no readings"]
    assert [hours["2026-01-03T06:00:00"][name] for name in ("o3, ppb", "o3, remark")] == [None, "maintenance"]


def test_the_workbook_has_every_check_and_charts_that_point_at_their_own_channel(book):
    checks = records(book["Checks"])
    assert [check["Channel"] for check in checks] == ["no2"] * 30 + ["o3"] * 31
    assert checks[-1]["Time"].isoformat() == "2026-01-31T12:00:00"
    assert [checks[-1][name] for name in ("Zero", "Span", "Span error, %")] == pytest.approx([3, 194, -4.5])
    assert [checks[50][name] for name in ("Verdict", "Used", "Span cylinder")] == ["fail", "no", "photometer"]
    assert [chart.series[0].yVal.numRef.f for chart in book["Charts"]._charts] == [
        *("Hours!$B$2:$B$745", "Checks!$H$2:$H$31", "Checks!$I$2:$I$31"),
        *("Hours!$C$2:$C$745", "Checks!$H$32:$H$62", "Checks!$I$32:$I$62"),
    ]
    assert [book["Checks"][cell].value for cell in ("H1", "I1")] == ["Zero error", "Span error, %"]
