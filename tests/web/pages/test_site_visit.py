"""A whole visit on a phone, and then a month's review and sign-off, against the live daemon.

To look at each screen, name a folder in AQDAQ_SCREENSHOTS.
"""

import os
import re
from dataclasses import replace
from itertools import count
from pathlib import Path

import pytest
from playwright.sync_api import expect

from aqdaq.timebase import DAY, HOUR
from aqdaq_simulators import IDEAL
from tests.support.browser import CHROMIUM, PHONE, chromium, log_in, settle, watched_page
from tests.support.console import MARKUP, PASSWORD, WEB, Console, hashed_password
from tests.support.stations import NOX, checks

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")

STATION = (
    WEB
    + NOX.replace("/dev/nox", "tcp://127.0.0.1:0").replace('poll = "10s"', 'poll = "200ms"')
    + checks("nox", settle="500ms", average="3s", recover="200ms")
    + '[channels.cabin]\nunit = "°C"\ncorrection = "none"\n'
)
SMALL_TARGETS = """[...document.querySelectorAll("button, .button, nav a, select")]
    .filter((target) => target.checkVisibility() && Math.min(target.offsetWidth, target.offsetHeight) < 44)
    .map((target) => target.outerHTML)"""


def fill_march(bench):
    """NO is 10 and 14 by turns of 12 hours, and NOx 30 more. Of the checks every fifth day, that of the 15th fails."""
    no = ([10.0] * 12 + [14.0] * 12) * 31
    bench.measure("no", "2025-03-01", no, HOUR)
    bench.measure("nox", "2025-03-01", [value + 30 for value in no], HOUR)
    bench.measure("cabin", "2025-03-01", [value + 10 for value in no], HOUR)
    for day in range(0, 36, 5):
        for channel in ("no", "nox"):
            bench.check(channel, bench.at("2025-02-28T12:00") + day * DAY, 0, 200 if day == 15 else 400)


class Phone:
    """A page, used as a person would use it."""

    def __init__(self, page):
        self.page = page
        self.card = page.locator("#visit-nox")
        self._numbers = count(1)

    def press(self, label, then=None):
        # Slower than a double tap, whose second half is ignored.
        self.page.get_by_role("button", name=label, exact=True).click(delay=420)
        if then:
            expect(self.page.locator("body")).to_contain_text(then, use_inner_text=True)

    def fill(self, fields):
        for label, text in fields.items():
            self.page.get_by_label(label).locator("visible=true").first.fill(text)

    def go_to(self, label):
        self.page.get_by_role("link", name=label, exact=True).first.tap()

    def look(self, name):
        """Checks that the screen fits, that a finger can hit all on it, and that no user's text became markup."""
        self.page.wait_for_load_state()
        self.page.locator("[data-live]:empty").first.wait_for(state="detached")
        assert self.page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
        assert self.page.evaluate(SMALL_TARGETS) == []
        assert self.page.locator("main img").count() == 0
        if folder := os.environ.get("AQDAQ_SCREENSHOTS"):
            has_dialog = self.page.locator("dialog[open]").count() > 0
            self.page.screenshot(path=Path(folder) / f"{next(self._numbers):02}-{name}.png", full_page=not has_dialog)


def recalibrate(phone, console):
    phone.press("Recalibrate")
    phone.fill({"Reason": "span has drifted"})
    phone.look("recalibrate")
    phone.press("Start", then="The as-found check is running")
    phone.look("as-found")
    expect(phone.card).to_contain_text("Start maintenance before you touch nox")
    # 2 + 1.04 × 400
    expect(phone.card).to_contain_text("Zero 2.00; span 418.0, expected 400")
    phone.look("as-found-result")
    phone.press("Start maintenance", then="the span on span gas (cylinder-7: NO 400 ppb, NOx 400 ppb)")
    phone.look("adjust")

    # The phone is put away, and the overview leads back.
    phone.page.goto("/")
    expect(phone.page.locator("main")).to_contain_text("The recalibration of nox is unfinished")
    phone.look("overview")
    phone.go_to("Visit")
    phone.press("Let in span gas", then="When the reading is steady, set the span")
    phone.look("span-gas")
    console.simulate(lambda simulation: simulation["nox"].recalibrate())
    phone.press("Run the as-left check", then="The recalibration is finished")
    expect(phone.card).to_contain_text("span 400.0, expected 400")
    phone.look("recalibrated")


def change_the_cylinder(phone):
    phone.press("Change the cylinder")
    certificate = {"NO on the": "404", "NOx on the": "405", "Standard uncertainty": "1%", "Valid until": "2040-06-30"}
    phone.fill({"Cylinder number": "D-2041"} | certificate)
    phone.look("cylinder-form")
    phone.press("See what changes", then="Nothing is saved yet")
    phone.look("cylinder-preview")
    phone.press("Save the cylinder change", then="NO 404 ppb from D-2041")


