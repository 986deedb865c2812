"""A monthly report of 10 channels as JSON, from the start of the process to its end."""

import json
import math
from collections.abc import Iterator

from aqdaq.timebase import HOUR
from targets.history import END, LAST, SPAN_GAS, SPAN_U, store_history
from targets.measuring import AQDAQ, PEERS, PEERS_PYTHON, Options, Result, race, require

CHANNELS = [f"so2_{number}" for number in range(10)]
REPORT = [AQDAQ, "report", "--month", str(LAST), "--format", "json"]
TARGET_RATIO = 0.7


def measure(options: Options) -> Iterator[Result]:
    """Time `report` beside pandas and GTC, and check that both give the same means."""
    script = [PEERS_PYTHON, PEERS / "gtc_report.py", *map(str, (LAST.start(0), END, SPAN_GAS, SPAN_U)), *CHANNELS]
    for stored, days in (("one month", 31), ("ten years", 3653)):
        folder = options.folder / str(days)
        store_history(folder, CHANNELS, days, HOUR)
        ours, peer = race([REPORT, script], folder, 3 * options.repeats)
        for one, other in zip(json.loads(ours.output), json.loads(peer.output), strict=True):
            same = one["n"] == other["n"] and math.isclose(one["mean"], other["mean"], rel_tol=1e-9)
            require(same, f"the two reports of {one['channel']} differ")
        yield Result(
            f"`aqdaq report` of 10 channels, {stored} stored",
            f"{ours.wall_s:.2f} s, {ours.peak_mb:.0f} MB: {ours.wall_s / peer.wall_s:.2f} × its time",
            f"pandas and GTC {peer.wall_s:.2f} s, {peer.peak_mb:.0f} MB",
            f"{TARGET_RATIO} ×",
            ours.wall_s <= TARGET_RATIO * peer.wall_s,
        )
