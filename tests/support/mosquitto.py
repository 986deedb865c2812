"""A real Mosquitto on loopback."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
import time

import pytest
import trustme

from aqdaq.cli.demo.folder import free_ports


def _program(name):
    found = shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")
    return found or pytest.skip(f"{name} is not installed")


class Mosquitto:
    """`with Mosquitto(folder) as broker:` serves `broker.url`. Sessions and queued messages survive a restart.

    `users` maps names to passwords, and bars everyone else. With `tls`, clients trust `ca_file`; with
    `client_certificates` they must also show `cert_file` and `key_file`.
    """

    def __init__(self, folder, *, users=None, tls=False, client_certificates=False):
        self._program = _program("mosquitto")
        self.folder = folder / "mosquitto"
        self.folder.mkdir()
        (self.port,) = free_ports(1)
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{self.port}"
        self._process = None
        lines = [
            f"user {getpass.getuser()}",
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {'false' if users else 'true'}",
            "persistence true",
            f"persistence_location {self.folder}/",
            "max_queued_messages 100000",
            "set_tcp_nodelay true",
            *(self._passwords(users) if users else ()),
            *(self._certificates(client_certificates) if tls else ()),
        ]
        (self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with (self.folder / "log").open("ab") as log:
            command = [self._program, "-c", self.folder / "mosquitto.conf"]
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        deadline = time.monotonic() + 30
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as client:
                if client.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.01)
        self.stop()
        raise RuntimeError(f"Mosquitto did not start:\n{(self.folder / 'log').read_text()}")

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait(30)
            self._process = None

    def restart(self):
        self.stop()
        self.start()

    def freeze(self):
        """It keeps its connections, and answers nothing."""
        self._process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self._process.pid, os.WSTOPPED)

    def kill(self):
        self._process.kill()
        self.stop()

    def _passwords(self, users):
        path = self.folder / "passwords"
        path.touch(mode=0o600)
        for user, password in users.items():
            subprocess.run([_program("mosquitto_passwd"), "-b", path, user, password], check=True)
        return [f"password_file {path}"]

    def _certificates(self, required):
        authority = trustme.CA()
        self.ca_file, self.cert_file, self.key_file = (self.folder / f"{name}.pem" for name in ("ca", "cert", "key"))
        server = self.folder / "server.pem"
        authority.cert_pem.write_to_path(self.ca_file)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
        client = authority.issue_cert("station.example.org")
        client.cert_chain_pems[0].write_to_path(self.cert_file)
        client.private_key_pem.write_to_path(self.key_file)
        return [
            f"cafile {self.ca_file}",
            f"certfile {server}",
            f"keyfile {server}",
            f"require_certificate {'true' if required else 'false'}",
        ]
