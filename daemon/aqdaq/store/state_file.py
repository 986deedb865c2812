"""`state.json`: what the daemon must know at start-up, even while the database is unavailable."""

import asyncio
import json
import logging
import threading
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from aqdaq.atomic_files import whole_file

log = logging.getLogger(__name__)


def _with_checksum(body: str) -> str:
    return f'{{"checksum": {zlib.crc32(body.encode())}, "sections": {body}}}'


def _verified_body(text: str) -> str:
    """Return the JSON of the sections, or raise ValueError if the checksum does not match.

    A changed digit would pass for another time, and a changed structure would stop the daemon at every start.
    """
    _, _, rest = text.partition('"sections": ')
    body = rest.removesuffix("}")
    if text != _with_checksum(body):
        raise ValueError("its checksum does not match")
    return body


class StateFile:
    """A small JSON file of sections, such as the check in progress, maintenance, and when each job is next due."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._saving = threading.Lock()
        self._text = "{}"
        self._sections: dict[str, dict[str, Any]] = {}
        self.was_damaged = False
        try:
            self._text = _verified_body(path.read_text(encoding="utf-8").strip())
            self._sections = json.loads(self._text)
        except FileNotFoundError:
            pass
        except PermissionError:
            raise
        except (ValueError, OSError) as error:
            self.was_damaged = True
            log.error("%s is damaged (%s): schedules start afresh, and maintenance periods are lost", path, error)
        self._saved = self._text

    def section(self, name: str) -> dict[str, Any]:
        """Return a copy of a section's entries. A section that does not exist is empty."""
        return dict(self._sections.get(name, {}))

    def get(self, section: str, key: str) -> Any:
        """Return the value of one entry, or None if there is none."""
        return self._sections.get(section, {}).get(key)

    def put(self, section: str, key: str, value: Any) -> None:
        """Set an entry, or remove it if `value` is None. The change is durable once `save` has run."""
        entries = self._sections.setdefault(section, {})
        if value is None:
            entries.pop(key, None)
        else:
            entries[key] = value
        self._text = json.dumps(self._sections, sort_keys=True)

    def save(self) -> None:
        """Write the file atomically, if anything has changed. This may run in another thread than `put`."""
        with self._saving:
            text = self._text
            if text != self._saved:
                with whole_file(self._path) as scratch:
                    scratch.write_text(_with_checksum(text), encoding="utf-8")
                self._saved = text

    async def try_to_save(self) -> None:
        """Do `save` in a thread, and go on if the disk cannot be written.

        The spool raises the alarm for a full disk, and each commit tries again.
        """
        with suppress(OSError):
            await asyncio.to_thread(self.save)
