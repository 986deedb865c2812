"""Running a function in a child process, so that its imports, its memory and its faults stay out of the daemon."""

import asyncio
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any, Protocol, TypeVar

from aqdaq.errors import AqdaqError, InputError

Result = TypeVar("Result")


class Isolate(Protocol):
    async def __call__(self, function: Callable[..., Result], /, *arguments: Any) -> Result: ...


async def in_child(function: Callable[..., Result], /, *arguments: Any) -> Result:
    """The function must be importable, and its arguments and result picklable. Cancelling this kills the child."""
    pipe = asyncio.subprocess.PIPE
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
    )
    try:
        answer, complaints = await child.communicate(pickle.dumps((function, arguments)))
    finally:
        if child.returncode is None:
            child.kill()
            await child.wait()
    if child.returncode:
        raise RuntimeError(
            f"the child process ended with {child.returncode}: {complaints.decode(errors='replace')[-2000:]}"
        )
    result: Result
    error, result = pickle.loads(answer)
    if error:
        raise error
    return result


def _serve() -> None:
    os.nice(10)
    function, arguments = pickle.load(sys.stdin.buffer)
    answer: tuple[Exception | None, Any]
    try:
        with redirect_stdout(sys.stderr):
            answer = None, function(*arguments)
    except (AqdaqError, OSError) as error:
        answer = (InputError if isinstance(error, InputError) else AqdaqError)(str(error)), None
    pickle.dump(answer, sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
