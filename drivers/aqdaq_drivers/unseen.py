"""Naming a character that breaks a TOML file and that an editor does not show. Pasting from a web page leaves them."""

import re
import unicodedata


def unseen_character(text: str, error: Exception) -> str | None:
    """The cause and the mend, if `tomllib` stopped at such a character."""
    if not (place := re.search(r"at line (\d+), column (\d+)\)$", str(error))):
        return None
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
    if found.isascii() or unicodedata.category(found) not in ("Zs", "Cf"):
        return None
    return f"An invisible {unicodedata.name(found).lower()} stands there. Delete it, or type a plain space."
