"""Getting a check's gas to the analyzer, and the air back: through an instrument's valves, or by an operator's hand."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from itertools import count

from aqdaq.acquisition.checks.run import CheckRun
from aqdaq.acquisition.polling.instrument import LiveInstrument
from aqdaq.config.instruments import MANUAL
from aqdaq.errors import AqdaqError
from aqdaq.store.spool.logbook import Logbook
from aqdaq_drivers.base import DriverError
from aqdaq_drivers.values import UNREADABLE

TRIES = 3
RETRY_PAUSE_S = 1
#: The pauses between tries to return to sample. The last is kept up for ever.
RETURN_PAUSES_S = (1, 1, 2, 5, 10, 30)
#: How long an operator has to connect a gas.
CONNECT_TIMEOUT_S = 3600

#: Selects sample at the gas source of this name, which may have left the station file.
ReturnToSample = Callable[[str], Awaitable[None]]


class GasLine:
    """Switches a run's gas source. Instruments are looked up at each use, because a reload may replace them."""

    def __init__(
        self, instruments: Mapping[str, LiveInstrument], logbook: Logbook, select_sample: ReturnToSample
    ) -> None:
        self._select_sample = select_sample
        self._instruments = instruments
        self._logbook = logbook

    async def require_answer(self, run: CheckRun) -> None:
        """Make sure that the source answers, before any reading is flagged.

        Raises:
            AqdaqError: It is off, or its mode cannot be read. It could then never confirm the return to sample.
        """
        if run.source == MANUAL:
            return
        source = self._instruments[run.source]
        if run.affected == [run.source] and source.is_answering and UNREADABLE not in source.warnings:
            return

        async def ask() -> None:
            sample = await source.driver.read([])
            if sample.mode is None and UNREADABLE in sample.warnings:
                raise DriverError("its status cannot be read")

        if not source.driver.streams:
            await _with_retries(ask, f"{run.source} does not answer")
        elif source.online is False:
            raise AqdaqError(f"{run.source} does not answer: {source.error}")

    async def select(self, run: CheckRun, gas: str) -> None:
        """Let a gas in, or wait until the operator has connected it.

        Raises:
            AqdaqError: The source did not select it, or the operator did not confirm it in time.
        """
        if run.source != MANUAL:
            await _with_retries(
                lambda: self._instruments[run.source].driver.select(gas), f"{run.source} did not select {gas}"
            )
            return
        run.enter_phase("connect")
        described = run.describe_gas(gas, self._instruments[run.instrument].station)
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await _ask_operator(run, f"Connect the {described} to {run.instrument}.")
        except TimeoutError:
            raise AqdaqError(f"nobody confirmed the {gas} gas") from None

    async def return_to_sample(self, run: CheckRun, on_delay: Callable[[], None]) -> None:
        """Select sample until the source or an operator confirms it. Call `on_delay` if the first try fails."""
        if run.source == MANUAL:
            await _ask_operator(run, f"Connect the sample line to {run.instrument} again.")
            return
        run.operator_confirmed.clear()
        for attempt in count():
            if run.operator_confirmed.is_set():
                break
            failure = await self._try_sample(run)
            if failure is None:
                break
            if run.stuck is None:
                self._logbook.write("check", run.instrument, f"is not back in sample: {failure}", level=logging.ERROR)
                on_delay()
            run.stuck = f"{run.source} has not confirmed that it is back in sample: {failure}"
            with suppress(TimeoutError):
                async with asyncio.timeout(RETURN_PAUSES_S[min(attempt, len(RETURN_PAUSES_S) - 1)]):
                    await run.operator_confirmed.wait()
        if run.stuck:
            run.stuck = None
            self._logbook.write("check", run.instrument, "is back in sample")

    async def _try_sample(self, run: CheckRun) -> str | None:
        """Select sample at each source, and return why that failed, if it did. A driver's bug is a failure too."""
        failures = []
        for source in (run.source, *run.further_sources):
            prefix = "" if source == run.source else f"{source}: "
            try:
                await self._select_sample(source)
            except Exception as error:
                failures.append(f"{prefix}{str(error) or type(error).__name__}")
        return "; ".join(failures) or None


async def _with_retries(exchange: Callable[[], Awaitable[object]], failure: str) -> None:
    for attempt in range(1, TRIES + 1):
        try:
            await exchange()
            return
        except DriverError as error:
            if attempt == TRIES:
                raise AqdaqError(f"{failure}: {error}") from None
            await asyncio.sleep(RETRY_PAUSE_S)


async def _ask_operator(run: CheckRun, prompt: str) -> None:
    run.operator_confirmed.clear()
    run.prompt = prompt
    await run.operator_confirmed.wait()
