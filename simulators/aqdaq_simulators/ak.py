"""The AK protocol of exhaust-gas benches, as a chemiluminescence analyzer speaks it."""

import math
import re
from collections.abc import Mapping

from aqdaq_simulators.analyzer import Analyzer
from aqdaq_simulators.device import Device, Reply, Snapshot
from aqdaq_simulators.diagnostics import DIAGNOSTICS

#: The reading in each field of the reply to AKON, from 0: the present value, then NO, NO2 and NOx.
USUAL_FIELDS = {0: "nox", 1: "no", 2: "no2", 3: "nox"}

_REQUEST = re.compile(rb"\x02([^\x02\x03]*)\x03")
_LEVELS = {"SMGA": "sample", "SNGA": "zero", "SEGA": "span"}
_CALIBRATING = {"SNKA": "zero", "SEKA": "span", "SATK": "span"}


class Ak(Device):
    """Commands that begin with S need `SREM` first. The status digit counts the alarms."""

    def __init__(
        self,
        analyzer: Analyzer,
        fields: Mapping[int, str] = USUAL_FIELDS,
        units: Mapping[str, str | None] | None = None,
    ) -> None:
        super().__init__(analyzer)
        self.fields, self.units = fields, units or {}

    def split(self, received: bytes) -> tuple[list[bytes], bytes]:
        return _REQUEST.findall(received), received.rpartition(b"\x03")[2]

    def answer(self, request: bytes) -> Reply | None:
        code, snapshot = request[1:5].decode("latin-1"), Snapshot(self.analyzer)
        if code not in ("AKON", "ASTZ", "ASTF", "SREM", "SMAN", "STBY", *_LEVELS, *_CALIBRATING):
            return Reply(self._frame("????", ""))
        if not re.fullmatch(rb" K\d+( .*)?", request[5:]):
            return Reply(self._frame(code, "SE"))
        data = self._ask(code, snapshot) if code[0] == "A" else self._control(code)
        return None if data is None else Reply(self._frame(code, data), snapshot.taken)

    def refuse(self, request: bytes) -> Reply:
        return Reply(self._frame(request[1:5].decode("latin-1"), "BS"))

    def _ask(self, code: str, snapshot: Snapshot) -> str:
        analyzer = self.analyzer
        if code == "ASTF":
            return " ".join(str(n) for n, name in enumerate(DIAGNOSTICS, 1) if name in analyzer.faults.alarms)
        if code == "ASTZ":
            state = {"sample": "SMGA", "zero": "SNGA"}.get(analyzer.valve, "SEGA")
            return f"{'SREM' if analyzer.remote else 'SMAN'} {'STBY' if analyzer.service else state}"
        names = [self.fields.get(index) for index in range(max(self.fields) + 1)]
        values = [snapshot.coded(name, self.units.get(name)) if name else 0.0 for name in names]
        return " ".join(f"{value:.6f}" if math.isfinite(value) else "#" for value in values)

    def _control(self, code: str) -> str | None:
        analyzer = self.analyzer
        if code in ("SREM", "SMAN"):
            analyzer.remote = code == "SREM"
        elif not analyzer.remote:
            return "OF"
        elif code in _CALIBRATING:
            analyzer.calibrate(_CALIBRATING[code], code)
        elif code == "STBY" or analyzer.obey(_LEVELS[code]):
            analyzer.service = code == "STBY"
        else:
            return None
        return ""

    def _frame(self, code: str, data: str) -> bytes:
        status = min(9, len(self.analyzer.faults.alarms))
        return f"\x02 {code} {status}{' ' if data else ''}{data}\x03".encode("latin-1")
