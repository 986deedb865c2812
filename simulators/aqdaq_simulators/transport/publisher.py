"""An analyzer that publishes to an MQTT broker, and takes commands for its valves from it."""

import asyncio
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import aiomqtt

from aqdaq_simulators.errors import SimulatorError
from aqdaq_simulators.physics.analyzer import Analyzer
from aqdaq_simulators.protocols.device import Reply
from aqdaq_simulators.protocols.mqtt import Topic, payloads
from aqdaq_simulators.transport.broker import MQTT_PORT, MQTTS_PORT
from aqdaq_simulators.transport.tcp import loopback_endpoint

_MALFORMED = (b"", b"offline", b'{"value": ', b"\xff\xfe\x00", b"[]", b'{"other": true}', b"[" * 5000)
_OVERSIZE = b"7" * (2 << 20)
_RETRY_S = 0.25

_log = logging.getLogger(__name__)
_log.addHandler(logging.NullHandler())


class Publisher:
    """An MQTT client that publishes every `period_ms` at QoS 1 while it is entered, and reconnects by itself.

    As QoS 1 requires, a reading that the broker has not acknowledged is sent again on the next connection.
    `commands` gives the level that each pair of a topic and a payload selects.
    """

    def __init__(
        self,
        analyzer: Analyzer,
        url: str,
        topics: Sequence[Topic],
        period_ms: int,
        commands: Mapping[tuple[str, str], str] | None = None,
        **client_options: Any,
    ) -> None:
        self.analyzer = analyzer
        self.topics = topics
        self.period_ms = period_ms
        self.commands = commands or {}
        self.endpoint = loopback_endpoint(url, MQTTS_PORT if url.startswith("mqtts") else MQTT_PORT)
        self._options = client_options
        self._stopping = asyncio.Event()
        self._late_publishes: set[asyncio.Task[None]] = set()
        #: The topic and payload of each reading that is on its way to the broker.
        self._unacknowledged: list[tuple[str, bytes]] = []
        try:
            payloads(analyzer, topics)
        except (TypeError, AttributeError):
            raise SimulatorError(
                "one topic cannot carry all these fields. Give each reading its own `field`."
            ) from None

    async def __aenter__(self) -> Self:
        self._ready: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._task = asyncio.create_task(self._run())
        try:
            await asyncio.shield(self._ready)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        # Not a cancellation, which would leak the socket of a connection that is being made in aiomqtt's thread.
        self._stopping.set()
        await self._task

    async def _run(self) -> None:
        _, host, number = self.endpoint
        while not self._stopping.is_set():
            try:
                async with aiomqtt.Client(host, number, logger=_log, timeout=10, **self._options) as client:
                    for topic in {topic for topic, _ in self.commands}:
                        await client.subscribe(topic, qos=1)
                    if not self._ready.done():
                        self._ready.set_result(None)
                    await self._run_session(client)
            except (aiomqtt.MqttError, ValueError) as error:
                if not self._ready.done():
                    fix = "Start the broker, and check the port and the credentials."
                    self._ready.set_exception(SimulatorError(f"cannot publish to {self.endpoint}: {error}. {fix}"))
                    return
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), _RETRY_S)

    async def _run_session(self, client: aiomqtt.Client) -> None:
        jobs = [
            asyncio.create_task(job)
            for job in (self._stopping.wait(), self._receive_commands(client), self._publish_periodically(client))
        ]
        try:
            done, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
        finally:
            tasks = [*jobs, *self._late_publishes]
            # A cancellation can be swallowed by the `wait_for` in a publish that ends at the same moment.
            while not all(job.done() for job in tasks):
                for job in tasks:
                    job.cancel()
                await asyncio.wait(tasks, timeout=0.05)
            await asyncio.gather(*tasks, return_exceptions=True)
        for job in done:
            job.result()

    async def _receive_commands(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            level = self.commands.get((message.topic.value, message.payload.decode(errors="replace")))
            if level and not self.analyzer.faults.silent:
                self.analyzer.obey(level)

    async def _publish_periodically(self, client: aiomqtt.Client) -> None:
        loop = asyncio.get_running_loop()
        analyzer = self.analyzer
        for topic, payload in list(self._unacknowledged):
            await self._deliver(client, topic, payload)
        due_s = loop.time()
        while True:
            messages = {} if analyzer.faults.silent else payloads(analyzer, self.topics)
            for topic, message in messages.items():
                if analyzer.happens(analyzer.faults.late):
                    task = asyncio.create_task(self._publish_late(client, topic, message))
                    self._late_publishes.add(task)
                    task.add_done_callback(self._late_publishes.discard)
                else:
                    await self._publish(client, topic, message)
            due_s = max(due_s + self.period_ms / 1000, loop.time())
            await asyncio.sleep(due_s - loop.time())

    async def _publish_late(self, client: aiomqtt.Client, topic: str, message: Reply) -> None:
        await asyncio.sleep(self.analyzer.faults.late_by / 1000)
        with suppress(aiomqtt.MqttError):
            await self._publish(client, topic, message)

    async def _publish(self, client: aiomqtt.Client, topic: str, message: Reply) -> None:
        analyzer = self.analyzer
        faults = self.analyzer.faults
        if faults.endless:
            await client.publish(topic, _OVERSIZE, qos=1, retain=faults.retain)
        elif analyzer.happens(faults.malformed):
            await client.publish(topic, _MALFORMED[analyzer.pick(len(_MALFORMED))], qos=1, retain=faults.retain)
        else:
            analyzer.record(message.values)
            self._unacknowledged.append((topic, message.data))
            await self._deliver(client, topic, message.data)

    async def _deliver(self, client: aiomqtt.Client, topic: str, payload: bytes) -> None:
        await client.publish(topic, payload, qos=1, retain=self.analyzer.faults.retain)
        self._unacknowledged.remove((topic, payload))
