from contextlib import closing

import pytest

from tests.support.manual import PageRunner


@pytest.fixture
def run_page(aqdaq, monkeypatch, tmp_path):
    """Runs the commands of a page of the manual. tests/support/manual.py says how to mark a block."""
    with closing(PageRunner(aqdaq, monkeypatch, tmp_path)) as runner:
        yield runner
