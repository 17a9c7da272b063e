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
    """Say how a data file's records are framed. Return None for a printout or an auxiliary file."""
    entry = reference.catalogue
    if "CD-ROM_FILENAME" in entry:
        return "cluster"
    if entry.get("DATA_TYPE") == "TLM":
        return "dds"
    if entry.get("DATA_SOURCE") == "CMDH":
        return "dds-tc"
    return None


def _record_faults(file: Input, format: str, expected: str) -> list[str]:
    """Read a data file, and return its first damage and any difference from the `expected` count of records."""
    faults: list[str] = []

    def reject(offset: int, octets: memoryview, cause: str) -> None:
        if not faults:
            faults.append(f"offset {offset}: {cause}")

    with file.open() as opened:
        count = sum(len(part.starts) for part in read_slices(opened.read, _FRAMERS[format](), reject))
    if str(count) != expected:
        faults.append(f"it holds {count} records, but its catalogue entry says {expected}")
    return faults


def _listed_sizes(volume: OpenVolume) -> dict[str, int]:
    """Return the sizes in the volume's listing, by path in upper case. Without a listing there are none."""
    for reference in volume.references:
        if reference.path.upper().endswith(".LST") and volume.file(reference.path):
            lines = re.findall(r"^ *(\d+)  (.+)$", volume.text(reference.path).decode("latin-1"), re.M)
            return {path.upper(): int(size) for size, path in lines}
    return {}


def faults(volume: OpenVolume, read_records: bool = True) -> Iterator[str]:
    """Yield each way in which a volume differs from what it says of itself."""
    listed = _listed_sizes(volume)
    total = 0
    for reference in [*volume.references, Reference(VOLDESC, "Z", "", {})]:
        file = volume.file(reference.path)
        if not file:
            yield f"{reference.path}: it is missing"
            continue
        if reference.path != VOLDESC:
            total += file.size
        size = listed.get(reference.path.upper())
        if listed and size != file.size:
            yield f"{reference.path}: it has {file.size} octets, but the listing says {size}"
        if not reference.is_data:
            continue
        if reference.adid not in volume.described:
            yield f"{reference.path}: its description, {reference.adid}, is not registered"
        format = _format(reference)
        if read_records and format:
            expected = reference.catalogue.get("NUMBER_OF_PACKETS", "nothing")
            yield from (f"{reference.path}: {fault}" for fault in _record_faults(file, format, expected))
    stated = volume.production.get("TOTAL_DATA_QUANTITY", "nothing").split("<")[0].strip()
    if stated != str(total):
        yield f"{VOLDESC}: its files have {total} octets, but it says {stated}"


def ingest_volume(store: Store, config: Config, volume: OpenVolume, options: Options) -> Iterator[Report]:
    """Ingest a volume, and yield a report for each of its faults and data files.

    The printouts are left out, since they repeat the commands.
    """
    name = volume.files[VOLDESC].name
    yield from (Report(name, "rdm", fault=fault) for fault in faults(volume, read_records=False))
    for reference in volume.references:
        file = volume.file(reference.path)
        if not reference.is_data or not file:
            continue
        entry = reference.catalogue
        format = _format(reference)
        if format and file.size:
            yield ingest(store, config, file, replace(options, format=format))
        elif "ORIGINAL_FILENAME" in entry:
            original = replace(file, name=entry["ORIGINAL_FILENAME"])
            yield add_file(store, config, original, _facts(entry), bool(options.rehearsal))


def _facts(entry: dict[str, str]) -> Facts:
    """Read what a catalogue entry says of an auxiliary file."""
    since = parse_time(entry["VALID_FROM"]) if "VALID_FROM" in entry else None
    until = parse_time(entry["VALID_UNTIL"]) if "VALID_UNTIL" in entry else None
    return Facts(entry.get("DATA_SOURCE"), since, until, entry.get("RELEASE"), entry.get("ISSUE"))
