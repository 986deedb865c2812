"""The error that a person is meant to read."""

import difflib
from collections.abc import Iterable


class SimulatorError(ValueError):
    """Something cannot be simulated as asked. The message names the place, the cause and the mend."""


def unknown(kind: str, name: object, known: Iterable[str]) -> SimulatorError:
    names = sorted(known)
    near = difflib.get_close_matches(str(name), names, n=1, cutoff=0.8)
    mend = f"Did you mean {near[0]!r}?" if near else f"Choose from: {', '.join(names) or 'none'}."
    return SimulatorError(f"there is no {kind} {str(name)[:60]!r}. {mend}")
