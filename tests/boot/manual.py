"""Takes commands from the manual, so that its pages are what is tested."""

import re
import textwrap
from pathlib import Path
from typing import NamedTuple

#: The account of the person who looks after the station.
OPERATOR = "olga"
#: Stands for the station file that the reader has tried. The boot test writes its own before it starts the service.
_MAKE_TRIAL = "mkdir -p trial\ncp config/roadside.toml trial/station.toml\n"


class Setup(NamedTuple):
    """The shell commands that install a release, and start it."""

    install: str
    start: str


def station_setup(source: Path) -> Setup:
    """Read the commands from a source tree. The hub needs the `postgres` extra, which is added as the page says."""
    page = source / "docs/operator/service.md"
    if not page.exists():
        # Where release 0.1.0 has them.
        page = source / "docs/setup.md"
    install, start = _shell_blocks(page, "Install it as a service")
    return Setup(
        install=_MAKE_TRIAL + re.sub(r"(pip install .*) \.\n", r"\1 '.[postgres]'\n", install),
        start=start.replace("OPERATOR", OPERATOR),
    )


def upgrade_commands(source: Path) -> str:
    """Read the commands that upgrade a station to this source tree."""
    (commands,) = _shell_blocks(source / "docs/operator/upgrade.md", "Upgrade aqdaq")
    return commands


def postgres_setup(source: Path) -> str:
    """Read the commands that make a station's database on Postgres."""
    (commands,) = _shell_blocks(source / "docs/operator/service.md", "Use Postgres")
    return commands.replace("OPERATOR", OPERATOR)


def hub_setup(source: Path) -> str:
    """Read the commands of docs/staff/hub.md that deploy a hub."""
    (commands,) = _shell_blocks(source / "docs/staff/hub.md", "Deployment")
    return commands.replace("OPERATOR", OPERATOR)


def _section(page: Path, heading: str) -> str:
    text = page.read_text().partition(f"\n## {heading}\n")[2]
    assert text, f"{page} has no section {heading!r}"
    return text.partition("\n## ")[0]


def _shell_blocks(page: Path, heading: str) -> list[str]:
    blocks = re.findall(r"```sh(?: root)?\n(.*?)```", _section(page, heading), re.DOTALL)
    return [textwrap.dedent(block) for block in blocks]
