"""The console in Chromium. Every test also fails on a console error, and on a request to another host."""

import re
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from aqdaq.metrology.correction import Gas
from aqdaq.metrology.verdict import Tolerance
from aqdaq.service.jobs import REVIEW
from aqdaq.timebase import HOUR, parse_time
from tests.support.browser import (
    CHROMIUM,
    PHONE,
    chromium,
    drag_across,
    log_in,
    plot_point,
    settle,
    swipe,
    swipe_across,
    watched_page,
)
from tests.support.checks import make_check
from tests.support.console import MARKUP, OZONE, PASSWORD, WEB, Console, fill_january
from tests.support.running import wait_for

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")

MANUAL = """
[instruments.spare]
driver = "modbus"
model = "teledyne-t100"
port = "tcp://127.0.0.1:0"
poll = "500ms"
checks = { source = "manual", settle = "1h", recover = "0s" }

[channels.so2]
instrument = "spare"
gas = "SO2"
unit = "ppb"
span = { value = 400 }

[channels.dust]
unit = "<b>µg</b>"
"""
JANUARY = "from=2025-01-01T00:00&to=2025-02-01T00:00"
PAGES = [
    "/",
    "/channels",
    f"/channels/o3?{JANUARY}",
    "/channels/o3/hour?time=2025-01-10T06:00",
    "/channels/dust",
    "/checks",
    "/review",
    "/reports?month=2025-01",
    "/alarms",
    "/logbook",
]


@pytest.fixture(scope="module")
def console(tmp_path_factory):
    with Console(tmp_path_factory.mktemp("browser"), WEB + OZONE + MANUAL, fill=fill_january) as console:
        yield console.serve().with_accounts()


# Playwright holds this thread's event loop, so it must be gone before any other file's async test runs.
@pytest.fixture(scope="module")
def visit(console):
    @contextmanager
    def visit(path, **device):
        with watched_page(browser, console.address, **device) as (page, troubles):
            page.goto(path)
            log_in(page, "ada", PASSWORD)
            settle(page)
            yield page
            assert troubles == []

    with chromium() as browser:
        yield visit


def test_an_operator_logs_in_runs_a_check_to_its_verdict_and_voids_it(visit, console):
    with visit("/checks") as page:
        card = page.locator("#instrument-ozone")
        card.get_by_role("button", name="Start zero/span check").press("Enter")
        expect(card.locator(".result")).to_contain_text(re.compile(r"span [34]\d\d\.\d, expected 400"))
        expect(card.locator(".chart svg").first).to_be_visible()
        (result,) = console.call("GET", "instruments/ozone/checks/current")["results"]
        word = {"pass": "Passed", "warn": "Warning", "fail": "Failed"}[result["verdict"]]
        expect(card.locator(".result .badge")).to_have_text(word)

        newest = page.locator("#past tbody tr").first
        expect(newest).to_contain_text("ada")
        newest.get_by_role("button", name="Void or amend").click()
        page.get_by_role("dialog").get_by_label("Reason").fill("only a trial")
        page.get_by_role("button", name="See what changes").click()
        page.get_by_role("button", name="Save the change").click()
        expect(newest).to_contain_text("Voided")


def test_one_tap_on_a_point_explains_its_hour(visit):
    with visit("/channels/o3?from=2025-01-10T00:00&to=2025-01-11T00:00", **PHONE) as page:
        page.touchscreen.tap(**plot_point(page, "#chart", 6.5 / 24))
        hour = page.locator("#explanation")
        expect(hour).to_contain_text(re.compile(r"10\sJan\s2025, 06:00 to 07:00"))
        expect(hour).to_contain_text("o3: 82.0 ±")
        expect(hour).to_contain_text("ozone (teledyne-t400)")
        hour.get_by_role("link", name="Later").click()
        expect(page.locator("#hour")).to_contain_text("07:00 to 08:00")


