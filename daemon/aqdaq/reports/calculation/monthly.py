"""The monthly report of each channel. It needs only a `StationReader`, so a hub makes the same one as its station."""

import json
import math
from collections.abc import Sequence

from aqdaq import __version__
from aqdaq.errors import InputError, suggest
from aqdaq.flags import Flag
from aqdaq.metrology.units import UNITS, concentration_unit
from aqdaq.processing.equipment.cylinders import read_cylinders
from aqdaq.processing.query import elapsed_end
from aqdaq.processing.signed_months import Signature, as_signed, signatures
from aqdaq.processing.site import site_description
from aqdaq.report_types import (
    AnalyzerEntry,
    HourCounts,
    MonthlyReport,
    SignatureEntry,
    SingleResultEntry,
    StampedReport,
)
from aqdaq.report_upgrade import upgraded
from aqdaq.reports.calculation.analyzer_performance import analyzer_fields, forecast_warning
from aqdaq.reports.calculation.decision import conformity_warning, monthly_conformity
from aqdaq.reports.calculation.findings import finding_json, findings, overruled_failures
from aqdaq.reports.calculation.questions import unsigned_review
from aqdaq.reports.calculation.statements import statements
from aqdaq.reports.calculation.to_json import mean_json, sub_period_json, uncertainties_json
from aqdaq.reports.calculation.uncertainty import UncertaintyEstimate, estimate_uncertainty
from aqdaq.reports.calculation.warnings import expired_certificates, period_warnings
from aqdaq.reports.inputs.analyzers import analyzers_in_place
from aqdaq.reports.inputs.period_data import PeriodData, load_period
from aqdaq.reports.inputs.sources import CheckLoader
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import StoredReport
from aqdaq.timebase import Month, format_time


def monthly_reports(
    reader: StationReader, month: Month, now: int, channels: Sequence[str] | None = None, unit: str | None = None
) -> list[MonthlyReport]:
    """Calculate a month's report for each channel.

    An ended month gives equal reports for as long as its data, checks and settings stay the same. A month that
    is signed off gives the report that was signed. In another unit, that is calculated from the data as signed.

    Args:
        reader: The station's data.
        month: The month, in station time.
        now: Milliseconds since 1970. A month that has not ended by then is reported so far.
        channels: The channels to report on. By default, those of `chosen_channels`.
        unit: The unit to convert to. It applies to the channels that are named, or else to all that measure a gas.

    Raises:
        InputError: A channel or the unit is unknown, or a channel cannot be converted to the unit.
    """
    start = month.start(reader.utc_offset)
    end = month.end(reader.utc_offset)
    target_unit = None
    if unit is not None:
        target_unit = concentration_unit(unit)
        if target_unit is None:
            raise InputError(f"{unit[:60]!r} is not a unit of concentration. {suggest(unit[:60], UNITS)}")
    check_loader = CheckLoader(reader)
    signed = signatures(reader, month)
    stored_by_channel = {stored.channel: stored for stored in reader.reports(month)} if signed else {}
    reports = []
    for name in chosen_channels(reader, channels, start, end):
        channel_unit = target_unit if channels or reader.find(name).gas else None
        try:
            if name in signed:
                stored = stored_by_channel.get(name)
                reports.append(_signed_report(reader, name, month, signed[name], stored, channel_unit))
            else:
                until = elapsed_end(reader, name, start, end, now)
                data = load_period(reader, name, start, until, channel_unit, check_loader=check_loader)
                reports.append(_report(reader, month, data, ended=now >= end))
        except InputError as error:
            raise InputError(f"channel {name}, {month}: {error}") from None
    return reports


def _signed_report(
    reader: StationReader, channel: str, month: Month, signed: Signature, stored: StoredReport | None, unit: str | None
) -> MonthlyReport:
    """Return the report that was signed. It is the newest stored one, since none is added until it is reopened."""
    report = upgraded(stored.body) if stored else None
    if report and report["review"]["level"] != signed.level:
        # It was lost to damage, or a hub has the signature a moment before it has the report.
        report = None
    if report and unit in (None, report["unit"]):
        return report

    offset = reader.utc_offset
    past = as_signed(reader, channel, month)
    data = load_period(past, channel, month.start(offset), month.end(offset), unit)
    calculated = _report(past, month, data, ended=True)
    if report:
        return {**calculated, "review": report["review"]}
    signature: SignatureEntry = {
        "level": signed.level,
        "who": signed.who,
        "time": format_time(signed.made, offset),
        "reason": signed.reason,
    }
    return {**calculated, "review": {**calculated["review"], "level": signed.level, "signatures": [signature]}}


def chosen_channels(reader: StationReader, named: Sequence[str] | None, start: int, end: int) -> list[str]:
    """Return the `named` channels. With none, return those in the station file and any others with hours in the range.

    Raises:
        InputError: A name is unknown, or is that of a diagnostic.
    """
    if named:
        for name in named:
            if reader.find(name).kind != "channel":
                raise InputError(f"{name!r} is a diagnostic, and has no report. {suggest('', reader.names())}")
        return list(dict.fromkeys(named))
    return [
        name for name in reader.names() if reader.find(name).position is not None or reader.extent(name, start, end)
    ]


