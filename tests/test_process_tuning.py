"""What a quick start and a quick end must not cost: output, clean-up, exit statuses and garbage collection."""

import subprocess
import sys
from textwrap import dedent, indent

import pytest


def run_as_own_process(block):
    script = "import sys\nfrom aqdaq.process_tuning import own_process\nwith own_process():\n"
    script += indent(dedent(block), "    ")
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("ending", "status", "message"),
    [
        ("pass", 0, ""),
        ("sys.exit(2)", 2, ""),
        ("sys.exit('no disk')", 1, "no disk"),
        ("raise ValueError('a bug')", 1, "ValueError: a bug"),
    ],
)
def test_threads_and_exit_functions_finish_and_their_output_and_the_status_arrive(ending, status, message):
    done = run_as_own_process(f"""
        import atexit, threading
        atexit.register(print, "exit function", end="")
        threading.Thread(target=lambda: threading.main_thread().join() or print("thread")).start()
        print("block")
        {ending}
    """)

    assert done.stdout == "block\nthread\nexit function"
    assert done.returncode == status
    assert done.stderr.strip().endswith(message)


def test_modules_are_spared_the_collector_and_later_garbage_is_not():
    done = run_as_own_process("""
        import gc, weakref
        import csv
        gc.collect(0)
        print(any(thing is csv.DictReader for thing in gc.get_objects()))

        class Cycle:
            def __init__(self):
                self.itself = self

        alive = weakref.WeakSet()
        for _ in range(100_000):
            alive.add(Cycle())
        print(len(alive) <= gc.get_threshold()[0])
    """)

    assert done.stdout.split() == ["False", "True"]
