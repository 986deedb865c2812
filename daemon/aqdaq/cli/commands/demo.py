"""`demo`: a simulated station or network to try aqdaq on."""

from pathlib import Path
from typing import Annotated

import typer

from aqdaq.errors import InputError

app = typer.Typer()

LONGEST_DURATION_S = 366 * 86400


@app.command()
def demo(
    folder: Annotated[Path, typer.Option("--dir", help="The folder for the demo's files.")] = Path("aqdaq-demo"),
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="The console's port. Default: 8080 if free.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop after this long. Default: run until Ctrl-C.")
    ] = None,
    network: Annotated[bool, typer.Option("--network", help="Run a hub with five stations instead.")] = False,
) -> None:
    """Run a simulated station, with its console.

    It has three months of history, and a live daemon that reads simulated analyzers.
    """
    if duration is not None and not 0 <= duration <= LONGEST_DURATION_S:
        raise InputError(f"--duration: {duration:g} is out of range. Give from 0 to {LONGEST_DURATION_S} seconds.")
    if network:
        from aqdaq.cli.demo.network import run_network

        run_network(folder, port, duration)
    else:
        from aqdaq.cli.demo.run import prepare_demo, run_demo

        run_demo(prepare_demo(folder, port), duration)
