"""`dds demo`."""

from typing import Annotated

import typer

from dds_server.moved import former_names

app = typer.Typer()
__getattr__ = former_names(__name__)


@app.command()
def demo(keep: Annotated[bool, typer.Option("--keep", help="Go on serving until Ctrl-C.")] = False) -> None:
    """Try the whole path with a simulated day. It stays on loopback."""
    from dds_server.cli.demo.tour import run

    run(keep)
