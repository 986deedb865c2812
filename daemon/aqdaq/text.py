"""Text from a user or an instrument, made safe to show."""


def printable(text: str) -> str:
    """With nothing left in it that a terminal would obey, but for line ends."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def one_line(text: str) -> str:
    return printable(text).replace("\n", " ")
