"""Lists the drivers and models, and turns an instrument's table into its settings."""

import codecs
import importlib
import importlib.metadata
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from aqdaq_drivers.setting_types import SettingsError, as_list, explain_invisible_character, suggest
from aqdaq_drivers.settings import DriverSettings

ENTRY_POINTS = "aqdaq.drivers"
MAX_MODEL_BYTES = 1_000_000

#: Each driver's settings class, as "module:class" under `protocols`. Only the one that is used is imported.
BUILT_IN = {
    "ak": "ak:AkSettings",
    "ascii": "ascii:AsciiSettings",
    "bayern-hessen": "bayern_hessen:HessenSettings",
    "clink": "clink.factory:ClinkFactory",
    "eco-physics": "eco_physics:CldSettings",
    "modbus": "modbus.factory:ModbusFactory",
    "mqtt": "mqtt.factory:MqttFactory",
    "teledyne": "teledyne:TeledyneSettings",
}

#: The states that an analyzer can be in, whether or not it says so: any analyzer, and by the way that it measures.
_STATES_OF_ANY_ANALYZER = ("span", "maintenance", "warming-up", "no-sample-flow", "detector-off")
_CHEMILUMINESCENCE_STATES = ("no-vacuum", "no-ozone", "converter-cold", "no-only")
_OPTICAL_STATES = ("lamp-failed",)
_OPTICAL_NOX_MODELS = ("2b-405", "teledyne-n500")

_MODELS = Path(__file__).parent / "models"
_EXPECTED_BY_ERROR_TYPE = {
    "bool_type": "true or false, without quotes",
    "dict_type": "a table, as { key = value }",
    "finite_number": "a finite number",
    "float_type": "a number, without quotes",
    "int_type": "a whole number, without quotes",
    "list_type": "a list, as [1, 2]",
    "model_type": "a table, as { key = value }",
    "string_type": "text, in quotes",
}


@dataclass(frozen=True)
class Model:
    """A model as one driver speaks to it. `facts` says where the knowledge comes from."""

    name: str
    title: str
    driver: str
    facts: str
    readings: tuple[str, ...]
    diagnostics: tuple[str, ...]
    gases: tuple[str, ...]
    keeps_log: bool
    #: The diagnostics that change only when the analyzer is recalibrated.
    coefficients: tuple[str, ...] = ()
    #: What to check or set before relying on it, as sentences.
    notes: tuple[str, ...] = ()
    #: The states that it can report, and those that it can be in without reporting them.
    detects: tuple[str, ...] = ()
    cannot_detect: tuple[str, ...] = ()
    #: The limits of its diagnostics, each in words such as "sample_flow under 350 cm3/min: no-sample-flow".
    limits: tuple[str, ...] = ()


def known_models() -> list[Model]:
    """List the built-in models, with one entry for each driver that can speak to a model."""
    models = []
    for name, path in _built_in_models().items():
        content = _read_model(path)
        for driver in _driver_sections(content):
            settings = parse_settings({"driver": driver, "model": name, "port": "/dev/ttyS0"}, Path())
            readings = settings.known_readings.items()
            model = Model(
                name=name,
                title=content["title"],
                driver=driver,
                facts=content[driver]["facts"],
                readings=tuple(key for key, reading in readings if not reading.diagnostic),
                diagnostics=tuple(key for key, reading in readings if reading.diagnostic),
                gases=tuple(settings.gases),
                keeps_log=settings.keeps_log,
                coefficients=tuple(key for key, reading in readings if reading.coefficient),
                notes=tuple(content[driver].get("notes", ())),
                detects=settings.states,
                cannot_detect=_undetected_states(name, settings),
                limits=_limits_in_words(content[driver].get("readings", {})),
            )
            models.append(model)
    return models


def _undetected_states(name: str, settings: DriverSettings) -> tuple[str, ...]:
    measured = [key for key, reading in settings.known_readings.items() if not reading.diagnostic]
    if not measured:
        return ()
    is_optical = "nox" not in measured or name in _OPTICAL_NOX_MODELS
    possible = _STATES_OF_ANY_ANALYZER + (_OPTICAL_STATES if is_optical else _CHEMILUMINESCENCE_STATES)
    return tuple(state for state in possible if state not in settings.states)


def _limits_in_words(readings: Mapping[str, Mapping[str, Any]]) -> tuple[str, ...]:
    limits = []
    for name, reading in readings.items():
        for side, limit_key, state_key in (("under", "low", "below"), ("over", "high", "above")):
            if limit_key in reading:
                limit = f"{reading[limit_key]:g} {reading.get('unit', '')}".rstrip()
                limits.append(f"{name} {side} {limit}: {reading.get(state_key, 'fault')}")
    return tuple(limits)


