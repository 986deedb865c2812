"""Lines of text that switch a running simulation, such as `nox silent on`."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from aqdaq_simulators.errors import SimulatorError, unknown
from aqdaq_simulators.from_station_file.station import Simulation
from aqdaq_simulators.from_station_file.table import parse_duration
from aqdaq_simulators.physics.analyzer import FRONT_PANEL, Analyzer
from aqdaq_simulators.physics.behaviour import Behaviour
from aqdaq_simulators.physics.conditions import CONDITIONS
from aqdaq_simulators.physics.faults import DEFAULTS, DURATIONS

_BEHAVIOURS = [field.name for field in fields(Behaviour)]
_STATES = ("valve", "supply", "unit", "service", "recalibrate", "slope", "background", "clear", "show")
_LARGEST_SETTING = 1e6
_LINE_ACTIONS = ("unplug", "plug", "replug", "mute", "reboot")

#: Every word that may follow an instrument's name.
SWITCHES = tuple(
    name.replace("_", "-") for name in (*DEFAULTS, *_BEHAVIOURS, *_STATES, *_LINE_ACTIONS, "restart_broker")
)


def switches_help() -> str:
    """Return the text that explains each switch."""
    return Path(__file__).with_name("switches.txt").read_text(encoding="utf-8")


async def switch(simulation: Simulation, command: str) -> str:
    """Execute a command of the form `INSTRUMENT SWITCH [VALUE]`, such as "nox silent on".

    Returns:
        One line that describes the instrument afterwards.

    Raises:
        SimulatorError: The instrument or the switch is unknown, or the value does not fit.
    """
    words = command.split()
    if len(words) < 2:
        raise SimulatorError("a switch needs an instrument and a word. Write it as: NAME silent on")
    name = words[0]
    word = words[1].replace("_", "-")
    value = " ".join(words[2:])
    analyzer = simulation[name]
    if word not in SWITCHES:
        raise unknown("switch", word, SWITCHES)
    if word == "restart-broker":
        await simulation.broker(name).restart()
    elif word in ("mute", "reboot"):
        getattr(simulation.line(name), word)()
    elif word in _LINE_ACTIONS:
        await getattr(simulation.line(name), word)()
    else:
        _set(analyzer, word.replace("-", "_"), value)
        return f"{name}: {_describe(analyzer)}"
    return f"{name}: {word} done"


def _set(analyzer: Analyzer, key: str, text: str) -> None:
    if key in DEFAULTS:
        setattr(analyzer.faults, key, _fault_value(analyzer, key, text or "on"))
    elif key in _BEHAVIOURS:
        value: Any = parse_duration(text) if key == "lag" else _number(key, text)
        analyzer.behaviour = replace(analyzer.behaviour, **{key: value})
    elif key == "valve":
        analyzer.select(text)
    elif key == "supply":
        analyzer.supply(text)
    elif key == "unit":
        analyzer.unit = text
    elif key == "service":
        analyzer.service = _is_on(key, text or "on")
    elif key in ("recalibrate", "slope", "background"):
        _use_front_panel(analyzer, key, text)
    elif key == "clear":
        analyzer.faults.clear()


def _use_front_panel(analyzer: Analyzer, key: str, text: str) -> None:
    if not analyzer.gases:
        raise SimulatorError(f"{key} needs an analyzer, and this instrument measures no gas. Name another.")
    if key == "recalibrate":
        if text not in ("", "zero", "span"):
            raise SimulatorError(f"recalibrate cannot be {text[:60]!r}. Write zero, span, or nothing for both.")
        analyzer.recalibrate([text] if text else ["zero", "span"])
        return
    number = _number(key, text)
    if not abs(number) <= _LARGEST_SETTING:
        raise SimulatorError(f"{key} cannot be {text[:60]}. Give a number within ±{_LARGEST_SETTING:g}.")
    for gas in analyzer.gases:
        if gas == "no2" and "nox" in analyzer.gases:
            # This NO2 is the difference of two signals that are already calibrated.
            continue
        if key == "slope":
            analyzer.adjust(gas, FRONT_PANEL, coefficient=number)
        else:
            analyzer.adjust(gas, FRONT_PANEL, background=number)


def _fault_value(analyzer: Analyzer, key: str, text: str) -> Any:
    default = DEFAULTS[key]
    if text == "off":
        return default
    if key in DURATIONS:
        return parse_duration(text)
    if isinstance(default, bool):
        return _is_on(key, text)
    if isinstance(default, frozenset):
        if text != "on":
            return text.replace(",", " ").split()
        if key == "conditions":
            raise SimulatorError(f"conditions needs a name. Choose from: {', '.join(CONDITIONS)}.")
        return analyzer.gases if key == "no_data" else ["flow"]
    number = 1.0 if text == "on" else _number(key, text)
    if isinstance(default, int) and not (number.is_integer() and number >= 0):
        raise SimulatorError(f"{key} cannot be {text[:60]}. Give a whole number from 0.")
    return type(default)(number)


def _is_on(key: str, text: str) -> bool:
    if text not in ("on", "off"):
        raise SimulatorError(f"{key} cannot be {text[:60]!r}. Write on or off.")
    return text == "on"


def _number(key: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise SimulatorError(f"{key} cannot be {text[:60]!r}. Give a number, such as 0.5.") from None


def _describe(analyzer: Analyzer) -> str:
    parts = [analyzer.level]
    parts += [f"{gas} {value:.5g} {analyzer.unit}" for gas, value in analyzer.read().items()]
    for name, default in DEFAULTS.items():
        value = getattr(analyzer.faults, name)
        # Compared as text, because one default is NaN.
        if str(value) != str(default):
            parts.append(f"{name.replace('_', '-')} {_fault_text(name, value)}")
    if analyzer.service:
        parts.append("service")
    return ", ".join(parts)


def _fault_text(name: str, value: Any) -> str:
    if value is True:
        return "on"
    if isinstance(value, frozenset):
        return " ".join(sorted(value))
    return f"{value:g}ms" if name in DURATIONS else f"{value:g}"
