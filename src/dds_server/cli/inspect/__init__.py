"""`dds inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.options import ConfigFile, Json
from dds_server.cli.output import print_report

app = typer.Typer()


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(help="A request, a response, or a file of records.")],
    mission: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The profile for names and times, if not the configuration's. Built in, or a file."
        ),
    ] = None,
    packets: Annotated[int, typer.Option(min=0, metavar="N", help="How many packets to list one by one.")] = 5,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Explain any request or response. It also reads packet files, EDOS records and messages, and CHDO trees."""
    from dds_server.cli.inspect.files import explain_file

    print_report(explain_file(file, mission, config, packets), json)
