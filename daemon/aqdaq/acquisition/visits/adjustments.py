"""Gets a routine's adjustments into the database, however long that is unavailable."""

import asyncio
import logging

from aqdaq.acquisition.polling.instrument import AcquisitionContext
from aqdaq.errors import AqdaqError, BusyError
from aqdaq.processing.edits import Annotate
from aqdaq.processing.writing.writer import Writer
from aqdaq.store.db.connection import DatabaseUnavailableError
from aqdaq.supervisor import Supervisor

RETRY_PAUSE_S = 30

_SECTION = "unstored_adjustments"
_TASK = "storing adjustments"


class PendingAdjustments:
    """An adjustment stays in the state file until it is stored. Storing one twice is harmless."""

    def __init__(self, context: AcquisitionContext, writer: Writer, supervisor: Supervisor) -> None:
        self._context = context
        self._writer = writer
        self._supervisor = supervisor

    def add(self, instrument: str, channel: str, time: int, reason: str, who: str) -> None:
        """Have an adjustment stored in the name of `who`, and return at once.

        `channel` is one of the instrument's, and stands for it if it is renamed meanwhile.
        """
        saved = {"instrument": instrument, "channel": channel, "time": time, "reason": reason, "who": who}
        self._context.state_file.put(_SECTION, f"{channel} {time}", saved)
        self.resume()

    def resume(self) -> None:
        """Start to store those that wait, if there are any."""
        if self._context.state_file.section(_SECTION) and not self._supervisor.is_running(_TASK):
            self._supervisor.start(_TASK, self._store_all)

    async def close(self) -> None:
        """Stop trying. The next daemon stores what is left."""
        await self._supervisor.stop(_TASK)

    async def _store_all(self) -> None:
        state_file = self._context.state_file
        while waiting := state_file.section(_SECTION):
            key, saved = next(iter(waiting.items()))
            field = "instrument" if saved["instrument"] in self._writer.station.instruments else "channel"
            edit = Annotate(**{field: saved[field]}, start=saved["time"], kind="adjusted", reason=saved["reason"])
            try:
                await self._writer.apply(edit, saved["who"])
            except AqdaqError as error:
                if isinstance(error, DatabaseUnavailableError | BusyError) or self._writer.failure:
                    await asyncio.sleep(RETRY_PAUSE_S)
                    continue
                text = f"The adjustment could not be recorded: {error} Mark it with `aqdaq annotate --as adjusted`."
                self._context.logbook.write("visit", saved["channel"], text, level=logging.ERROR)
            state_file.put(_SECTION, key, None)
