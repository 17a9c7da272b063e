"""A whole profile for some files, with the evidence for each key in a comment."""

import json
import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dds_server.archive.ingest.guessing import headers
from dds_server.archive.ingest.guessing.assumptions import assumptions
from dds_server.archive.ingest.guessing.choosing import Choice, choose
from dds_server.archive.ingest.guessing.clock import ranked_readings
from dds_server.archive.ingest.guessing.proposals import NO_TIME, Proposal, time_line
from dds_server.archive.ingest.guessing.readings import Reading
from dds_server.archive.ingest.guessing.references import Reference, reference_of, stated_by_user
from dds_server.archive.ingest.guessing.specimens import Specimens
from dds_server.archive.ingest.guessing.trial import Failure, try_profile
from dds_server.archive.ingest.guessing.unwrapping import MAX_PACKETS, Found, heads, unwrap
from dds_server.archive.ingest.primaryheader import are_first_or_whole
from dds_server.errors import FormatError
from dds_server.formats.ccsds.spacepacket import HEADER_SIZE
from dds_server.formats.text import format_numbers, printable
from dds_server.formats.times import DAY

_DESTINATION = 11
"""The octet at which a PUS-C header has its destination."""


class _Text:
    """TOML with comments, table by table."""

    def __init__(self) -> None:
        self._tables: dict[str, list[str]] = {"": [], "packets": []}

    def add(self, table: str, comment: str, *lines: str) -> None:
        wrapped = textwrap.wrap(printable(comment), 116, initial_indent="# ", subsequent_indent="# ")
        self._tables.setdefault(table, []).extend([*wrapped, *lines])

    def __str__(self) -> str:
        tables = []
        for name, lines in self._tables.items():
            heading = [f"[{name}]"] if name else []
            tables.append("\n".join(heading + lines))
        return "\n\n".join(tables) + "\n"


@dataclass(frozen=True)
class Guess:
    """A guessed profile, as the text of a TOML file."""

    profile: str
    assumptions: list[str]
    """What was assumed about the time. The profile has them as comments too."""


def _gather(paths: list[Path]) -> Found:
    """Collect the first packets of the files. One that holds none, such as a note in a container, is passed over."""
    found = Found()
    fault = "it is empty, or cannot be unpacked"
    try:
        for head in filter(None, heads(paths)):
            try:
                more = unwrap(head)
            except FormatError as error:
                fault = str(error)
                continue
            fault = "it holds no packets but idle ones"
            found.packets += more.packets
            found.wrapping = found.wrapping or more.wrapping
            found.frames = found.frames or more.frames
            found.time = found.time or more.time
            if len(found.packets) >= MAX_PACKETS:
                break
    except FormatError as error:
        fault = str(error)
    if not found.packets:
        raise FormatError(f"{printable(str(paths[-1]))}: {fault}")
    return found


def guess_profile(paths: list[Path], around: int | None = None) -> str:
    """Return the text of `make_guess`. `around` is when the data is from; at midnight, it stands for the whole day."""
    reference = None if around is None else stated_by_user(around, is_whole_day=around % DAY == 0)
    return make_guess(paths, reference).profile


def make_guess(paths: list[Path], around: Reference | None = None) -> Guess:
    """Guess from the first few megabytes. Each clock is tried on them under the profile that would be printed."""
    found = _gather(paths)
    packets = Specimens.of(list(dict.fromkeys(found.packets))[:MAX_PACKETS])
    headed = _with_secondary_header(packets)
    pus = headers.pus_version(headed) if len(headed) else None
    crcs = headers.find_crcs(packets.only(packets.flagged))

    def trial(proposal: Proposal) -> Failure | None:
        return try_profile(_profile(found, packets, pus, crcs, Choice(proposal)), packets)

    reference = around or reference_of(paths, found.time)
    customary = headers.TIME_OFFSETS[pus] if pus else (HEADER_SIZE,)
    readings = ranked_readings(headed, reference, customary) if len(headed) else []
    choice = choose(readings, crcs.apids, trial)
    return Guess(_profile(found, packets, pus, crcs, choice), assumptions(choice))


