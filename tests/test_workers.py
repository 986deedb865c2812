"""The runner behind `make test` must lose no test and no failure."""

import os
import subprocess
import sys
from pathlib import Path

# The product plays no part in these tests.
CONFTEST = """
import tests.support.fork_server
tests.support.fork_server.import_product = lambda: None
pytest_plugins = ["tests.support.workers"]
"""
CASES = """
import os, pytest

@pytest.mark.parametrize("number", range(30))
def test_case(number):
    with open("ran", "a") as file:
        print(number, file=file)
    print("output of", number)
    {}
"""


def run_cases(folder, last_line):
    (folder / "conftest.py").write_text(CONFTEST)
    (folder / "test_cases.py").write_text(CASES.format(last_line))
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "--workers", "3", "--basetemp", folder / "tmp"]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_each_test_runs_once_and_a_failure_is_shown_with_its_own_output(tmp_path):
    done = run_cases(tmp_path, "assert number != 17")
    assert sorted(map(int, (tmp_path / "ran").read_text().split())) == list(range(30))
    assert (done.returncode, "1 failed, 29 passed" in done.stdout) == (1, True), done.stdout
    assert [line for line in done.stdout.splitlines() if line.startswith("output of")] == ["output of 17"]


def test_a_worker_that_dies_fails_the_run_and_names_its_test(tmp_path):
    done = run_cases(tmp_path, "number == 17 and os._exit(3)")
    assert done.returncode == 1
    assert "a worker ended with status 3 in test_cases.py::test_case[17]" in done.stdout
