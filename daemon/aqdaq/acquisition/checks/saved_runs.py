"""What the state file holds of checks, so that a restart neither leaves an analyzer on gas nor loses a result."""

from functools import partial

from aqdaq.acquisition.checks.run import CheckRun
from aqdaq.config.instruments import Checks
from aqdaq.store.records import Check
from aqdaq.store.spool.writer import Spool
from aqdaq.store.state_file import StateFile

#: The unfinished runs, by instrument.
_RUNS = "checks"
#: When the last good span started, by instrument.
_SPANS = "spans"
#: The records of finished runs that the spool has not yet been able to write.
_UNWRITTEN = "unwritten_checks"

_SAME_NAMES = (
    "instrument",
    "kind",
    "source",
    "further_sources",
    "affected",
    "who",
    "started",
    "gases",
    "phase",
    "ends",
    "recovery_ends_monotonic_ms",
    "role",
    "cylinder",
    "occasion",
)
#: The field of `CheckRun` that each key of a saved run holds.
_FIELDS = {name: name for name in _SAME_NAMES} | {"recover": "recover_ms"}


class SavedRuns:
    """The checks' sections of the state file. A change is on disk after the next `StateFile.save`."""

    def __init__(self, state_file: StateFile, spool: Spool) -> None:
        self._state_file = state_file
        self._spool = spool

    def put(self, run: CheckRun) -> None:
        """Note a run as it is now."""
        saved = {key: getattr(run, field) for key, field in _FIELDS.items()}
        saved["records"] = [check.to_json() for check in run.records]
        self._state_file.put(_RUNS, run.instrument, saved)

    def remove(self, run: CheckRun, *, records_are_on_disk: bool) -> None:
        """Remove a run that has ended. Records that the spool could not write stay until it has written them."""
        if run.records and not records_are_on_disk:
            key = f"{run.instrument} {run.started}"
            self._state_file.put(_UNWRITTEN, key, [check.to_json() for check in run.records])
            # A spool that has failed for long drops what it is given, so they are added again once it works.
            self._spool.when_durable(partial(self._spool_unwritten, key))
        self._state_file.put(_RUNS, run.instrument, None)

    def rename(self, run: CheckRun, instrument: str) -> None:
        """Make a run that of another instrument."""
        self._state_file.put(_RUNS, run.instrument, None)
        run.instrument = instrument
        self.put(run)

    def unfinished(self) -> list[CheckRun]:
        """Return the runs that an earlier daemon left unfinished."""
        runs = []
        for saved in self._state_file.section(_RUNS).values():
            # Release 0.1.0 did not save all these keys.
            fields = {field: saved[key] for key, field in _FIELDS.items() if key in saved}
            records = [Check.from_json(record) for record in saved["records"]]
            interruption = records[0].interruption if records else None
            runs.append(CheckRun(**fields, records=records, interruption=interruption))
        return runs

    def spool_all_unwritten(self) -> None:
        """Add to the spool the records that an earlier daemon's spool could not write."""
        for key in self._state_file.section(_UNWRITTEN):
            self._spool_unwritten(key)

    def put_last_span(self, run: CheckRun, checks: Checks) -> None:
        """Start a new wait of `span_every`. A span that failed or was cut short is repeated at the next check."""
        if checks.span_every and run.records and run.kind != "zero-only" and run.role == checks.role:
            is_good = all(check.trusted for check in run.records)
            self._state_file.put(_SPANS, run.instrument, run.started if is_good else None)

    def last_span(self, instrument: str) -> int | None:
        """Return when the instrument's last span started. None if it had none, or if that one is to be repeated."""
        started: int | None = self._state_file.get(_SPANS, instrument)
        return started

    def _spool_unwritten(self, key: str) -> None:
        for record in self._state_file.get(_UNWRITTEN, key) or ():
            self._spool.add(Check.from_json(record))
        self._spool.when_durable(partial(self._state_file.put, _UNWRITTEN, key, None))
