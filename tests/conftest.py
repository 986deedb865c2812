import asyncio
import gc
import logging
import math
import os
import shutil
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import fork_server

pytest_plugins = ["tests.support.quick", "tests.support.workers"]

#: A file system in memory, where a sync costs nothing. A killed process loses no more and no less there.
MEMORY = Path("/dev/shm")
MEMORY_NEEDED_BYTES = 3 << 30
LOGGERS_THAT_COMMANDS_SET = ("aqdaq", "aqdaq_drivers", "asyncio", "uvicorn.error")

# As the `aqdaq` command sets them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


def pytest_configure(config):
    # Collection makes half a million objects, and keeps them.
    gc.disable()
    config.add_cleanup(fork_server.start())
    has_room = os.access(MEMORY, os.W_OK) and shutil.disk_usage(MEMORY).free > MEMORY_NEEDED_BYTES
    if has_room and not os.environ.get("AQDAQ_SOAK"):
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", str(MEMORY))


def pytest_collection_finish():
    from tests.support.reuse import reuse_work

    reuse_work()
    fork_server.fork_child_processes()
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()


def pytest_sessionfinish(session, exitstatus):
    if exitstatus == pytest.ExitCode.OK and not session.config.option.basetemp:
        shutil.rmtree(session.config._tmp_path_factory.getbasetemp(), ignore_errors=True)


@pytest.fixture(autouse=True)
def own_logging():
    """`aqdaq run`, `hub` and `demo` set up the logging of their process. That must not reach the next test."""
    root = logging.getLogger()
    levels = {logger: logger.level for logger in (root, *map(logging.getLogger, LOGGERS_THAT_COMMANDS_SET))}
    handlers = list(root.handlers)
    yield
    for logger, level in levels.items():
        if logger.level != level:
            logger.setLevel(level)
    for handler in set(root.handlers) - set(handlers):
        if type(handler) is logging.StreamHandler:
            root.removeHandler(handler)


@pytest.fixture
def real_child_processes(monkeypatch):
    """The product starts a new interpreter for each child process, as it does outside the tests."""
    monkeypatch.setattr(asyncio, "create_subprocess_exec", fork_server.real_create_subprocess_exec)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("AQDAQ_REAL_DATA")
    if not folder:
        pytest.skip("AQDAQ_REAL_DATA does not name the folder of real measurements")
    return Path(folder)


@pytest.fixture(scope="session")
def postgres():
    from tests.support.postgres import Postgres

    with closing(Postgres()) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request):
    """Runs a test once on each database."""
    if request.param == "sqlite":
        yield "sqlite:///station.db"
    else:
        with request.getfixturevalue("postgres").database(has_tables="bench" in request.fixturenames) as url:
            yield url


@pytest.fixture
def no_hub_reports(monkeypatch):
    """A served hub is on the real clock. At its next full minute it would report a bench's months by itself."""
    monkeypatch.setattr("aqdaq.hub.jobs.REPORT_GRACE_MS", math.inf)


@pytest.fixture
def bench(tmp_path, database_url):
    from tests.support.bench import Bench

    with closing(Bench(tmp_path, database_url)) as bench:
        yield bench


@pytest.fixture
def sqlite_bench(tmp_path):
    """For tests in which the database plays no part."""
    from tests.support.bench import Bench

    with closing(Bench(tmp_path, "sqlite:///station.db")) as bench:
        yield bench


@pytest.fixture
def aqdaq(capfd, monkeypatch, tmp_path):
    """Runs a command in this process, from the test's own folder."""
    from aqdaq.cli.main import main
    from tests.support.command import Done

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("AQDAQ_CONFIG", raising=False)

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as exit_:
            main([str(each) for each in arguments])
        return Done(exit_.value.code, *capfd.readouterr())

    return run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _refuse_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _refuse_skips((yield))


def _refuse_skips(report):
    """With AQDAQ_NO_SKIPS a skip is a failure, but for the tests that need real measurements or a Citus cluster."""
    if not (report.skipped and os.environ.get("AQDAQ_NO_SKIPS")):
        return report
    reason = str(report.longrepr)
    if "AQDAQ_REAL_DATA" not in reason and "AQDAQ_TEST_CITUS_URL" not in reason:
        report.outcome, report.longrepr = "failed", f"skipped, which AQDAQ_NO_SKIPS forbids: {report.longrepr}"
    return report
