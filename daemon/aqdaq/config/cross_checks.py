"""The rules of a station file that span its tables."""

import math
from collections.abc import Mapping

from aqdaq.config.base import SettingError
from aqdaq.config.channels import Channel, ChannelSettings
from aqdaq.config.instruments import MANUAL, Instrument
from aqdaq.errors import InputError, suggest
from aqdaq.metrology.units import concentration_unit, unit_factor
from aqdaq.metrology.verdict import LEAST_READINGS, CheckRole, Tolerance
from aqdaq.timebase import format_duration
from aqdaq_drivers import SettingsError, check_sharing

#: Stand-ins for a gas whose value the station file does not give: limits are refused if they clash at both.
_ANY_REFERENCE = (1e-6, 1e9)
#: The drivers that have no query for the mode.
_TELL_MODE_ONLY_BY_FLAGS = ("ascii", "bayern-hessen", "modbus", "mqtt")


def check_consistency(instruments: Mapping[str, Instrument], channels: Mapping[str, Channel]) -> None:
    """Raise `SettingError` if the instruments and channels do not fit together."""
    try:
        check_sharing({name: instrument.connection for name, instrument in instruments.items()})
    except SettingsError as error:
        raise SettingError(["instruments", *error.key], error.message) from None
    for name, channel in channels.items():
        _check_reading(name, channel, instruments)
        _check_monitor_span(name, channel, instruments)
        _check_derivation(name, channel, channels)
    for name, instrument in instruments.items():
        checks = instrument.checks
        if checks.own_timer:
            _require_recordable(name, instruments, channels)
        # A source that runs by its own timer need not take commands.
        is_commanded = checks.source and not checks.own_timer
        if checks.period or is_commanded or checks.calibration_source or checks.further_gases:
            require_checkable(name, instruments, channels)


def check_limits(name: str, settings: ChannelSettings) -> None:
    """Raise `SettingError` if a failure limit of the channel lies under its warning limit."""
    stated = {key for key, amount in settings.tolerance if amount is not None}
    for key in ("zero", "span", "qc"):
        if not stated & {key, f"{key}_fail"}:
            continue
        spans = [settings.span.value] if settings.span else _ANY_REFERENCE
        tolerances = [settings.tolerance_at(span) for span in spans]
        if not all(_fails_before_it_warns(tolerance, key) for tolerance in tolerances):
            continue
        warning, failure = _limits_in_words(tolerances[-1], key)
        fail_key = f"{key}_fail"
        place = fail_key if fail_key in stated else key
        preset = ""
        if key not in stated or fail_key not in stated:
            preset = f' under qc_rules = "{settings.qc_rules}"'
        raise SettingError(
            ["channels", name, "tolerance", place],
            f"the failure limit ({failure}) is below the warning limit ({warning}){preset}."
            f" Set `{fail_key}` higher, or `{key}` lower.",
        )


def _fails_before_it_warns(tolerance: Tolerance, key: str) -> bool:
    if key == "zero":
        pairs = [(tolerance.zero, tolerance.zero_failure)]
    elif key == "qc" and tolerance.qc and tolerance.qc_fail:
        pairs = [(tolerance.qc.at(reference), tolerance.qc_fail.at(reference)) for reference in _ANY_REFERENCE]
    else:
        pairs = [(tolerance.slope, tolerance.slope_failure)]
    return all(failure < warning and not math.isclose(failure, warning) for warning, failure in pairs)


def _limits_in_words(tolerance: Tolerance, key: str) -> tuple[str, str]:
    if key == "zero":
        return f"{tolerance.zero:.3g} {tolerance.unit}", f"{tolerance.zero_failure:.3g} {tolerance.unit}"
    if key == "qc" and tolerance.qc and tolerance.qc_fail:
        return tolerance.qc.describe(tolerance.unit), tolerance.qc_fail.describe(tolerance.unit)
    return f"{100 * tolerance.slope:.3g} %", f"{100 * tolerance.slope_failure:.3g} %"


def require_checkable(name: str, instruments: Mapping[str, Instrument], channels: Mapping[str, Channel]) -> None:
    """Raise `SettingError` unless a check of this instrument could give a result."""
    key = ("instruments", name, "checks")
    checks = instruments[name].checks
    for role in ("monitor", "calibration"):
        _check_source(name, instruments, role)
    with_span = checked_channels(name, instruments[name], channels)
    for gas in filter(None, (checks.qc, *checks.multipoint)):
        for channel_name, channel in with_span.items():
            if gas not in channel.levels:
                message = f"has no reference for the gas {gas!r}. Add levels = {{ {gas} = ... }}."
                raise SettingError(["channels", channel_name, "levels"], message)
    if checks.titration and not {"NO", "NOx"} <= {channel.gas for channel in with_span.values()}:
        raise SettingError([*key, "titration"], f"needs an NO and a NOx channel of {name}, each with a span gas.")


def checked_channels(name: str, instrument: Instrument, channels: Mapping[str, Channel]) -> dict[str, Channel]:
    """Return the channels that have a span gas. Raise `SettingError` if there is none, or a window is too short."""
    key = ("instruments", name, "checks")
    with_span = {
        channel_name: channel
        for channel_name, channel in channels.items()
        if channel.instrument == name and channel.span
    }
    if not with_span:
        raise SettingError(key, f"no channel of {name} has a span gas. Add span = {{ value = ... }} to each to check.")
    if instrument.checks.average < LEAST_READINGS * instrument.poll:
        shortest = format_duration(LEAST_READINGS * instrument.poll)
        raise SettingError([*key, "average"], f"holds under {LEAST_READINGS} readings. Give at least {shortest}.")
    return with_span


