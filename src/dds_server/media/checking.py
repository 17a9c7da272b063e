"""Verifying a volume against what it says of itself, and ingesting one."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from dds_server.archive.ingest.auxiliary import Facts, add_file
from dds_server.archive.ingest.job import Options
from dds_server.archive.ingest.pipeline import ingest
from dds_server.archive.ingest.report import Report
from dds_server.archive.ingest.sources.inputs import Input
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config
from dds_server.formats.framing.chunks import Framer, read_slices
from dds_server.formats.framing.records import cluster_framer, command_framer, telemetry_framer
from dds_server.formats.times import parse_time
from dds_server.media.contents import VOLDESC
from dds_server.media.reading import OpenVolume, Reference

_FRAMERS: dict[str, Callable[[], Framer]] = {
    "dds": telemetry_framer,
    "dds-tc": command_framer,
    "cluster": cluster_framer,
}


def _format(reference: Reference) -> str | None:
    """How a data file's records are framed; None for a printout or an auxiliary file."""
    entry = reference.catalogue
    if "CD-ROM_FILENAME" in entry:
        return "cluster"
    return "dds" if entry.get("DATA_TYPE") == "TLM" else "dds-tc" if entry.get("DATA_SOURCE") == "CMDH" else None


def _record_faults(file: Input, format: str, expected: str) -> list[str]:
    faults: list[str] = []

    def reject(offset: int, octets: memoryview, cause: str) -> None:
        faults[:] = faults or [f"offset {offset}: {cause}"]

    with file.open() as opened:
        count = sum(len(part.starts) for part in read_slices(opened.read, _FRAMERS[format](), reject))
    return faults + [f"it holds {count} records, but its catalogue entry says {expected}"] * (str(count) != expected)


def faults(volume: OpenVolume, read_records: bool = True) -> Iterator[str]:
    listings = [
        found.path for found in volume.references if found.path.upper().endswith(".LST") and volume.file(found.path)
    ]
    lines = re.findall(r"^ *(\d+)  (.+)$", volume.text(listings[0]).decode("latin-1"), re.M) if listings else []
    listed, total = {path.upper(): int(size) for size, path in lines}, 0
    for reference in [*volume.references, Reference(VOLDESC, "Z", "", {})]:
        if not (file := volume.file(reference.path)):
            yield f"{reference.path}: it is missing"
            continue
        total += file.size * (reference.path != VOLDESC)
        if listed and (size := listed.get(reference.path.upper())) != file.size:
            yield f"{reference.path}: it has {file.size} octets, but the listing says {size}"
        if reference.kind == "I" and reference.adid not in volume.described:
            yield f"{reference.path}: its description, {reference.adid}, is not registered"
        if reference.kind == "I" and read_records and (format := _format(reference)):
            expected = reference.catalogue.get("NUMBER_OF_PACKETS", "nothing")
            yield from (f"{reference.path}: {fault}" for fault in _record_faults(file, format, expected))
    stated = volume.production.get("TOTAL_DATA_QUANTITY", "nothing").split("<")[0].strip()
    if stated != str(total):
        yield f"{VOLDESC}: its files have {total} octets, but it says {stated}"


def ingest_volume(store: Store, config: Config, volume: OpenVolume, options: Options) -> Iterator[Report]:
    """A report for each fault of the volume, and for each data file. The printouts repeat the commands."""
    name = volume.files[VOLDESC].name
    yield from (Report(name, "rdm", fault=fault) for fault in faults(volume, read_records=False))
    for reference in volume.references:
        file, entry = volume.file(reference.path), reference.catalogue
        if reference.kind != "I" or not file:
            continue
        if (format := _format(reference)) and file.size:
            yield ingest(store, config, file, replace(options, format=format))
        elif "ORIGINAL_FILENAME" in entry:
            since, until = (parse_time(entry[key]) if key in entry else None for key in ("VALID_FROM", "VALID_UNTIL"))
            facts = Facts(entry.get("DATA_SOURCE"), since, until, entry.get("RELEASE"), entry.get("ISSUE"))
            yield add_file(
                store, config, replace(file, name=entry["ORIGINAL_FILENAME"]), facts, bool(options.rehearsal)
            )
