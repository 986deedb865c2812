"""Sending one message through Apprise. Only a child process or a command runs this: Apprise is large."""

import logging
import re
import warnings
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import unquote

from aqdaq.config.base import reveal
from aqdaq.errors import AqdaqError, InputError
from aqdaq.sanitize import one_line


class Notification(NamedTuple):
    """One message to one recipient, in plain text."""

    title: str
    body: str
    tone: Literal["failure", "success", "info"] = "info"


class _WarningCollector(logging.Handler):
    """Apprise gives the cause of a failure only in its log."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())


def send(url: str, folder: Path, message: Notification) -> None:
    """Send a message, and wait until the service has taken it.

    Args:
        url: An Apprise URL, or "env:NAME" or "file:PATH" that holds one.
        folder: Where a relative PATH starts.
        message: What to send.

    Raises:
        AqdaqError: It was not delivered. The text holds no part of the URL.
    """
    import apprise

    url = reveal(url, folder)
    collector = _WarningCollector()
    logger = logging.getLogger("apprise")
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    logger.addHandler(collector)
    try:
        sender = apprise.Apprise(asset=apprise.AppriseAsset(app_id="aqdaq", app_desc="aqdaq", async_mode=False))
        # Its mail plugin imports a module that Python has deprecated.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            is_known_url = sender.add(url)
        if is_known_url and sender.notify(
            _without_mentions(message.body),
            _without_mentions(message.title),
            apprise.NotifyType(message.tone),
            body_format=apprise.NotifyFormat.TEXT,
        ):
            return
    except Exception as error:
        raise AqdaqError(f"Apprise failed with {type(error).__name__}. Check the URL.") from None
    finally:
        logger.removeHandler(collector)
    if not is_known_url:
        raise InputError(
            "Apprise cannot use this URL. Compare it with the form that Apprise documents for the service."
        )
    why = _without_url_parts(url, collector.lines[0]) if collector.lines else "no reason given"
    raise AqdaqError(f"not delivered ({why.rstrip('.')}). Check the URL and the network.")


def _without_mentions(text: str) -> str:
    """Break up `@everyone` and `<!channel>`, on which chat services call everybody even in plain text."""
    return re.sub(r"(?<!\w)@(?=\w)|<(?=[!@#])", lambda match: f"{match[0]} ", text)


def _without_url_parts(url: str, text: str) -> str:
    """Blank out every part of `url` in `text`. Any part may be its secret, the host too."""
    rest = url.partition("://")[2]
    parts = set(re.split(r"[\s/:@?&=#,;]+", rest))
    parts |= {unquote(part) for part in parts}
    long_parts = [part for part in parts if len(part) > 2]
    for part in sorted(long_parts, key=len, reverse=True):
        text = re.sub(re.escape(part), "…", text, flags=re.IGNORECASE)
    return one_line(text)[:200]