def test_an_operator_invalidates_a_range_sees_the_mean_change_and_downloads_the_report(visit, console):
    with visit(f"/review?channel=o3&{JANUARY}", timezone_id="America/Chicago") as page:
        january = page.locator("#means tr", has_text="January 2025")
        expect(january).to_contain_text("22.00")
        drag_across(page, "#chart", 8.5 / 31, 10.5 / 31)
        expect(page.get_by_label("From", exact=True)).to_have_value(re.compile("2025-01-09T1"))
        expect(page.get_by_label("To", exact=True)).to_have_value(re.compile("2025-01-11T1"))
        page.locator("#annotate").get_by_label("Reason").fill(MARKUP)
        page.get_by_role("button", name="See what changes").click()
        expect(page.locator(".effect")).to_contain_text("22 → 20")
        assert console.call("GET", "months/2025-01")[0]["mean"] == 22

        page.get_by_role("button", name="Save the annotation").click()
        expect(january).to_contain_text("20.00")
        expect(page.locator("#annotations")).to_contain_text(MARKUP)
        expect(page.locator("#edits li").first).to_contain_text(f"o3 annotated as invalid: {MARKUP}")
        expect(page.locator("#key .invalid")).to_be_visible()

        page.goto("/reports?month=2025-01")
        expect(page.locator("#summary tbody tr").first).to_contain_text(re.compile(r"o3\s+20"))
        with page.expect_download() as download:
            page.get_by_role("link", name="PDF report").click()
        assert download.value.suggested_filename == "test-1-2025-01.pdf"
        assert download.value.path().read_bytes().startswith(b"%PDF")


def test_a_chart_zooms_by_drag_and_by_key_and_downloads_what_it_shows(visit):
    with visit(f"/channels/o3?{JANUARY}", timezone_id="Asia/Tokyo") as page:
        shown = page.locator("#shown")
        expect(shown).to_contain_text("1 Jan 2025, 00:00 to 1 Feb 2025, 00:00")
        drag_across(page, "#chart", 20.5 / 31, 24.5 / 31)
        expect(shown).to_contain_text(re.compile("21 Jan 2025, .* to 25 Jan 2025"))
        page.go_back()
        expect(shown).to_contain_text("1 Jan 2025, 00:00 to 1 Feb")
        page.get_by_role("button", name="Zoom in").press("Enter")
        expect(shown).to_contain_text("8 Jan 2025, 18:00 to 24 Jan 2025, 06:00")
        with page.expect_download() as download:
            page.get_by_role("button", name="Download").click()
        assert len(download.value.path().read_text().splitlines()) == 1 + 372

        page.get_by_role("button", name="3 h").click()
        expect(page.locator("#chart .legend")).to_contain_text("Readings")


def test_on_a_phone_a_finger_reads_values_scrolls_and_zooms(visit):
    with visit(f"/channels/o3?{JANUARY}", **PHONE) as page:
        shown = page.locator("#shown")
        middle = plot_point(page, "#chart", 19.5 / 31)
        page.touchscreen.tap(**middle)
        expect(page.locator("#chart .legend-time")).to_contain_text("20 Jan 2025")
        expect(page.locator("#chart .legend-value")).to_have_text(["20", "20"])
        # The tap also brings the hour's explanation into view, which would move the chart from under the next swipe.
        expect(page.locator("#hour .heading")).to_be_in_viewport(ratio=0.9)

        swipe_across(page, "#chart", 24.5 / 31, 20.5 / 31)
        expect(shown).to_contain_text(re.compile("21 Jan 2025, .* to 25 Jan 2025"))

        zoomed = page.url
        start = plot_point(page, "#chart", 0.5)
        scrolled = page.evaluate("scrollY")
        swipe(page, start, {"x": start["x"] + 20, "y": start["y"] - 150})
        page.wait_for_function("before => scrollY > before", arg=scrolled)
        assert page.url == zoomed
        expect(page.locator(".plot-selection .band")).to_have_count(0)


