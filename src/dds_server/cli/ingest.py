"""`dds ingest`, and how every command that archives files reports on them."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dds_server.cli.allocator import reuse_memory
from dds_server.cli.options import (
    ConfigFile,
    Json,
    encoding_option,
    open_service,
    time_option,
    warn_if_untimed,
)
from dds_server.cli.output import PARTLY, as_json, progress, say, warn
from dds_server.errors import DamagedArchiveError, FormatError, explain
from dds_server.formats.text import printable
from dds_server.formats.times import moment

if TYPE_CHECKING:
    from dds_server.archive.ingest.report import Report
    from dds_server.archive.ingest.sources.inputs import Input

app = typer.Typer()

_DAMAGE_SHOWN = 10
_NUMBER_IN_A_DATA_SET = re.compile(r"(?<=^[PE]\w{33})\d\d(?=\.[PE]DS$)")
"""The last two digits in the name of a file of an EDOS data set. File 00 is the construction record."""


def tell(report: "Report", as_text: bool, dry_run: bool = False) -> None:
    """Print one file's fault, or its damage and warnings. With `as_text`, print its summary too."""
    if report.fault:
        first, *lines_to_copy = report.fault.split("\n")
        warn(f"{report.name}: {first}")
        for line in lines_to_copy:
            typer.echo(printable(line), err=True)
        return
    for damage in report.damage[:_DAMAGE_SHOWN]:
        warn(f"{report.name}: {damage}")
    if report.quarantine:
        more = " and listed in full beside it" if len(report.damage) > _DAMAGE_SHOWN else ""
        warn(f"{report.name}: what was rejected is kept in {report.quarantine}{more}")
    for warning in report.warnings:
        warn(f"{report.name}: warning: {warning}")
    if as_text:
        number = f"; ingest {report.arrival}" if report.arrival else ""
        say(f"{report.name} ({report.format}): {report.summary(dry_run)}{number}")


def each_file(
    paths: list[Path],
    json: bool,
    store: Callable[["Input", Callable[[int], None]], Iterable["Report"]],
    dry_run: bool = False,
) -> list["Report"]:
    """Store each file, and tell its reports. One file's fault does not stop the next."""
    from dds_server.archive.ingest.report import Report
    from dds_server.archive.ingest.sources.inputs import Input

    reports: list[Report] = []
    for path in paths:
        told = len(reports)
        try:
            file = Input.of(path)
            with progress(path.name, file.size) as advance:
                reports.extend(store(file, advance))
        except (OSError, FormatError, DamagedArchiveError) as error:
            reports.append(Report(str(path), fault=explain(error).removeprefix(f"{path}: ")))
        for report in reports[told:]:
            tell(report, not json, dry_run)
    return reports


def _without_listed(paths: list[Path]) -> list[Path]:
    """Leave out a data set's files if its construction record is given too, since they are read through that."""
    given = set(paths)
    kept = []
    for path in paths:
        record = path.parent / _NUMBER_IN_A_DATA_SET.sub("00", path.name)
        if record == path or record not in given:
            kept.append(path)
    return kept


def _is_volume(path: Path, format: str | None) -> bool:
    if format:
        return format == "rdm"
    return path.is_dir() or path.suffix.lower() == ".iso" or path.name.upper() == "VOLDESC.SFD"


def _totals(reports: list["Report"]) -> dict[str, Any]:
    totals: dict[str, Any] = {}
    for name in ("stored", "duplicates", "rejected_bytes", "borrowed_times"):
        totals[name] = sum(getattr(report, name) for report in reports)
    totals["idle"] = sum(report.skipped["idle"] for report in reports)
    times = [time for report in reports for time in (report.first, report.last) if time is not None]
    totals["first"] = moment(min(times, default=None))
    totals["last"] = moment(max(times, default=None))
    totals["warnings"] = [f"{report.name}: {warning}" for report in reports for warning in report.warnings]
    return totals


def conclude(reports: list["Report"], json: bool, dry_run: bool = False) -> None:
    """Print the JSON report if it is wanted, and exit: with 1 if every file failed, and with 3 if any had a fault."""
    if json:
        as_json(_totals(reports) | {"dry_run": dry_run, "files": [report.as_json() for report in reports]})
    if reports and all(report.fault for report in reports):
        raise typer.Exit(1)
    raise typer.Exit(PARTLY if any(report.fault or report.damage for report in reports) else 0)


@app.command()
def ingest(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE", help="Plain, or in gzip, ZIP, tar, bzip2 or xz. They are never changed."),
    ],
    format: Annotated[
        str | None,
        typer.Option(
            metavar="F",
            help="raw, frames, hex, pcap, kiss, cosmos, cfs, edds, dds, dds-tc, tc-csv, cluster, pds, rbd, chdo or rdm."
            " By default it is detected.",
        ),
    ] = None,
    station: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="Ground station ID, for packets with no header.")
    ] = 0,
    vc: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="Virtual channel, for packets with no header.")
    ] = 0,
    sle: Annotated[
        int,
        typer.Option(
            min=0, max=255, metavar="N", help="SLE service, for packets with no header. 8 to 11 are off-line."
        ),
    ] = 0,
    received: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="When they were received, if not now. It also dates a file with no times."),
    ] = None,
    epoch: Annotated[
        str | None, typer.Option(metavar="TIME", help="When the files' clock read zero, for one that restarts.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of a table that is not UTF-8 or Windows-1252, such as cp1251.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Give the whole report, and store nothing.")] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Store a file even if its times scatter or its packets look like chance.")
    ] = False,
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Archive telemetry or commands. It is safe beside a server and safe to repeat, and can be undone."""
    from dds_server.archive.ingest.job import Options
    from dds_server.archive.ingest.pipeline import ingest_all, rehearsing

    options = Options(
        format and format.lower(),
        station,
        vc,
        sle,
        time_option("--received", received),
        force,
        encoding_option(encoding),
        epoch=time_option("--epoch", epoch),
    )
    reuse_memory(largest=32 << 20, kept=64 << 20)
    with open_service(config) as service, ExitStack() as stack:
        if dry_run:
            rehearsal = stack.enter_context(rehearsing(service.store, service.config()))
            options = replace(options, rehearsal=rehearsal)

        def store(file: "Input", advance: Callable[[int], None]) -> Iterator["Report"]:
            if not file.path or not _is_volume(file.path, options.format):
                yield from ingest_all(service.store, service.config(), file, options, advance)
                return
            from dds_server.media.checking import ingest_volume
            from dds_server.media.reading import open_volume

            with open_volume(file.path) as volume:
                yield from ingest_volume(service.store, service.config(), volume, options)

        reports = each_file(_without_listed(files), json, store, dry_run)
        if any(report.borrowed_times for report in reports):
            warn_if_untimed(service.config())
    if not reports:
        warn("There was no data to ingest.")
    conclude(reports, json, dry_run)
