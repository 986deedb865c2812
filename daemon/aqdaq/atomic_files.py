"""Replaces files atomically and durably."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from aqdaq.errors import InputError


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Write a file so that it appears whole or not at all, even after a power cut.

    Args:
        path: The file to create or replace.

    Yields:
        A temporary path to write to. It replaces `path` if the block ends without an error, and is otherwise deleted.
    """
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        yield scratch
        sync(scratch)
        scratch.replace(path)
        sync(path.parent)
    except OSError as error:
        # The reader of the message knows nothing of the temporary file.
        if error.filename == str(scratch):
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def output_file(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that a user has named for writing, and follow it if it is a link.

    An ordinary file appears whole or not at all. A device or a pipe is written to directly, and never replaced.

    Raises:
        InputError: `path` is a folder, or lies in none.
    """
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path} cannot be written. Name a file in a folder that exists.")
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:
            yield stream
    else:
        with whole_file(path.resolve()) as scratch, scratch.open("wb") as stream:
            yield stream


def sync(path: Path) -> None:
    """Make a file's content, or a folder's list of names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
