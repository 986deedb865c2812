"""Takes the README's picture of the console, from `aqdaq demo`. It needs `chromium` on PATH.

    python -m benchmarks.screenshots [--every-page FOLDER]

With --every-page, it also saves each page at desktop width in light, and at phone width in dark.
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser

from tests.support.browser import PHONE, chromium, settle, watched_page
from tests.support.command import AQDAQ

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "overview.png"
PAGES = ("", "channels", "channels/no2", "checks", "review", "reports", "alarms", "logbook")


def _console_address(demo_output: Iterable[str]) -> str:
    for line in demo_output:
        if match := re.search(r"open (http\S+)/", line):
            return match[1]
    raise SystemExit("`aqdaq demo` ended before it gave the console's address.")


@contextmanager
def demo() -> Iterator[str]:
    """Run the demo, and yield the console's address once the demo has made its check."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [AQDAQ, "demo", "--dir", folder, "--port", "0"]
        with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
            try:
                yield _console_address(process.stdout or ())
            finally:
                process.terminate()


def save_overview(browser: Browser, address: str) -> None:
    """Save the README's picture of the overview."""
    with watched_page(browser, address, viewport={"width": 1180, "height": 825}) as (page, _):
        page.goto("/")
        # Until the trends have something to show.
        page.get_by_text(re.compile(r"Last\s2\smin")).nth(4).wait_for(timeout=120_000)
        page.screenshot(path=PICTURE)


def save_every_page(browser: Browser, address: str, folder: Path) -> None:
    """Save each page into `folder`, as a desktop and as a phone show it."""
    for kind, device in {"desktop": {}, "phone": PHONE | {"color_scheme": "dark"}}.items():
        with watched_page(browser, address, **device) as (page, _):
            for path in PAGES:
                page.goto(f"/{path}")
                settle(page)
                name = path.replace("/", "-") or "overview"
                page.screenshot(path=folder / f"{kind}-{name}.png", full_page=True)


def main() -> None:
    """Start the demo and a browser, and take the pictures."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--every-page", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    with demo() as address, chromium() as browser:
        if options.every_page:
            save_every_page(browser, address, options.every_page)
        save_overview(browser, address)
    print(f"{PICTURE}: {PICTURE.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
