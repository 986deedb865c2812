"""The commands of the reference, run as they are shown."""

import pytest

from tests.support.manual import with_january


def test_making_an_account_for_a_script(run_page, sqlite_bench):
    with_january(sqlite_bench)
    run_page("reference/api.md")


@pytest.mark.parametrize("page", ["reference/models.md", "reference/simulators.md"])
def test_pages_that_need_no_station(run_page, page):
    run_page(page)
