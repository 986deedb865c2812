"""Simulated gas analyzers: the air, their physics, their faults and their wires.

Nothing here is shared with the drivers, so that a mistake in a codec cannot cancel itself out.
Times are integer milliseconds since 1970 UTC, and so are durations. Gases are in ppb, but CO is in ppm.
"""

from aqdaq_simulators.air import Air
from aqdaq_simulators.analyzer import Analyzer, Calibration, Sent
from aqdaq_simulators.behaviour import IDEAL, Behaviour
from aqdaq_simulators.broker import Broker
from aqdaq_simulators.errors import SimulatorError
from aqdaq_simulators.faults import Faults
from aqdaq_simulators.gases import titrated
from aqdaq_simulators.instrument import MODELS
from aqdaq_simulators.line import Line
from aqdaq_simulators.station import Simulation, serve_station, station_analyzers
from aqdaq_simulators.switches import SWITCHES, switch

__all__ = [
    "IDEAL",
    "MODELS",
    "SWITCHES",
    "Air",
    "Analyzer",
    "Behaviour",
    "Broker",
    "Calibration",
    "Faults",
    "Line",
    "Sent",
    "Simulation",
    "SimulatorError",
    "serve_station",
    "station_analyzers",
    "switch",
    "titrated",
]
