"""How far people have reviewed some monthly reports, in words."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, get_args

from aqdaq.formatting import counted, joined, month_runs, to_minute
from aqdaq.report_types import MonthlyReport, SettledEntry, SignatureEntry, SignedLevel


class Status(NamedTuple):
    """A word such as "Ratified" or "Provisional", and a clause that says who signed, or what is awaited."""

    word: str
    detail: str

    @property
    def is_signed(self) -> bool:
        """Whether all the reports are signed off."""
        return self.word.lower() in get_args(SignedLevel)


def status_of(reports: Sequence[MonthlyReport]) -> Status:
    """Return the status of some reports taken together. It is never higher than that of any with data."""
    reports = [report for report in reports if report["n"] or report["review"]["questions"]] or reports
    unsigned = [report for report in reports if report["review"]["level"] == "unreviewed"]
    if not unsigned:
        return _signed_status(reports)
    if not all(report["ended"] for report in unsigned):
        return Status("Provisional", "the month has not ended")
    if any(report["provisional"] for report in unsigned):
        return Status("Provisional", "awaits the next check")
    if any(report["hours"]["suspect"] or report["hours"]["failed_check"] for report in unsigned):
        return Status("Provisional", "awaits a decision on a failed check")
    if len(unsigned) < len(reports):
        return Status("Partly unreviewed", f"{len(reports) - len(unsigned)} of {len(reports)} results are signed off")
    if any(report["review"]["questions"] for report in unsigned):
        return Status("Unreviewed", "questions are open")
    return Status("Unreviewed", "nobody has signed it off")


def _signed_status(reports: Sequence[MonthlyReport]) -> Status:
    levels = {report["review"]["level"] for report in reports}
    if len(levels) > 1:
        return Status("Verified", "and in part ratified")
    latest = [signature for report in reports for signature in report["review"]["signatures"][-1:]]
    signers = list(dict.fromkeys(signature["who"] for signature in latest))
    last_day = max((signature["time"][:10] for signature in latest), default="")
    by = signers[0] if len(signers) == 1 else counted(len(signers), "reviewer")
    return Status(levels.pop().capitalize(), f"by {by}, {last_day}")


def review_sentences(reports: Sequence[MonthlyReport]) -> Iterator[str]:
    """Say who signed which channels off, and who let which findings stand, each time with the reason."""
    signed: list[tuple[SignatureEntry, MonthlyReport]] = []
    settled: list[tuple[SettledEntry, MonthlyReport]] = []
    for report in reports:
        signed += [(signature, report) for signature in report["review"]["signatures"]]
        settled += [(entry, report) for entry in report["review"]["settled"]]

    reports_by_sentence: dict[str, list[MonthlyReport]] = {}
    for entry, report in settled:
        sentence = (
            f"{entry['who']} looked into the {entry['kind']} finding of {to_minute(entry['from'])}, and let the data"
            f" stand: {entry['reason']}"
        )
        reports_by_sentence.setdefault(sentence, []).append(report)
    for signature, report in sorted(signed, key=lambda pair: pair[0]["time"]):
        when = to_minute(signature["time"])
        sentence = f"{signature['level']} by {signature['who']} on {when}: {signature['reason']}"
        reports_by_sentence.setdefault(sentence, []).append(report)

    has_several_months = len({report["month"] for report in reports}) > 1
    for sentence, covered in reports_by_sentence.items():
        subject = joined(list(dict.fromkeys(report["channel"] for report in covered)))
        if has_several_months:
            subject += f" in {month_runs(report['month'] for report in covered)}"
        yield f"{subject}: {sentence}"
