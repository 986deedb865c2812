"""The state of a station as plain data, for `status`, the API and the console."""

import math
from collections.abc import Collection, Reversible
from typing import Any, NamedTuple

from aqdaq.acquisition.checks.run import CheckRun
from aqdaq.acquisition.polling.instrument import LiveInstrument
from aqdaq.acquisition.polling.mode_log import ModeLog
from aqdaq.acquisition.polling.recorder import Frame
from aqdaq.acquisition.station import LiveStation
from aqdaq.acquisition.visits.visit import unfinished_step
from aqdaq.alarms.manager import describe_alarms, saved_alarms
from aqdaq.config.station import Station
from aqdaq.flags import Flag, flag_words
from aqdaq.processing.equipment.current import read_current_equipment
from aqdaq.processing.valid_ranges import flag_out_of_range
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Check
from aqdaq.store.state_file import StateFile
from aqdaq.timebase import HOUR, format_time

_MODES = (Flag.ZERO, Flag.SPAN, Flag.RECOVERY, Flag.MAINTENANCE)
#: With no daemon, a channel's newest reading is looked for this far before the end of its stored hours.
_SEARCH_BACK_MS = 3 * HOUR


class _Reading(NamedTuple):
    time: int
    value: float
    flags: int


#: The newest reading, by channel.
_LatestReadings = dict[str, _Reading]


def check_job(instrument: str) -> str:
    """Return the name of the job that runs an instrument's scheduled checks."""
    return f"check of {instrument}"


def live_status(live: LiveStation) -> dict[str, Any]:
    """Describe a running station: its newest readings, its instruments and their checks. The caller adds the alarms."""
    station = live.station
    runs = live.sequencer.runs
    instruments = {}
    channels: _LatestReadings = {}
    diagnostics: _LatestReadings = {}
    for name, instrument in live.instruments.items():
        described = _describe_instrument(station, name, live.context.state_file, instrument.flags)
        described |= _describe_polling(instrument, station.utc_offset)
        if name in runs and runs[name].phase != "done":
            described["check"] = describe_run(runs[name], station)
        instruments[name] = described
        channels |= _newest_in(instrument.recent, instrument.channels.channels)
        diagnostics |= _newest_in(instrument.recent_diagnostics, instrument.diagnostics.channels)

    status = _describe_station(live.equipped_station, live.context.clock.now(), channels, running=True)
    status["instruments"] = instruments
    status["diagnostics"] = {
        name: _describe_reading(diagnostics.get(name), settings.unit, station.utc_offset)
        for name, settings in station.diagnostics.items()
    }
    return status


def stored_status(station: Station, reader: StationReader | None, now: int) -> dict[str, Any]:
    """Describe a station whose daemon is not running, from its state file and its database, if it has one."""
    state_file = StateFile(station.state.state_file)
    mode_flags = ModeLog(state_file).current
    channels = _newest_stored(reader, station.channels, now) if reader else {}
    equipped = read_current_equipment(reader).applied_to(station) if reader else station
    status = _describe_station(equipped, now, channels, running=False)
    status["instruments"] = {
        name: _describe_instrument(station, name, state_file, mode_flags.get(name, 0)) for name in station.instruments
    }
    status["diagnostics"] = {}
    status["alarms"] = describe_alarms(saved_alarms(state_file), station, state_file)
    return status


def describe_run(run: CheckRun, station: Station) -> dict[str, Any]:
    """Describe a check run as the API gives it. `results` is None until the last window has closed."""
    utc_offset = station.utc_offset
    return {
        "instrument": run.instrument,
        "kind": run.kind,
        "role": run.role,
        "cylinder": run.cylinder,
        "who": run.who,
        "started": format_time(run.started, utc_offset),
        "phase": run.phase,
        "gas": run.gas,
        "gas_text": run.describe_gas(run.gas, station),
        "phase_ends": _time(run.phase_ends, utc_offset),
        "ends": _time(run.ends, utc_offset),
        "prompt": run.prompt,
        "stuck": run.stuck,
        "results": None if run.is_measuring else [describe_check(check, utc_offset) for check in run.records],
    }


