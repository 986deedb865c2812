"""The station's HTTP connection, against a real hub and against other servers."""

import asyncio
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import trustme

from aqdaq.config.uplink import Uplink
from aqdaq.errors import AqdaqError
from aqdaq.uplink.http_client import HubBusyError, HubClient, SendLessError
from aqdaq.uplink.protocol import MAX_PACKED_BYTES, pack
from tests.support.bench import write_station
from tests.support.hub import BenchHub, served

HELLO = pack({"station": "a", "status": {"time": 0, "software": "0", "every": 0}})


def post(folder, packed=HELLO, token="secret-token", **settings):
    with closing(HubClient(Uplink(token=token, **settings), folder)) as link:
        return asyncio.run(link.post(packed))


@contextmanager
def answering(status, body=b"", **headers):
    """Yields its address, and the paths that it is asked for."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            asked.append(self.path)
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response_only(status)
            for name, value in headers.items():
                self.send_header(name.replace("_", "-"), value)
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()


def test_over_tls_the_hub_must_be_trusted_and_its_refusals_are_heard(tmp_path):
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "hub.pem")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with (
        closing(BenchHub(tmp_path, "sqlite:///hub.db", 'certificate = "hub.pem"')) as hub,
        served(hub.settings) as port,
    ):
        (tmp_path / "token").write_text(hub.add("a") + "\n")
        url = f"https://127.0.0.1:{port}"
        assert post(tmp_path, token="file:token", url=url, ca_file="ca.pem").cursor is None
        with pytest.raises(AqdaqError, match=r"certificate .* is not trusted"):
            post(tmp_path, token="file:token", url=url)
        with pytest.raises(AqdaqError, match="401: the token is unknown or revoked"):
            post(tmp_path, bytes(MAX_PACKED_BYTES), url=url, ca_file="ca.pem")
        with pytest.raises(AqdaqError, match=r"uplink\.ca_file"):
            post(tmp_path, url=url, ca_file="token")


def test_the_token_follows_no_redirect(tmp_path):
    with answering(307, Location="/elsewhere") as (url, asked), pytest.raises(AqdaqError, match="redirects"):
        post(tmp_path, url=f"{url}/air/")
    assert asked == ["/air/uplink/v1/batches"]


@pytest.mark.parametrize(
    ("status", "body", "kind", "words"),
    [
        (200, b"<html>Top up your SIM</html>", AqdaqError, "is not an aqdaq hub"),
        (200, b"{}", AqdaqError, "is not an aqdaq hub"),
        (502, b"<html>Bad gateway</html>", AqdaqError, "answered 502"),
        (400, b'{"detail": "bad header Bearer secret-token\\n\\u001b[2J"}', AqdaqError, r"Bearer … \\x1b"),
        (413, b"", SendLessError, "answered 413"),
    ],
)
def test_what_is_no_reply_is_not_taken_for_one_and_never_shows_the_token(tmp_path, status, body, kind, words):
    with answering(status, body) as (url, _), pytest.raises(kind, match=words):
        post(tmp_path, url=url)


def test_a_wait_that_is_asked_for_is_bounded(tmp_path):
    with answering(503, Retry_After="9" * 30) as (url, _), pytest.raises(HubBusyError) as busy:
        post(tmp_path, url=url)
    assert busy.value.retry_after_s == 3600


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('url = "http://hub.example.org"', "uplink.url: plain HTTP"),
        ('url = "http://hub.example.org"\nallow_http = true', None),
        ('url = "http://[::1]:8080"', None),
        ('url = "hub.example.org"', "is no address of a hub"),
        ('url = "https://hub.example.org:99999"', "is no address of a hub"),
        ('url = "https://hub..org"', "is no address of a hub"),
        ('url = "https://ada:hunter2@hub.example.org"', "a host, a port and a path"),
    ],
)
def test_the_address_of_the_hub_is_checked(tmp_path, aqdaq, lines, words):
    done = aqdaq("validate", "-c", write_station(tmp_path, f'[uplink]\ntoken = "t"\n{lines}\n'))
    assert done.status == (2 if words else 0)
    assert (words or "") in done.err
    assert "hunter2" not in done.err


def test_a_hub_of_0_1_0_that_refuses_new_rows_is_to_be_upgraded_first(tmp_path):
    # As that release answers.
    refusal = (
        b'{"detail":"changes.records: Extra inputs are not permitted. If the station runs a newer release than the hub,'
        b' upgrade the hub."}'
    )
    advice = r"\(changes.records: .*\)\. Upgrade the hub first\. Nothing is lost meanwhile"
    with answering(400, refusal) as (url, _), pytest.raises(AqdaqError, match=advice):
        post(tmp_path, url=url)
