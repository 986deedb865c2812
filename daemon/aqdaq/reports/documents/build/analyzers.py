"""The table of the analyzers that measured the reports' hours."""

from collections.abc import Iterator, Sequence

from aqdaq.formatting import to_minute
from aqdaq.report_types import MonthlyReport
from aqdaq.reports.documents.model.blocks import Block, Heading, TableBlock
from aqdaq.reports.text.site import NOT_RECORDED, analyzer_uses

HEADER = ["Instrument", "Model", "Serial number", "Channels", "From", "Until"]


def analyzer_table(reports: Sequence[MonthlyReport]) -> Iterator[Block]:
    """List each analyzer by model and serial number, with its channels and times."""
    rows = [
        [
            use.instrument,
            use.model or NOT_RECORDED,
            use.serial or NOT_RECORDED,
            ", ".join(use.channels),
            to_minute(use.start),
            to_minute(use.end),
        ]
        for use in analyzer_uses(reports)
    ]
    if rows:
        yield Heading("Analyzers")
        yield TableBlock(HEADER, rows, text_columns=4, cards=True)
