"""The commands of the pages about stored data, run as they are shown."""

import shutil

import pytest

from tests.support.manual import DOCS, STATION, with_january


@pytest.mark.parametrize("page", ["reports.md", "documents.md", "exports.md"])
def test_pages_that_need_only_data(run_page, sqlite_bench, page):
    with_january(sqlite_bench)
    run_page(page)


def test_the_standards_on_plain_files(run_page, tmp_path):
    shutil.copytree(DOCS.parent / "tests/cli/examples", tmp_path, dirs_exist_ok=True)
    run_page("calc.md")


def test_importing(run_page, sqlite_bench, tmp_path):
    sqlite_bench.configure(STATION).close()
    (tmp_path / "station.db").unlink()
    (tmp_path / "history.csv").write_text("time,o3\n2025-06-01 00:00,31\n2025-06-01 01:00,32\n")
    (tmp_path / "checks.csv").write_text("time,channel,zero,span\n2025-06-01 00:30,o3,1,404\n")
    # The summary that the page shows is that of another file.
    run_page("files.md", replace={"```text": "```"})


def test_starting_a_hub(run_page, tmp_path):
    (tmp_path / "hub.toml").touch()
    run_page("hub.md", leave_out=["hub run"])
