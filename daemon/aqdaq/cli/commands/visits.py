"""`recalibrate` and `swap`: guiding a technician through a routine that the daemon runs."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from urllib.parse import quote

import typer

from aqdaq.cli.check_output import print_results
from aqdaq.cli.check_progress import FOLLOW_INTERVAL_S, CheckProgress, ask
from aqdaq.cli.output import note, short_time
from aqdaq.cli.station_options import ConfigOption, InstrumentArgument, build
from aqdaq.config import load_station, state_dir_in_force
from aqdaq.errors import AqdaqError, InputError, UnknownNameError
from aqdaq.sanitize import one_line

if TYPE_CHECKING:
    from aqdaq.config.paths import StateDir
    from aqdaq.config.station import Station

app = typer.Typer()

_Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why you are doing this, for the logbook.")]
_Cylinder = Annotated[
    str | None, typer.Option(metavar="ID", help="Run the checks with this portable cylinder, connected by hand.")
]
_SkipAsFound = Annotated[bool, typer.Option("--skip-as-found", help="Go straight to maintenance, with no first check.")]
_Stop = Annotated[bool, typer.Option("--stop", help="End an unfinished one, and return the analyzer to sample.")]

#: A routine, as the API describes it.
_Visit = dict[str, Any]


@app.command()
def recalibrate(
    instrument: InstrumentArgument,
    reason: _Reason = "",
    cylinder: _Cylinder = None,
    skip_as_found: _SkipAsFound = False,
    stop: _Stop = False,
    config: ConfigOption = None,
) -> None:
    """Be guided through a recalibration.

    That is an as-found check, maintenance while you adjust the analyzer at its front panel, and an as-left check. The
    daemon runs it, so you can leave at any step: the same command takes it up again. The exit status is 1 if it is left
    unfinished, or if the as-left check fails.
    """
    request = {"kind": "recalibration", "reason": reason, "cylinder": cylinder, "skip_as_found": skip_as_found}
    _Guide.of(config, instrument, "recalibrate").run(request, stop=stop)


@app.command()
def swap(
    instrument: InstrumentArgument,
    converter_efficiency: Annotated[
        float | None, typer.Option(metavar="E", help="That of the new analyzer, as a fraction such as 0.98.")
    ] = None,
    reason: _Reason = "",
    cylinder: _Cylinder = None,
    skip_as_found: _SkipAsFound = False,
    stop: _Stop = False,
    config: ConfigOption = None,
) -> None:
    """Be guided through swapping an analyzer.

    That is a last check of the old one, maintenance while you put the new one in, its serial number, and its first
    check. It can be left and taken up again like `recalibrate`. To enter a swap afterwards, use `analyzer install`.
    """
    request = {"kind": "swap", "reason": reason, "cylinder": cylinder, "skip_as_found": skip_as_found}
    guide = _Guide.of(config, instrument, "swap")
    if converter_efficiency is not None:
        _require_usable_efficiency(load_station(config), instrument, converter_efficiency)
    guide.converter_efficiency = converter_efficiency
    guide.run(request, stop=stop)


def _require_usable_efficiency(station: "Station", instrument: str, efficiency: float) -> None:
    """Refuse it now, rather than when the old analyzer is already out."""
    from aqdaq.processing.edits import InstallAnalyzer

    build(InstallAnalyzer, instrument=instrument, serial="new", converter_efficiency=efficiency)
    nox_channels = {channel.derive.nox for channel in station.channels.values() if channel.derive}
    if nox_channels.isdisjoint(station.channels_of(instrument)):
        raise InputError(f"--converter-efficiency: no NO2 is derived from a channel of {instrument}. Leave it out.")


@dataclass
class _Guide:
    """Follows one instrument's routine, and asks at each step that waits for the technician."""

    state: "StateDir"
    instrument: str
    command: str
    converter_efficiency: float | None = None
    _shown_results: list[object] = field(default_factory=list)

    @classmethod
    def of(cls, config: Path | None, instrument: str, command: str) -> "_Guide":
        from aqdaq.cli.client import DaemonDownError, call

        state = state_dir_in_force(config)
        try:
            instruments = call(state, "GET", "status")["instruments"]
        except DaemonDownError:
            instruments = load_station(config).instruments
            if instrument in instruments:
                raise
        if instrument not in instruments:
            raise UnknownNameError("instrument", instrument, instruments)
        return cls(state, instrument, f"aqdaq {command} {instrument}")

    def run(self, request: dict[str, Any], *, stop: bool) -> None:
        visit = self._stop() if stop else self._start_or_resume(request)
        try:
            visit = self._follow(visit)
        except KeyboardInterrupt:
            raise self._left_unfinished("it was interrupted.") from None
        except AqdaqError as error:
            raise self._left_unfinished(str(error)) from None
        print(one_line(visit["prompt"]))
        raise typer.Exit(0 if visit["is_good"] or stop else 1)

    def _call(self, method: str, path: str, body: Any = None) -> _Visit:
        from aqdaq.cli.client import call

        visit: _Visit = call(self.state, method, f"instruments/{quote(self.instrument, safe='')}/{path}", body, None)
        return visit

    def _unfinished(self) -> _Visit | None:
        from aqdaq.cli.client import call

        visits = call(self.state, "GET", "visits")
        own = [visit for visit in visits if visit["instrument"] == self.instrument and visit["step"] != "done"]
        return own[0] if own else None

    def _start_or_resume(self, request: dict[str, Any]) -> _Visit:
        visit = self._unfinished()
        is_same = visit and visit["kind"] == request["kind"] and request["cylinder"] in (None, visit["cylinder"])
        if visit is None or not is_same:
            # The daemon refuses this if another routine is unfinished, and says which.
            return self._call("POST", "visits", request)
        note(f"Taking up what {visit['who']} started at {short_time(visit['started'])}.")
        return visit

    def _stop(self) -> _Visit:
        visit = self._unfinished()
        if visit is None:
            raise AqdaqError(f"{self.instrument} has no unfinished recalibration or swap, so there is nothing to stop.")
        if visit["step"] == "return":
            return visit
        return self._call("POST", "visits/current/actions", {"action": "stop"})

    def _left_unfinished(self, cause: str) -> AqdaqError:
        return AqdaqError(
            f"{cause} The routine is unfinished, and any maintenance stays on. `{self.command}` takes it up again,"
            f" and `{self.command} --stop` ends it."
        )

    def _follow(self, visit: _Visit) -> _Visit:
        progress = CheckProgress(self.state)
        shown_step = None
        while True:
            self._show_results(visit)
            if visit["step"] == "done":
                return visit
            run = visit["check"]
            if run and run["stuck"]:
                self._ask_about_stuck(run)
            elif visit["is_waiting"]:
                self._ask_and_act(visit)
            elif visit["step"] != shown_step:
                note(visit["prompt"])
            elif run and not progress.show(run):
                raise AqdaqError("there is no input here to confirm the gas with.")
            shown_step = visit["step"]
            time.sleep(FOLLOW_INTERVAL_S)
            visit = self._call("GET", "visits/current")

    def _show_results(self, visit: _Visit) -> None:
        for title, results in (("As found", visit["as_found"]), ("As left", visit["as_left"])):
            if results and results not in self._shown_results:
                self._shown_results.append(results)
                print(f"\n{title}, {short_time(results[0]['time'])}:")
                print_results(self.instrument, results)
                print(flush=True)

    def _ask_about_stuck(self, run: dict[str, Any]) -> None:
        answer = _answer(f"{run['stuck']}. Press Enter to look again, or type `air` if you see that it samples air.")
        if answer == "air":
            self._call("POST", "checks/current/confirm")

    def _ask_and_act(self, visit: _Visit) -> None:
        from aqdaq.cli.client import DaemonDownError

        request = self._ask_for_serial(visit) if visit["step"] == "swap" else _ask_for_action(visit)
        try:
            self._call("POST", "visits/current/actions", request | {"step": visit["step"]})
        except DaemonDownError:
            raise
        except AqdaqError as error:
            note(f"aqdaq: {error}")

    def _ask_for_serial(self, visit: _Visit) -> dict[str, Any]:
        serial = _answer(f"{visit['prompt']}\nType it and press Enter, or type `stop` to return to sample.")
        while not serial:
            serial = _answer("The serial number is on the analyzer's back panel. Type it, or `stop`.")
        if serial == "stop":
            return {"action": "stop"}
        return {"action": "install", "serial": serial, "converter_efficiency": self.converter_efficiency}


def _ask_for_action(visit: _Visit) -> dict[str, Any]:
    usual, *others = visit["actions"]
    lines = [text for text in (visit["problem"], visit["prompt"]) if text]
    lines.append(f"  {'Enter':8}{usual['label']}")
    lines += [f"  {choice['action']:8}{choice['label']}" for choice in others]
    words = [choice["action"] for choice in visit["actions"]]
    answer = _answer("\n".join(lines)).lower()
    while answer and answer not in words:
        answer = _answer(f"Press Enter, or type one of: {', '.join(words[1:])}.").lower()
    return {"action": answer or usual["action"]}


def _answer(question: str) -> str:
    answer = ask(question)
    if answer is None:
        raise AqdaqError("there is no input here.")
    return answer
