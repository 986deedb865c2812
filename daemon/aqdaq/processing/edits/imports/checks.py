"""Storing the checks of a file."""

import math
from collections import Counter
from dataclasses import replace
from functools import cache
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from aqdaq.config.base import Number
from aqdaq.config.channels import ChannelSettings, Reference
from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.metrology.check_result import CheckLevel, CheckResult
from aqdaq.metrology.correction import Gas
from aqdaq.processing.edits.base import Edit, Outcome, Reason, Time, outcome
from aqdaq.processing.edits.imports.record import FileName, ImportRecord
from aqdaq.processing.equipment.cylinders import Cylinders, read_cylinders
from aqdaq.processing.equipment.references import with_records, without_records
from aqdaq.processing.rebuild import rebuild_hours_around_checks
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Check, CheckRole, SpanSource, with_verdict
from aqdaq.timebase import format_time

#: One import holds at most this many checks.
MAX_CHECKS = 200_000


class ImportedCheck(BaseModel):
    """One line of a file of checks. What it leaves out comes from the cylinder records, or the channel's settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    line: int
    time: Time
    channel: str
    zero: Number
    #: None for a check with zero gas alone.
    span: Number | None = None
    zero_reference: Number | None = None
    span_reference: Number | None = None
    reference_u: Annotated[float, Field(ge=0)] | None = None
    reference_dof: Annotated[float, Field(ge=1)] | None = None
    reference_id: Annotated[str, Field(max_length=200)] | None = None
    qc: float | None = None
    qc_reference: float | None = None
    role: CheckRole | None = None

    def as_check(self, settings: ChannelSettings, cylinders: Cylinders | None = None) -> Check:
        """Make the record of this line, with the references of `cylinders` or of the channel where it gives none.

        Raises:
            InputError: The channel is derived, or the references are missing or contradict each other.
        """
        if settings.derive:
            raise InputError(
                f"{self.channel} is derived. Give the checks of {settings.derive.no} and {settings.derive.nox}."
            )
        zero = settings.zero
        if self.zero_reference is not None:
            zero = zero.model_copy(update={"value": self.zero_reference})
        role = self._role(settings)
        cylinders = cylinders or Cylinders()
        span_gas, source = self._span_gas_and_source(settings, role, cylinders)
        if span_gas.value <= max(zero.value, 0):
            raise InputError(
                f"the span reference {span_gas.value:g} must be above the zero reference {zero.value:g} and 0."
            )
        if (self.qc is None) != (self.qc_reference is None):
            raise InputError("has only one of qc and qc_reference. Give both, or neither.")
        levels: tuple[CheckLevel, ...] = ()
        if self.qc is not None:
            levels = (CheckLevel(gas="qc", purpose="qc", reference=self.qc_reference, responses=(self.qc,)),)
        result = CheckResult(
            time=self.time,
            channel=self.channel,
            zero=self.zero,
            span=self.span,
            zero_gas=zero.gas(),
            span_gas=span_gas,
            tolerance=settings.tolerance_at(span_gas.value),
            levels=levels,
            role=role,
            zero_only=self.span is None,
        )
        return with_records(with_verdict(result, span_source=source), cylinders, settings, source)

    def require_same(self, old: Check, utc_offset: int) -> None:
        """Refuse this line unless it repeats `old`, the check that its channel already has at its time.

        Raises:
            InputError: That check has other responses, other gases or another role than this line states.
        """
        time = format_time(self.time, utc_offset)
        same_gases = (self.span is None) == (old.span is None)
        if not (same_gases and _agrees(self.zero, old.zero) and _agrees(self.span, old.span)):
            raise InputError(
                f"{self.channel} has another check at {time}, in this file or stored."
                " Take one out, or withdraw its import: see `aqdaq imports`."
            )
        span_gases = [old.span_gas, without_records(old).span_gas]
        agreement = {
            "zero_reference": _agrees(self.zero_reference, old.zero_gas.value),
            "span_reference": old.zero_only or any(_agrees(self.span_reference, gas.value) for gas in span_gases),
            "reference_u": old.zero_only or any(_agrees(self.reference_u, gas.u) for gas in span_gases),
            "role": self.role in (None, old.role),
        }
        for key, agrees in agreement.items():
            if not agrees:
                raise InputError(
                    f"the check of {self.channel} at {time} is stored with another {key}. Keep that by taking the"
                    " line out, or change it: see `aqdaq amend-check` and `aqdaq withdraw-import`."
                )

    def _role(self, settings: ChannelSettings) -> CheckRole:
        if self.role:
            return self.role
        return "monitor" if self._names_monitor_gas(settings) else "calibration"

    def _names_monitor_gas(self, settings: ChannelSettings) -> bool:
        if settings.monitor_span is None or settings.span is None:
            return False
        if self.reference_id:
            return self.reference_id == settings.monitor_span.id and self.reference_id != settings.span.id
        if self.span_reference is None:
            return False
        return settings.monitor_span.is_near(self.span_reference) and not settings.span.is_near(self.span_reference)

    def _span_gas_and_source(
        self, settings: ChannelSettings, role: CheckRole, cylinders: Cylinders
    ) -> tuple[Gas, SpanSource]:
        """A line that states only what was connected anyway follows the records, as one that states nothing does."""
        configured = settings.span_for(role)
        expected = cylinders.gas_in_use(self.channel, settings, role, self.time)
        if expected and self.reference_id in (None, expected.id) and _agrees(self.span_reference, expected.value):
            is_stated = self.reference_id is not None or self.span_reference is not None
            if configured is None or (is_stated and expected != configured.gas()):
                return expected, "connected"
            return self._span_gas(configured), "connected"
        if self.reference_id is None:
            return self._span_gas(configured), "logged"
        if self.span_reference is not None:
            return self._span_gas(configured), "named-and-logged"
        if certificate := cylinders.certificates.get(self.reference_id):
            return certificate.require_gas_for(self.channel, settings), "named"
        return self._span_gas(configured), "named"

    def _span_gas(self, configured: Reference | None) -> Gas:
        if configured is None:
            if self.span_reference is None:
                raise InputError(f"has no span_reference, and channels.{self.channel} has no `span`. Give one of them.")
            return Gas(self.span_reference, self.reference_u, self.reference_dof, self.reference_id)
        gas = configured.gas() if self.span_reference is None else configured.delivered_as(self.span_reference)
        u = gas.u if self.reference_u is None else self.reference_u
        return Gas(gas.value, u, self.reference_dof or gas.dof, self.reference_id or gas.id)


def _agrees(stated: float | None, stored: float | None) -> bool:
    """Tell whether a line leaves a value out, or states the one that is stored."""
    if stated is None:
        return True
    return stored is not None and math.isclose(stated, stored, rel_tol=1e-6)


class ImportChecks(Edit):
    """Stores the checks of a file, and corrects the hours that they apply to.

    Its outcome's `detail` has the import's `number` (None if nothing was new), how many checks were there `already`,
    and the number of new ones for each of the `verdicts`.
    """

    edit: Literal["import-checks"] = "import-checks"
    file: FileName
    reason: Reason | None = None
    rows: Annotated[list[ImportedCheck], Field(max_length=MAX_CHECKS)]

    @property
    def why(self) -> str:
        action = f"imported checks from {self.file}"
        return f"{action}: {self.reason}" if self.reason else action

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        record = ImportRecord(self.file, "checks")
        checks = self._new_checks(tx)
        tx.put_checks(checks)
        for check in checks:
            record.add(check.channel, 1, check.time, check.time + 1)
        rebuild_hours_around_checks(tx, record.ranges())
        number = record.save(tx, self.reason)
        verdicts = Counter(check.verdict for check in checks)
        return outcome(tx, number=number, already=len(self.rows) - len(checks), verdicts=dict(verdicts))

    def _new_checks(self, tx: Transaction) -> list[Check]:
        """Return the check of each line that repeats neither a stored check nor an earlier line."""
        cylinders = read_cylinders(tx)
        start = min((row.time for row in self.rows), default=0)
        end = max((row.time for row in self.rows), default=0) + 1
        settings_of = cache(tx.settings)
        known_by_channel: dict[str, dict[int, Check]] = {}
        checks = []
        for row in self.rows:
            try:
                check = row.as_check(settings_of(row.channel), cylinders)
                if row.channel not in known_by_channel:
                    known_by_channel[row.channel] = {old.time: old for old in tx.checks(row.channel, start, end)}
                known = known_by_channel[row.channel]
                if row.time in known:
                    row.require_same(known[row.time], tx.utc_offset)
                else:
                    known[row.time] = check
                    checks.append(replace(check, who=tx.who, imported_by=tx.revision))
            except InputError as error:
                raise InputError(f"{self.file}, line {row.line}: {error}") from None
        return checks
