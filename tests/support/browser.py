"""Chromium, and pages that keep a note of all that should not happen on them."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

TIMEOUT_MS = 60_000
DESKTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 375, "height": 740}, "has_touch": True, "is_mobile": True}
# The headless shell is the same engine without the browser's own interface, which takes seconds to start.
CHROMIUM = shutil.which("chromium-headless-shell") or shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium():
    expect.set_options(timeout=TIMEOUT_MS)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=CHROMIUM) as browser:
        yield browser


@contextmanager
def watched_page(browser, address, **device):
    """Yields a page, and the list of its console errors, exceptions, alerts and requests to other hosts."""
    troubles = []

    def keep_at_home(route):
        troubles.append(f"a request to {route.request.url}")
        route.abort()

    with browser.new_context(base_url=address, **(DESKTOP | device)) as context:
        context.route(lambda url: not url.startswith(f"{address}/"), keep_at_home)
        context.set_default_timeout(TIMEOUT_MS)
        page = context.new_page()
        page.on("console", lambda message: message.type in ("error", "warning") and troubles.append(message.text))
        page.on("pageerror", lambda error: troubles.append(str(error)))
        page.on("dialog", lambda dialog: (troubles.append(f"an alert: {dialog.message}"), dialog.dismiss()))
        yield page, troubles


def log_in(page, name, password):
    page.get_by_label("Name").fill(name)
    page.get_by_label("Password").fill(password)
    page.get_by_label("Password").press("Enter")
    page.get_by_role("button", name="Log out").wait_for()
    # Until its scripts have loaded, the page's buttons do nothing.
    page.wait_for_load_state()


def settle(page):
    """Until every chart and live part has been drawn."""
    for waiting in (".chart:empty", "[data-live]:empty", "[aria-busy=true]"):
        page.locator(waiting).first.wait_for(state="detached")


def plot_point(page, chart, share):
    """The position in the window of a point half way up the plot, at a share of its width."""
    plot = page.locator(f"{chart} .plot-area")
    plot.scroll_into_view_if_needed()
    box = plot.bounding_box()
    return {"x": box["x"] + share * box["width"], "y": box["y"] + box["height"] / 2}


def drag_across(page, chart, start, end):
    """With the mouse, from one share of the plot's width to another."""
    page.mouse.move(**plot_point(page, chart, start))
    page.mouse.down()
    page.mouse.move(**plot_point(page, chart, end), steps=3)
    page.mouse.up()


def swipe(page, start, end):
    """With a finger, from one position to another. The browser itself decides whether that scrolls the page."""
    devtools = page.context.new_cdp_session(page)
    devtools.send("Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [start]})
    for share in (0.25, 0.5, 0.75, 1):
        point = {axis: start[axis] + share * (end[axis] - start[axis]) for axis in "xy"}
        devtools.send("Input.dispatchTouchEvent", {"type": "touchMove", "touchPoints": [point]})
    devtools.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def swipe_across(page, chart, start, end):
    """With a finger, from one share of the plot's width to another."""
    swipe(page, plot_point(page, chart, start), plot_point(page, chart, end))