def _with_secondary_header(packets: Specimens) -> Specimens:
    """Pick the packets that may have a secondary header. Some missions have one though their flag denies it."""
    if packets.flagged.any():
        return packets.only(packets.flagged)
    return packets.only(are_first_or_whole(packets.field(0, 4)))


def _profile(found: Found, packets: Specimens, pus: str | None, crcs: headers.Crcs, choice: Choice) -> str:
    """Write the text of the profile."""
    text = _Text()
    apids = format_numbers(set(packets.apids.tolist()))
    text.add(
        "", f"Guessed from {len(packets)} packets of APID {apids}. Check each line, and above all what is assumed."
    )
    why = f"The secondary headers start with the version and a service type of {pus.upper()}." if pus else ""
    text.add("", why, f'extends = "{pus or "ccsds"}"')
    text.add("", "Yours to choose: the name in error messages, and four characters that start each ADID.")
    text.add("", "", 'name = "MISSION"', 'authority = "XMIS"')
    if found.wrapping:
        evidence = "With these octets beside each packet, the lengths lead from one to the next."
        text.add("packets", evidence, *str(found.wrapping).split(" and "))
    _write_crc(text, crcs)
    _write_time(text, choice)
    if choice.chosen:
        _write_service(text, choice.chosen, pus)
        _write_counters(text, choice.chosen.reading, pus)
    if finding := found.frames:
        evidence = f"{finding.recording}. In {finding.agreeing} of {finding.links} tries, the packets' lengths lead"
        lines = finding.recording.layout.as_toml().splitlines()[1:]
        text.add("frames", f"{evidence} from one pointer to the next.", *lines)
    return str(text)


def _write_crc(text: _Text, crcs: headers.Crcs) -> None:
    evidence = f"{crcs.good} of {crcs.checked} packets with a secondary header end with a good CRC."
    text.add("packets", evidence, f"crc = {json.dumps(crcs.is_usual)}")
    for apid, share in crcs.shares.items():
        if (apid in crcs.apids) != crcs.is_usual:
            evidence = f"{share:.0%} of its packets have a good CRC."
            text.add(_table_of(apid), evidence, f"crc = {json.dumps(not crcs.is_usual)}")


def _table_of(apid: int) -> str:
    return f"packets.by_apid.{apid}"


def _write_time(text: _Text, choice: Choice) -> None:
    chosen = choice.chosen
    if chosen:
        for paragraph in chosen.evidence:
            text.add("packets", paragraph)
    for paragraph in assumptions(choice):
        if paragraph.startswith("time = "):  # on one line, so that it can be put to use
            text.add("packets", "", f"# {paragraph}")
        else:
            text.add("packets", paragraph)
    if not chosen:
        text.add("packets", "", time_line(NO_TIME))
        return
    text.add("packets", "", time_line(chosen.keys))
    for apid, (reason, keys) in sorted(chosen.by_apid.items()):
        text.add(_table_of(apid), reason, time_line(keys))


def _write_service(text: _Text, proposal: Proposal, pus: str | None) -> None:
    packets = proposal.reading.packets
    if pus:
        return
    if offset := headers.service_offset(packets, proposal.code.end):
        evidence = f"After the time, {headers.standard_reports(packets, offset)} packets name a standard report."
        text.add("packets", evidence, f"service = {{ type = {offset}, subtype = {offset + 1} }}")


def _write_counters(text: _Text, reading: Reading, pus: str | None) -> None:
    packets = reading.packets
    in_time = packets.only(np.argsort(reading.micros, kind="stable"))
    customary = _DESTINATION if pus == "pus-c" else None
    for apid in np.unique(packets.apids).tolist():
        own = in_time.only(in_time.apids == apid)
        if not headers.has_several_counters(own):
            continue
        if found := headers.find_counters(own, customary):
            evidence = f"Its count jumps to and fro, but goes on within each of this field's {found.values} values."
            text.add(_table_of(apid), evidence, f"counter = {{ offset = {found.offset}, bits = {found.bits} }}")