def describe_check(check: Check, utc_offset: int) -> dict[str, Any]:
    """Describe a check as the API gives it, in the channel's unit and with its time at `utc_offset` (ms)."""
    return {
        "time": format_time(check.time, utc_offset),
        "channel": check.channel,
        "zero": check.zero,
        "span": check.span,
        "zero_reference": check.zero_gas.value,
        "span_reference": check.span_gas.value,
        "reference_id": check.span_gas.id,
        "verdict": check.verdict,
        "reason": check.reason,
        "role": check.role,
        "zero_only": check.zero_only,
        "used": check.usable,
        "decision": check.decision,
        "who": check.who,
        "response_up": check.response_up,
        "response_down": check.response_down,
        "converter_efficiency": check.converter_efficiency,
        "levels": [
            {"gas": level.gas, "purpose": level.purpose, "reference": level.reference, "response": level.mean}
            for level in check.levels
        ],
    }


def _newest_in(frames: Reversible[Frame], channels: Collection[str]) -> _LatestReadings:
    latest = {}
    missing = set(channels)
    for frame in reversed(frames):
        for name, value, flags in frame.readings():
            if name in missing:
                latest[name] = _Reading(frame.time, value, flags)
        missing.difference_update(frame.channels)
        if not missing:
            break
    return latest


def _newest_stored(reader: StationReader, channels: Collection[str], now: int) -> _LatestReadings:
    present = reader.end_of_present(now)
    latest = {}
    for name in channels:
        if extent := reader.extent(name, end=present):
            _, end = extent
            readings = reader.readings([name], end - _SEARCH_BACK_MS, min(end, present))[name]
            if len(readings):
                last = flag_out_of_range(reader, name, readings[-1:])[0]
                latest[name] = _Reading(int(last["time"]), float(last["value"]), int(last["flags"]))
    return latest


def _describe_station(station: Station, now: int, measured: _LatestReadings, *, running: bool) -> dict[str, Any]:
    latest = measured | _derived(station, measured)
    return {
        "running": running,
        "station": station.id,
        "time": format_time(now, station.utc_offset),
        "channels": {
            name: _describe_reading(latest.get(name), channel.unit, station.utc_offset)
            for name, channel in station.channels.items()
        },
        "alarms": [],
    }


def _describe_instrument(station: Station, name: str, state_file: StateFile, flags: int) -> dict[str, Any]:
    instrument = station.instruments[name]
    next_check = None
    if instrument.checks.period:
        schedule = state_file.get("jobs", check_job(name)) or {}
        next_check = schedule.get("due")
    return {
        "driver": instrument.connection.driver,
        "model": instrument.connection.model,
        "online": False,
        "mode": next((flag_words(mode)[0] for mode in _MODES if flags & mode), "sample"),
        "maintenance": bool(flags & Flag.MAINTENANCE),
        "next_check": _time(next_check, station.utc_offset),
        "check": None,
        "visit": unfinished_step(state_file, name),
    }


def _describe_polling(instrument: LiveInstrument, utc_offset: int) -> dict[str, Any]:
    return {
        "online": bool(instrument.online),
        "error": instrument.error,
        "last_reply": _time(instrument.last_reply, utc_offset),
        "faults": list(instrument.faults),
        "warnings": list(instrument.warnings),
        "polls": instrument.polls,
        "failures": instrument.failures,
        "skipped": instrument.skipped,
    }


def _describe_reading(reading: _Reading | None, unit: str, utc_offset: int) -> dict[str, Any]:
    time, value, flags = reading or (None, math.nan, 0)
    return {
        "time": _time(time, utc_offset),
        "value": None if math.isnan(value) else value,
        "unit": unit,
        "flags": list(flag_words(flags)),
    }


def _derived(station: Station, measured: _LatestReadings) -> _LatestReadings:
    """Work out NO2 from the newest NO and NOx. Like them, it is not corrected by any check."""
    derived = {}
    for name, settings in station.settings.items():
        derive = settings.derive
        if derive is None or derive.no not in measured or derive.nox not in measured:
            continue
        no = measured[derive.no]
        nox = measured[derive.nox]
        no2 = station.no2_formula(name)(nox.value, no.value)
        derived[name] = _Reading(min(no.time, nox.time), no2, no.flags | nox.flags)
    return derived


def _time(time: int | None, utc_offset: int) -> str | None:
    return None if time is None else format_time(time, utc_offset)
