"""The commands of the pages about stored data, run as they are shown."""

import shutil

import pytest

from tests.support.manual import DOCS, with_january


@pytest.mark.parametrize("page", ["reports.md", "documents.md"])
def test_pages_that_need_only_data(run_page, sqlite_bench, page):
    with_january(sqlite_bench)
    run_page(page)


def test_the_standards_on_plain_files(run_page, tmp_path):
    shutil.copytree(DOCS.parent / "tests/cli/examples", tmp_path, dirs_exist_ok=True)
    run_page("calc.md")


def test_starting_a_hub(run_page, tmp_path):
    (tmp_path / "hub.toml").touch()
    run_page("hub.md", leave_out=["hub run"])
