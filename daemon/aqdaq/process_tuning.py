"""Settings of the interpreter and its libraries, for a process that is aqdaq's own. Importing this changes nothing."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

#: New objects between two runs of the garbage collector. Python 3.11's 700 would run it hundreds of times a command.
_OBJECTS_PER_COLLECTION = 10_000
#: The option of glibc's mallopt(3) that limits the number of heaps.
_M_ARENA_MAX = -8


@contextmanager
def own_process() -> Iterator[None]:
    """Make the process start and end quickly. The block must be all that is left for it to do.

    Python ends by freeing every object of every module, one by one. That is skipped, unless the block raises
    anything but an exit status. Other threads and the block's `atexit` functions still finish first.
    """
    _tune_libraries()
    _keep_collector_off_modules()
    status: int | None = None

    # Registered first, so that it is called last.
    @atexit.register
    def exit_at_once() -> None:
        if status is not None:
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
            os._exit(status)

    try:
        yield
    except SystemExit as request:
        if isinstance(request.code, int):
            status = request.code
        raise
    status = 0


def share_one_heap() -> None:
    """Have the threads that start from now on share a heap. glibc gives each its own, which only costs memory."""
    import ctypes

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)


def _tune_libraries() -> None:
    # pydantic would read the metadata of every installed package to find its plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    # Our matrices are tiny. OpenBLAS's own threads would only spin, and take memory and a core from the pollers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _keep_collector_off_modules() -> None:
    """Exempt from garbage collection whatever exists when a collection is due just after an import.

    Libraries make some 300,000 objects as they load, and keep nearly all. Searching them takes a tenth of a report.
    An exempt object is still freed when its last reference goes, so only a cycle that exists at that moment stays.
    """
    module_count = 0

    def freeze_after_import(phase: str, _details: dict[str, int]) -> None:
        nonlocal module_count
        if phase == "start" and len(sys.modules) != module_count:
            module_count = len(sys.modules)
            gc.freeze()

    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    gc.callbacks.append(freeze_after_import)
