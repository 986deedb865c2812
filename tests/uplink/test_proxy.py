"""The uplink through tinyproxy, on loopback."""

import shutil
import socket
import subprocess
import time
from contextlib import closing, contextmanager

import pytest
import trustme
from pydantic import ValidationError

from aqdaq.config.uplink import Uplink
from aqdaq.errors import AqdaqError, InputError
from tests.support.hub import BenchHub, served
from tests.uplink.test_http_client import post

needs_tinyproxy = pytest.mark.skipif(not shutil.which("tinyproxy"), reason="tinyproxy is not installed")


@contextmanager
def closed_port():
    """Yields a port of ours on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


@contextmanager
def tinyproxy(folder, settings=""):
    """Yields its host and port. It lets in ada, with the password open-sesame."""
    with closed_port() as port:
        path = folder / "tinyproxy.conf"
        path.write_text(f"Port {port}\nListen 127.0.0.1\nBasicAuth ada open-sesame\n{settings}\n")
    with subprocess.Popen(["tinyproxy", "-d", "-c", path], stdout=subprocess.DEVNULL) as process:
        try:
            while not is_listening(port):
                assert process.poll() is None
                time.sleep(0.01)
            yield f"127.0.0.1:{port}"
        finally:
            process.kill()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@needs_tinyproxy
@pytest.mark.parametrize("scheme", ["https", "http"])
def test_a_batch_goes_through_a_proxy_that_needs_a_login(tmp_path, scheme):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "hub.pem")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    web = 'certificate = "hub.pem"' if scheme == "https" else ""
    with (
        closing(BenchHub(tmp_path, "sqlite:///hub.db", web)) as hub,
        served(hub.settings) as port,
        tinyproxy(tmp_path) as proxy,
        closed_port() as nowhere,
    ):
        uplink = {"token": hub.add("a"), "url": f"{scheme}://127.0.0.1:{port}", "ca_file": "ca.pem"}
        (tmp_path / "proxy").write_text(f"http://ada:open%2Dsesame@{proxy}\n")
        assert post(tmp_path, **uplink, proxy="file:proxy").cursor is None

        for changes, advice in (
            ({"proxy": f"http://{proxy}"}, "needs a login"),
            ({"proxy": f"http://ada:sesame-shut@{proxy}"}, "refused the user or the password"),
            ({"proxy": f"http://ada:sesame@127.0.0.1:{nowhere}"}, "Check the network and uplink.proxy"),
            ({"url": f"{scheme}://127.0.0.1:{nowhere}"}, "did not reach .* Check uplink.url"),
            ({"token": "wrong"}, "the token is unknown"),
        ):
            with pytest.raises(AqdaqError, match=advice) as caught:
                post(tmp_path, **uplink | {"proxy": "file:proxy"} | changes)
            assert "sesame" not in str(caught.value)
        if scheme == "https":
            with pytest.raises(AqdaqError, match="is not trusted"):
                post(tmp_path, **uplink | {"proxy": "file:proxy", "ca_file": None})


@needs_tinyproxy
def test_a_proxy_that_forbids_the_port_is_named(tmp_path):
    with (
        tinyproxy(tmp_path, "ConnectPort 443") as proxy,
        closed_port() as port,
        pytest.raises(AqdaqError, match=f"let this station connect to 127.0.0.1:{port}"),
    ):
        post(tmp_path, url=f"https://127.0.0.1:{port}", proxy=f"http://ada:open-sesame@{proxy}")


@pytest.mark.parametrize("proxy", ["proxy:3128", "socks5://proxy", "https://proxy", "http://ada:se#same@proxy", ""])
def test_a_malformed_proxy_is_refused(proxy):
    with pytest.raises((InputError, ValidationError), match="is no address of an HTTP proxy"):
        Uplink(url="https://hub.example.org", token="t", proxy=proxy)


def test_a_proxy_is_not_shown_the_token(tmp_path):
    uplink = Uplink(url="http://127.0.0.1:8080", token="t", proxy="http://ada:sesame@proxy.example.org:3128")
    assert "sesame" not in repr(uplink)
    with pytest.raises(InputError, match="would see the token"):
        uplink.proxy_address(tmp_path)
