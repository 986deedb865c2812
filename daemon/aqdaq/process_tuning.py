"""Settings of the interpreter and its libraries, for a process that is aqdaq's own. Importing this changes nothing."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

#: New objects between two runs of the garbage collector. Python 3.11's 700 would run it hundreds of times a command.
_OBJECTS_PER_COLLECTION = 10_000
# Options of glibc's mallopt(3).
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
#: More than the arrays of one step of an import take.
_KEPT_FREE_BYTES = 128 << 20
#: The most that glibc accepts.
_LARGEST_FROM_HEAP_BYTES = 32 << 20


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
    _set_malloc_option(_M_ARENA_MAX, 1)


def keep_freed_memory() -> None:
    """Keep freed memory for reuse. This is for a command that works through large arrays, and then ends.

    glibc would hand each array back to the kernel, and fault the next one in page by page: a tenth of an import's time.
    """
    _set_malloc_option(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
    _set_malloc_option(_M_MMAP_THRESHOLD, _LARGEST_FROM_HEAP_BYTES)


def _set_malloc_option(option: int, value: int) -> None:
    """Call mallopt(3), if the C library has it."""
    import ctypes

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(option, value)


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