def test_on_a_phone_a_finger_selects_the_range_to_mark(visit):
    with visit("/review?channel=o3&from=2025-01-20T00:00&to=2025-01-24T00:00", **PHONE) as page:
        swipe_across(page, "#chart", 24.5 / 96, 47.5 / 96)
        expect(page.get_by_label("From", exact=True)).to_have_value("2025-01-21T00:00")
        expect(page.get_by_label("To", exact=True)).to_have_value("2025-01-22T00:00")
        selection = page.locator("#chart .band").first.bounding_box()
        assert selection["x"] == pytest.approx(plot_point(page, "#chart", 0.25)["x"], abs=1)
        assert selection["x"] + selection["width"] == pytest.approx(plot_point(page, "#chart", 0.5)["x"], abs=1)


def test_a_chart_has_station_time_its_limit_and_the_values_at_the_cursor(visit):
    with visit("/channels/o3?from=2025-01-20T00:00&to=2025-01-24T00:00", timezone_id="Asia/Kathmandu") as page:
        chart = page.locator("#chart")
        labels = ["20 Jan", "12:00", "21 Jan", "12:00", "22 Jan", "12:00", "23 Jan", "12:00", "24 Jan"]
        expect(chart.locator(".time-label")).to_have_text(labels)
        for shape, value in ((".series", "20"), (".dashed", "60")):
            label = chart.locator(".value-label", has_text=re.compile(f"^{value}$"))
            assert middle_y(chart.locator(shape).last) == pytest.approx(middle_y(label), abs=2)

        page.mouse.move(**plot_point(page, "#chart", 30.9 / 96))
        expect(chart.locator(".legend-time")).to_have_text("21 Jan 2025, 06:00")
        expect(chart.locator(".legend-value")).to_have_text(["20", "20"])
        page.mouse.move(0, 0)
        expect(chart.locator(".legend-time")).to_be_empty()

        address = page.url
        drag_across(page, "#chart", 0.5, 0.503)
        assert page.url == address


def middle_y(locator):
    box = locator.bounding_box()
    return box["y"] + box["height"] / 2


def test_a_chart_hides_lines_and_follows_the_theme_and_the_window(visit):
    with visit(f"/channels/o3?{JANUARY}") as page:
        lines = page.locator("#chart .series")
        corrected = page.get_by_role("button", name="Corrected")
        page.get_by_role("button", name="Raw").press("Enter")
        expect(lines).to_have_count(1)
        # The colour --accent of console.css, in its light and dark form.
        expect(lines).to_have_css("stroke", "rgb(23, 105, 122)")
        page.get_by_role("button", name="light and dark").click()
        expect(lines).to_have_css("stroke", "rgb(108, 196, 214)")
        corrected.click(modifiers=["Control"])
        expect(lines).to_have_count(2)
        corrected.click(modifiers=["Control"])
        expect(lines).to_have_count(1)

        page.set_viewport_size({"width": 500, "height": 800})
        page.wait_for_function("() => document.querySelector('#chart .series').getBBox().width < 500")
        plot = page.locator("#chart .plot-area")
        assert lines.bounding_box()["width"] == pytest.approx(plot.bounding_box()["width"], rel=0.03)


def serve_hours(page, values, periods=()):
    """Answers the chart of every channel with these hourly means, from the start of 1970."""
    data = {
        "channel": "served",
        "unit": "ppb",
        "start": 0,
        "end": len(values) * HOUR,
        "step": HOUR,
        "time": [hour * HOUR for hour in range(len(values))],
        "value": values,
        "raw": [None] * len(values),
        "periods": list(periods),
        "limits": {},
    }
    page.route("**/series?*", lambda route: route.fulfill(json=data))
    page.get_by_role("button", name="Zoom in").click()
    expect(page.locator("#shown")).to_contain_text("1970")


