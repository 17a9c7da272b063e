"""`dds ingests`: the log of what was archived, and taking it back."""

import shlex
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from dds_server.cli.options import ConfigFile, DryRun, Json, Yes, confirm, group, open_service
from dds_server.cli.output import as_json, print_report, say, table, warn
from dds_server.errors import DdsError

app = typer.Typer()
ingests = group("What was archived, file by file, and taking it back.")
app.add_typer(ingests, name="ingests")

_UNITS = {"aux": "files", "tc-csv": "commands", "dds-tc": "commands", "edds-tc": "commands"}


@ingests.command("list")
def list_ingests(
    limit: Annotated[int, typer.Option(min=1, max=1 << 31, metavar="N", help="The newest so many.")] = 1000,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """List ingests, the newest first."""
    from dds_server.archive.ingest.folding import fold
    from dds_server.service.upkeep.ingestlog import recent_ingests

    with open_service(config) as service:
        with suppress(DdsError, OSError):  # so that what links have received by now has a number to undo it by
            fold(service.store, service.config(), wait=False)
        rows = recent_ingests(service, limit)
    if json:
        as_json(rows)
        return
    for row in rows:
        row["at"] = row["at"][:19] + "Z"  # to the second
        count = len(row["warnings"]) + len(row["damage"])
        row["warnings"] = count or None
    columns = ["arrival", "at", "state", "format", "stored", "duplicates", "first", "last", "warnings", "name"]
    table(rows, columns, "Nothing has been ingested.")


@ingests.command()
def show(
    number: Annotated[int, typer.Argument(metavar="N", help="As `dds ingests list` shows it.")],
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Show one ingest's report, and what the archive holds of it."""
    from dds_server.service.upkeep.ingestlog import one_ingest

    with open_service(config) as service:
        print_report(one_ingest(service, number), json)


@ingests.command()
def undo(
    numbers: Annotated[list[int], typer.Argument(metavar="N...", help="As `dds ingests list` shows them.")],
    save_to: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the data is saved, if not in `undone` in the data folder.")
    ] = None,
    dry_run: DryRun = False,
    yes: Yes = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Take ingests back. What another ingest brought too stays, and the rest is saved in a file first."""
    from dds_server.archive.upkeep.undo.whole import standing, undo
    from dds_server.service.upkeep.ingestlog import who_has

    with open_service(config) as service:
        rows = standing(service.store, set(numbers))
        named = ", ".join(f"{number} ({row.name})" for number, row in rows.items())
        confirm(f"Undo ingest {named}?", yes or dry_run)
        sent = who_has(service, rows)
        outcomes = undo(service.store, service.config(), rows, dry_run, save_to)
    reports: list[dict[str, Any]] = [vars(outcome) | {"sent": sent[outcome.arrival]} for outcome in outcomes]
    if json:
        totals = {name: sum(report[name] for report in reports) for name in ("removed", "kept", "reverted")}
        as_json(totals | {"dry_run": dry_run, "ingests": reports})
    for report in reports:
        if not json:
            _tell(report, dry_run)
        for other in report["repeat"]:
            warn(f"Ingest {other['name']} again (it was ingest {other['arrival']}): it may have had some of the same.")
        for warning in report["warnings"]:
            warn(f"Ingest {report['arrival']}: {warning}.")


def _tell(report: dict[str, Any], dry_run: bool) -> None:
    unit = _UNITS.get(report["format"], "records")
    verb = "would remove" if dry_run else "removed"
    line = f"Ingest {report['arrival']} ({report['name']}): {verb} {report['removed']} {unit}"
    if report["kept"]:
        line += f"; {report['kept']} stay, since other ingests brought them too"
    if report["reverted"]:
        line += f"; {report['reverted']} go back to what they were"
    say(f"{line}.")
    if report["saved"]:
        say(f"  Its data is saved. To bring it back: {shlex.join(report['restore'])}")
    for sent in report["sent"]:
        how = f"the schedule {sent['schedule']}" if sent["schedule"] else "its own requests"
        numbers = ", ".join(map(str, sent["requests"]))
        if sent["more"]:
            numbers += " and more"
        say(f"  {sent['account']} has already had some of it, through {how} (request {numbers}).")
