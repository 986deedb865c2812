"""Starts aqdaq's processes by forking an interpreter that has imported everything, which saves a second each time.

Such a process is a real one, with its own arguments, folder, environment, files and signals. A test of the start
itself uses the installed command, and the fixture `real_child_processes`.
"""

import asyncio
import gc
import importlib
import json
import os
import pkgutil
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path

_ADDRESS_VARIABLE = "AQDAQ_TEST_FORK_SERVER"
_CHILD_MODULE = "aqdaq.child_process"
_MAX_MESSAGE_BYTES = 1 << 18
#: What the product imports only inside functions.
_LATE_IMPORTS = ("alembic.command", "apprise", "psycopg", "sqlalchemy.dialects.postgresql")
#: To import one of these is to run it.
_SCRIPTS = ("aqdaq.__main__", "aqdaq.store.migrations.env")

real_create_subprocess_exec = asyncio.create_subprocess_exec


class ForkedProcess:
    """`aqdaq ARGUMENTS`, with the methods of `subprocess.Popen`. A standard stream is a file, or None for no data."""

    def __init__(self, arguments, *, stdin=None, stdout=None, stderr=None, env=None, cwd=None, is_child=False):
        request = {
            "arguments": [str(argument) for argument in arguments],
            "env": {**(os.environ if env is None else env), _ADDRESS_VARIABLE: os.environ[_ADDRESS_VARIABLE]},
            "cwd": str(cwd or Path.cwd()),
            "is_child": is_child,
        }
        self.returncode = None
        self._arguments = arguments
        self._server = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._server.connect(os.environ[_ADDRESS_VARIABLE])
        with Path(os.devnull).open("r+") as nothing:
            streams = [(stream or nothing).fileno() for stream in (stdin, stdout, stderr)]
            socket.send_fds(self._server, [json.dumps(request).encode()], streams)
        self.pid = int(self._server.recv(100))

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def wait(self, timeout=None):
        if self.returncode is None:
            self._server.settimeout(timeout)
            try:
                self.returncode = int(self._server.recv(100))
            except (TimeoutError, BlockingIOError):
                raise subprocess.TimeoutExpired(self._arguments, timeout) from None
            self._server.close()
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class _ForkedChild:
    """A child process of the product, with the methods of `asyncio.subprocess.Process` that `in_child` calls."""

    def __init__(self):
        self._process = None

    @property
    def returncode(self):
        return self._process.poll()

    async def communicate(self, data):
        with ExitStack() as stack:
            stdin, stdout, stderr = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(3))
            stdin.write(data)
            stdin.seek(0)
            self._process = ForkedProcess([], stdin=stdin, stdout=stdout, stderr=stderr, is_child=True)
            await self.wait()
            stdout.seek(0)
            stderr.seek(0)
            return stdout.read(), stderr.read()

    async def wait(self):
        while self.returncode is None:
            await asyncio.sleep(0.02)

    def kill(self):
        self._process.kill()


def fork_child_processes():
    """Have the server fork the child processes that the product starts from this process."""

    async def create(*command, **options):
        if command[-1] == _CHILD_MODULE:
            return _ForkedChild()
        return await real_create_subprocess_exec(*command, **options)

    asyncio.create_subprocess_exec = create


def start():
    """Start the server for this process and its descendants, and return a function that stops it.

    It imports nothing until it is first asked.
    """
    folder = tempfile.mkdtemp(prefix="aqdaq-fork-")
    os.environ[_ADDRESS_VARIABLE] = f"{folder}/socket"
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(os.environ[_ADDRESS_VARIABLE])
        listener.listen()
        command = [sys.executable, "-P", __file__, str(listener.fileno())]
        server = subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])

    def stop():
        server.kill()
        server.communicate()
        shutil.rmtree(folder)

    return stop


def import_product():
    """Import every module of the product, and the libraries that it loads late."""
    with warnings.catch_warnings(action="error"):
        for package in ("aqdaq", "aqdaq_drivers", "aqdaq_simulators"):
            for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
                if module.name not in _SCRIPTS:
                    importlib.import_module(module.name)
        for name in _LATE_IMPORTS:
            importlib.import_module(name)


def _serve(listener):
    """Fork for each client, until stdin is closed. Only the forks return, each with its client's connection."""
    # The forks' exit statuses are of no use.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    is_ready = False
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        client, _ = listener.accept()
        if not is_ready:
            gc.disable()
            import_product()
            fork_child_processes()
            gc.freeze()
            gc.enable()
            is_ready = True
        if os.fork() == 0:
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            return client
        client.close()
    sys.exit()


def _fork_watched(client):
    """Fork again, and return in the new process. This one tells the client its id, and later its exit status."""
    pid = os.fork()
    if pid == 0:
        return
    try:
        client.send(str(pid).encode())
        _, status = os.waitpid(pid, 0)
        client.send(str(os.waitstatus_to_exitcode(status)).encode())
    finally:
        os._exit(0)


def _become(request, streams):
    """Take on the client's streams, folder and environment, and run its command."""
    for number, descriptor in enumerate(streams):
        os.dup2(descriptor, number)
        os.close(descriptor)
    sys.stdin = os.fdopen(0, closefd=False)
    sys.stdout = os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    os.chdir(request["cwd"])
    os.environ.clear()
    os.environ.update(request["env"])
    sys.argv = ["aqdaq", *request["arguments"]]
    if request["is_child"]:
        import runpy

        os.setsid()
        # runpy warns of a module that is already imported.
        del sys.modules[_CHILD_MODULE]
        runpy.run_module(_CHILD_MODULE, run_name="__main__")
    else:
        from aqdaq.cli.main import main

        main()


def _main():
    with socket.socket(fileno=int(sys.argv[1])) as listener:
        client = _serve(listener)
    with client:
        message, streams, _, _ = socket.recv_fds(client, _MAX_MESSAGE_BYTES, 3)
        _fork_watched(client)
    _become(json.loads(message), streams)


if __name__ == "__main__":
    _main()
