"""Follows the test gas that a source lets in by its own timer or panel to every analyzer that the source feeds.

An analyzer with valves of its own is such a source too. Its status flags the gas, and the recovery is timed here.
Gas goes unnoticed if a source lets it in before it has ever reported any, or while it is not in the station file.
"""

import asyncio
from collections.abc import Mapping

from aqdaq.acquisition.polling.instrument import FAILURES_TO_OFFLINE, AcquisitionContext, LiveInstrument
from aqdaq.acquisition.polling.mode_log import CHECK_FLAGS, source_key
from aqdaq.flags import Flag
from aqdaq.timebase import SECOND
from aqdaq_drivers.base import Mode
from aqdaq_drivers.values import UNREADABLE

#: The flag of the gas that each source last reported, while that is not sample.
_SECTION = "source_gas"
_GAS_FLAGS: dict[Mode | None, int] = {Mode.ZERO: int(Flag.ZERO), Mode.SPAN: int(Flag.SPAN)}
_ANY_GAS = int(Flag.ZERO | Flag.SPAN)


class GasSources:
    """What each gas source last said. A source that stops answering is taken to stay on that gas, across restarts."""

    def __init__(self, instruments: Mapping[str, LiveInstrument], context: AcquisitionContext) -> None:
        self._instruments = instruments
        self._context = context
        self._gases: dict[str, int] = context.state_file.section(_SECTION)
        #: The other instruments that each source feeds.
        self._fed: dict[str, list[str]] = {}
        self._recoveries: dict[str, asyncio.TimerHandle] = {}
        self._saving: set[asyncio.Task[None]] = set()

    def configure(self, new_names: Mapping[str, str]) -> None:
        """Take the plumbing from the instruments as they are now. `new_names` maps those that were just renamed."""
        self._fed = {}
        for name, instrument in self._instruments.items():
            for source in _sources_of(instrument):
                self._fed.setdefault(source, []).append(name)
        for source, gas in list(self._gases.items()):
            self._put(source, 0)
            name = new_names.get(source, source)
            if name in self._instruments:
                self._put(name, gas)
        for instrument in self._instruments.values():
            self._update_flags(instrument)

    def note_reply(self, source: LiveInstrument, previous_reply: int | None) -> None:
        """Take the mode that an instrument has just reported. `previous_reply` is when it answered before."""
        if source.mode is None and UNREADABLE in source.warnings:
            return
        # In a check of ours, the sequencer flags the readings.
        gas = 0 if source.mode_log_flags & _ANY_GAS else _GAS_FLAGS.get(source.mode, 0)
        before = self._gases.get(source.name, 0)
        if gas == before:
            return
        if not before:
            self._invalidate_since(source, previous_reply)
        self._set_gas(source.name, gas)
        if source.channels.names:
            # Its own gas ends any recovery, and a whole new one follows that gas.
            self._update_flags(source, own_gas_changed=True)

    def offline_on_gas(self) -> list[str]:
        """Return the sources that stopped answering while they delivered test gas."""
        on_gas = [name for name in self._gases if name in self._fed]
        return [name for name in on_gas if name in self._instruments and self._instruments[name].online is False]

    def confirm_sample(self, source: str) -> None:
        """Take an operator's word that a source delivers no test gas."""
        self._set_gas(source, 0)

    async def close(self) -> None:
        """Stop timing recoveries. The next daemon takes them up from the mode log."""
        for timer in self._recoveries.values():
            timer.cancel()
        await asyncio.gather(*self._saving)

    def _set_gas(self, source: str, gas: int) -> None:
        self._put(source, gas)
        for name in self._fed.get(source, ()):
            if name in self._instruments:
                self._update_flags(self._instruments[name])
        task = asyncio.create_task(self._context.state_file.try_to_save())
        self._saving.add(task)
        task.add_done_callback(self._saving.discard)

    def _put(self, source: str, gas: int) -> None:
        if gas:
            self._gases[source] = gas
        else:
            self._gases.pop(source, None)
        self._context.state_file.put(_SECTION, source, gas or None)

    def _invalidate_since(self, source: LiveInstrument, previous_reply: int | None) -> None:
        """The gas came on at some time after the source's previous reply. Exclude the readings since then."""
        since = self._context.clock.now() - FAILURES_TO_OFFLINE * source.config.poll
        if previous_reply is not None:
            since = max(since, previous_reply + 1)
        for name in self._fed.get(source.name, ()):
            if name in self._instruments:
                self._instruments[name].invalidate_since(since, f"{source.name} went to {source.mode} by itself")

    def _update_flags(self, instrument: LiveInstrument, *, own_gas_changed: bool = False) -> None:
        """Flag an analyzer with the gases of its sources, or else with the recovery from them."""
        mode_log = self._context.mode_log
        now = self._context.clock.now()
        key = source_key(instrument.name)
        before = mode_log.current.get(key, 0)
        gases = 0
        for source in _sources_of(instrument):
            gases |= self._gases.get(source, 0)
        if not gases and not before and not own_gas_changed:
            return

        if timer := self._recoveries.pop(key, None):
            timer.cancel()
        if own_gas_changed and not gases:
            mode_log.set(key, now, off=CHECK_FLAGS)
            if instrument.name in self._gases:
                return
        mode_log.set(key, now, on=gases or Flag.RECOVERY, off=CHECK_FLAGS)
        if not gases:
            recover_ms = instrument.config.checks.recover
            began = min(mode_log.since(key, Flag.RECOVERY) or now, now)
            left_s = max(0, began + recover_ms - now) / SECOND
            self._recoveries[key] = asyncio.get_running_loop().call_later(left_s, self._end_recovery, key)

    def _end_recovery(self, key: str) -> None:
        del self._recoveries[key]
        self._context.mode_log.set(key, self._context.clock.now(), off=CHECK_FLAGS)


def _sources_of(instrument: LiveInstrument) -> set[str]:
    checks = instrument.config.checks
    return {name for name in (checks.source, checks.calibration_source) if name and name != instrument.name}
