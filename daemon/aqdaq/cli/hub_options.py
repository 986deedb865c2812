"""What the `hub` commands share: the option that names the hub's file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from aqdaq.config.hub import Hub

HubOption = Annotated[
    Path | None,
    typer.Option(
        "--config",
        "-c",
        metavar="FILE",
        help="The hub's file. Default: $AQDAQ_HUB_CONFIG, ./hub.toml, /etc/aqdaq/hub.toml.",
    ),
]


def load_hub(config: Path | None) -> "Hub":
    """Read the hub's file, by default from where `HubOption` says."""
    from aqdaq.config.hub import read_hub

    return read_hub(config)
