"""The test suite, whole and as a sample."""

import re
from collections.abc import Iterator
from shutil import which

from targets.measuring import BENCHMARKS, Options, Result, require, run

LIMITS_MINUTES = {"test": 5, "test-quick": 1}


def measure(_options: Options) -> Iterator[Result]:
    """Time `make test` and `make test-quick`, once each. A test that fails makes the benchmark void."""
    make = which("make")
    require(make, "make is not installed")
    for target, limit_minutes in LIMITS_MINUTES.items():
        # ARGS would otherwise be those of `make bench`.
        done = run([make, target, "ARGS="], BENCHMARKS.parent)
        counts = re.findall(r"(?m)^(\d+ passed.*) in \d", done.output)
        require(counts, f"make {target} ran no test")
        is_met = done.wall_s < 60 * limit_minutes
        yield Result(f"`make {target}`", f"{done.wall_s:.0f} s, {counts[-1]}", "", f"Under {limit_minutes} min", is_met)
