"""The options by which `export` and `fetch` choose data."""

from typing import Annotated

import typer

Source = Annotated[
    str, typer.Argument(metavar="SOURCE", help="An APID, a list such as 256,260-264, or any other source's name.")
]
TimeField = Annotated[
    str | None,
    typer.Option(metavar="FIELD", help="The time that --since and --before go by: received, or for commands uplink."),
]
Type = Annotated[int | None, typer.Option(metavar="N", help="Only packets of this service type.")]
Subtype = Annotated[int | None, typer.Option(metavar="N", help="Only packets of this subtype.")]
P1 = Annotated[int | None, typer.Option(metavar="N", help="Only packets with this first identifier.")]
P2 = Annotated[int | None, typer.Option(metavar="N", help="Only packets with this second identifier.")]
SampleRate = Annotated[int | None, typer.Option(min=1, metavar="N", help="Every Nth packet of each kind.")]
Volume = Annotated[str | None, typer.Option(metavar="SIZE", help="Stop at the packet that reaches this size.")]
Name = Annotated[
    str | None, typer.Option("--name", metavar="NAME", help="Only auxiliary files of this name; * matches anything.")
]
Release = Annotated[str | None, typer.Option(metavar="R", help="This release of auxiliary files, not the latest.")]
Issue = Annotated[str | None, typer.Option(metavar="I", help="This issue of auxiliary files, not the latest.")]

NAMES = ("time_field", "type", "subtype", "p1", "p2", "sample_rate", "volume", "name", "release", "issue")


def chosen_in(arguments: dict[str, object]) -> dict[str, object]:
    """Pick the filters that are given out of a command's arguments."""
    return {name: arguments[name] for name in NAMES if arguments[name] is not None}
