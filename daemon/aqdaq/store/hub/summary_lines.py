"""A report's line in the hub's monthly table, and the validation of what it takes from a station's report."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Annotated, Any, Literal, NotRequired, TypedDict, cast

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from aqdaq.formatting import MASS_UNITS
from aqdaq.metrology.conformity import Decision
from aqdaq.report_types import ForecastEntry, QuestionKind, ReviewLevel, SignedLevel

#: A line keeps at most this many of its open questions.
MAX_QUESTIONS = 50
_MAX_TEXT_LENGTH = 1000


def _require_time(text: str) -> str:
    if datetime.fromisoformat(text).tzinfo is None:
        raise ValueError(f"the time {text} has no UTC offset")
    return text


#: One of aqdaq's own words or times. A name that a user chose can be longer.
_Word = Annotated[str, Field(max_length=40)]
_Time = Annotated[_Word, AfterValidator(_require_time)]

# Written as a call, because `from` is a keyword.
OpenQuestion = TypedDict("OpenQuestion", {"kind": QuestionKind, "from": str, "to": str, "text": str})


class SummaryLine(TypedDict):
    """One report's line in the network's table. docs/reference/outputs.md lists the fields.

    All after `unit` is None if there is no report. In a line that release 0.1.0 stored, all after `attention` is.
    """

    unit: str
    mean: float | None
    #: U by the correlated method.
    expanded: float | None
    iso11222_expanded: float | None
    confidence: float | None
    capture: float | None
    zero_slope: float | None
    span_slope: float | None
    zero_significant: bool | None
    span_significant: bool | None
    decision: Decision | None
    provisional: bool | None
    revision: int | None
    made_by: Literal["station", "hub"] | None
    #: The warnings, joined and cut short.
    attention: str | None
    reference_temperature: float | None
    budget_missing: list[str] | None
    limit_period: str | None
    limit_comparison: str | None
    drift_method: str | None
    review_level: ReviewLevel | None
    open_questions: int | None


class StoredLine(SummaryLine):
    """A line as it is stored, with what the review list and the planning overview take from the report."""

    #: The first `MAX_QUESTIONS` that are open. Those of a signed month are reasons to reopen it.
    questions: NotRequired[list[OpenQuestion]]
    forecast: NotRequired[ForecastEntry]


class _ReportPart(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)


class _Uncertainty(_ReportPart):
    expanded: float | None
    confidence: Annotated[float, Field(gt=0, lt=1)] | None = None


class _Drift(_ReportPart):
    b1: float | None
    zero_slope: float | None
    span_slope: float | None
    zero_significant: bool | None
    span_significant: bool | None
    method: _Word = "iso9169"


class _Conformity(_ReportPart):
    decision: Decision
    period: _Word = "month"
    comparison: _Word | None = None


class _Finding(_ReportPart):
    kind: _Word


class _Site(_ReportPart):
    name: str | None
    latitude: float | None
    longitude: float | None


class _Analyzer(_ReportPart):
    instrument: str
    model: str | None
    serial: str | None
    start: _Word
    end: _Word


class _Forecast(_ReportPart):
    cause: _Word
    day: Annotated[_Word, AfterValidator(lambda text: date.fromisoformat(text).isoformat())]
    reached: bool


class _Question(_ReportPart):
    kind: _Word
    start: Annotated[_Time, Field(alias="from")]
    to: _Time
    text: str

    def entry(self) -> OpenQuestion:
        text = self.text[:_MAX_TEXT_LENGTH]
        return {"kind": cast(QuestionKind, self.kind), "from": self.start, "to": self.to, "text": text}


class _Settled(_Question):
    who: str
    time: _Word
    reason: str


class _Signature(_ReportPart):
    level: SignedLevel
    who: str
    time: _Word
    reason: str


class _Review(_ReportPart):
    level: ReviewLevel
    signatures: list[_Signature]
    questions: list[_Question]
    settled: list[_Settled]


class Excerpt(_ReportPart):
    """What the network's table takes from a report. A field with a default may be absent from an older one."""

    unit: Annotated[str, Field(max_length=300)]
    mean: float | None
    capture: Annotated[float, Field(ge=0, le=1)] | None
    provisional: bool
    iso11222: _Uncertainty
    correlated: _Uncertainty
    drift: list[_Drift]
    conformity: _Conformity | None
    attention: list[str]
    gas: _Word | None = None
    reference_temperature: float | None = None
    budget_missing: Annotated[list[_Word], Field(max_length=100)] = []
    # The network's CSV reads these too, so one station's malformed report must not get in.
    hours: dict[str, Any] = {}
    findings: list[_Finding] = []
    site: _Site = Field(default_factory=lambda: _Site(name=None, latitude=None, longitude=None))
    analyzers: list[_Analyzer] = []
    forecast: _Forecast | None = None
    single_result: dict[str, Any] | None = None
    review: _Review = Field(
        default_factory=lambda: _Review(level="unreviewed", signatures=[], questions=[], settled=[])
    )

    def line(
        self, revision: int | None, made_by: Literal["station", "hub"], questions: Sequence[OpenQuestion] | None = None
    ) -> StoredLine:
        """Return the report's line in the table. The drift is that of the last calibration period with a result.

        Args:
            revision: The number of the stored report, or None if it is not stored.
            made_by: Who calculated the report.
            questions: The open questions, in place of the report's. A signed report is frozen, and lists none.
        """
        is_mass_of_gas = self.gas is not None and self.unit in MASS_UNITS
        has_uncertainty = self.correlated.expanded is not None or self.iso11222.expanded is not None
        drift = next((period for period in reversed(self.drift) if period.b1 is not None), None)
        if questions is None:
            questions = [question.entry() for question in self.review.questions]
        line: StoredLine = {
            "unit": self.unit,
            "mean": self.mean,
            "expanded": self.correlated.expanded,
            "iso11222_expanded": self.iso11222.expanded,
            "confidence": self.iso11222.confidence,
            "capture": self.capture,
            "zero_slope": drift.zero_slope if drift else None,
            "span_slope": drift.span_slope if drift else None,
            "zero_significant": drift.zero_significant if drift else None,
            "span_significant": drift.span_significant if drift else None,
            "decision": self.conformity.decision if self.conformity else None,
            "provisional": self.provisional,
            "revision": revision,
            "made_by": made_by,
            "attention": " ".join(self.attention)[:_MAX_TEXT_LENGTH],
            "reference_temperature": self.reference_temperature if is_mass_of_gas else None,
            "budget_missing": self.budget_missing if has_uncertainty else [],
            "limit_period": self.conformity.period if self.conformity else None,
            "limit_comparison": self.conformity.comparison if self.conformity else None,
            "drift_method": drift.method if drift else None,
            "review_level": self.review.level,
            "open_questions": len(questions),
        }
        if questions:
            line["questions"] = list(questions[:MAX_QUESTIONS])
        if self.forecast:
            line["forecast"] = {
                "cause": self.forecast.cause,
                "day": self.forecast.day,
                "reached": self.forecast.reached,
            }
        return line
