"""Pieces of station files."""

OZONE = """
[instruments.ozone]
driver = "clink"
model = "thermo-49i"
port = "/dev/ozone"
poll = "10s"

[channels.o3]
instrument = "ozone"
gas = "O3"
unit = "ppb"
span = { value = 400, u = "1%", dof = 10 }
"""

NOX = """
[instruments.nox]
driver = "clink"
model = "thermo-42i"
port = "/dev/nox"
poll = "10s"

[channels.no]
instrument = "nox"
gas = "NO"
unit = "ppb"
span = { value = 400, u = "1%", dof = 10, id = "cylinder-7" }

[channels.nox]
instrument = "nox"
gas = "NOx"
unit = "ppb"
span = { value = 400, u = "1%", dof = 10, id = "cylinder-7" }

[channels.no2]
gas = "NO2"
unit = "ppb"
derive = { no = "no", nox = "nox", converter_efficiency = 0.98, converter_u = 0.005 }
"""

VALVES = """
[instruments.valves]
driver = "modbus"
port = "tcp://127.0.0.1:5020"
control = { zero = { coil = 0 }, span = { coil = 1 }, low = { coil = 2 }, high = { coil = 3 }, ozone = { coil = 4 } }
"""


def bare(body):
    """The same analyzers with no diagnostics, for tests that run for simulated weeks."""
    for model, readings in (("thermo-49i", ["o3"]), ("thermo-42i", ["no", "nox"])):
        lines = [f'readings.{name} = {{ command = "{name}" }}' for name in readings]
        lines += [f'control.{gas} = {{ command = "set {gas}" }}' for gas in ("sample", "zero", "span")]
        body = body.replace(f'model = "{model}"', "\n".join(["address = 1", *lines]))
    return body


def storage(**keys):
    """Goes first in a body, where it continues the [storage] table."""
    return "".join(f'{key} = "{value}"\n' for key, value in keys.items())


def checks(instrument, **keys):
    lines = "".join(f"{key} = {value!r}\n" for key, value in keys.items())
    return f"\n[instruments.{instrument}.checks]\n{lines}"