def parse_settings(table: Mapping[str, Any], folder: Path, model_files: dict[str, str] | None = None) -> DriverSettings:
    """Validate an instrument's table, with its model's keys as the defaults.

    Args:
        table: An `[instruments.NAME]` table, as `tomllib` reads it.
        folder: The folder that relative paths in the table start from.
        model_files: The text of the user's own model files, by name. One that is not here is read, and added.

    Returns:
        The settings, of the class that the table's `driver` names.

    Raises:
        SettingsError: The first key that is wrong, in the table or in its model file.
    """
    settings_class = _settings_class(table.get("driver"))
    model = {}
    if "model" in table:
        model = _model_section(table["model"], table["driver"], folder, {} if model_files is None else model_files)
    try:
        context = {"folder": folder, "given_keys": table.keys()}
        return settings_class.model_validate(_merge(model, table), context=context)
    except ValidationError as errors:
        error = _to_settings_error(errors.errors()[0])
    # Raised outside the `except`, so that pydantic's error, which may hold a secret, is not chained to it.
    is_in_model = _matching_depth(model, error.key) > _matching_depth(table, error.key)
    if is_in_model:
        place = ".".join(map(str, (table["driver"], *error.key)))
        raise SettingsError(("model",), f"in {table['model']}, {place}: {error.message}")
    raise error


def with_own_model(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return a valid instrument's table, with the keys of the user's own model file in place of that file's name."""
    if "model" not in table or table["model"] in _built_in_models():
        return dict(table)
    merged = _merge(_model_section(table["model"], table["driver"], folder, {}), table)
    del merged["model"]
    return merged


def _settings_class(driver: object) -> type[DriverSettings]:
    if isinstance(driver, str) and driver in BUILT_IN:
        module_name, class_name = BUILT_IN[driver].split(":")
        module = importlib.import_module(f"aqdaq_drivers.protocols.{module_name}")
        settings_class: type[DriverSettings] = getattr(module, class_name)
        return settings_class
    return _installed_settings_class(driver)


def _installed_settings_class(driver: object) -> type[DriverSettings]:
    installed = {point.name: point for point in importlib.metadata.entry_points(group=ENTRY_POINTS)}
    if not isinstance(driver, str) or driver not in installed:
        cause = "this is missing" if driver is None else f"there is no driver {driver!r:.60}"
        raise SettingsError(("driver",), f"{cause}. {suggest(driver, [*BUILT_IN, *installed])}")
    source = installed[driver].value
    try:
        loaded = installed[driver].load()
    except Exception as error:
        raise SettingsError(("driver",), f"{source} does not load: {error!r}. Reinstall its package.") from error
    if not (isinstance(loaded, type) and issubclass(loaded, DriverSettings)):
        raise SettingsError(("driver",), f"{source} is no driver. Its entry point must name a DriverSettings class.")
    return loaded


def _built_in_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_MODELS.glob("*.toml"))}


def _driver_sections(content: Mapping[str, Any]) -> list[str]:
    return [key for key, value in content.items() if isinstance(value, dict)]


def _model_section(name: object, driver: str, folder: Path, model_files: dict[str, str]) -> dict[str, Any]:
    built_in = _built_in_models()
    if not isinstance(name, str) or not name.isprintable() or not (name in built_in or name.lower().endswith(".toml")):
        own = "The name of a model file of your own ends in .toml."
        raise SettingsError(("model",), f"there is no model {name!r:.60}. {suggest(name, built_in)} {own}")
    if name in built_in:
        content = _read_model(built_in[name])
    else:
        if name not in model_files:
            model_files[name] = _read_model_text(folder / name)
        content = _parse_model(model_files[name], folder / name)
    sections = _driver_sections(content)
    if driver not in sections:
        if name in built_in:
            raise SettingsError(("driver",), f"{name} is not known over {driver}. Choose from: {', '.join(sections)}.")
        raise SettingsError(("model",), f"{name} has no [{driver}] table. Put the model's keys under that heading.")
    if stray_keys := sorted(content.keys() - {"title", *sections}):
        raise SettingsError(("model",), f"in {name}, {stray_keys[0]} belongs to no driver. Move it under [{driver}].")
    return {key: value for key, value in content[driver].items() if key not in ("facts", "notes")}


def _read_model(path: Path) -> dict[str, Any]:
    return _parse_model(_read_model_text(path), path)


def _read_model_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_MODEL_BYTES + 1)
        if len(data) > MAX_MODEL_BYTES:
            raise SettingsError(("model",), f"{path} is over {MAX_MODEL_BYTES:,} bytes. Is it the model file?")
        is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if is_utf16 else "utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise SettingsError(("model",), f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise SettingsError(("model",), f"{path} is not UTF-8 text. Save it as UTF-8.") from None