def swap_the_analyzer(phone):
    phone.press("Swap the analyzer")
    phone.page.locator("#swap").get_by_label("Skip the first check").check()
    phone.press("Start", then="Put the new analyzer in")
    phone.look("swap")
    phone.press("Record the new analyzer")
    phone.fill({"Serial number": "CM-1207", "converter efficiency": "0.97"})
    phone.look("serial-number")
    phone.press("Save the analyzer", then="Let CM-1207 warm up")
    phone.press("Run the as-left check", then="The analyzer swap is finished")
    expect(phone.card).to_contain_text("expected 404")


def check_with_a_portable_cylinder(phone, console):
    phone.press("Check with a portable cylinder")
    phone.fill({"Cylinder number": "P-9", "NO on the": "401", "NOx on the": "402", "Standard uncertainty": "1%"})
    phone.look("portable-certificate")
    phone.press("See what changes")
    phone.press("Save the certificate", then="The cylinder is registered")
    phone.press("Check with a portable cylinder")
    phone.page.get_by_label("Audit").check()
    phone.look("portable")
    phone.press("Start the check")
    prompts = {"zero": "the zero gas", "span": "span gas (P-9: NO 401 ppb, NOx 402 ppb)", "sample": "the sample line"}
    for gas, prompt in prompts.items():
        expect(phone.card).to_contain_text(re.compile(f"Connect .*{re.escape(prompt)}"))
        console.simulate(lambda simulation, gas=gas: simulation["nox"].obey(gas))
        if gas == "span":
            phone.look("connect")
        phone.press("It is connected")
    expect(phone.card).to_contain_text("Recalibrate")
    expect(phone.card).to_contain_text("span 400.0, expected 402")


def write_and_find_a_note(phone):
    phone.fill({"Add a note": f"Changed the inlet filter {MARKUP}"})
    phone.press("Save the note", then="The note is saved")
    phone.go_to("Logbook")
    phone.page.get_by_label("Only what people did").check()
    phone.press("Search", then="Show all")
    phone.look("logbook")
    phone.fill({"Search for": "INLET"})
    phone.press("Search")
    expect(phone.page.locator(".lines li")).to_have_text([re.compile(f"{re.escape(MARKUP)}.*note · ada", re.S)])


def review_and_sign_off(phone):
    page = phone.page
    phone.go_to("Alarms")
    page.locator("#alarm-check-failed-no").get_by_role("button", name="Acknowledge").tap()
    phone.fill({"Comment": "the valve was shut"})
    phone.press("Acknowledge it", then="Comment: the valve was shut")
    phone.look("alarms")

    phone.go_to("Review")
    settle(page)
    phone.look("review")
    phone.go_to("Review and sign off a month")
    page.get_by_label("Month").select_option("2025-03")
    phone.press("Show", then="Review of March 2025")
    phone.look("month")
    phone.go_to("Look at the chart")
    page.wait_for_url("**/channels/no?*")
    settle(page)
    page.get_by_label("cabin", exact=True).check()
    # The hours in question are invalid, so only their raw means can be shown.
    for label in ("no", "no raw", "nox", "nox raw", "no2"):
        expect(page.locator("#chart .legend").get_by_role("button", name=label, exact=True)).to_be_visible()
    expect(page.locator("#alongside")).to_contain_text("cabin °C")
    phone.look("channels-together")
    page.go_back()

    phone.press("Void the failed checks")
    phone.fill({"Reason": "the valve was shut"})
    page.locator("#settle").get_by_role("button", name="See what changes").tap()
    expect(page.locator("#settle")).to_contain_text("Nothing is saved yet")
    phone.look("settle")
    phone.press("Save the decision", then="Nothing is left to decide")
    page.get_by_label("Ratified").check()
    phone.press("See what changes", then="Nothing is saved yet")
    phone.look("sign-off")
    phone.press("Sign it off", then="Ratified by ada")
    phone.look("ratified")
    phone.go_to("See the results")
    phone.look("report")


def test_a_whole_visit_on_a_phone_and_then_a_months_review_and_sign_off(tmp_path):
    drifted = replace(IDEAL, offset=2.0, gain=1.04)
    with Console(tmp_path, STATION, fill=fill_march, behaviour=drifted) as console, chromium() as browser:
        console.serve().account("add", "ada", role="manager", hashed=hashed_password())
        with watched_page(browser, console.address, **PHONE) as (page, troubles):
            page.goto("/visit")
            log_in(page, "ada", PASSWORD)
            phone = Phone(page)
            phone.look("visit")
            recalibrate(phone, console)
            change_the_cylinder(phone)
            swap_the_analyzer(phone)
            check_with_a_portable_cylinder(phone, console)
            write_and_find_a_note(phone)
            phone.go_to("Equipment")
            phone.look("equipment")
            review_and_sign_off(phone)
        assert troubles == []

        assert console.instrument("nox")["mode"] == "sample"
        visit_checks = console.call("GET", "channels/no/checks?from=2025-05-01")["items"]
        assert [(check["reference_id"], check["used"]) for check in reversed(visit_checks)] == [
            ("cylinder-7", True),
            ("cylinder-7", True),
            ("D-2041", True),
            ("P-9", False),
        ]
        (report,) = console.call("GET", "reports/2025-03?channel=no")
        assert (report["review"]["level"], report["n"], report["mean"]) == ("ratified", 744, pytest.approx(12))
