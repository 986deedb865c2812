"""Takes the README's picture of the console, from `aqdaq demo`. It needs `chromium` on PATH.

    python -m benchmarks.screenshots [--every-page FOLDER]

With --every-page, it also saves each page at desktop width in light, and at phone width in dark.
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import Browser

from tests.support.browser import PHONE, chromium, settle, watched_page
from tests.support.command import AQDAQ

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "overview.png"
PAGES = ("", "channels", "channels/no2", "checks", "review", "reports", "alarms", "logbook")


@contextmanager
def demo() -> Iterator[str]:
    """Yields the console's address, once the demo has made its check."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [AQDAQ, "demo", "--dir", folder, "--port", "0"]
        with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
            try:
                yield next(found[1] for line in process.stdout or () if (found := re.search(r"open (http\S+)/", line)))
            finally:
                process.terminate()


def overview(browser: Browser, address: str) -> None:
    with watched_page(browser, address, viewport={"width": 1180, "height": 710}) as (page, _):
        page.goto("/")
        # Until the trends have something to show.
        page.get_by_text(re.compile(r"Last\s2\smin")).nth(4).wait_for(timeout=120_000)
        page.screenshot(path=PICTURE)


def every_page(browser: Browser, address: str, folder: Path) -> None:
    for kind, device in {"desktop": {}, "phone": PHONE | {"color_scheme": "dark"}}.items():
        with watched_page(browser, address, **device) as (page, _):
            for path in PAGES:
                page.goto(f"/{path}")
                settle(page)
                page.screenshot(path=folder / f"{kind}-{path.replace('/', '-') or 'overview'}.png", full_page=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--every-page", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    with demo() as address, chromium() as browser:
        if options.every_page:
            every_page(browser, address, options.every_page)
        overview(browser, address)
    print(f"{PICTURE}: {PICTURE.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
