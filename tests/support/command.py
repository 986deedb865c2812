"""Running `aqdaq` as a user does."""

import json
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tests.support.fork_server import ForkedProcess

AQDAQ = str(Path(sys.executable).with_name("aqdaq"))


@dataclass
class Done:
    status: int
    out: str
    err: str

    def json(self):
        assert self.status in (0, 1), self.err
        return json.loads(self.out)


def run_aqdaq(*arguments):
    """In a process of its own. The `aqdaq` fixture runs it in this one, which is quicker."""
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        process = ForkedProcess(arguments, stdout=stdout, stderr=stderr)
        try:
            process.wait(200)
        finally:
            process.kill()
            process.wait()
        stdout.seek(0)
        stderr.seek(0)
        done = Done(process.returncode, stdout.read(), stderr.read())
    assert "Traceback" not in done.err, done.err
    return done