def test_a_diagnostic_appears_once_it_has_data_and_shares_the_cursor(visit):
    with visit(f"/channels/o3?{JANUARY}") as page:
        page.get_by_text("Diagnostics to show alongside").click()
        page.locator("[name=diagnostic]").first.check()
        diagnostic = page.locator("#alongside .chart").first
        expect(diagnostic).to_be_hidden()
        serve_hours(page, [1e38, 2e38, 3e38])
        expect(diagnostic.locator(".value-label")).to_have_text(["1E38", "2E38", "3E38"])
        page.mouse.move(**plot_point(page, "#chart", 0.5))
        expect(diagnostic.locator(".legend-time")).to_contain_text("1 Jan 1970")


def test_a_line_breaks_at_gaps_and_a_value_between_two_gaps_is_a_dot(visit):
    with visit(f"/channels/o3?{JANUARY}") as page:
        invalid = {"start": 2 * HOUR, "end": 3 * HOUR, "kind": "invalid"}
        serve_hours(page, [1, 2, None, 3, None, 4, 5], [invalid])
        dot = page.locator("#chart .plot-data circle")
        expect(dot).to_have_count(1)
        assert middle_y(dot) == pytest.approx(plot_point(page, "#chart", 0.5)["y"], abs=1)
        assert re.findall("[ML]", page.locator("#chart .series").last.get_attribute("d")) == list("MLMML")
        shading = page.locator("#chart .band").bounding_box()
        assert shading["x"] == pytest.approx(plot_point(page, "#chart", 2 / 7)["x"], abs=1)


def test_the_control_charts_share_a_cursor_and_zoom_together(visit, console):
    january = console.call("GET", f"channels/o3/control-chart?{JANUARY}")
    january["points"][-1] |= {"used": False, "role": "monitor", "verdict": "pass"}
    january["points"][-2] |= {"used": False, "role": "monitor", "verdict": "fail"}
    pattern = "**/control-chart?*"
    with visit("/checks?channel=o3") as page:
        # The buttons only reach back a year from today.
        page.route(pattern, lambda route: route.fulfill(json=january))
        page.locator("#control").get_by_role("button", name="Year").click()
        expect(page.locator("#zero .plot-data circle")).to_have_count(10)
        # The colours --bad and --soft of console.css.
        expect(page.locator("#zero .hollow").first).to_have_css("stroke", "rgb(176, 42, 38)")
        expect(page.locator("#zero .hollow").last).to_have_css("stroke", "rgb(84, 99, 109)")
        expect(page.locator("#span .guide.dashed")).to_have_count(2)
        expect(page.locator("#span .guide:not(.dashed)")).to_have_count(1)
        page.unroute(pattern)

        page.mouse.move(**plot_point(page, "#zero", 4.5 / 31))
        expect(page.locator("#zero .legend")).to_have_text(re.compile(r"5 Jan 2025, \d\d:\d\d0\.4$"))
        expect(page.locator("#span .legend-value").first).to_have_text("2")
        drag_across(page, "#zero", 2 / 31, 6 / 31)
        expect(page.locator("#span .plot-data circle")).to_have_count(4)


def test_on_a_phone_a_manual_check_is_confirmed_and_aborted_and_maintenance_is_switched(visit, console):
    with visit("/checks", **PHONE) as page:
        card = page.locator("#instrument-spare")
        steps = [
            ("Start zero/span check", "Connect the zero gas (SO2 0 ppb) to spare."),
            ("It is connected", re.compile(r"Settling, (60:00|59:\d\d)")),
            ("Abort the check", "Connect the sample line to spare again."),
            ("It is connected", "Start zero/span check"),
        ]
        for button, then in steps:
            # Slower than a double tap, whose second half is ignored.
            card.get_by_role("button", name=button).click(delay=450)
            expect(card).to_contain_text(then)
        expect(card.locator(".result")).to_contain_text("Aborted by ada")

        switch = card.get_by_role("switch")
        switch.tap()
        page.get_by_role("dialog").get_by_label("Reason").fill(MARKUP)
        page.get_by_role("button", name="Start maintenance").tap()
        expect(switch).to_be_checked()
        assert console.instrument("spare")["maintenance"]
        switch.tap()
        expect(switch).not_to_be_checked()


