import pytest
import tomli_w

from aqdaq.config import load_station
from aqdaq.flags import Flag
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import EARLIEST, LATEST
from aqdaq_drivers import known_models
from aqdaq_simulators import Behaviour
from tests.support.running import RunningStation, wait_for

GASES = {"no": "NO", "no2": "NO2", "nox": "NOx", "o3": "O3", "so2": "SO2", "co": "CO"}
MODELS = {f"{model.driver}-{model.name}": model for model in known_models() if GASES.keys() & set(model.readings)}
CALIBRATORS = {"teledyne": {"zero": "ZERO", "span": "SPAN"}, "modbus": {"zero": 0, "span": 1}}
# A window needs three quarters of its polls, so this one bears a busy machine that stalls the daemon for 4 s.
QUICK = {"settle": "1s", "average": "16s", "recover": "1s"}
OFFSET, GAIN = 0.3, 1.03


def every_model():
    """Those with no valves of their own get their gas from a T700, over each of its two protocols in turn."""
    instruments, channels = {}, {}
    unvalved = iter(CALIBRATORS)
    for name, model in MODELS.items():
        line = {"port": "tcp://127.0.0.1:0" if len(instruments) % 2 else "pty", "poll": "2s", "timeout": "20s"}
        instruments[name] = {"driver": model.driver, "model": model.name, **line, "checks": dict(QUICK)}
        if not model.gases and (driver := next(unvalved, None)):
            control = {gas: {"sequence": sequence} for gas, sequence in CALIBRATORS[driver].items()}
            instruments[f"t700-{driver}"] = {"driver": driver, "model": "teledyne-t700", **line, "control": control}
            # It tells its concentrations only while it makes gas, so it has to be asked during the check.
            instruments[f"t700-{driver}"]["diagnostics_every"] = "4s"
            instruments[name]["checks"]["source"] = f"t700-{driver}"
        gases = [gas for gas in GASES if gas in model.readings]
        for gas in gases:
            channel = {"instrument": name, "reading": gas, "gas": GASES[gas], "unit": "ppm" if gas == "co" else "ppb"}
            is_difference = gas == "no2" and len(gases) > 1
            channels[f"{name}-{gas}"] = channel | (
                {} if is_difference else {"span": {"value": 20 if gas == "co" else 300}}
            )
    return {"instruments": instruments, "channels": channels}


def start_and_wait(station):
    station.start()
    wait_for(lambda: all(each["online"] for each in station.status()["instruments"].values()), "all to answer")


def check_and_stop(station, instruments):
    for name in instruments:
        station.call("POST", f"instruments/{name}/checks")
    wait_for(lambda: not any(each["check"] for each in station.status()["instruments"].values()), "the checks")
    station.stop()


def instruments_short_of_readings(station, channels):
    """Return those whose last check failed because a window had too few of its polls."""
    instruments = set()
    with read_station_data(load_station(station.path)) as reader:
        for name, channel in channels.items():
            checks = reader.checks(name)
            if checks and "readings (it needs" in (checks[-1].reason or ""):
                instruments.add(channel["instrument"])
    return sorted(instruments)


def test_every_model_is_polled_through_the_daemon_and_checked_where_it_has_control(tmp_path):
    tables = every_model()
    checked = [
        name for name, model in MODELS.items() if model.gases or "source" in tables["instruments"][name]["checks"]
    ]
    behaviour = Behaviour(offset=OFFSET, gain=GAIN, noise=0.0, lag=0)
    with RunningStation(tmp_path, tomli_w.dumps(tables), behaviour=behaviour) as station:
        start_and_wait(station)
        status = station.status()
        for name, channel in tables["channels"].items():
            analyzer = station.simulation[channel["instrument"]]
            truth = analyzer.read(channel["unit"])[channel["reading"]]
            # A CLD 700 sends whole ppb.
            tolerance = 0.6 if "cld-700" in name else 0.1
            assert status["channels"][name]["value"] == pytest.approx(truth, rel=0.05, abs=tolerance), name
        check_and_stop(station, checked)
        # A machine that stalls the daemon for longer starves a window. Only those checks get another turn.
        for _ in range(2):
            if starved := instruments_short_of_readings(station, tables["channels"]):
                start_and_wait(station)
                check_and_stop(station, starved)
        assert {(each.valve, len(each.calibrations)) for each in station.simulation.analyzers.values()} == {
            ("sample", 0)
        }

    settings = load_station(station.path)
    with read_station_data(settings) as reader:
        for name, channel in tables["channels"].items():
            if channel["instrument"] in checked and "span" in channel:
                check = reader.checks(name)[-1]
                assert (check.verdict, check.point.b0, check.point.b1) == (
                    "pass",
                    pytest.approx(OFFSET, abs=0.051),
                    pytest.approx(GAIN, abs=0.003),
                ), (name, check.reason)
        diagnostics = reader.readings(list(settings.diagnostics), EARLIEST, LATEST)
    for name, readings in diagnostics.items():
        # A coefficient's flags carry its unit, and a CO analyzer gives its background in ppm.
        clean_flags = Flag.PER_MILLION if name.endswith("co_background") else 0
        assert (readings["flags"] == clean_flags).any(), name
    assert len(checked) > 25
