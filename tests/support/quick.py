"""`pytest --quick`: a sample of the tests of every package. The more a test needs, the fewer of its kind are taken.

| Of tests that | It takes |
|---|---|
| Need no files | The first case of each |
| Need files, as for a database | The first in each test file |
| Are in a file that runs a daemon | The first in each folder |
| Need Postgres, a browser, real measurements or generated examples, or are in system/ or endurance/ | None |
"""

from functools import cache

import pytest

#: Modules of tests/support.
_DAEMON_SUPPORT = {"console", "requests", "running", "virtual", "watched"}
#: Fixtures, parameters, markers, folders and modules of tests/support.
_LEFT_OUT = {"postgres", "browser", "real_data", "hypothesis", "endurance", "system"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a sample of the tests of every package")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not config.option.quick:
        return
    first_of_kind = {}
    for item in items:
        if not _needs(item) & _LEFT_OUT:
            first_of_kind.setdefault(_kind(item), item)
    chosen = list(first_of_kind.values())
    config.hook.pytest_deselected(items=list(set(items) - set(chosen)))
    items[:] = chosen


def _kind(item):
    if _support_of(item.module) & _DAEMON_SUPPORT:
        return item.path.parent
    if "tmp_path_factory" in item.fixturenames:
        return item.path
    return item.path, item.originalname


def _needs(item):
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    return {
        *item.fixturenames,
        *(value for value in parameters if isinstance(value, str)),
        *(marker.name for marker in item.iter_markers()),
        item.path.parent.name,
        *_support_of(item.module),
    }


@cache
def _support_of(module):
    """Return the names of the modules of tests/support from which `module` has a class or a function."""
    homes = {getattr(value, "__module__", None) or "" for value in vars(module).values()}
    return {home.removeprefix("tests.support.") for home in homes if home.startswith("tests.support.")}