def test_on_a_phone_every_page_fits_its_targets_are_big_and_others_text_stays_text(visit, console):
    console.call("POST", "logbook", {"text": MARKUP + "x" * 200})
    instrument = console.daemon.live.instruments["ozone"]
    instrument.warnings = (MARKUP + "\x1b",)
    small = """[...document.querySelectorAll("button, .button, nav a, select")]
        .filter((target) => target.checkVisibility() && Math.min(target.offsetWidth, target.offsetHeight) < 44)
        .map((target) => target.outerHTML)"""
    with visit("/", color_scheme="dark", **PHONE) as page:
        texts = {}
        for path in PAGES:
            page.goto(path)
            settle(page)
            assert (path, page.evaluate("document.documentElement.scrollWidth"), page.evaluate(small)) == (
                path,
                375,
                [],
            )
            assert page.locator("main img, main b").count() == 0
            texts[path] = page.locator("main").inner_text()
        assert all(MARKUP in texts[path] for path in ("/", "/checks", "/logbook"))
        assert all("<b>µg</b>" in texts[path] for path in ("/", "/channels", "/channels/dust"))

        dark = page.evaluate("getComputedStyle(document.body).backgroundColor")
        page.get_by_role("button", name="light and dark").tap()
        page.reload()
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") != dark
    instrument.warnings = ()


def test_the_account_stays_beside_the_stations_name_at_every_width(visit):
    with visit("/channels") as page:
        page.locator(".brand span").evaluate("name => name.textContent = 'manchester-piccadilly-roadside'")
        for width in (375, 800, 1060, 1180, 1280, 1920):
            page.set_viewport_size({"width": width, "height": 800})
            assert middle_y(page.locator(".account")) == pytest.approx(middle_y(page.locator(".brand")), abs=1), width
            assert page.evaluate("document.documentElement.scrollWidth") == width


def test_an_alarm_is_acknowledged_and_a_note_is_written(visit, console):
    failed = make_check(parse_time("2025-03-05T12:00Z"), "so2", 0, 100, Gas(0), Gas(400), Tolerance(4, 0.05))
    console.simulate(lambda _: console.daemon.spool.add(failed))
    console.call("POST", "commit")
    console.simulate(lambda _: console.daemon.jobs.run_now(REVIEW))
    wait_for(
        lambda: ("check-failed", "so2") in [(alarm["kind"], alarm["subject"]) for alarm in console.status()["alarms"]]
    )
    with visit("/alarms") as page:
        alarm = page.locator("#alarm-check-failed-so2")
        alarm.get_by_role("button", name="Acknowledge").click()
        page.get_by_label("Comment for the logbook").fill("the cylinder is empty")
        page.get_by_role("button", name="Acknowledge it").click()
        expect(alarm).to_contain_text("Comment: the cylinder is empty")
        expect(alarm).to_contain_text("What to do: Check the cylinder")
        expect(alarm).to_contain_text("ada acknowledged it")
        page.get_by_role("link", name="Logbook").click()
        page.get_by_label("Add a note").fill("ordered a new cylinder")
        page.get_by_role("button", name="Save the note").click()
        expect(page.locator(".lines li", has_text="ordered a new cylinder")).to_contain_text("ada")
        page.get_by_role("button", name="Log out").click()
        expect(page.get_by_label("Password")).to_be_visible()


def test_the_overview_follows_the_station_keeps_the_focus_and_says_when_it_is_cut_off(visit, console):
    with visit("/") as page:
        tile = page.get_by_role("link", name=re.compile("^o3"))
        tile.focus()
        console.call("PUT", "instruments/ozone/maintenance", {"on": True})
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
        expect(page.locator("#banner")).to_contain_text("ozone is in maintenance")
        expect(tile).to_be_focused()
        console.call("PUT", "instruments/ozone/maintenance", {"on": False})

        page.evaluate("window.fetch = () => Promise.reject(); document.dispatchEvent(new Event('visibilitychange'))")
        expect(page.get_by_role("alert")).to_contain_text("out of date")
