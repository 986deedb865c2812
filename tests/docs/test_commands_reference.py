"""The commands of the reference, run as they are shown."""

import pytest

from tests.support.manual import with_january


@pytest.mark.parametrize("page", ["reference/exports.md", "reference/api.md"])
def test_pages_that_need_a_station(run_page, sqlite_bench, page):
    with_january(sqlite_bench)
    run_page(page)


@pytest.mark.parametrize("page", ["reference/models.md", "reference/simulators.md"])
def test_pages_that_need_no_station(run_page, page):
    run_page(page)
