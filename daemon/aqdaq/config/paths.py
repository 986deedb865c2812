"""Finding and reading TOML files, and finding a station's state, with the standard library alone."""

import codecs
import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aqdaq.errors import InputError

SYSTEM_FOLDER = Path("/etc/aqdaq")
SYSTEM_STATE = Path("/var/lib/aqdaq")
MAX_TOML_BYTES = 4 << 20
#: A Unix socket's address has room for a little more than this.
_SOCKET_PATH_BYTES = 100


def find_station_file(path: Path | None) -> Path:
    """Return `path`, or else $AQDAQ_CONFIG, ./station.toml or /etc/aqdaq/station.toml.

    Raises:
        InputError: No file is named, and there is none in the usual places.
    """
    if path is not None:
        return path
    if named := os.environ.get("AQDAQ_CONFIG"):
        return Path(named)
    for candidate in (Path("station.toml"), SYSTEM_FOLDER / "station.toml"):
        if candidate.exists() or state_dir_of(candidate, None).last_good(candidate).exists():
            return candidate
    raise InputError(
        f"there is no station file in ./station.toml or {SYSTEM_FOLDER}/station.toml."
        " Name one with -c or AQDAQ_CONFIG, or write one with `aqdaq init`."
    )


def read_text(path: Path) -> str:
    """Read a settings file in UTF-8, or in UTF-16 with a byte-order mark. All line ends become LF.

    Raises:
        InputError: The file is unreadable, too large or not text.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TOML_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path and its permissions.") from None
    if len(data) > MAX_TOML_BYTES:
        raise InputError(f"{path}: is larger than {MAX_TOML_BYTES >> 20} MB. Check that it is the right file.")
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: is not UTF-8 text. Save the file as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path}: is not UTF-8 text. Save the file as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file without validating its keys. Raises `InputError` if it is not valid TOML."""
    return parse_toml(read_text(path), path)


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    """Parse the text of the file `path`. Raises `InputError` if it is not valid TOML."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # Imported here, so that reading a valid file does not load the drivers.
        from aqdaq_drivers.setting_types import explain_invisible_character

        advice = explain_invisible_character(text, error) or (
            'Text and durations need straight quotes, as in poll = "10s",'
            " numbers need a decimal point, and a key or table may appear only once."
        )
        raise InputError(f"{path}: is not valid TOML: {error}. {advice}") from None


@dataclass(frozen=True)
class StateDir:
    """The state directory: where a station keeps its database, spool, socket and locks."""

    path: Path
    #: The station's id. Two station files in one folder share a state directory, and this tells them apart.
    station: str | None = None

    @property
    def owner_file(self) -> Path:
        """The file with the id of the station whose daemon last ran here."""
        return self.path / "station.id"

    def other_owner(self) -> str | None:
        """Return the id of another station whose daemon last ran here, and so owns the socket and the spool."""
        try:
            owner = self.owner_file.read_text(encoding="utf-8", errors="replace").strip()
        except OSError:
            return None
        if self.station and owner and owner != self.station:
            return owner
        return None

    @property
    def socket(self) -> Path:
        """The Unix socket on which the daemon takes commands."""
        return self.path / "aqdaq.sock"

    @property
    def daemon_lock(self) -> Path:
        """The lock file that a running daemon holds."""
        return self.path / "daemon.lock"

    @property
    def writer_lock(self) -> Path:
        """The lock file of the one process that may write to the station's database."""
        return self.path / f"{self.station}.lock"

    @property
    def spool(self) -> Path:
        """The folder of readings that are not yet in the database."""
        return self.path / "spool"

    @property
    def staging(self) -> Path:
        """The folder of imports that have been read, and are not yet stored."""
        return self.path / "staging"

    def last_good(self, file: Path) -> Path:
        """Return where the last good settings of the station file `file` are kept."""
        return self.path / f"{file.name}.last-good"

    @property
    def state_file(self) -> Path:
        """The state file: what the daemon must still know after a restart."""
        return self.path / "state.json"


def state_dir_of(file: Path, setting: str | None, station: str | None = None) -> StateDir:
    """Return the state directory of the station file `file`, whose `station.state_dir` is `setting`.

    The default is the file's own folder; for a file in /etc/aqdaq, it is where the systemd unit may write.
    """
    folder = file.absolute().parent
    if setting is None:
        return StateDir(SYSTEM_STATE if folder == SYSTEM_FOLDER else folder, station)
    return StateDir(folder / setting, station)


def state_dir_in(text: str, file: Path) -> StateDir:
    """Return the state directory that `text`, the content of the station file `file`, names. Nothing is validated."""
    table = parse_toml(text, file).get("station")
    if not isinstance(table, dict):
        table = {}
    texts = {key: value for key, value in table.items() if isinstance(value, str)}
    return state_dir_of(file, texts.get("state_dir"), texts.get("id"))


def find_state_dir(path: Path | None) -> StateDir:
    """Return the state directory of a station file. This is quick, as it does not validate the file."""
    file = find_station_file(path)
    return state_dir_in(read_text(file), file)


@contextmanager
def short_path(path: Path) -> Iterator[str]:
    """Yield a name for `path` that is short enough for a Unix socket's address. It is valid within the block."""
    if len(os.fsencode(path)) < _SOCKET_PATH_BYTES:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
