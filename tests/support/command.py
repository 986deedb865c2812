"""Running `aqdaq` as a user does."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

AQDAQ = str(Path(sys.executable).with_name("aqdaq"))


@dataclass
class Done:
    status: int
    out: str
    err: str

    def json(self):
        assert self.status in (0, 1), self.err
        return json.loads(self.out)


def run_aqdaq(*arguments, **options):
    """In a process of its own. The `aqdaq` fixture runs it in this one, which is much quicker."""
    done = subprocess.run([AQDAQ, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return Done(done.returncode, done.stdout, done.stderr)
