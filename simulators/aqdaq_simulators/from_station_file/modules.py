"""Wires the instruments of a station file to the modules that they use, several to one where they share it."""

from collections.abc import Sequence

from aqdaq_simulators.errors import SimulatorError
from aqdaq_simulators.from_station_file.instrument import Instrument
from aqdaq_simulators.physics.analyzer import Analyzer
from aqdaq_simulators.protocols.ascii import Ascii
from aqdaq_simulators.protocols.device import Device, Source
from aqdaq_simulators.protocols.io_modules import ANALOG_INPUTS, Adam, AdamPart, SharedModbus
from aqdaq_simulators.protocols.modbus import Modbus


def wired_inputs(instrument: Instrument) -> dict[int, Source]:
    """Return what each analog input of a module carries, for those that the file reads."""
    return {number: instrument.source(name) for number, name in enumerate(ANALOG_INPUTS) if instrument.mentions(name)}


def make_adam(instrument: Instrument, analyzer: Analyzer) -> Adam:
    """Make an ADAM-4000 module that has only this instrument's inputs and relays wired."""
    relays = {level: frozenset(control.list_of("relay", int, [])) for level, control in instrument.control.items()}
    part = AdamPart(analyzer, wired_inputs(instrument), relays)
    return Adam(instrument.model, instrument.table.integer("address", 255, 1), [part])


def one_device_per_address(devices: Sequence[Device]) -> list[Device]:
    """Join the modules of one line that have the same address, so that a request gets one reply.

    The faults of such a module's line are those of its first instrument.
    """
    requests = [device.request for device in devices if isinstance(device, Ascii) and device.request]
    if len(set(requests)) < len(requests):
        raise SimulatorError("two instruments there have one `request`, which is simulated only for an ADAM `model`.")
    joined: list[Device] = []
    modbus: dict[int, list[Modbus]] = {}
    adams: dict[int, list[Adam]] = {}
    for device in devices:
        if isinstance(device, Modbus):
            modbus.setdefault(device.address, []).append(device)
        elif isinstance(device, Adam):
            adams.setdefault(device.address, []).append(device)
        else:
            joined.append(device)
    for parts in modbus.values():
        joined.append(SharedModbus(parts) if len(parts) > 1 else parts[0])
    for first, *others in adams.values():
        first.parts = [part for adam in (first, *others) for part in adam.parts]
        joined.append(first)
    return joined
