"""The errors that a person is meant to read."""

import difflib
from collections.abc import Iterable


class AqdaqError(Exception):
    """The work could not be done. The message says why and what to do; a command exits with status 1."""


class InputError(AqdaqError, ValueError):
    """Bad input. The message names the place, the cause and the mend; a command exits with status 2."""


class UnknownNameError(InputError):
    """A channel, instrument or other named thing does not exist."""

    def __init__(self, kind: str, name: str, known: Iterable[str]) -> None:
        super().__init__(f"there is no {kind} {name!r}. {suggest(name, known)}")


class BusyError(AqdaqError):
    """Something else holds what is needed, for now."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {str(each).lower(): str(each) for each in known}
    if near := difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.65):
        return f"Did you mean {names[near[0]]!r}?"
    if not names:
        return "None is defined."
    listed = sorted(names.values())
    return f"Choose from: {', '.join(listed[:40])}{', ...' if len(listed) > 40 else ''}."