def _require_recordable(name: str, instruments: Mapping[str, Instrument], channels: Mapping[str, Channel]) -> None:
    """Raise `SettingError` unless a check by the source's own timer could be seen, and could give a result."""
    key = ("instruments", name, "checks")
    source = instruments[name].checks.source or name
    if source not in instruments:
        message = f"with `own_timer`, this must be the instrument that has the timer. {suggest(source, instruments)}"
        raise SettingError([*key, "source"], message)
    connection = instruments[source].connection
    flags = getattr(connection, "status", {}).values()
    if connection.driver in _TELL_MODE_ONLY_BY_FLAGS and not any(flag.reports_test_gas for flag in flags):
        raise SettingError(
            [*key, "own_timer"],
            f"{source} does not report zero or span gas, so its timer cannot be seen. Give it `status` flags that mean"
            ' "zero" and "span", or set `source` to the instrument that has them.',
        )
    checked_channels(name, instruments[name], channels)


def _check_source(name: str, instruments: Mapping[str, Instrument], role: CheckRole) -> None:
    key = ("instruments", name, "checks")
    checks = instruments[name].checks
    source = checks.source_for(role) or name
    setting = "calibration_source" if role == "calibration" and checks.calibration_source else "source"
    if source == MANUAL:
        return
    if source not in instruments:
        raise SettingError([*key, setting], f"is no instrument. {suggest(source, [*instruments, MANUAL])}")
    for gas in ("zero", "span", *checks.further_gases_for(role)):
        if gas not in instruments[source].connection.gases:
            raise SettingError(
                key,
                f"{source} cannot select the gas {gas!r}. Add it to its `control` table,"
                f' or set `{setting}` to the instrument that can, or to "{MANUAL}".',
            )


def _check_monitor_span(name: str, channel: Channel, instruments: Mapping[str, Instrument]) -> None:
    """Refuse two span gases from one source: a check would be judged against the wrong one."""
    if channel.monitor_span is None or channel.instrument is None:
        return
    checks = instruments[channel.instrument].checks
    if checks.calibration_source is None:
        raise SettingError(
            ["channels", name, "monitor_span"],
            f"is a second span gas, and {channel.instrument} has only one source of gas. In"
            f' [instruments.{channel.instrument}.checks] set role = "monitor", and calibration_source = "{MANUAL}"'
            " or the instrument that selects the `span` gas.",
        )
    monitor_source = checks.source or channel.instrument
    if checks.calibration_source == monitor_source and monitor_source != MANUAL:
        raise SettingError(
            ["instruments", channel.instrument, "checks", "calibration_source"],
            f"{checks.calibration_source} gives the monitor gas too, so it cannot give both span gases of {name}."
            f' Name another instrument, or "{MANUAL}".',
        )


def _check_reading(name: str, channel: Channel, instruments: Mapping[str, Instrument]) -> None:
    key = ("channels", name)
    if channel.instrument is None:
        if channel.reading:
            raise SettingError([*key, "reading"], "needs an `instrument` to read it from.")
        return
    if channel.derive:
        raise SettingError([*key, "derive"], "a channel is derived or read, not both. Remove `instrument` or `derive`.")
    if channel.instrument not in instruments:
        raise SettingError([*key, "instrument"], f"is no instrument. {suggest(channel.instrument, instruments)}")
    reading = channel.reading or name
    connection = instruments[channel.instrument].connection
    known = connection.known_readings
    if reading not in known and reading in getattr(connection, "unplaced", ()):
        raise SettingError(
            [*key, "reading"],
            f"it is not known which field of this model's reply is {reading!r}. Leave this channel out, and run "
            f"`aqdaq probe {channel.instrument}`, which says how to add the reading.",
        )
    if reading not in known:
        raise SettingError(
            [*key, "reading"],
            f"{channel.instrument} has no reading {reading!r}. Set `reading`. {suggest(reading, known)}",
        )
    unit = known[reading].unit
    if unit and concentration_unit(unit):
        try:
            unit_factor(unit, channel.unit, channel.gas)
        except InputError as error:
            raise SettingError([*key, "unit"], f"{channel.instrument} gives {unit}, and {error}") from None


def _check_derivation(name: str, channel: Channel, channels: Mapping[str, Channel]) -> None:
    if channel.derive is None:
        return
    for key, source, gas in (("no", channel.derive.no, "NO"), ("nox", channel.derive.nox, "NOx")):
        place = ("channels", name, "derive", key)
        if source not in channels:
            raise SettingError(place, f"is no channel. {suggest(source, channels)}")
        if channels[source].gas != gas:
            raise SettingError(place, f'must name a channel with gas = "{gas}".')
    for other_name, other in channels.items():
        if other_name != name and other.derive and other.derive.nox == channel.derive.nox:
            message = f"{other_name} is derived from that NOx too. Keep one of them."
            raise SettingError(["channels", name, "derive"], message)
