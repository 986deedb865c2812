"""The errors that a person is meant to read."""

import difflib
from collections.abc import Iterable

_MAX_NAMES_LISTED = 40


class AqdaqError(Exception):
    """The work could not be done. The message says why and what to do; a command exits with status 1."""


class InputError(AqdaqError, ValueError):
    """Bad input. The message names the place, the cause and the fix; a command exits with status 2."""


class UnknownNameError(InputError):
    """A channel, instrument or other named thing does not exist."""

    def __init__(self, kind: str, name: str, known: Iterable[str]) -> None:
        super().__init__(f"there is no {kind} {name!r}. {suggest(name, known)}")


class BusyError(AqdaqError):
    """Something that is needed is in use. The same request may work later."""


class SignedMonthError(AqdaqError):
    """A change is aimed at a month that is signed off. It can be made once the month is reopened."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the one of `known` that is nearest to the mistyped `name`, or else lists them."""
    by_lower_case = {str(candidate).lower(): str(candidate) for candidate in known}
    if not by_lower_case:
        return "None is defined."
    if matches := difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.65):
        return f"Did you mean {by_lower_case[matches[0]]!r}?"
    listed = sorted(by_lower_case.values())
    if len(listed) > _MAX_NAMES_LISTED:
        listed = [*listed[:_MAX_NAMES_LISTED], "..."]
    return f"Choose from: {', '.join(listed)}."