def stamped_reports(
    reader: StationReader,
    months: Sequence[Month],
    now: int,
    channels: Sequence[str] | None = None,
    unit: str | None = None,
) -> list[StampedReport]:
    """Calculate the `monthly_reports` of each month in turn, and have them `stamped`."""
    reports = []
    for month in months:
        reports += stamped(reader, month, monthly_reports(reader, month, now, channels, unit))
    return reports


def stamped(reader: StationReader, month: Month, reports: Sequence[MonthlyReport]) -> list[StampedReport]:
    """Add `software` and `revision` to each report.

    `revision` is the number of the stored report if the two are identical, and otherwise None.
    """
    stored_by_channel = {stored.channel: stored for stored in reader.reports(month)}
    result: list[StampedReport] = []
    for report in reports:
        stored = stored_by_channel.get(report["channel"])
        if stored and is_stored_as(report, stored):
            result.append(stamped_as(report, stored))
        else:
            result.append({**report, "revision": None, "software": __version__})
    return result


def stamped_as(report: MonthlyReport, stored: StoredReport) -> StampedReport:
    """Stamp a report that `is_stored_as` a stored one. A signed one keeps the software that calculated it."""
    software = __version__ if report["review"]["level"] == "unreviewed" else stored.software
    return {**report, "revision": stored.number, "software": software}


def is_stored_as(report: MonthlyReport, stored: StoredReport) -> bool:
    """Say whether `report` is the body of `stored`. A signed one still is when a later release adds fields to it."""
    body = stored.body if report["review"]["level"] == "unreviewed" else upgraded(stored.body)
    return bool(json.loads(json.dumps(report)) == body)


def _report(reader: StationReader, month: Month, data: PeriodData, *, ended: bool) -> MonthlyReport:
    offset = reader.utc_offset
    estimate = estimate_uncertainty(data)
    hours: HourCounts = {
        "suspect": data.hours_flagged(Flag.SUSPECT),
        "uncorrected": data.hours_flagged(Flag.UNCORRECTED),
        "provisional": data.hours_flagged(Flag.PROVISIONAL),
        "failed_check": data.failed_check_hours,
    }
    conformity = monthly_conformity(data, estimate)
    analyzer = analyzer_fields(reader, data, estimate.budget.times)
    found = findings(reader, data)
    site = site_description(reader)
    warnings = [
        conformity_warning(conformity, data.unit),
        forecast_warning(analyzer["forecast"], month),
        *(finding.text for finding in found),
        *overruled_failures(reader, data),
        *expired_certificates(data, read_cylinders(reader), offset),
        *period_warnings(data, estimate, offset),
    ]
    return {
        "station": reader.station,
        "site": {"name": site.name, "latitude": site.latitude, "longitude": site.longitude},
        "channel": data.channel,
        "analyzers": _analyzers(reader, data),
        "month": str(month),
        "gas": data.settings.gas,
        "unit": data.unit,
        "reference_temperature": data.settings.reference_temperature,
        "correction": data.sources[0].policy,
        "derived_from": list(data.checks) if data.derived else [],
        "ended": ended,
        "provisional": not ended or hours["provisional"] > 0,
        **mean_json(data.series, offset),
        "hours": hours,
        **uncertainties_json(data.series, estimate.case, estimate.standard, estimate.correlated),
        "budget_missing": list(estimate.missing),
        "sub_periods": [sub_period_json(period, offset) for period in estimate.budget.sub_periods],
        "conformity": conformity,
        **analyzer,
        "single_result": _single_result(data, estimate),
        "findings": [finding_json(finding, offset) for finding in found],
        "review": unsigned_review(reader, data, found),
        "statements": statements(data, estimate, offset),
        "attention": list(dict.fromkeys(warning for warning in warnings if warning)),
    }


def _analyzers(reader: StationReader, data: PeriodData) -> list[AnalyzerEntry]:
    return [
        {
            "instrument": analyzer.instrument,
            "model": analyzer.model,
            "serial": analyzer.serial,
            "start": format_time(analyzer.start, reader.utc_offset),
            "end": format_time(analyzer.end, reader.utc_offset),
        }
        for analyzer in analyzers_in_place(reader, data.channel, data.series.start, data.series.end)
    ]


def _single_result(data: PeriodData, estimate: UncertaintyEstimate) -> SingleResultEntry | None:
    """Calculate the standard uncertainty of one hourly value from the budget's terms (ISO 11222:2002, clause 7)."""
    terms = estimate.standard.terms
    if not terms:
        return None
    u_random = math.sqrt(data.series.n) * math.hypot(*(term.u for term in terms if term.random))
    u_non_random = math.hypot(*(term.u for term in terms if not term.random))
    u = math.hypot(u_random, u_non_random)
    return {"u_random": u_random, "u_non_random": u_non_random, "u": u, "variance": u**2}
