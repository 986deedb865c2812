"""A station's refusals and notes, for a reader at the hub, who has pages where the station has commands."""

import re

_COMMAND = re.compile(r"`aqdaq (?P<words>[^`]+)`")
#: The commands that a hub has too.
_HUB_COMMANDS = ("hub ", "user ")
#: Where the hub does what a command does, by the command's first words.
_PAGES = {
    "amend-check": "the Checks page",
    "annotate": "the station's Review page",
    "cylinder": "the Equipment page",
    "export checks": "the Checks page",
    "reopen": "the month's Review page",
    "review": "the month's Review page",
    "revisions": "the Changes page",
    "sign-off": "the month's Review page",
}


def in_hub_terms(text: str) -> str:
    """Replace each of a station's commands in `text` with its page. One that has none is said to run at the station."""
    return _COMMAND.sub(_replacement, text)


def _replacement(command: re.Match[str]) -> str:
    words = command["words"]
    if words.startswith(_HUB_COMMANDS):
        return command[0]
    page = next((page for first_words, page in _PAGES.items() if words.startswith(first_words)), None)
    if page is None:
        return f"{command[0]} at the station"
    starts_sentence = command.string.endswith(". ", 0, command.start())
    if starts_sentence:
        return page[0].upper() + page[1:]
    return page
