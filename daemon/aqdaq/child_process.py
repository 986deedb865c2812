"""Runs a function in a child process, so that its imports, its memory and its faults stay out of the daemon."""

import asyncio
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any, Protocol, TypeVar

from aqdaq.errors import AqdaqError, InputError
from aqdaq.process_tuning import own_process

Result = TypeVar("Result")

#: How much of the end of a failed child's stderr goes into the error.
_STDERR_CHARACTERS = 2000


class SubprocessRunner(Protocol):
    """The signature of `in_child`. Tests pass a function that stays in the process."""

    async def __call__(self, function: Callable[..., Result], /, *arguments: Any) -> Result: ...


async def in_child(function: Callable[..., Result], /, *arguments: Any) -> Result:
    """Call a function in a new process of low priority. Cancelling the call kills the process.

    Args:
        function: Must be importable by name.
        arguments: Must be picklable, as must the result.

    Returns:
        The function's result.

    Raises:
        InputError: The function raised one.
        AqdaqError: The function raised any other AqdaqError, or an OSError.
        RuntimeError: The process crashed or was killed.
    """
    pipe = asyncio.subprocess.PIPE
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
    )
    try:
        stdout, stderr = await child.communicate(pickle.dumps((function, arguments)))
    finally:
        if child.returncode is None:
            child.kill()
            await child.wait()
    if child.returncode:
        details = stderr.decode(errors="replace")[-_STDERR_CHARACTERS:]
        raise RuntimeError(f"the child process ended with status {child.returncode}: {details}")
    result: Result
    error, result = pickle.loads(stdout)
    if error:
        raise error
    return result


def _run_as_child() -> None:
    """Read a call from stdin, make it, and write `(error, result)` to stdout."""
    os.nice(10)
    function, arguments = pickle.load(sys.stdin.buffer)
    error: AqdaqError | None = None
    result = None
    # Errors go back as their base class, because a subclass with arguments of its own cannot be unpickled.
    try:
        with redirect_stdout(sys.stderr):
            result = function(*arguments)
    except InputError as cause:
        error = InputError(str(cause))
    except (AqdaqError, OSError) as cause:
        error = AqdaqError(str(cause))
    pickle.dump((error, result), sys.stdout.buffer)


if __name__ == "__main__":
    with own_process():
        _run_as_child()
