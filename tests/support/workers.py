"""`pytest --workers N`: runs the tests in processes that are forked once the tests have been collected.

The workers of pytest-xdist would each import and collect everything again, which takes ten seconds or more each.
"""

import gc
import multiprocessing
import os
import sys
from itertools import groupby
from multiprocessing.connection import wait
from pathlib import Path

import pytest

from tests.support.fork_server import import_product

_FORK = multiprocessing.get_context("fork")
#: The hooks whose calls in a worker are repeated in the main process, which does the reporting.
_REPORTING_HOOKS = ("pytest_runtest_logstart", "pytest_runtest_logreport", "pytest_runtest_logfinish")


def pytest_addoption(parser):
    parser.addoption("--workers", type=int, default=0, metavar="N", help="run the tests in N forked processes")


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    options = session.config.option
    if not options.workers or options.collectonly or session.testsfailed:
        return None
    import_product()
    gc.freeze()
    sys.stdout.flush()
    queue = _Queue(session.items)
    workers = []
    for _ in range(min(options.workers, len(session.items))):
        workers.append(_Worker(session, queue))
        queue.reverse()
    try:
        finished = _report(session, workers, queue)
    finally:
        queue.close()
        for worker in workers:
            worker.close()
    for worker in workers:
        if worker.process.exitcode:
            session.shouldfail = f"a worker ended with status {worker.process.exitcode} in {worker.last_test}"
    if finished != len(session.items) and not session.shouldfail:
        session.shouldfail = f"only {finished} of {len(session.items)} tests ran"
    if session.shouldfail:
        raise session.Failed(session.shouldfail)
    return True


def _report(session, workers, queue):
    """Report what the workers send until all have ended, and return the number of tests that they finished."""
    config = session.config
    running = {worker.results: worker for worker in workers}
    finished = 0
    while running:
        # With a timeout, because a process that a dead worker had forked may still hold its pipe open.
        wait(running, timeout=1)
        for results, worker in list(running.items()):
            message = worker.receive()
            if message:
                hook, arguments = message
                if "report" in arguments:
                    arguments["report"] = config.hook.pytest_report_from_serializable(
                        config=config, data=arguments["report"]
                    )
                getattr(config.hook, hook)(**arguments)
                if hook == "pytest_runtest_logfinish":
                    finished += 1
            elif worker.has_ended:
                del running[results]
        if session.shouldfail:
            queue.close()
    return finished


class _Queue:
    """Hands out each test once. A worker keeps to a file while it can, so a file's fixtures are seldom built twice."""

    def __init__(self, items):
        self._items = items
        self._is_taken = _FORK.Array("b", len(items))
        files = [list(indexes) for _, indexes in groupby(range(len(items)), lambda index: items[index].path)]
        # A file of few tests tends to have long ones, which should not be left to run alone at the end. Nor should they
        # all run at once, as many are in real time. So workers take turns to begin at either end of this list.
        self._files = sorted(files, key=len)
        #: This process's own: the tests that it takes next.
        self._plan = iter(())

    def take(self):
        """Return a test that no worker has taken, or None."""
        with self._is_taken.get_lock():
            is_taken = self._is_taken.get_obj()
            index = next(self._plan, None)
            if index is None or is_taken[index]:
                self._plan = iter(self._new_plan(is_taken[:]))
                index = next(self._plan, None)
            if index is None:
                return None
            is_taken[index] = True
            return self._items[index]

    def reverse(self):
        """Take the files in the opposite order, in this process and those that it forks from now on."""
        self._files.reverse()

    def close(self):
        """Hand out no more tests."""
        self._is_taken.get_obj()[:] = [True] * len(self._items)

    def _new_plan(self, is_taken):
        """Return a file that nobody has begun, or else the later half of the most that is left of one."""
        for indexes in self._files:
            if not is_taken[indexes[0]]:
                return indexes
        left = max(([index for index in indexes if not is_taken[index]] for indexes in self._files), key=len)
        return left[len(left) // 2 :]


class _Worker:
    """A forked process that runs tests, and sends its calls of the reporting hooks to `results`."""

    def __init__(self, session, queue):
        self.last_test = "its start"
        self.has_ended = False
        self.results, sender = _FORK.Pipe(duplex=False)
        folder = session.config._tmp_path_factory.mktemp("worker")
        self.process = _FORK.Process(target=_run_tests, args=(session, queue, sender, folder))
        self.process.start()
        sender.close()

    def receive(self):
        """Return the next hook's name and its arguments, or None if nothing waits."""
        was_alive = self.process.is_alive()
        try:
            if self.results.poll():
                hook, arguments = self.results.recv()
                self.last_test = arguments.get("nodeid", self.last_test)
                return hook, arguments
        except EOFError:
            self.process.join()
            was_alive = False
        self.has_ended = not was_alive
        return None

    def close(self):
        while not self.has_ended:
            wait([self.results], timeout=1)
            self.receive()
        self.results.close()


def _run_tests(session, queue, sender, folder):
    config = session.config
    config._tmp_path_factory._basetemp = folder
    _capture_apart(config)

    def send(hook, _implementations, arguments):
        if hook not in _REPORTING_HOOKS:
            return
        if "report" in arguments:
            arguments = {"report": config.hook.pytest_report_to_serializable(config=config, report=arguments["report"])}
        sender.send((hook, dict(arguments)))

    config.pluginmanager.add_hookcall_monitoring(send, lambda *_: None)
    item = queue.take()
    try:
        while item:
            # pytest ends the fixtures that the next test does not need.
            next_item = queue.take()
            config.hook.pytest_runtest_protocol(item=item, nextitem=next_item)
            item = next_item
    except KeyboardInterrupt:
        session._setupstate.teardown_exact(None)


def _capture_apart(config):
    """Capture output in files of this process's own, and silence its copy of the terminal reporter."""
    capture = config.pluginmanager.getplugin("capturemanager")
    capture.stop_global_capturing()
    with Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    capture.start_global_capturing()
    capture.suspend_global_capture()
