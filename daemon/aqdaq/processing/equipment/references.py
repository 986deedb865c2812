"""The span gas of a check under the cylinder records.

A check keeps the gas that it came in with, so its gas in force follows from that and the records alone. A record that
is entered late, amended or undone therefore gives the same checks as if it had always been so.
"""

import math
from dataclasses import replace

from aqdaq.config.channels import SAME_STANDARD, ChannelSettings
from aqdaq.metrology.check_result import CheckLevel
from aqdaq.metrology.correction import Gas
from aqdaq.metrology.verdict import Tolerance
from aqdaq.processing.equipment.certificates import Certificate, in_channel_unit, substance, with_value
from aqdaq.processing.equipment.cylinders import Cylinders
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Check, ReplacedSpan, SpanSource, with_verdict


def without_records(check: Check) -> Check:
    """Return the check with the span gas that it came in with, judged by that."""
    if check.replaced_span is None:
        return check
    return _with_span_gas(check, check.replaced_span.gas, check.replaced_span.tolerance, replaced=None)


def with_records(check: Check, cylinders: Cylinders, settings: ChannelSettings, source: SpanSource) -> Check:
    """Return the check with the span gas that the records give it, judged by that.

    Args:
        check: As it came in, or as earlier records left it.
        cylinders: The records in force.
        settings: Those of its channel at its time.
        source: Where the gas that it came in with is from.
    """
    original = without_records(check)
    gas = _gas_in_force(original, cylinders, settings, source)
    if gas == original.span_gas or gas.value <= original.zero_gas.value:
        return original
    if gas == check.span_gas:
        return check
    tolerance = original.tolerance if gas.value == original.span_gas.value else settings.tolerance_at(gas.value)
    return _with_span_gas(original, gas, tolerance, ReplacedSpan(original.span_gas, original.tolerance))


def with_stored_records(reader: StationReader, cylinders: Cylinders, check: Check) -> Check:
    """Do `with_records` for a check of a stored channel."""
    if not cylinders.certificates:
        return without_records(check)
    return with_records(check, cylinders, reader.settings(check.channel, check.time), span_source(reader, check))


def span_source(reader: StationReader, check: Check) -> SpanSource:
    """Return where a check's own span gas is from. Release 0.1.0 did not store that, so there it is inferred."""
    if check.span_source:
        return check.span_source
    if check.imported_by is None:
        return "connected"
    gas = without_records(check).span_gas
    spans = [settings.span_for(check.role) for _, _, settings in reader.periods(check.channel)]
    configured = [span for span in spans if span]
    if any((span.id, span.value) == (gas.id, gas.value) for span in configured):
        return "connected"
    if gas.id is None or any(span.id == gas.id for span in configured):
        return "logged"
    return "named-and-logged"


def _gas_in_force(check: Check, cylinders: Cylinders, settings: ChannelSettings, source: SpanSource) -> Gas:
    own = check.span_gas
    if source == "amended":
        return own
    name = substance(check.channel, settings)
    connected = cylinders.connected_certificate(check.channel, settings, check.role, check.time)
    connected_gas = connected.gas_for(check.channel, settings) if connected else None
    if connected and connected_gas:
        if source == "connected":
            return connected_gas
        nominal = _nominal_value(connected, name, settings, own.value)
        if source == "logged" and abs(own.value - nominal) <= SAME_STANDARD * nominal:
            return with_value(connected_gas, _delivered_value(own.value, nominal, connected_gas.value))

    certificate = cylinders.certificates.get(own.id or "")
    if certificate is None or name not in certificate.entered:
        return own
    gas = certificate.corrected(own, check.channel, settings)
    if source in ("logged", "named-and-logged") and certificate.entered[name].value is not None:
        nominal = _nominal_value(certificate, name, settings, own.value)
        return with_value(gas, _delivered_value(own.value, nominal, gas.value))
    return gas


def _nominal_value(certificate: Certificate, name: str, settings: ChannelSettings, logged: float) -> float:
    """Return the certified value that a logged one was worked out from: the nearest that the gas has had."""
    values = [in_channel_unit(version, settings) for version in certificate.versions.get(name, [])]
    return min(filter(None, values), key=lambda value: abs(value - logged), default=logged)


def _delivered_value(logged: float, nominal: float, certified: float) -> float:
    """A calibrator logs what it delivered by the certificate of the day. That is wrong in the same proportion."""
    if math.isclose(logged, nominal):
        return certified
    return logged * (certified / nominal)


def _with_span_gas(check: Check, gas: Gas, tolerance: Tolerance, replaced: ReplacedSpan | None) -> Check:
    levels = tuple(_with_span_reference(level, gas.value) for level in check.levels)
    return with_verdict(replace(check, span_gas=gas, tolerance=tolerance, levels=levels, replaced_span=replaced))


def _with_span_reference(level: CheckLevel, value: float) -> CheckLevel:
    """A multipoint check holds its span gas among its levels too."""
    return replace(level, reference=value) if level.gas == "span" else level