def _parse_model(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        fix = explain_invisible_character(text, error) or "Correct that line."
        raise SettingsError(("model",), f"{path} is not valid TOML: {error}. {fix}") from None


def _merge(model: Mapping[str, Any], table: Mapping[str, Any]) -> dict[str, Any]:
    """Lay an instrument's table over its model's. `false` removes an entry or a whole section."""
    model = _without_overruled_limits(model, table)
    model = _without_removed_cleared_by(model, table)
    merged = {**model, **table}
    for section in ("readings", "status", "control"):
        defaults = model.get(section, {})
        changes = table.get(section, {})
        if changes is False:
            del merged[section]
        elif section in merged and isinstance(defaults, Mapping) and isinstance(changes, Mapping):
            # A reading is changed key by key, while a status flag or a gas is replaced.
            merged[section] = _merge_entries(defaults, changes, key_by_key=section == "readings")
    if merged.get("unit_bit") is False:
        del merged["unit_bit"]
    if "never_write" in model and "never_write" in table:
        merged["never_write"] = as_list(model["never_write"]) + as_list(table["never_write"])
    return merged


def _without_overruled_limits(model: Mapping[str, Any], table: Mapping[str, Any]) -> Mapping[str, Any]:
    """Drop the model's limits of each reading that the table rescales, or whose flag it removes or makes a warning.

    The limits would be in the wrong unit, or would undo what the table asks for.
    """
    readings = model.get("readings")
    if not isinstance(readings, Mapping):
        return model
    kept = dict(readings)
    for name, reading in readings.items():
        if isinstance(reading, Mapping) and _overrules_limits(table, name):
            kept[name] = {key: value for key, value in reading.items() if key not in ("low", "high")}
    return {**model, "readings": kept}


def _overrules_limits(table: Mapping[str, Any], name: str) -> bool:
    if any(_matching_depth(table, ("readings", name, key)) == 3 for key in ("scale", "offset")):
        return True
    status = table.get("status")
    flag = status.get(name) if isinstance(status, Mapping) else status
    if isinstance(flag, Mapping):
        return flag.get("means") == "warning"
    return flag is False


def _without_removed_cleared_by(model: Mapping[str, Any], table: Mapping[str, Any]) -> Mapping[str, Any]:
    """Drop the `cleared_by` of each flag of the model whose reading the table removes."""
    flags = model.get("status")
    if not isinstance(flags, Mapping):
        return model
    kept = dict(flags)
    for name, flag in flags.items():
        if isinstance(flag, Mapping) and _removes_reading(table, str(flag.get("cleared_by"))):
            kept[name] = {key: value for key, value in flag.items() if key != "cleared_by"}
    return {**model, "status": kept}


def _removes_reading(table: Mapping[str, Any], name: str) -> bool:
    readings = table.get("readings")
    if isinstance(readings, Mapping):
        return readings.get(name) is False
    return readings is False


def _merge_entries(defaults: Mapping[str, Any], changes: Mapping[str, Any], *, key_by_key: bool) -> dict[str, Any]:
    entries = dict(defaults)
    for name, change in changes.items():
        default = defaults.get(name)
        if key_by_key and isinstance(default, Mapping) and isinstance(change, Mapping):
            entries[name] = {**default, **change}
        else:
            entries[name] = change
    return {name: entry for name, entry in entries.items() if entry is not False}


def _matching_depth(table: Any, key: tuple[str | int, ...]) -> int:
    """Count the leading steps of `key` that are written in `table`."""
    depth = 0
    for step in key:
        if not isinstance(table, Mapping) or step not in table:
            break
        table = table[step]
        depth += 1
    return depth


def _to_settings_error(error: ErrorDetails) -> SettingsError:
    """Reword one of pydantic's errors for the person who wrote the table."""
    key = tuple(step for step in error["loc"] if isinstance(step, str) and step != "[key]")
    context = error.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, SettingsError):
        return SettingsError(key + cause.key, cause.message)
    if cause:
        return SettingsError(key, str(cause))
    if error["type"] == "missing":
        return SettingsError(key, "this is missing. Add it.")
    if error["type"] == "literal_error":
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return SettingsError(key, f"{error['input']!r:.60} is not allowed. {suggest(error['input'], choices)}")
    if error["type"] == "none_required":
        return SettingsError(key, "this protocol has no addresses. Leave it out.")
    if error["type"] == "string_pattern_mismatch":
        return SettingsError(key, f"this is not allowed here. Write text that matches {context['pattern']}.")
    if error["type"] in _EXPECTED_BY_ERROR_TYPE:
        return SettingsError(key, f"this is the wrong kind of value. Write {_EXPECTED_BY_ERROR_TYPE[error['type']]}.")
    return SettingsError(key, f"this is out of range. It {error['msg'].split(' ', 1)[-1]}.")
