"""Keeps long-running tasks alive: one that fails is logged and restarted."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial

log = logging.getLogger(__name__)

#: The pause before a failed task is restarted. It doubles with each failure, up to the maximum.
FIRST_BACKOFF_S = 1.0
MAX_BACKOFF_S = 60.0
#: A task that ran this long before it failed starts again from the first pause.
STABLE_AFTER_S = 300.0


class Supervisor:
    """A set of named tasks."""

    def __init__(self) -> None:
        #: How often each task has been restarted.
        self.restarts: dict[str, int] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def start(self, name: str, work: Callable[[], Awaitable[object]]) -> None:
        """Run `work` as the task `name` until it returns or is stopped. If it raises, restart it after a pause."""
        task = asyncio.create_task(self._run_with_restarts(name, work), name=name)
        task.add_done_callback(partial(self._remove, name))
        self._tasks[name] = task

    def is_running(self, name: str) -> bool:
        """Return whether the task is running, or waiting to be restarted."""
        # One that has returned stays listed until the event loop's next turn.
        return name in self._tasks and not self._tasks[name].done()

    async def stop(self, *names: str) -> None:
        """Cancel these tasks and wait for them to end. An unknown name is ignored."""
        tasks = [self._tasks.pop(name) for name in names if name in self._tasks]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    async def close(self) -> None:
        """Stop all tasks."""
        await self.stop(*self._tasks)

    def _remove(self, name: str, finished: asyncio.Task[None]) -> None:
        # A newer task may have taken the name.
        if self._tasks.get(name) is finished:
            del self._tasks[name]

    async def _run_with_restarts(self, name: str, work: Callable[[], Awaitable[object]]) -> None:
        loop = asyncio.get_running_loop()
        backoff_s = FIRST_BACKOFF_S
        last_error = ""
        while True:
            started_s = loop.time()
            try:
                await work()
                return
            except Exception as error:
                if loop.time() - started_s > STABLE_AFTER_S:
                    backoff_s = FIRST_BACKOFF_S
                    last_error = ""
                if repr(error) != last_error:
                    log.exception("%s failed, and will be restarted until it works", name)
                last_error = repr(error)
            self.restarts[name] = self.restarts.get(name, 0) + 1
            await asyncio.sleep(backoff_s)
            backoff_s = min(2 * backoff_s, MAX_BACKOFF_S)
