"""Tasks that must never end in silence."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

log = logging.getLogger(__name__)

#: Seconds before a failed task is started again: the first, doubling up to the last.
FIRST_PAUSE, LAST_PAUSE = 1.0, 60.0


class Supervisor:
    def __init__(self) -> None:
        #: How often each task has had to be started again.
        self.restarts: dict[str, int] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def start(self, name: str, work: Callable[[], Awaitable[object]]) -> None:
        """Runs `work` until it returns or is stopped. Each time it raises, it is logged and run again after a pause."""
        task = self._tasks[name] = asyncio.create_task(self._keep_up(name, work), name=name)
        task.add_done_callback(lambda done: self._tasks.pop(name) if self._tasks.get(name) is done else None)

    def is_running(self, name: str) -> bool:
        return name in self._tasks

    async def stop(self, *names: str) -> None:
        tasks = [self._tasks.pop(name) for name in names if name in self._tasks]
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    async def close(self) -> None:
        await self.stop(*self._tasks)

    async def _keep_up(self, name: str, work: Callable[[], Awaitable[object]]) -> None:
        loop, pause, last = asyncio.get_running_loop(), FIRST_PAUSE, ""
        while True:
            began = loop.time()
            try:
                await work()
                return
            except Exception as error:
                if loop.time() - began > 5 * LAST_PAUSE:
                    pause, last = FIRST_PAUSE, ""
                if repr(error) != last:
                    log.exception("%s failed, and is started again until it works", name)
                last = repr(error)
            self.restarts[name] = self.restarts.get(name, 0) + 1
            await asyncio.sleep(pause)
            pause = min(2 * pause, LAST_PAUSE)
