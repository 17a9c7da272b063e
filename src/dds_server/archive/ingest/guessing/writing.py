"""A whole profile for some files, with the evidence for each key in a comment."""

import json
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from dds_server.archive.ingest.clocks import read_times
from dds_server.archive.ingest.guessing import headers
from dds_server.archive.ingest.guessing.clock import (
    GPS_EPOCH,
    USUAL_EPOCHS,
    Clock,
    Reference,
    find_clock,
    usual_epoch,
    with_fraction,
)
from dds_server.archive.ingest.guessing.specimens import Specimens
from dds_server.archive.ingest.guessing.unwrapping import MAX_PACKETS, Found, heads, unwrap
from dds_server.config.timecode import TimeCode
from dds_server.errors import FormatError
from dds_server.formats.text import format_numbers, printable
from dds_server.formats.times import DAY, SECOND, format_time

_DESTINATION = 11
"""In a PUS-C header."""


class _Text:
    """TOML with comments, table by table."""

    def __init__(self) -> None:
        self._tables: dict[str, list[str]] = {"": [], "packets": []}

    def add(self, table: str, comment: str, *lines: str) -> None:
        wrapped = textwrap.wrap(printable(comment), 116, initial_indent="# ", subsequent_indent="# ")
        self._tables.setdefault(table, []).extend([*wrapped, *lines])

    def __str__(self) -> str:
        parts = ([f"[{name}]"] * bool(name) + lines for name, lines in self._tables.items())
        return "\n\n".join("\n".join(lines) for lines in parts) + "\n"


def _inline(keys: dict[str, Any]) -> str:
    pairs = (f"{key} = {format_time(value) if key == 'epoch' else json.dumps(value)}" for key, value in keys.items())
    return f"{{ {', '.join(pairs)} }}"


def _gather(paths: list[Path]) -> Found:
    """A file among others that holds no packets, such as a note in a container, is passed over."""
    found, fault = Found(), "it is empty, or cannot be unpacked"
    try:
        for head in filter(None, heads(paths)):
            try:
                more = unwrap(head)
            except FormatError as error:
                fault = str(error)
                continue
            fault = "it holds no packets but idle ones"
            found.packets += more.packets
            found.wrapping, found.frames = found.wrapping or more.wrapping, found.frames or more.frames
            found.time = found.time or more.time
            if len(found.packets) >= MAX_PACKETS:
                break
    except FormatError as error:
        fault = str(error)
    if not found.packets:
        raise FormatError(f"{printable(str(paths[-1]))}: {fault}")
    return found


