"""One module or package for each protocol. Framing and parsing are pure functions of bytes."""
