"""Tries an instrument out: one reading with hints, or a scan for its address and baud rate. Both only read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from aqdaq_drivers.base import DriverError, Problem, Sample, Value
from aqdaq_drivers.connection_pool import Links
from aqdaq_drivers.settings import DriverSettings, LineSettings
from aqdaq_drivers.transport.line import LinkLostError, NoAnswerError
from aqdaq_drivers.transport.ports import Port, PortError, SerialSettingsError
from aqdaq_drivers.transport.trace import Trace

USUAL_BAUDS = (9600, 19200, 38400, 115200, 57600, 4800, 2400, 1200)
USUAL_FRAMINGS = ("8N1", "7E1", "8E1", "7E2", "8N2", "8O1", "7O1")
SCAN_TIMEOUT_S = 0.3
#: Modbus RTU is binary, and a C-Link address has the top bit set.
_NEED_EIGHT_BITS = ("modbus", "clink")


@dataclass(frozen=True)
class ProbeResult:
    """A `sample`, or the `failure` that prevented one, with hints on what to check."""

    sample: Sample | None
    failure: str | None
    hints: list[str]
    #: The serial port with the baud rate and framing that answered, if those are not the instrument's default.
    found_at: Port | None = None


@dataclass(frozen=True)
class ScanResult:
    """Where a scan found an instrument. `baud` and `framing` are None on a network port."""

    baud: int | None
    address: int | None
    framing: str | None = None


async def probe(settings: DriverSettings, name: str, trace: Trace | None = None) -> ProbeResult:
    """Read everything once from the instrument called `name`. A failure is returned, not raised."""
    names = list(settings.known_readings)
    async with Links(trace) as links:
        driver = links.driver(settings, name=name)
        try:
            sample = await driver.read(names)
        except DriverError as error:
            return ProbeResult(None, str(error), _failure_hints(settings, error))
        try:
            driver_hints = await driver.hints(names)
        except DriverError:
            driver_hints = []
        found_at = None
        if isinstance(settings, LineSettings) and links.line(settings).serial_search.found != settings.endpoint:
            found_at = links.line(settings).serial_search.found
    hints = driver_hints + _value_hints(sample.values)
    if found_at:
        keys = f'baud = {found_at.baud} and framing = "{found_at.framing}"'
        hints.append(f"It answers at {found_at.serial_settings}. To skip the search at each start, set {keys}.")
    return ProbeResult(sample, None, hints, found_at)


async def scan(settings: LineSettings, progress: Callable[[str], None], trace: Trace | None = None) -> list[ScanResult]:
    """Try the usual addresses at each usual baud rate and framing, on the port of `settings`.

    The likeliest come first: the model's known settings, then its own address at all others, then the rest.
    Finding nothing on a serial port takes several minutes.

    Args:
        settings: The instrument.
        progress: Called with a line of text for each step.
        trace: Called with the bytes sent and received.

    Returns:
        Every address that answers, at the first baud rate and framing at which any does.

    Raises:
        PortError: The port cannot be opened.
    """
    own_address, *other_addresses = settings.addresses_to_scan
    known_ports = settings.candidate_ports
    other_ports = [port for port in _usual_ports(settings) if port not in known_ports]

    async def answers_at(port: Port, addresses: Sequence[int | None]) -> list[ScanResult]:
        answering = [address for address in addresses if await _responds(settings, port, address, trace)]
        if port.is_serial:
            return [ScanResult(port.baud, address, port.framing) for address in answering]
        return [ScanResult(None, address) for address in answering]

    for port in known_ports:
        progress(f"Trying {_describe(port)}")
        if answers := await answers_at(port, settings.addresses_to_scan):
            return answers
    for port in other_ports:
        progress(f"Trying {_describe(port)}")
        if answers := await answers_at(port, [own_address]):
            return answers + await answers_at(port, other_addresses)
    if other_addresses:
        for port in other_ports:
            progress(f"Trying other addresses on {_describe(port)}")
            if answers := await answers_at(port, other_addresses):
                return answers
    return []


def _usual_ports(settings: LineSettings) -> list[Port]:
    endpoint = settings.endpoint
    if not endpoint.is_serial:
        return []
    framings = list(dict.fromkeys((settings.framing, *USUAL_FRAMINGS)))
    if settings.driver in _NEED_EIGHT_BITS:
        framings = [framing for framing in framings if framing.startswith("8")]
    bauds = dict.fromkeys((settings.baud, *USUAL_BAUDS))
    return [endpoint._replace(baud=baud, framing=framing) for framing in framings for baud in bauds]


def _describe(port: Port) -> str:
    return f"{port} at {port.serial_settings}" if port.is_serial else str(port)


def fixed_at(settings: LineSettings, port: Port) -> LineSettings:
    """Return the settings with the baud rate and framing of `port`, and no others to try."""
    return settings.model_copy(update={"baud": port.baud, "framing": port.framing, "factory_settings": []})


async def _responds(settings: LineSettings, port: Port, address: int | None, trace: Trace | None) -> bool:
    changes = {"address": address, "timeout": min(settings.timeout, SCAN_TIMEOUT_S)}
    trial = fixed_at(settings, port).model_copy(update=changes)
    async with Links(trace) as links:
        try:
            sample = await links.driver(trial, name="scan").read(list(settings.known_readings)[:1])
        except SerialSettingsError:
            return False
        except PortError:
            raise
        except DriverError:
            return False
    return not any(value.problem in (Problem.MALFORMED, Problem.BAD_CHECKSUM) for value in sample.values.values())


def _failure_hints(settings: DriverSettings, error: DriverError) -> list[str]:
    if isinstance(error, NoAnswerError):
        if isinstance(settings, LineSettings):
            return _no_answer_hints(settings, error.bytes_received)
        return ["Check each `topic`, and that `poll` is as long as the time between messages."]
    if isinstance(error, LinkLostError) and isinstance(settings, LineSettings):
        return ["The instrument may allow only one client. Stop the other, which may be the running station."]
    return []


def _no_answer_hints(settings: LineSettings, bytes_received: int) -> list[str]:
    is_serial = settings.endpoint.is_serial
    rate = " or ".join(port.serial_settings for port in settings.candidate_ports)
    if bytes_received and settings.driver == "modbus" and settings.endpoint.scheme == "tcp":
        return [
            f"{bytes_received} bytes came that make no reply. It may answer as another unit, such as 255: try --scan."
        ]
    if bytes_received:
        question = "Is the converter set to the instrument's baud rate"
        if is_serial:
            question = f"Is the instrument set to {rate}"
        return [f"{bytes_received} bytes came that make no reply. {question}, and to speak {settings.driver}?"]
    hints = []
    if settings.address is not None:
        hints.append(f"Is the instrument's address {settings.address}? Try --scan.")
    if is_serial:
        hints.append(f"Is it set to {rate}, and to speak {settings.driver}? RS-232 may need a null-modem cable.")
    elif settings.driver == "modbus":
        hints.append("Modbus TCP is tcp://. A plain serial-to-Ethernet converter needs rtu+tcp://.")
    else:
        hints.append(f"The connection opens. Is {settings.endpoint.number} the port for {settings.driver}?")
    return hints


def _value_hints(values: Mapping[str, Value]) -> list[str]:
    hints = []
    if any(value.problem == Problem.BAD_CHECKSUM for value in values.values()):
        hints.append("A bad checksum every time points to the framing; now and then, to the cable or its earthing.")
    numbers = {name: value.number for name, value in values.items() if value.number is not None}
    if numbers.keys() >= {"no", "no2", "nox"} and _look_swapped(numbers["no"], numbers["no2"], numbers["nox"]):
        hints.append("no + no2 is not nox. Compare each with the front panel: they may be in another order.")
    return hints


def _look_swapped(no: float, no2: float, nox: float) -> bool:
    """Tell whether NO + NO2 is far from NOx, or is somewhat off and fits much better with NO2 and NOx swapped."""
    largest = max(abs(no), abs(no2), abs(nox))
    misfit = abs(no + no2 - nox)
    misfit_if_swapped = abs(no + nox - no2)
    return misfit > 0.2 * largest or misfit > max(0.05 * largest, 4 * misfit_if_swapped)