def guess_profile(paths: list[Path], around: int | None = None) -> str:
    """From the first few megabytes. `around` is when the data is from; else the files say, or their date."""
    found, text = _gather(paths), _Text()
    packets = Specimens.of(list(dict.fromkeys(found.packets))[:MAX_PACKETS])
    if around is not None:
        reference = Reference(around, True, "--around")
    elif found.time is not None:
        reference = Reference(found.time, True, "the times in the file's own records")
    else:
        reference = Reference(paths[0].stat().st_mtime_ns // 1000 // SECOND * SECOND, False, "the file's date")
    flagged = packets.only(packets.flagged)
    pus = headers.pus_version(flagged) if len(flagged) else None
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
    _write_crc(text, flagged)
    clock, timed = _find_time(packets, reference, pus)
    if clock:
        _write_time(text, timed, clock, reference, pus)
        _write_counters(text, timed, clock, pus)
    else:
        no_time = "No field rises as a time would. Packets are dated by --received, else by their file's date."
        text.add("packets", no_time, 'time = { code = "none" }')
    if finding := found.frames:
        evidence = f"{finding.recording}. In {finding.agreeing} of {finding.links} tries, the packets' lengths lead"
        doubt = "" if finding.is_certain else " That is too little to be certain, so the layout is assumed."
        text.add(
            "frames",
            f"{evidence} from one pointer to the next.{doubt}",
            *finding.recording.layout.as_toml().splitlines()[1:],
        )
    return str(text)


def _write_crc(text: _Text, flagged: Specimens) -> None:
    good = headers.good_crcs(flagged)
    shares = flagged.share_by_apid(good) if len(flagged) else {}
    with_one = {apid for apid, share in shares.items() if share >= 0.9}
    is_usual = 2 * len(with_one) > len(shares)
    evidence = f"{good.sum()} of {len(flagged)} packets with a secondary header end with a good CRC."
    text.add("packets", evidence, f"crc = {json.dumps(is_usual)}")
    for apid in sorted(shares.keys() - with_one if is_usual else with_one):
        text.add(
            _table_of(apid), f"{shares[apid]:.0%} of its packets have a good CRC.", f"crc = {json.dumps(not is_usual)}"
        )


def _table_of(apid: int) -> str:
    return f"packets.by_apid.{apid}"


def _find_time(packets: Specimens, reference: Reference, pus: str | None) -> tuple[Clock | None, Specimens]:
    """And the packets that it was looked for in. Some missions have a time though their flag denies it."""
    starts_a_group = packets.field(2, 1) >> 6 & 1 > 0
    chosen = packets.only(packets.flagged if packets.flagged.any() else starts_a_group)
    return (find_clock(chosen, reference, headers.TIME_OFFSETS.get(pus or "", (6,))) if len(chosen) else None), chosen


def _write_time(text: _Text, packets: Specimens, clock: Clock, reference: Reference, pus: str | None) -> None:
    keys, fraction = with_fraction(packets, clock)
    code, on_board = TimeCode(**keys), clock.micros[clock.agrees]
    share = f"{clock.agrees.sum()} of {len(packets)} packets"
    text.add(
        "packets",
        f"At octet {code.offset}, {share} have a time that goes with their count{'; ' * bool(fraction)}{fraction}.",
    )
    if not packets.flagged.any():
        keys["ignore_flag"] = True
    top_bit = packets.field(code.offset, 1) >= 0x80
    if code.code == "cuc" and code.byte_order == "big" and top_bit.any() and not top_bit[clock.agrees].any():
        text.add("packets", f"{top_bit.sum()} have its top bit set, which is taken to mean that the clock was not set.")
        keys["unsynchronised_bit"] = True
    epoch = 0 if code.is_calendar else usual_epoch(clock.middle, reference)
    if epoch is None:
        keys["epoch"] = epoch = (reference.time - int(on_board.min())) // SECOND * SECOND
        text.add(
            "packets", f"The epoch is assumed, so that the data starts at {reference.source}; so is a unit of 1 s."
        )
    elif not code.is_calendar:
        keys |= {"epoch": epoch} | ({"scale": "gps"} if epoch == GPS_EPOCH else {})
        nearest = f"it is the usual one that comes nearest to {reference.source}"
        text.add("packets", f"The epoch is assumed: {nearest}. It may be noon of that day, and the scale may be TAI.")
        text.add(
            "packets", "So is the kind of clock: if the span below is not as long as the recording, it is another."
        )
    first, last = (format_time((epoch + int(end)) // SECOND * SECOND) for end in (on_board.min(), on_board.max()))
    text.add("packets", f"These packets then run from {first} to {last}.", f"time = {_inline(keys)}")
    if not pus and (offset := headers.service_offset(packets, code.end)):
        evidence = f"After the time, {headers.standard_reports(packets, offset)} packets name a standard report."
        text.add("packets", evidence, f"service = {{ type = {offset}, subtype = {offset + 1} }}")
    _write_other_clocks(text, packets, clock, keys)
    if code.fine_per_second:
        over_range = read_times(code, packets.data, packets.starts + code.offset, clock.agrees).over_range
        whole = {key: value for key, value in keys.items() if key != "fine_per_second"} | {"fine": 0}
        for apid in np.unique(packets.apids[over_range]).tolist():
            text.add(_table_of(apid), "What follows its seconds is no such fraction.", f"time = {_inline(whole)}")


def _write_other_clocks(text: _Text, packets: Specimens, clock: Clock, keys: dict[str, Any]) -> None:
    """For APIDs whose time does not go with the rest. Data that were read as a time would scatter over the years."""
    earlier, later = packets.neighbours
    readable = (clock.micros[earlier] >= 0) & (clock.micros[later] >= 0)
    wild = readable & (np.abs(clock.micros[later] - clock.micros[earlier]) > 30 * 86400 * SECOND)
    for apid, share in packets.share_by_apid(clock.agrees).items():
        own = packets.apids[later] == apid
        if share < 0.5 and 2 * int(wild[own].sum()) > int(own.sum()):
            text.add(_table_of(apid), "What it has in that place is no time.", 'time = { code = "none" }')
        elif not share and "epoch" in keys and len(its := clock.micros[(packets.apids == apid) & (clock.micros >= 0)]):
            wanted = keys["epoch"] + clock.middle - int(np.median(its))
            if fitting := [epoch for epoch in USUAL_EPOCHS if abs(epoch - wanted) < DAY]:
                scale = {"scale": "gps"} if fitting[0] == GPS_EPOCH else {}
                own_keys = {key: value for key, value in keys.items() if key != "scale"} | {"epoch": fitting[0]} | scale
                text.add(
                    _table_of(apid), "With this epoch, its times go with the others'.", f"time = {_inline(own_keys)}"
                )
            else:
                text.add("packets", f"The times of APID {apid} lie far from the others'. That is assumed to be true.")


def _write_counters(text: _Text, packets: Specimens, clock: Clock, pus: str | None) -> None:
    in_time = packets.only(np.argsort(clock.micros, kind="stable"))
    for apid in np.unique(packets.apids).tolist():
        own = in_time.only(in_time.apids == apid)
        if headers.has_several_counters(own) and (
            found := headers.find_counters(own, _DESTINATION if pus == "pus-c" else None)
        ):
            evidence = f"Its count jumps to and fro, but goes on within each of this field's {found.values} values."
            text.add(_table_of(apid), evidence, f"counter = {{ offset = {found.offset}, bits = {found.bits} }}")
