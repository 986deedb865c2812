"""Opens the listening sockets, and loads the TLS certificate."""

import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aqdaq.config.paths import short_path
from aqdaq.config.web import Web
from aqdaq.errors import InputError


def tls_context(web: Web, folder: Path) -> ssl.SSLContext:
    """Load the certificate and key of `[web]`, whose paths are relative to `folder`.

    Raises:
        InputError: A file cannot be read, or is not usable.
    """
    names = {"certificate": web.certificate, "key": web.key}
    files = {key: folder / name for key, name in names.items() if name}
    for key, path in files.items():
        try:
            path.open("rb").close()
        except OSError as error:
            raise InputError(
                f"web.{key}: {path} cannot be read: {error.strerror}. Check the path and its permissions."
            ) from None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # With no password given, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(files["certificate"], files.get("key"), password="")
    except ssl.SSLError as error:
        raise InputError(
            f"web.certificate: {files['certificate']} cannot be used ({error.reason or 'it is not PEM'}). Name a PEM"
            " certificate, and as web.key its own PEM key with no passphrase."
        ) from None
    return context


def tcp_socket(web: Web) -> socket.socket:
    """Listen on the address in `web.listen`.

    Raises:
        InputError: The port is taken or not allowed, or the address is not this machine's.
    """
    host, _ = web.address
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server(web.address, family=family, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        message = str(getattr(error, "strerror", None) or error)
        # Python appends "(while attempting to bind on address ...)".
        cause = message.partition(" (while")[0]
        raise InputError(
            f"web.listen: {web.listen} cannot be listened on: {cause}. Give a free port from 1024 up on an address of"
            " this machine, or stop the program that holds this one."
        ) from None
    # Connections inherit this. Without it, a body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextmanager
def unix_socket(path: Path) -> Iterator[socket.socket]:
    """Listen on a socket that only the daemon's user and group can open. Replace one that a dead daemon left."""
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        with short_path(path) as address:
            listener.bind(address)
        try:
            path.chmod(0o660)
            listener.listen()
            yield listener
        finally:
            path.unlink(missing_ok=True)
