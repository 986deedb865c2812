"""`recalibrate` and `swap`, against a real daemon and with a technician's keystrokes."""

import io

import pytest

from aqdaq.cli.station_access import user_name
from tests.support.console import OZONE, WEB, Console
from tests.support.running import wait_for

QUICK = OZONE.replace('poll = "500ms"', 'poll = "100ms"').replace('average = "4s"', 'average = "2s"')


@pytest.fixture(scope="module")
def console(tmp_path_factory):
    with Console(tmp_path_factory.mktemp("visit"), WEB + QUICK) as console:
        yield console.serve()


@pytest.fixture
def typing(console, aqdaq, monkeypatch):
    """Runs a command on the station, with this as all that is typed."""

    def run(keys, *arguments):
        monkeypatch.setattr("sys.stdin", io.StringIO(keys) if isinstance(keys, str) else keys)
        return aqdaq(*arguments, "-c", console.path)

    return run


class CtrlC(io.StringIO):
    def readline(self, size=-1):
        raise KeyboardInterrupt


def test_a_recalibration_is_left_by_a_dropped_connection_and_by_ctrl_c_and_taken_up_again(console, typing):
    dropped = typing("\n", "recalibrate", "ozone", "--reason", "span drift")
    assert (dropped.status, "As found" in dropped.out) == (1, True)
    assert "then the span on span gas (O3 400 ppb)" in dropped.err
    assert "`aqdaq recalibrate ozone` takes it up again" in dropped.err
    assert f"unfinished recalibration by {user_name()}" in typing("", "status").out

    assert typing(CtrlC(), "recalibrate", "ozone").status == 1
    other = typing("", "swap", "ozone")
    assert (other.status, "Finish or stop it first: `aqdaq recalibrate ozone`" in other.err) == (1, True)
    assert console.instrument("ozone")["mode"] == "maintenance"

    finished = typing("spam\nspan\n\n", "recalibrate", "ozone")
    assert finished.status == 0, finished.err
    assert "Press Enter, or type one of: zero, span, stop." in finished.err
    assert finished.out.endswith("The recalibration is finished.\n")
    assert "O3 as left: zero 0.0 ppb; span 400.0 ppb, expected 400." in typing("", "logbook", "--kind", "visit").out
    assert (console.instrument("ozone")["mode"], console.instrument("ozone")["visit"]) == ("sample", None)
    assert typing("", "recalibrate", "ozone", "--stop").status == 1


def test_a_swap_records_the_serial_number_from_the_start_of_the_work_and_can_be_stopped(console, typing):
    left = typing("\n" + "x" * 300 + "\nSN 77\n", "swap", "ozone", "--skip-as-found")
    assert (left.status, "must have 1 to 200 printable characters" in left.err) == (1, True)
    stopped = typing("", "swap", "ozone", "--stop")
    assert stopped.status == 0
    assert "New hours are uncorrected until a check passes. The analyzer is now SN 77." in stopped.out
    visit = console.call("GET", "instruments/ozone/visits/current")
    (unit,) = typing("", "analyzer", "list", "--json").json()
    assert (unit["serial"], unit["installed"]) == ("SN 77", visit["adjusted"])
    wait_for(lambda: console.instrument("ozone")["mode"] == "sample")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["recalibrate", "ozon"], "Did you mean 'ozone'?"),
        (["recalibrate", "ozone", "--cylinder", "P-0"], "P-0"),
        (["recalibrate", "ozone", "--reason", "x" * 501], "500"),
        (["swap", "ozone", "--converter-efficiency", "98"], "--converter-efficiency"),
        (["swap", "ozone", "--converter-efficiency", "0.98"], "no NO2 is derived"),
        (["check", "ozone", "--cylinder", "P-0"], "P-0"),
        (["check", "ozone", "--cylinder", "P-0", "--zero-only"], "is for a zero/span check"),
    ],
    ids=range(7),
)
def test_bad_input_starts_nothing(console, typing, arguments, complaint):
    refused = typing("", *arguments)
    assert (refused.status, complaint in refused.err) == (2, True), refused.err
    assert (console.instrument("ozone")["visit"], console.instrument("ozone")["check"]) == (None, None)
