"""`dds backup` and `dds restore`."""

from pathlib import Path
from typing import Annotated

import typer

from dds_server.cli.options import ConfigFile, Json, chosen, open_service
from dds_server.cli.output import PARTLY, as_json, say, warn

app = typer.Typer()


@app.command()
def backup(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR",
            help="New or empty; it is made private. Beside an earlier backup, only what is new is copied.",
        ),
    ],
    config: ConfigFile = None,
    verify: Annotated[bool, typer.Option("--verify", help="Check the backup in DIR, without restoring it.")] = False,
    json: Json = False,
) -> None:
    """Copy the archive, the request log and the configuration. The server may be running."""
    if verify:
        _verify(folder, json)
    from dds_server.service.backups.making import back_up

    notes: list[str] = []
    with open_service(config) as service:
        files, faults = back_up(service, folder, notes.append)
    for fault in faults:
        warn(fault)
    if json:
        as_json({"files": files, "faults": faults, "notes": notes})
    else:
        for line in (*notes, f"Wrote {files} files to {folder}."):
            say(line)
    raise typer.Exit(PARTLY if faults else 0)


def _verify(folder: Path, json: bool) -> None:
    from dds_server.service.backups.checking import check_backup

    found = check_backup(folder)
    for fault in found.faults:
        warn(fault)
    if json:
        as_json(vars(found))
    else:
        say(f"{found.files} files checked, with {found.records} sound records; {len(found.faults)} faults")
    raise typer.Exit(int(bool(found.faults)))


@app.command()
def restore(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Written by `dds backup`.")],
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Bring a backup into an empty installation. Its dds.toml comes too, if there is none."""
    from dds_server.config.loading import named_path
    from dds_server.service.backups.restoring import restore_backup

    path = named_path(config or chosen["config"])
    done = restore_backup(folder, path)
    for line in (*done.faults, *done.warnings):
        warn(line)
    if json:
        as_json({"files": done.files, "faults": done.faults, "warnings": done.warnings})
    elif done.faults:
        say(f"Restored what is sound for {path}, but not all: see the {len(done.faults)} faults above.")
    else:
        say(f"Restored {done.files} files for {path}.")
        if done.rebuilt and done.kept_the_folder:
            say(f"The data folder held an archive, and all of it is taken in: {done.rebuilt.records} records in all.")
    raise typer.Exit(PARTLY if done.faults else 0)
