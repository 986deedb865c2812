"""Lists the public names of the aqdaq that is installed.

When a release is made:

    python tests/compatibility/interface.py > tests/compatibility/RELEASE.json
"""

import importlib
import inspect
import json
import typing

import typer
from pydantic import BaseModel

from aqdaq.cli.application import application
from aqdaq.config.hub import HubFile
from aqdaq.config.station import StationFile

_METHODS = """time_average uncertainty check_budget shifted_gaps wander drift calibration response_time influence
    operation conformity manual_samples"""
#: Every function and class that these define is public.
WHOLE_MODULES = ["aqdaq.errors", *(f"aqdaq.metrology.{name}" for name in _METHODS.split())]
#: What it takes to call those.
SINGLE_NAMES = {
    "aqdaq.config": ["load_station"],
    "aqdaq.metrology.series": ["Series"],
    "aqdaq.metrology.correction": ["CheckPoint", "Gas"],
    "aqdaq.metrology.check_errors": ["Source"],
    "aqdaq.metrology.verdict": ["Tolerance"],
}


def public_names():
    """Return each public module's names."""
    names = dict(SINGLE_NAMES)
    for package in ("aqdaq_drivers", "aqdaq_simulators"):
        names[package] = list(importlib.import_module(package).__all__)
    for module in WHOLE_MODULES:
        members = vars(importlib.import_module(module))
        names[module] = [
            name for name, value in members.items() if name[0] != "_" and getattr(value, "__module__", None) == module
        ]
    return names


def python_names():
    """Return the parameters of every public name, and of the members of public classes."""
    found = {}
    for module, names in public_names().items():
        for name in names:
            value = getattr(importlib.import_module(module), name)
            found[f"{module}.{name}"] = _parameters(value)
            if inspect.isclass(value):
                found |= {
                    f"{module}.{name}.{member}": _parameters(getattr(value, member)) for member in _members(value)
                }
    return found


def _members(cls):
    own_classes = [base for base in cls.__mro__ if base.__module__.startswith("aqdaq")]
    return sorted({name for base in own_classes for name in vars(base) if not name.startswith(("_", "model_"))})


def _parameters(value):
    is_ours = callable(value) and getattr(value, "__module__", "").startswith("aqdaq")
    if not is_ours or (inspect.isclass(value) and not inspect.isfunction(value.__init__)):
        return []
    return [name for name in inspect.signature(value).parameters if not name.startswith("_")]


def commands(command=None, words="aqdaq"):
    """Return every command with its options."""
    command = command or typer.main.get_command(application())
    options = [parameter for parameter in command.params if parameter.param_type_name == "option"]
    found = {words: sorted(name for option in options for name in (*option.opts, *option.secondary_opts))}
    for name, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{words} {name}")
    return found


def keys(annotation, prefix=""):
    """Yield the dotted keys of a settings file. A driver's own keys are among the Python names."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            if name != "connection":
                yield prefix + (field.alias or name)
                yield from keys(field.annotation, f"{prefix}{field.alias or name}.")
    for argument in typing.get_args(annotation):
        yield from keys(argument, prefix)


def interface():
    return {
        "python": python_names(),
        "commands": commands(),
        "keys": {"station": sorted(set(keys(StationFile))), "hub": sorted(set(keys(HubFile)))},
    }


if __name__ == "__main__":
    sections = []
    for section, entries in interface().items():
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(entries.items()))
        sections.append(f"{json.dumps(section)}: {{\n{lines}\n}}")
    print("{" + ", ".join(sections) + "}")
