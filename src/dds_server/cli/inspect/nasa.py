"""`dds inspect` for EDOS's records and messages, and for CHDO trees."""

from collections import Counter
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from dds_server.archive.storage.store import system_clock
from dds_server.formats.ccsds import pvl
from dds_server.formats.ccsds.sfdu import Label
from dds_server.formats.ccsds.spacepacket import APID_BITS, COUNTS
from dds_server.formats.columns import as_octets, unsigned
from dds_server.formats.framing.chunks import Slices, read_slices
from dds_server.formats.nasa import chdo, construction, dataunits, edosmessages
from dds_server.formats.times import format_time

_TIMES = {
    "first",
    "last",
    "first_received",
    "last_received",
    "before",
    "after",
    "received_before",
    "received_after",
    "time",
}
_NAMES = {chdo.AGGREGATION: "aggregation", chdo.PRIMARY: "primary", chdo.DATA: "data"}
_DAMAGE_SHOWN = 100
_FLAGS_OF_A_UNIT = 9
"""The octet of an EDOS service header that is shown as its flags."""


def _plain(value: Any) -> dict[str, Any]:
    """Return the fields of a dataclass, with its times as text."""
    return {name: format_time(field) if name in _TIMES else field for name, field in asdict(value).items()}


def explain_nasa(path: Path, head: bytes, listed: int) -> dict[str, Any] | None:
    """Describe a file of one of NASA's formats, or return None if it is none of them."""
    if construction.is_construction_record(head):
        with path.open("rb") as file:
            return _construction(construction.ConstructionRecord.unpack(file.read(construction.MAX_SIZE + 1)))
    if _starts_with_units(head):
        return _units(path, listed)
    if chdo.is_chdo(head):
        return _chdo(path, listed)
    if not (edosmessages.is_delivery_record(head) or edosmessages.is_acceptance(head)):
        return None
    header = _plain(edosmessages.MessageHeader.unpack(head, system_clock()))
    if edosmessages.is_delivery_record(head):
        statements = [f"{name} = {value}" for name, value in pvl.read(edosmessages.delivery_statements(head))]
        return {"kind": "delivery record", "header": header, "statements": statements}
    acceptance = edosmessages.Acceptance.unpack(head)
    files = [
        {"directory": folder, "name": name, "disposition": f"{code} {edosmessages.DISPOSITIONS.get(code, 'unknown')}"}
        for folder, name, code in acceptance.files
    ]
    return {"kind": "acceptance notification", "header": header, "delivery": acceptance.sequence, "files": files}


def _starts_with_units(head: bytes) -> bool:
    """Say whether a file is one EDOS data unit, or starts with two."""
    length = dataunits.measure_unit(head, 0)
    if not length:
        return False
    return length == len(head) or bool(dataunits.measure_unit(head, length))


def _note_damage(damage: list[str], offset: int, octets: memoryview, cause: str) -> None:
    if len(damage) < _DAMAGE_SHOWN:
        damage.append(f"offset {offset}: {cause}")


def _construction(record: construction.ConstructionRecord) -> dict[str, Any]:
    return {
        "kind": f"construction record, {'production' if record.kind == construction.PRODUCTION else 'expedited'}",
        "data_set": record.id,
        "completed": format_time(record.completed),
        **_plain(record.totals),
        "contacts": [{"start": format_time(start), "stop": format_time(stop)} for start, stop in record.contacts],
        "apids": [
            {"apid": account.apid, "spacecraft": account.spacecraft, "channels": list(account.channels)}
            | _plain(account.totals)
            | {"gaps": [_plain(gap) for gap in account.gaps]}
            for account in record.apids
        ],
        "files": [file.name for file in record.files],
    }


def _units(path: Path, listed: int) -> dict[str, Any]:
    apids: Counter[int] = Counter()
    damage: list[str] = []
    first: list[dict[str, Any]] = []
    with path.open("rb") as file:
        for part in read_slices(file.read, dataunits.unit_framer(), partial(_note_damage, damage)):
            packets, times, channels = dataunits.unwrap(part, system_clock())
            heads = unsigned(as_octets(part.data), packets.starts, 4)
            their_apids = (heads >> 16) & APID_BITS
            apids.update(their_apids.tolist())
            for index in range(min(listed - len(first), len(heads))):
                flags = part.data[part.starts[index] + _FLAGS_OF_A_UNIT]
                unit = {
                    "received": format_time(int(times[index])),
                    "channel": int(channels[index]),
                    "flags": f"{flags:08b}",
                    "apid": int(their_apids[index]),
                    "count": int(heads[index] % COUNTS),
                    "size": int(packets.lengths[index]),
                }
                first.append(unit)
    counts = [{"apid": apid, "units": count} for apid, count in sorted(apids.items())]
    return {"kind": "EDOS data units", "units": apids.total(), "apids": counts, "first_units": first, "damage": damage}


def _branch(part: Slices, item: chdo.Chdo) -> dict[str, Any]:
    """Describe one CHDO of a tree."""
    value = part.data[item.value]
    return {
        "chdo": "  " * item.depth + f"{item.type} {_NAMES.get(item.type, 'header')}",
        "offset": part.offset + item.start,
        "length": len(value),
        "start": value[:12].hex(),
    }


def _chdo(path: Path, listed: int) -> dict[str, Any]:
    kinds: Counter[str] = Counter()
    damage: list[str] = []
    trees: list[dict[str, Any]] = []
    with path.open("rb") as file:
        for part in read_slices(file.read, chdo.chdo_framer(), partial(_note_damage, damage)):
            for start, length in zip(part.starts.tolist(), part.lengths.tolist(), strict=True):
                found = list(chdo.objects(part.data, start + Label.SIZE, start + length))
                primary = next((part.data[item.value] for item in found if item.type == chdo.PRIMARY), b"")
                kind = "/".join(map(str, primary[:4])) or "none"
                kinds[kind] += 1
                if len(trees) < listed:
                    label = part.data[start : start + 12].decode()
                    trees.append({"label": label, "tree": [_branch(part, item) for item in found]})
    counts = [{"major/minor/mission/format": kind, "records": count} for kind, count in kinds.items()]
    return {
        "kind": "CHDO-structured SFDUs",
        "records": kinds.total(),
        "kinds": counts,
        "first_records": trees,
        "damage": damage,
    }
