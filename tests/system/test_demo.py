import signal
import subprocess
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

from aqdaq.cli.demo.folder import prepare
from aqdaq.clock import Clock
from aqdaq.reports.calculation.monthly import monthly_reports
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import HOUR, Month, parse_time
from tests.support.command import AQDAQ, run_aqdaq

ROOT = Path(__file__).parents[2]


def test_the_demo_prints_last_month_runs_a_check_stops_on_ctrl_c_and_can_be_run_again(tmp_path):
    folder, last_month = tmp_path / "demo", Month.of(Clock().now(), HOUR).plus(-1)
    command = [AQDAQ, "demo", "--dir", folder, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as demo:
        try:
            shown = ""
            while "aqdaq init" not in shown:
                line = demo.stdout.readline()
                assert line, shown + demo.stderr.read()
                shown += line
            status = run_aqdaq("status", "--json", "-c", folder / "station.toml").json()
            second = run_aqdaq("demo", "--dir", folder)
        finally:
            demo.send_signal(signal.SIGINT)
        _, notes = demo.communicate()
    assert (demo.returncode, "Traceback" in notes) == (0, False)
    assert shown.index(str(last_month)) < shown.index("http://127.0.0.1:") < shown.index("verdict")
    assert {(each["driver"], each["online"]) for each in status["instruments"].values()} == {
        ("clink", True),
        ("modbus", True),
        ("mqtt", True),
    }
    assert (second.status, "already running" in second.err) == (2, True)

    again = run_aqdaq("demo", "--dir", folder, "--port", "0", "--duration", "0")
    assert (again.status, str(last_month) in again.out) == (0, True)
    reports = run_aqdaq(
        "report", "--month", f"{last_month.plus(-2)}..{last_month}", "--format", "json", "-c", folder / "station.toml"
    ).json()
    assert all(report["iso11222"]["expanded"] > 0 for report in reports)
    aqs = run_aqdaq("export", "hour", "--format", "aqs", "--from", str(last_month), "-c", folder / "station.toml")
    parameters = {line.split("|")[5] for line in aqs.out.splitlines() if line.startswith("RD|")}
    assert parameters == {"42101", "42601", "42602", "42603", "44201"}
    assert [report["n_max"] - report["n"] >= 68 for report in reports if report["channel"] == "no2"] == [
        False,
        False,
        True,
    ]
    latest = {report["channel"]: report for report in reports}
    assert all(report["budget_missing"] == [] for report in reports)
    found = [(report["month"], report["channel"], each["kind"]) for report in reports for each in report["findings"]]
    assert found == [(str(last_month), "co", "failed-check")]
    assert [question["kind"] for question in latest["co"]["review"]["questions"]] == ["failed-check"]
    ozone = [report for report in reports if report["channel"] == "o3"]
    assert [report["review"]["level"] for report in ozone] == ["ratified", "verified", "unreviewed"]
    assert [analyzer["serial"] for analyzer in ozone[1]["analyzers"]] == ["SIM-2377", "SIM-2410"]
    assert "does not conform" not in shown.replace("-", " ")
    assert (latest["no2"]["conformity"]["period"], latest["no2"]["conformity"]["decision"]) == ("year", "undecided")
    assert [period["span_gas"]["id"] for period in latest["no"]["sub_periods"]] == ["NO-3982", "NO-4417"]
    assert {check["role"] for check in latest["o3"]["checks"]} == {"calibration", "monitor"}
    # The simulated ozone analyzer's span response rises by 0.012 + 0.0004 × 200 ppb a day.
    pooled = latest["o3"]["drift"][-1]
    assert (pooled["method"], pooled["span_slope"]) == ("pooled", pytest.approx(0.092, abs=0.03))


def test_a_demo_that_was_stopped_during_a_visit_carries_on_with_no_jump(tmp_path):
    for time in ("2026-03-16T08:10+01:00", "2026-03-16T08:40+01:00", "2026-04-01T00:30+01:00"):
        demo = prepare(tmp_path, 0, parse_time(time))
    with read_station_data(demo.station) as reader:
        reports = monthly_reports(reader, Month(2026, 3), parse_time(time))
        adjustments = reader.adjustments("no")
    assert adjustments[-1] == parse_time("2026-03-16T08:30+01:00")
    assert [(report["findings"], report["hours"]["uncorrected"]) for report in reports] == [([], 0)] * 5


def test_the_demo_leaves_a_real_station_alone(tmp_path, aqdaq):
    aqdaq("init")
    before = (tmp_path / "station.toml").read_bytes()
    done = aqdaq("demo", "--dir", tmp_path)
    assert (done.status, (tmp_path / "station.toml").read_bytes()) == (2, before)


def test_the_wheel_holds_every_file_of_the_three_packages_and_nothing_else(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = [(root, path) for root in ("daemon", "drivers", "simulators") for path in (ROOT / root).rglob("*.*")]
    assert packed == {str(path.relative_to(ROOT / root)) for root, path in sources if "__pycache__" not in path.parts}
    assert {name.partition("/")[0] for name in packed} == {"aqdaq", "aqdaq_drivers", "aqdaq_simulators"}
