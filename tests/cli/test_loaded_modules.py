"""Most of a command's time goes to imports, so a command loads no more than it uses."""

import json
import subprocess
import sys

import pytest

from aqdaq.cli.main import main

STATION = """
[station]
id = "cabin"
[channels.so2]
gas = "SO2"
unit = "ppb"
correction = "none"
span = { value = 400, u = 4 }
"""


def test_a_report_as_json_loads_nothing_for_editing_or_for_other_formats(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = range(1, 21)
    checks = [f"so2,2025-12-{day:02}T12:00,{day % 3 / 10},{400 + day % 4}\n" for day in days]
    hours = [f"2025-12-{day:02}T{hour:02}:00,{10 + hour}\n" for day in days for hour in range(24)]
    (tmp_path / "station.toml").write_text(STATION)
    (tmp_path / "checks.csv").write_text("channel,time,zero,span\n" + "".join(checks))
    (tmp_path / "hours.csv").write_text("start,so2\n" + "".join(hours))
    for arguments in (["import-checks", "checks.csv"], ["import", "hours.csv"]):
        with pytest.raises(SystemExit, match="0"):
            main(arguments)

    command = [sys.executable, "-X", "importtime", "-m", "aqdaq", "report", "--month", "2025-12", "--format", "json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)

    (report,) = json.loads(done.stdout)
    assert report["correlated"]["expanded"] > 0
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "sqlalchemy" in loaded
    assert not {"alembic", "fastapi", "jinja2", "numpy.ma"} & loaded
    assert not {"aqdaq.store.open", "aqdaq.store.db.transaction", "aqdaq.reports.text.monthly"} & loaded
