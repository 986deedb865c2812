"""The limits of a channel's checks: the presets of `station.qc_rules`, and the channel's own `tolerance`."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

from pydantic import model_validator

from aqdaq.config.base import Amount, Section, SettingError, absolute
from aqdaq.metrology.verdict import FAIL_FACTOR, QcLimit, Tolerance

QcRules = Literal["en-14211", "us-epa"]


class _Limits(NamedTuple):
    warning: float
    failure: float


@dataclass(frozen=True)
class _EpaLimits:
    zero_ppb: _Limits
    span_percent: _Limits
    qc_percent: _Limits
    qc_minimum_ppb: _Limits


# The failure limits are the critical criteria of the EPA's QA Handbook, vol. II, appendix D (2017), with its zero
# drift over 14 days. The warning limits are aqdaq's own: the zero's lies just under the Handbook's drift over 24 hours.
# To fail on that drift instead, a channel sets zero_fail = 3.1 ppb, or 0.41 ppm for CO.
_EPA_NO2 = _EpaLimits(_Limits(3, 5.1), _Limits(7, 10.1), _Limits(10, 15.1), _Limits(1, 1.5))
_EPA = {
    "O3": _EpaLimits(_Limits(3, 5.1), _Limits(5, 7.1), _Limits(5, 7.1), _Limits(1, 1.5)),
    "SO2": _EpaLimits(_Limits(3, 5.1), _Limits(7, 10.1), _Limits(7, 10.1), _Limits(1, 1.5)),
    "CO": _EpaLimits(_Limits(400, 610), _Limits(7, 10.1), _Limits(7, 10.1), _Limits(0, 0)),
    "NO2": _EPA_NO2,
    "NO": _EPA_NO2,
    "NOx": _EPA_NO2,
}
# These are EN 14211's action limits, used here for the warning. The failure and QC limits are aqdaq's own.
_EN_SPAN = "5%"
_EN_ZERO_PPB = 4
_EN_ZERO_PPB_CO = 500
#: For these, 4 ppb has no meaning, and the zero limit is 1 % of the span gas.
_NO_ZERO_LIMIT = (None, "CO2", "CH4", "N2O")


class Measurand(NamedTuple):
    """What the presets need to know of a channel. `ppb` is one ppb in its unit, and 1 where it has no gas."""

    gas: str | None
    unit: str
    ppb: float


class CheckLimits(Section):
    """A `tolerance` table: how far a check may be off before it warns, and before it fails.

    A percentage is taken of the span gas, and for `qc` and `qc_fail` of the QC gas.
    """

    zero: Amount | None = None
    span: Amount | None = None
    qc: Amount | None = None
    zero_fail: Amount | None = None
    span_fail: Amount | None = None
    qc_fail: Amount | None = None

    @model_validator(mode="after")
    def _is_positive(self) -> Self:
        for key, amount in self:
            if amount is not None and absolute(amount, 1) == 0:
                raise SettingError([key], "must be above 0.")
        return self

    def resolve(self, rules: QcRules, measurand: Measurand, span_reference: float) -> Tolerance:
        """Return these limits as numbers, with the preset's in place of those that are left out."""
        if rules == "us-epa" and measurand.gas in _EPA:
            return self._with_epa_defaults(_EPA[measurand.gas], measurand, span_reference)
        return self._with_en_defaults(measurand, span_reference)

    def _with_en_defaults(self, measurand: Measurand, span_reference: float) -> Tolerance:
        """Fill in EN 14211's limits. It has no QC point, so that gets the larger of the span and zero limits."""
        zero = absolute(self.zero or _en_zero(measurand), span_reference)
        slope = _fraction_of(self.span or _EN_SPAN, span_reference)
        zero_fail = absolute(self.zero_fail or FAIL_FACTOR * zero, span_reference)
        slope_fail = _fraction_of(self.span_fail, span_reference) if self.span_fail else FAIL_FACTOR * slope

        qc = QcLimit(slope, zero)
        qc_fail = QcLimit(slope_fail, zero_fail)
        if self.qc:
            qc = _qc_limit(self.qc)
            qc_fail = QcLimit(FAIL_FACTOR * qc.share, FAIL_FACTOR * qc.least)
        if self.qc_fail:
            qc_fail = _qc_limit(self.qc_fail)
        return Tolerance(zero, slope, zero_fail, slope_fail, qc, qc_fail, unit=measurand.unit)

    def _with_epa_defaults(self, epa: _EpaLimits, measurand: Measurand, span_reference: float) -> Tolerance:
        qc = QcLimit(epa.qc_percent.warning / 100, epa.qc_minimum_ppb.warning * measurand.ppb)
        qc_fail = QcLimit(epa.qc_percent.failure / 100, epa.qc_minimum_ppb.failure * measurand.ppb)
        return Tolerance(
            zero=absolute(self.zero or epa.zero_ppb.warning * measurand.ppb, span_reference),
            slope=_fraction_of(self.span or f"{epa.span_percent.warning}%", span_reference),
            zero_fail=absolute(self.zero_fail or epa.zero_ppb.failure * measurand.ppb, span_reference),
            slope_fail=_fraction_of(self.span_fail or f"{epa.span_percent.failure}%", span_reference),
            qc=_qc_limit(self.qc) if self.qc else qc,
            qc_fail=_qc_limit(self.qc_fail) if self.qc_fail else qc_fail,
            fails_on_limit=True,
            unit=measurand.unit,
        )


def _en_zero(measurand: Measurand) -> float | str:
    if measurand.gas in _NO_ZERO_LIMIT:
        return "1%"
    if measurand.gas == "CO":
        return _EN_ZERO_PPB_CO * measurand.ppb
    return _EN_ZERO_PPB * measurand.ppb


def _fraction_of(amount: float | str, reference: float) -> float:
    return absolute(amount, reference) / reference


def _qc_limit(amount: float | str) -> QcLimit:
    if isinstance(amount, str):
        return QcLimit(absolute(amount, 1))
    return QcLimit(0, amount)
