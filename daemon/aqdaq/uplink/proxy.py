"""The HTTP proxy through which a station reaches its hub."""

import re
from base64 import b64encode
from dataclasses import dataclass, field
from http import HTTPStatus
from pathlib import Path
from urllib.parse import urlsplit

from aqdaq.config.uplink import ProxyAddress, Uplink
from aqdaq.errors import AqdaqError

#: How `http.client` reports the proxy's answer to CONNECT.
_TUNNEL_FAILURE = re.compile(r"Tunnel connection failed: (\d{3})")


@dataclass(frozen=True)
class Proxy:
    """A proxy on the way to the hub at `hub_url`. As text it is its host and port, with no credentials."""

    address: ProxyAddress = field(repr=False)
    hub_url: str

    @classmethod
    def of(cls, uplink: Uplink, folder: Path) -> "Proxy | None":
        """Return the proxy that `uplink.proxy` names now, or None. Paths in it start at `folder`."""
        address = uplink.proxy_address(folder)
        return cls(address, uplink.url) if address else None

    def __str__(self) -> str:
        return f"the proxy {self.address.host}:{self.address.port}"

    def headers(self) -> dict[str, str]:
        """Return the header that logs in to the proxy, if it has credentials."""
        if self.address.credentials is None:
            return {}
        return {"Proxy-Authorization": f"Basic {b64encode(self.address.credentials).decode()}"}

    def connection_error(self, error: Exception) -> AqdaqError:
        """Explain why the proxy could not be reached, or opened no tunnel."""
        if match := _TUNNEL_FAILURE.match(str(error)):
            return self.refusal(int(match[1]))
        if isinstance(error, OSError):
            return AqdaqError(
                f"there is no connection through {self}: {error.strerror or error}. Check the network and uplink.proxy."
            )
        return AqdaqError(f"{self} does not answer in HTTP. Check its port in uplink.proxy. SOCKS is not supported.")

    def refusal(self, status: int) -> AqdaqError:
        """Explain an HTTP status with which the proxy itself answered."""
        # Some proxies answer a wrong password with 401.
        if status in (HTTPStatus.PROXY_AUTHENTICATION_REQUIRED, HTTPStatus.UNAUTHORIZED):
            if self.address.credentials is None:
                return AqdaqError(f'{self} needs a login. Write uplink.proxy as "http://USER:PASSWORD@HOST:PORT".')
            return AqdaqError(f"{self} refused the user or the password. Check them in uplink.proxy.")
        if status == HTTPStatus.FORBIDDEN:
            hub = urlsplit(self.hub_url).netloc
            return AqdaqError(f"{self} answered 403. Ask its administrator to let this station connect to {hub}.")
        return AqdaqError(f"{self} did not reach {self.hub_url}: it answered {status}. Check uplink.url and the hub.")
