"""The parts of a channel's section that the report of one month and that of several have in common."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from aqdaq.formatting import gas_name
from aqdaq.report_types import MonthlyReport
from aqdaq.reports.documents.build.check_charts import check_charts
from aqdaq.reports.documents.build.hourly_data import ReportHours
from aqdaq.reports.documents.build.results_table import may_exceed_limit
from aqdaq.reports.documents.model.blocks import Block, Charts, Text
from aqdaq.reports.text.words import full_unit, reference_temperature, typeset
from aqdaq.store.db.reader import StationReader


def channel_anchor(index: int) -> str:
    """Return the anchor of the section of the channel at `index`. A name could hold anything, so it is numbered."""
    return f"channel-{index + 1}"


def channel_description(report: MonthlyReport, hours: Sequence[ReportHours]) -> list[str]:
    """Say what a channel measures, and how, in phrases for a subtitle."""
    unit = full_unit(report)
    if reference_temperature(report) is not None:
        unit += " and 101.325 kPa"
    phrases = [gas_name(report["gas"] or ""), unit]
    if report["derived_from"]:
        phrases.append(f"derived from {' and '.join(report['derived_from'])}")

    valid = sum(month.valid_count for month in hours)
    precorrected = sum(month.precorrected_count for month in hours)
    correction = f"correction: {report['correction']}"
    if precorrected == 0:
        phrases.append(correction)
    elif precorrected == valid:
        phrases.append("imported already corrected")
    else:
        phrases += [correction, "partly imported already corrected"]
    return [phrase for phrase in phrases if phrase]


def grouped_warnings(
    reports: Sequence[MonthlyReport], subject_of: Callable[[Sequence[MonthlyReport]], str]
) -> list[Text]:
    """Return each warning once, in a paragraph for each subject. Means that may exceed a limit come first.

    Args:
        reports: The reports whose `attention` is gathered.
        subject_of: Names the reports that share a warning, such as by their channels or their months.
    """
    reports_by_warning = defaultdict(list)
    for report in reports:
        for warning in report["attention"]:
            reports_by_warning[typeset(warning)].append(report)

    def is_less_urgent(warning: str) -> bool:
        return not all(may_exceed_limit(report) for report in reports_by_warning[warning])

    warnings_by_subject = defaultdict(list)
    for warning in sorted(reports_by_warning, key=is_less_urgent):
        warnings_by_subject[subject_of(reports_by_warning[warning])].append(warning)
    return [Text(" ".join(warnings), f"{subject}:") for subject, warnings in warnings_by_subject.items()]


def check_blocks(reader: StationReader, reports: Sequence[MonthlyReport]) -> Iterator[Block]:
    """Chart the checks of one channel's reports, or say why there are none."""
    derived_from = reports[-1]["derived_from"]
    sources = " and ".join(derived_from)
    measured_channels = derived_from or [reports[0]["channel"]]
    adjustments = sorted({time for name in measured_channels for time in reader.adjustments(name)})
    if charts := check_charts(reports, adjustments, reader.utc_offset):
        key = (
            "Before correction, read minus true. The span error is that of the gain, b1 − 1. A check that is far off"
            " the scale is drawn at its edge."
        )
        if derived_from:
            key += f" These responses are worked out from the checks of {sources}."
        else:
            key += " The limits are those of the last check."
        yield Charts(charts)
        yield Text(key, small=True)
    elif derived_from:
        yield Text(f"This channel is derived, so its checks and drift are those of {sources}.")
    else:
        yield Text("There is no zero/span check to show, so the drift is unknown.")
