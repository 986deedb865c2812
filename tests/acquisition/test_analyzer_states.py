"""Every model, over each of its protocols, in every state that it can report: what does the daemon store?

One daemon polls a simulator of each, through the real drivers. A model that is added is picked up by itself. If it
fails here, its simulator does not yet report a state that its model file claims.
"""

import pytest

from aqdaq import flags
from aqdaq.timebase import EARLIEST, LATEST
from aqdaq_drivers import STATES, Links, known_models
from aqdaq_simulators import IDEAL, serve_station
from tests.support.virtual import VirtualStation, in_virtual_time, sleep
from tests.support.wires import TCP, settings

MODELS = {f"m{number}": model for number, model in enumerate(known_models()) if model.readings}
INVALID = {"invalid", "fault"}
WARNING = {"warning"}

#: For each state: the flags of its readings, the one reading that stays valid, and what brings it about in a simulator.
EXPECTED = {
    "zero": ({"zero"}, None, ["valve zero"]),
    "span": ({"span"}, None, ["valve span"]),
    "test-gas": ({"span"}, None, ["conditions low_span"]),
    "purge": ({"maintenance"}, None, ["conditions purge"]),
    "maintenance": ({"maintenance"}, None, ["service on"]),
    "unknown-mode": ({"maintenance"}, None, ["conditions odd_mode"]),
    "recovery": ({"recovery"}, None, ["conditions hold_off"]),
    "warming-up": (INVALID, None, ["conditions warming_up"]),
    "no-sample-flow": (INVALID, None, ["alarms flow"]),
    "no-vacuum": (INVALID, None, ["alarms chamber_pressure"]),
    "no-ozone": (INVALID, None, ["alarms ozone_flow", "conditions ozonator_off"]),
    "detector-off": (INVALID, None, ["conditions detector_off", "alarms pmt_voltage"]),
    "lamp-failed": (INVALID, None, ["conditions lamp_off", "alarms reference"]),
    "converter-cold": (INVALID, "no", ["alarms converter_temp"]),
    "no-titration": (INVALID, "no2", ["conditions titration_off"]),
    "no-only": (INVALID, "no", ["conditions no_only"]),
    "nox-only": (INVALID, "nox", ["conditions nox_only"]),
    "fault": (INVALID, None, ["conditions failure prereactor", "no_data no no2 nox o3 so2 co", "alarms motor_speed"]),
    "warning": (WARNING, None, ["alarms internal_temp lamp_temp pressure chamber_temp"]),
}
HEALTHY = "clear"
OLD_WARNINGS = "old_warnings flow ozone_flow chamber_pressure converter_temp pmt_voltage reference"
OLD_FIRMWARE = "old_firmware on"


def label(name):
    return f"{MODELS[name].name}/{MODELS[name].driver}"


def states_of(model):
    return settings(driver=model.driver, model=model.name).states


def bring_about(analyzer, cause):
    analyzer.faults.clear()
    analyzer.service = cause == "service on"
    switch, *words = cause.split()
    analyzer.select(words[0] if switch == "valve" else "sample")
    if switch in ("conditions", "alarms", "no_data", "old_warnings"):
        setattr(analyzer.faults, switch, words)
    analyzer.faults.old_firmware = cause == OLD_FIRMWARE


def station_file(ports):
    body = ""
    for name, model in MODELS.items():
        body += f'[instruments.{name}]\ndriver = "{model.driver}"\nmodel = "{model.name}"\nport = "{ports[name]}"\n'
        body += 'gap = "0s"\ndiagnostics_every = "1h"\nbackfill = false\nchecks.recover = "0s"\n'
        for reading in model.readings:
            body += f'[channels.{name}_{reading}]\ninstrument = "{name}"\nreading = "{reading}"\n'
            gas = {"no": "NO", "no2": "NO2", "nox": "NOx", "o3": "O3", "so2": "SO2", "co": "CO"}.get(reading)
            body += f'gas = "{gas}"\nunit = "ppb"\n' if gas else 'unit = "V"\n'
    return body


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """For each cause and channel, the flags of the last reading stored while the cause held."""
    return run_station(tmp_path_factory.mktemp("states"))


@in_virtual_time
async def run_station(folder):
    causes = [HEALTHY, *(cause for _, _, causes in EXPECTED.values() for cause in causes), OLD_WARNINGS, OLD_FIRMWARE]
    tables = {name: {"driver": model.driver, "model": model.name, "port": TCP} for name, model in MODELS.items()}
    station = VirtualStation(folder, "", start="2026-01-05T10:00:09+01:00", wake="1h")
    async with (
        serve_station({"instruments": tables}, seed=1, now=station.clock.now, behaviour=IDEAL) as simulation,
        Links() as links,
    ):
        station.rewrite(station_file(simulation.ports))
        station.make_driver = lambda loaded, name: links.driver(loaded.instruments[name].connection, name=name)
        periods = {}
        async with station.running():
            await sleep("5s")
            for cause in causes:
                for name in MODELS:
                    bring_about(simulation[name], cause)
                # Two polls: one may pass before a live value is there to outrank a new warning.
                await sleep("20s")
                periods[cause] = (station.clock.now() - 10_000, station.clock.now())
            channels = list(station.station.file.channels)
            readings = await station.read(lambda reader: reader.readings(channels, EARLIEST, LATEST))
    return {
        (cause, channel): last_flags(readings[channel], *period)
        for cause, period in periods.items()
        for channel in channels
    }


def last_flags(readings, start, end):
    within = readings[(start <= readings["time"]) & (readings["time"] < end)]
    return set(flags.flag_words(int(within["flags"][-1]))) if len(within) else None


def outcome(stored, name, cause):
    """The flags of each reading. Beside an exclusion, a warning or a missing number makes no difference."""
    found = {}
    for reading in MODELS[name].readings:
        words = stored[cause, f"{name}_{reading}"]
        assert words is not None, f"no {reading} was stored with {cause}"
        found[reading] = words - {"warning", "no-data", "error-reply"} or words
    return found


def test_the_table_has_every_state():
    assert EXPECTED.keys() == STATES.keys()


@pytest.mark.parametrize(
    ("name", "state"),
    [pytest.param(name, state, id=f"{label(name)}/{state}") for name in MODELS for state in states_of(MODELS[name])],
)
def test_a_state_has_one_effect(stored, name, state):
    words, spared, causes = EXPECTED[state]
    expected = {reading: WARNING if reading == spared else words for reading in MODELS[name].readings}
    outcomes = [outcome(stored, name, cause) for cause in causes]
    assert expected in outcomes
    if state == "no-ozone" and MODELS[name].driver != "bayern-hessen" and label(name) != "thermo-42i/modbus":
        # Those two have no bit for a generator that is switched off. The others tell both causes.
        assert outcomes == [expected] * len(causes)


@pytest.mark.parametrize("cause", [HEALTHY, OLD_FIRMWARE])
@pytest.mark.parametrize("name", MODELS, ids=label)
def test_a_healthy_analyzer_loses_nothing(stored, name, cause):
    assert outcome(stored, name, cause) == {reading: set() for reading in MODELS[name].readings}


@pytest.mark.parametrize("name", [name for name in MODELS if "sample_flow" in MODELS[name].diagnostics], ids=label)
def test_an_old_warning_does_not_outrank_a_healthy_live_value(stored, name):
    assert all(words <= WARNING for words in outcome(stored, name, OLD_WARNINGS).values())
